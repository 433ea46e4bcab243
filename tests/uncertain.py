"""Small cases with forecast errors, written to files as a user would."""

from derbid.simulations import load_case

WIND = '[[wind]]\nname = "wind"\ncapacity_mw = 10\nprofile = "wind"\n'
GENERATOR = '[[cdg]]\nname = "gas"\np_max_mw = 10\nenergy_cost = 30\n'
BATTERY = (
    '[[ess]]\nname = "battery"\ncharge_max_mw = 10\ndischarge_max_mw = 10\nenergy_max_mwh = 10\n'
    "energy_initial_mwh = 0\n"
)
PRICES = '[market]\nenergy_price = "price"\n'
ZONE = (
    '[market]\noffers = "offers.csv"\ndemand = "demand"\n'
    "energy_price_cap = 1000\nenergy_price_floor = -100\n"
)
OFFERS = "name,p_max_mw,energy_price\nbase,100,10\nmid,50,50\npeak,100,200\n"


def written(folder, tables, **files):
    """The case with these TOML tables, and a CSV for each keyword."""
    folder.mkdir(exist_ok=True)
    for name, text in files.items():
        (folder / f"{name}.csv").write_text(text)
    head = 'format = 1\ncurrency = "EUR"\nprofiles = "profiles.csv"\n'
    (folder / "case.toml").write_text(head + tables)
    return load_case(folder / "case.toml")


def newsvendor(folder):
    """At a price of 100, the wind gives 2, 5 or 9 MW with probabilities of 0.2, 0.5 and 0.3."""
    return written(
        folder,
        PRICES + WIND + '[uncertainty]\nprofiles = "days.csv"\n',
        profiles="period,price,wind\n1,100,0.6\n",
        days="realisation,weight,period,wind\ncalm,2,1,0.2\nusual,5,1,0.5\ngale,3,1,0.9\n",
    )


def drawn_zone(folder, units=GENERATOR, errors="profile_error = { demand = 0.05 }", count=20):
    return written(
        folder,
        f"{ZONE}{units}[uncertainty]\nrealisations = {count}\nseed = 1\n{errors}\n",
        profiles="period,demand,wind\n1,92,0.5\n2,156,0.5\n3,160,0.7\n",
        offers=OFFERS,
    )


def by_hour(column, *days):
    """Days from 1 March, each with these values in its first hours."""
    rows = (
        f"2024-03-{day:02} {hour:02}:00,{value}\n"
        for day, values in enumerate(days, 1)
        for hour, value in enumerate(values)
    )
    return f"time,{column}\n" + "".join(rows)
