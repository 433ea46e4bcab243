"""A battery on given prices, whose tables a test writes."""

import pandas as pd

from derbid.simulations import load_case

BATTERY = '[[ess]]\nname = "b"\ncharge_max_mw = 1\ndischarge_max_mw = 1\nenergy_max_mwh = 2\n'
BATTERY += "charge_efficiency = 1\ndischarge_efficiency = 1\n"
BERLIN = "Europe/Berlin"


def load(folder, profiles, column="price", head="", units=BATTERY):
    text = f'format = 1\ncurrency = "EUR"\n{head}\nprofiles = {profiles}\n'
    text += f'[market]\nenergy_price = "{column}"\n{units}'
    (folder / "case.toml").write_text(text, encoding="utf-8")
    return load_case(folder / "case.toml")


def load_text(folder, text, keys="", **options):
    (folder / "p.csv").write_text(text, encoding="utf-8")
    return load(folder, f'{{ file = "p.csv"{keys and ", "}{keys} }}', **options)


def series(case, column="price"):
    return [value for day in case.days for value in day.profile(column)]


def starts(zone, first, days=3, minutes=60):
    end = pd.Timestamp(first) + pd.Timedelta(days=days)
    return pd.date_range(first, end, freq=f"{minutes}min", tz=zone, inclusive="left")


def lines(header, row, times):
    return "\n".join([header, *(row(time, n) for n, time in enumerate(times))]) + "\n"
