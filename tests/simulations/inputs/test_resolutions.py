"""Rows of any length, details around a table, and the limits on days and periods."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from derbid.grid import InputError, limits
from derbid.simulations import load_case
from price_files import BERLIN, lines, load_text, series, starts

HOURS = starts(None, "2025-06-16", days=2)
SECOND = pd.Timedelta(seconds=1)
STATED = {
    "offsets": ("from,to,price", lambda a, b: f"{a.isoformat()},{b.isoformat()}"),
    "utc": ("start,end,price", lambda a, b: f"{a.tz_convert('UTC')},{b.tz_convert('UTC')}"),
    "local": ("valid_from,valid_to,price", lambda a, b: f"{a:%F %H:%M},{b:%F %H:%M}"),
    "included": ("start,end,price", lambda a, b: f"{a:%F %T},{b - SECOND:%F %T}"),
    "one cell": ("MTU,price", lambda a, b: f"{a:%d.%m.%Y %H:%M} - {b:%d.%m.%Y %H:%M}"),
    "four cells": (
        "Start date,Start time,End date,End time,price",
        lambda a, b: f"{a:%F,%H:%M},{b:%F,%H:%M}",
    ),
}


@pytest.mark.parametrize("layout", STATED)
@settings(derandomize=True, deadline=None, database=None, max_examples=4)
@given(
    first=st.sampled_from(["2024-03-30", "2024-06-20", "2024-10-26"]),
    cuts=st.sets(st.integers(1, 143).filter(lambda n: not 49 < n < 56), min_size=3, max_size=9),
    newest_first=st.booleans(),
)
@example(first="2024-03-30", cuts={14, 48, 62, 96, 110}, newest_first=False)
@example(first="2024-10-26", cuts={14, 46, 62, 94, 110}, newest_first=True)
def test_rows_last_until_their_ends_like_pandas(
    tmp_path_factory, layout, first, cuts, newest_first
):
    clocks = (pd.Timestamp(first) + pd.Timedelta(minutes=30 * n) for n in (0, *sorted(cuts), 144))
    edges = [clock.tz_localize(BERLIN) for clock in clocks]
    header, cells = STATED[layout]
    rows = [f"{cells(*edges[n : n + 2])},{n}" for n in range(len(edges) - 1)]
    text = "\n".join([header, *rows[:: -1 if newest_first else 1]])
    zone = "" if layout == "offsets" else f'timezone = "{BERLIN}"'
    case = load_text(tmp_path_factory.mktemp("ends"), text, zone, head="period_hours = 0.5")
    expected = pd.Series(range(len(edges)), edges).resample("30min").ffill()[:-1]
    assert series(case) == expected.tolist()
    assert [start for day in case.days for start in day.starts] == list(expected.index)


@pytest.mark.parametrize(
    ("header", "day", "night"),
    [
        ("Datum;von;bis;price", "07:00;00:00", "00:00;07:00"),
        ("Date;From;To;price", "07:00;23:59", "00:00;06:59"),
        ("Date;Hours;price", "07 - 24", "00 - 07"),
    ],
)
def test_times_of_day_state_ends_too(tmp_path, header, day, night):
    rows = [f"2025-01-{d};{when};{p}" for d in (13, 14) for when, p in ((night, 9), (day, 28))]
    assert series(load_text(tmp_path, "\n".join([header, *rows]))) == ([9] * 7 + [28] * 17) * 2


def test_a_row_is_not_stretched_over_a_gap_after_its_end(tmp_path):
    hour = pd.Timedelta(hours=1)
    text = lines("start,end,price", lambda t, n: f"{t},{t + hour},{n}", HOURS[::2])
    with pytest.raises(InputError, match="no row for 2025-06-16 01:00"):
        load_text(tmp_path, text)


def test_uneven_rows_that_overlap_are_refused(tmp_path):
    rows = "2025-01-13;00:00;08:00;9\n2025-01-13;07:00;24:00;28\n2025-01-14;00:00;24:00;9"
    with pytest.raises(InputError, match="row 2, column to: it does not end between"):
        load_text(tmp_path, f"date;from;to;price\n{rows}")


def test_uneven_rows_need_ends_which_the_case_may_name(tmp_path):
    edges = ["2025-01-13 00:00", "2025-01-13 07:00", "2025-01-14 00:00", "2025-01-14 07:00"]
    mornings = load_text(tmp_path, lines("a,price", "{},{}".format, edges))
    assert (mornings.days[0].period_hours, series(mornings)) == (7, [0, 1, 2, 3])
    assert any("add a column with the end of each row" in each for each in mornings.warnings)
    for late in ("17:00", "14:00"):  # uneven within a day, or four rows of 7 hours
        more = sorted([*edges, f"2025-01-13 {late}", "2025-01-13 21:00"])
        with pytest.raises(InputError, match="Add a column with the end of each row"):
            load_text(tmp_path, lines("a,price", "{},{}".format, more))
    text = lines("a,b,price", lambda t, n: f"{t},{edges[n + 1]},{n}", edges[:2])
    assert series(load_text(tmp_path, text, 'time = ["a", "b"]')) == [0] * 7 + [1] * 17


def counted(counts, cell=str, header="period"):
    dates = pd.date_range("2025-09-28", periods=len(counts))
    rows = (
        f"{d:%F},{cell(n, k)},{n}" for d, k in zip(dates, counts, strict=True) for n in range(k)
    )
    return "\n".join([f"date,{header},price", *rows])


@pytest.mark.parametrize(
    ("header", "cell"),
    [
        ("period", lambda n, k: n + 1),
        ("hour", lambda n, k: n + 1),
        ("period", lambda n, k: n + 1 if k == 24 else f"H{n // 4 + 1}Q{n % 4 + 1}"),
        ("hour,interval", lambda n, k: f"{n * 24 // k + 1},{n % (k // 24) + 1}"),
    ],
)
@pytest.mark.parametrize("counts", [(24, 96, 96), (96, 24, 24)])
def test_numbered_periods_may_change_their_length(tmp_path, counts, header, cell):
    case = load_text(tmp_path, counted(counts, cell, header))
    assert series(case) == [n for k in counts for n in np.repeat(range(k), 96 // k)]


def test_a_day_of_quarters_that_is_cut_short_is_not_one_of_hours(tmp_path):
    case = load_text(tmp_path, counted((96, 24, 96, 24), lambda n, k: n + 1))
    assert [day.periods for day in case.days] == [96, 96, 96, 24]
    assert [bool(day.gaps) for day in case.days] == [False, True, False, False]


def test_a_column_may_be_coarser_than_its_table(tmp_path):
    quarters = starts(None, "2025-06-16", days=2, minutes=15)
    text = lines("time,load,price", lambda t, n: f"{t},{n},{'' if n % 4 else n // 4}", quarters)
    case = load_text(tmp_path, text)
    assert series(case) == list(range(48))
    assert series(case, "load") == [4 * n + 1.5 for n in range(48)]
    assert any("a value every 60 minutes" in warning for warning in case.warnings)


def test_wide_quarters_on_the_day_with_a_second_third_hour(tmp_path):
    hours = ["1", "2", "3A", "3B", *range(4, 25)]
    header = ",".join(f"Hour {hour} Q{quarter}" for hour in hours for quarter in range(1, 5))
    text = f"Year,Month,Day,{header}\n2025,10,26,{','.join(map(str, range(100)))}"
    assert series(load_text(tmp_path, text)) == list(range(100))


@pytest.mark.parametrize(
    ("header", "cell"), [("Hour", str), ("HE", lambda n: n + 1), ("time", "{}:00".format)]
)
def test_one_day_needs_no_date(tmp_path, header, cell):
    text = "\n".join([f"{header},price", *(f"{cell(n)},{n}" for n in reversed(range(24)))])
    assert series(load_text(tmp_path, text)) == list(range(24))
    with pytest.raises(InputError, match=r"its rows last 1 h, but the case's periods 0\.25 h"):
        load_text(tmp_path, text, head="period_hours = 0.25")


@pytest.mark.parametrize(
    "details",
    [
        "lat,lon,height,zone\n48.2,9.7,410,1\n",
        "Site,48.2,9.7,410\n\n",
        "Period,16.06.2025,17.06.2025\nTime,CET\n\n",
        '# {"units": {"time": "UTC", "price": "EUR"}, "params": {"lat": "48.2"}}\n',
    ],
)
def test_details_above_the_header_are_skipped(tmp_path, details):
    text = details + lines("start,price", lambda t, n: f"{t},{n}", HOURS)
    assert series(load_text(tmp_path, text)) == list(range(48))


@pytest.mark.parametrize("name", ["price", None])
def test_a_series_is_a_table_of_one_profile(tmp_path, name):
    prices = pd.Series(range(48), HOURS.tz_localize(BERLIN), name=name)
    saved = load_text(tmp_path, prices.to_csv(), column=name or "0")
    assert series(saved, name or "0") == list(range(48))
    assert series(load_case(saved.source, profiles=prices + 1), name or "0") == list(range(1, 49))
    with pytest.raises(InputError, match="Give a path, a DataFrame or a Series"):
        load_case(saved.source, profiles={"price": [1, 2]})


@pytest.mark.parametrize(
    ("head", "more", "keys", "warned"),
    [
        ("time,Preis (ct/kWh)", "", 'rename = { "Preis (ct/kWh)" = "price" }', True),
        ("time,电价（元/千瓦时）", "", 'rename = { "电价（元/千瓦时）" = "price" }', True),  # noqa: RUF001
        ("time,price\n,p/kWh", "", "", True),
        ("Spot prices in øre per kWh\ntime,price", "", "", True),
        ("time,price,unit", ",c/kWh", "", True),
        ("time,price\n,p/kWh", "", "scale = { price = 10 }", False),
        ("Also in ct/kWh\ntime,price\n,EUR/MWh", "", "", False),
        ("time,price,use (kWh)", ",1", "", False),
    ],
)
def test_a_price_per_kwh_is_noticed_wherever_it_is_said(tmp_path, head, more, keys, warned):
    case = load_text(tmp_path, lines(head, lambda t, n: f"{t},{n + 5}{more}", HOURS), keys)
    assert any("per kWh needs the key scale" in warning for warning in case.warnings) == warned


@pytest.mark.parametrize("key", ["[settlement]\nimbalance_price", "[connection]\nimport_fee"])
def test_so_is_a_fee_or_an_imbalance_price_per_kwh(tmp_path, key):
    text = lines("time,price,ct/kWh", lambda t, n: f"{t},{n + 5},3", HOURS)
    path = Path(load_text(tmp_path, text).source)
    path.write_text(f'{path.read_text()}\n{key} = "ct/kWh"\n')
    assert any("per kWh needs the key scale" in warning for warning in load_case(path).warnings)


@pytest.mark.parametrize(
    ("limit", "most", "message"),
    [
        ("DAYS", 2, "2 dates, over the limit of 1"),
        ("PERIODS", 192, "192 periods on all days together, over the limit of 191"),
        ("PROFILE_VALUES", 384, "384 values in all periods, over the limit of 383"),
        ("TABLE_COLUMNS", 3, "3 columns, over the limit of 2"),
        ("UNITS", 1, "units: there are 1, over the limit of 0"),
    ],
)
def test_a_limit_is_reached_but_not_passed(tmp_path, monkeypatch, limit, most, message):
    text = lines("time,price,load", lambda t, n: f"{t},{n},1", HOURS)
    monkeypatch.setattr(limits, limit, most)
    assert len(series(load_text(tmp_path, text, head="period_hours = 0.25"))) == 192
    monkeypatch.setattr(limits, limit, most - 1)
    with pytest.raises(InputError, match=message):
        load_text(tmp_path, text, head="period_hours = 0.25")


def test_one_row_cannot_ask_for_centuries_of_minutes(tmp_path):
    with pytest.raises(InputError, match="periods of 1 minutes, over the limit"):
        load_text(tmp_path, "start,end,price\n1900-01-01 00:01,2200-01-01 00:00,5\n")
