"""Price files in their publishers' layouts. Made-up prices count the periods, from 0."""

import datetime
import re
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from derbid.grid import InputError
from derbid.simulations import load_case
from price_files import BERLIN, lines, load, load_text, series, starts
from published import PUBLISHED, needs_published_data

PV = '[[pv]]\nname = "pv"\ncapacity_mw = 1\nprofile = "sun"\n'
CHICAGO, LONDON = "America/Chicago", "Europe/London"


def end(time, minutes=60):
    return time + pd.Timedelta(minutes=minutes)


def count(time, minutes=60):
    """The period's number in its day, from 1."""
    return (time - time.normalize()) // pd.Timedelta(minutes=minutes) + 1


def utc(time):
    return time.tz_convert("UTC")


def wide(times, header, date):
    rows = {}
    for n, time in enumerate(times):
        rows.setdefault(time.strftime(date), []).append(str(n))
    cells = header.count(",")
    body = [",".join([day, *row, *[""] * (cells - len(row))]) for day, row in rows.items()]
    return "\n".join([header, *body])


def wide_with_a_second_third_hour(times):
    labels = ["1", "2", "3A", "3B", *map(str, range(4, 25))]
    rows = {}
    for n, time in enumerate(times):
        label = str(time.hour + 1) + ("AB"[time.fold] if time.hour == 2 else "")
        rows.setdefault(f"{time:%d/%m/%Y}", dict.fromkeys(labels, ""))[label] = str(n)
    header = ",".join(["Delivery day", *(f"Hour {label}" for label in labels), "Baseload"])
    return "\n".join([header, *(",".join([d, *r.values(), "7"]) for d, r in rows.items())])


def newest_first(text):
    header, *rows = text.splitlines()
    return "\n".join([header, *reversed(rows)])


# Each is a zone, the minutes of a period, the keys that it needs, and what writes the file.
LAYOUTS = {
    "intervals with the zone's names": (BERLIN, 15, "", lambda ts: lines(
        "MTU (CET/CEST),Area,price",
        lambda t, n: f"{t:%d/%m/%Y %T (%Z)} - {end(t, 15):%d/%m/%Y %T (%Z)},DE,{n}", ts)),
    "intervals in UTC": (BERLIN, 60, f'timezone = "{BERLIN}"', lambda ts: lines(
        "MTU (UTC),price",
        lambda t, n: f"{utc(t):%d.%m.%Y %H:%M} - {utc(end(t)):%d.%m.%Y %H:%M},{n}", ts)),
    "start and end in words": (BERLIN, 60, "", lambda ts: lines(
        "Start date;End date;price;other",
        lambda t, n: f"{t:%b %d, %Y %I:%M %p};{end(t):%b %d, %Y %I:%M %p};{n}.00;-", ts)),
    "a row of units": (BERLIN, 60, "", lambda ts: lines(
        'Date (GMT+1),price\n,"Price (EUR/MWh, EUR/t)"', lambda t, n: f"{t.isoformat()},{n}", ts)),
    "UTC beside local time, newest first": (BERLIN, 60, "", lambda ts: newest_first(lines(
        "HourUTC;HourDK;PriceArea;price",
        lambda t, n: f"{utc(t):%Y-%m-%d %H:%M};{t:%Y-%m-%d %H:%M};DK1;{n},000000", ts))),
    "compact dates and counted hours": (BERLIN, 60, "", lambda ts: lines(
        "Data;Ora;price", lambda t, n: f"{t:%Y%m%d};{count(t)};{n},0", ts)),
    "counted half hours": (LONDON, 30, "", lambda ts: lines(
        "SettlementDate,SettlementPeriod,price",
        lambda t, n: f"{t:%Y-%m-%d},{count(t, 30)},{n}", ts)),
    "hours and quarters": (BERLIN, 15, "", lambda ts: lines(
        "Fecha;Periodo;price",
        lambda t, n: f"{t:%d/%m/%Y};H{count(t)}Q{t.minute // 15 + 1};{n}", ts)),
    "year, month, day and hour": (BERLIN, 60, "", lambda ts: lines(
        "Year,Month,Day,Hour,price",
        lambda t, n: f"{t.year},{t.month},{t.day},{count(t)},{n}", ts)),
    "hours from zero": (BERLIN, 60, "", lambda ts: lines(
        "date,hour,price", lambda t, n: f"{t:%Y-%m-%d},{t.hour},{n}", ts)),
    "ranges of hours, and totals": (BERLIN, 60, "", lambda ts: lines(
        "Prices\n,Hours,price", lambda t, n: f"{t:%d-%m-%Y},{t:%H} - {end(t):%H},{n}", ts)
        + "Min,,0\nMax,,70\n"),
    "twelve-hour clocks": (CHICAGO, 60, "", lambda ts: lines(
        "datetime_beginning_utc,datetime_beginning_ept,price",
        lambda t, n: f"{utc(t):%m/%d/%Y %I:%M:%S %p},{t:%m/%d/%Y %I:%M:%S %p},{n}", ts)),
    "marked records and a marked hour": (CHICAGO, 60, "", lambda ts: lines(
        '"C","Report"\n"H","Date","Hour Ending","price"\n"H","Date","HE","$"',
        lambda t, n: f'"D","{t:%m/%d/%Y}","{t.hour + 1:02}{"X" * t.fold}",{n}', ts)
        + '"T","72 lines"'),
    "the hour ending beside the date": (CHICAGO, 60, "", lambda ts: lines(
        "Date (HE),price", lambda t, n: f"{t:%m/%d/%Y} {t.hour + 1:02}{'*' * t.fold},{n}", ts)),
    "hour and interval": (CHICAGO, 15, "", lambda ts: lines(
        "Delivery Date,Delivery Hour,Delivery Interval,price",
        lambda t, n: f"{t:%m/%d/%Y},{t.hour + 1},{t.minute // 15 + 1},{n}", ts)),
    "hour and minute": (CHICAGO, 30, "", lambda ts: lines(
        "Year,Month,Day,Hour,Minute,price",
        lambda t, n: f"{t.year},{t.month},{t.day},{t.hour},{t.minute},{n}", ts)),
    "ends by the clock": (CHICAGO, 5, 'stamps = "end"', lambda ts: lines(
        "Interval,GMTIntervalEnd,price",
        lambda t, n: f"{end(t, 5):%m/%d/%Y %H:%M:%S},{utc(end(t, 5)):%m/%d/%Y %H:%M:%S},{n}", ts)),
    "ends with offsets": (BERLIN, 30, "", lambda ts: lines(
        "period_end,price", lambda t, n: f"{end(t, 30).isoformat()},{n}", ts)),
    "long": (CHICAGO, 60, f'select.TYPE = "LMP", timezone = "{CHICAGO}"', lambda ts: lines(
        "INTERVALSTARTTIME_GMT,INTERVALENDTIME_GMT,OPR_DT,OPR_HR,TYPE,price",
        lambda t, n: "\n".join(
            f"{utc(t).isoformat()},{utc(end(t)).isoformat()},{t:%Y-%m-%d},{count(t)},{kind},{value}"
            for kind, value in (("MCC", -1), ("LMP", n))), ts)),
    "a meter that closes the day with 00:00": (LONDON, 30, "", lambda ts: lines(
        "Date,Time,price", lambda t, n: f"{t:%d/%m/%Y},{end(t, 30):%H:%M},{n}", ts)),
    "an unnamed index": (BERLIN, 60, "", lambda ts: lines(",price", lambda t, n: f"{t},{n}", ts)),
    "Unix time": (BERLIN, 60, f'timezone = "{BERLIN}"', lambda ts: lines(
        "timestamp,price", lambda t, n: f"{int(t.timestamp())},{n}", ts)),
    "no summer": (BERLIN, 60, f'timezone = "{BERLIN}", written_in = "UTC+1"', lambda ts: lines(
        "time,price", lambda t, n: f"{end(utc(t)):%Y-%m-%d %H:%M},{n}", ts)),
    "days by counted hours": (BERLIN, 60, "", lambda ts: wide(
        ts, ",".join(["Date", *(f"H{n}" for n in range(1, 26))]), "%d.%m.%Y")),
    "days by hours of the clock": (BERLIN, 60, "", wide_with_a_second_third_hour),
}  # fmt: skip
CHANGES = {
    BERLIN: ("2024-03-30", "2024-10-26"),
    LONDON: ("2024-03-30", "2024-10-26"),
    CHICAGO: ("2024-03-09", "2024-11-02"),
}


@pytest.mark.parametrize("hours", [23, 25])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts_across_a_change_of_the_clocks(tmp_path, layout, hours):
    zone, minutes, keys, write = LAYOUTS[layout]
    times = starts(zone, CHANGES[zone][hours == 25], minutes=minutes)
    case = load_text(tmp_path, write(times), keys)
    assert [day.date for day in case.days] == sorted(set(times.date))
    assert [day.periods * day.period_hours for day in case.days] == pytest.approx([24, hours, 24])
    assert series(case) == list(range(len(times)))


JUNE = starts(None, "2024-06-14")
PLAIN = lines("time,price", lambda t, n: f"{t},{n}", JUNE)


@pytest.mark.parametrize(
    "text",
    [
        lines("受渡日,時刻コード,price", lambda t, n: f"{t:%Y/%m/%d},{count(t)},{n}", JUNE),
        lines("date,time,price", lambda t, n: f"{t:%d-%b-%y},{t.hour + 1}00,{n}", JUNE),
        lines("when,price", lambda t, n: f'"{t:%A, %B %d, %Y %H:%M}",{n}', JUNE),
        lines("time,price", lambda t, n: f"{t:%Y-%m-%d %H:%M}-{t.hour + 1:02}:00,{n}", JUNE),
        lines("time,price", lambda t, n: f"{t:%Y%m%d:%H}10,{n}", JUNE) + "\nP: power (W)\n",
        lines("time,price", lambda t, n: f"{t:%Y%m%d%H},{n}", JUNE),
        lines("a,b,price", lambda t, n: f"{t},{end(t)},{n}", JUNE),
        lines("time,price", lambda t, n: f"{t},{n}" + "\ntime,price" * (n == 23), JUNE),
        "Hours,14-06-2024,15-06-2024,16-06-2024\n"
        + "\n".join(f"{h:02} - {h + 1:02},{h},{h + 24},{h + 48}" for h in range(24)),
        wide(JUNE, ",".join(["Day", *(f"{h}:00" for h in range(1, 25))]), "%Y-%m-%d"),
    ],
    ids=range(10),
)
def test_further_layouts(tmp_path, text):
    case = load_text(tmp_path, text)
    assert [start for day in case.days for start in day.starts] == list(JUNE)
    assert series(case) == list(range(72))


def test_a_wide_table_of_nodes_takes_its_date_from_the_title(tmp_path):
    header = ",".join(["Node", "Value", *(f"HE {n}" for n in range(1, 25))])
    rows = [",".join([node, "LMP", *[price] * 24]) for node, price in (("A", "1"), ("B", "2"))]
    text = "\n".join(["Day Ahead", "06/14/2024", header, *rows])
    case = load_text(tmp_path, text, 'select = { Node = "B" }')
    assert (case.day().date, series(case)) == (datetime.date(2024, 6, 14), [2] * 24)
    with pytest.raises(InputError, match="Node is one of A, B"):
        load_text(tmp_path, text)


def test_a_file_without_a_header_needs_its_names(tmp_path):
    text = lines("PRICES;", lambda t, n: f"{t:%Y;%m;%d};{t.hour + 1};{n}.00;", JUNE) + "*"
    with pytest.raises(InputError, match="Add header ="):
        load_text(tmp_path, text)
    case = load_text(tmp_path, text, 'header = ["year", "month", "day", "hour", "price"]')
    assert (case.days[0].starts[0], series(case)) == (JUNE[0], list(range(72)))


def test_daily_values_are_repeated_only_beside_finer_ones(tmp_path):
    (tmp_path / "a.csv").write_text(PLAIN)
    (tmp_path / "b.csv").write_text(lines("time,sun", lambda t, n: f"{t.date()},0.{n}", JUNE[::24]))
    joined = load(tmp_path, '["a.csv", "b.csv"]', head="period_hours = 1", units=PV)
    assert series(joined, "sun") == [0] * 24 + [0.1] * 24 + [0.2] * 24
    assert series(load(tmp_path, '"b.csv"', "sun", "period_hours = 1"), "sun") == [0, 0.1, 0.2]


SPRING = starts(None, "2024-03-30")


@pytest.mark.parametrize(
    ("text", "keys", "key"),
    [
        (lines("time,price", lambda t, n: f"{end(t)},{n}", JUNE), "", "stamps"),
        (lines("time,zone,price", lambda t, n: f"{t},A,1\n{t},B,2", JUNE), "", "select"),
        (lines("a,b,price", lambda t, n: f"{t},{end(t, 300)},{n}", JUNE), "", "time"),
        (
            lines("time,price", lambda t, n: f"05/06/2024 {t:%H:%M},{n}", JUNE[:24]),
            "",
            "date_order",
        ),
        (
            lines("time,price", lambda t, n: f"{t},{n}", SPRING),
            f'timezone = "{BERLIN}"',
            "written_in",
        ),
        (lines("t,day,price", lambda t, n: f"{end(t, 300)}Z,{t.date()},{n}", JUNE), "", "timezone"),
    ],
    ids=range(6),
)
def test_an_ambiguous_file_names_the_key_to_add(tmp_path, text, keys, key):
    with pytest.raises(InputError, match=rf"[Aa]dd {key} ="):
        load_text(tmp_path, text, keys)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ('stamps = "middle"', "profiles.stamps: 'middle' is not possible"),
        ('timezone = "Mars"', "profiles.timezone: 'Mars' is not a known time zone"),
        ('time = "tmie"', "column tmie: there is no such column"),
        ("select = { price = 99 }", "no row holds '99'"),
        ('selct = { a = "b" }', "profiles.selct: unknown key. Use the nearest, 'select'"),
    ],
)
def test_faulty_keys(tmp_path, keys, message):
    with pytest.raises(InputError, match=re.escape(message)):
        load_text(tmp_path, PLAIN, keys)


@pytest.mark.parametrize("row", ["2024-06-15 05:00:00,\n", "2024-06-15 05:00:00,n/e\n", ""])
def test_a_gap_fails_only_its_own_day(tmp_path, row):
    case = load_text(tmp_path, PLAIN.replace("2024-06-15 05:00:00,29\n", row))
    assert case.day("2024-06-16").profile("price").tolist() == list(range(48, 72))
    assert any("cannot be solved: 2024-06-15" in warning for warning in case.warnings)
    with pytest.raises(InputError, match=r"p\.csv: .*column price: .*2024-06-15 05:00"):
        case.day("2024-06-15").profile("price")


@pytest.mark.parametrize("missing", [[23], [24], [23, 24], list(range(25, 36, 2))])
def test_missing_rows_are_never_taken_for_shorter_days_or_longer_periods(tmp_path, missing):
    case = load_text(tmp_path, lines("time,price", lambda t, n: f"{t},1", JUNE.delete(missing)))
    read = np.concatenate([day.profiles["price"] for day in case.days])
    assert (len(read), np.flatnonzero(np.isnan(read)).tolist()) == (72, missing)


def test_a_case_whose_every_day_has_a_gap_is_refused(tmp_path):
    with pytest.raises(InputError, match="there is no row for 2024-06-14 02:00"):
        load_text(tmp_path, lines("time,price", lambda t, n: f"{t},1", JUNE[:24].delete(2)))


def test_a_resolution_that_changes(tmp_path):
    times = starts(BERLIN, "2025-09-30", 1).append(starts(BERLIN, "2025-10-01", 1, 15))
    text = lines("time,price", lambda t, n: f"{t},{n}", times)
    assert series(load_text(tmp_path, text)) == [*np.repeat(range(24), 4), *range(24, 120)]
    hourly = load_text(tmp_path, text, head="period_hours = 1")
    assert series(hourly) == [*range(24), *np.arange(25.5, 120, 4)]
    assert "15 minutes are averaged to periods of 60" in hourly.warnings[0]


@settings(derandomize=True, deadline=None, database=None, max_examples=12)
@example(zone="Asia/Kolkata", first="2024-03-09", minutes=(10, 60, 10))
@given(
    zone=st.sampled_from([BERLIN, CHICAGO, "Asia/Kolkata", "Australia/Sydney"]),
    first=st.sampled_from(["2024-03-09", "2024-03-30", "2024-04-06", "2024-10-26", "2024-11-02"]),
    minutes=st.tuples(*[st.sampled_from([10, 15, 30, 60])] * 3),
)
def test_local_prices_and_sun_in_utc_join_like_pandas(tmp_path_factory, zone, first, minutes):
    folder, (of_price, of_sun, of_case) = tmp_path_factory.mktemp("join"), minutes
    local = starts(zone, first, minutes=of_price)
    world = starts("UTC", pd.Timestamp(first) - pd.Timedelta(days=2), 7, of_sun)
    random = np.random.default_rng(1)
    price = pd.Series(random.uniform(-50, 200, len(local)).round(2), local, name="price")
    sun = pd.Series(random.uniform(0, 1000, len(world)).round(1), world, name="P")
    price.tz_localize(None).to_csv(folder / "price.csv")
    sun.to_csv(folder / "sun.csv")
    entry = (
        f'file = "sun.csv", timezone = "{zone}", rename = {{ P = "sun" }}, scale = {{ sun = 1e-3 }}'
    )
    head = f"period_hours = {of_case / 60}"
    case = load(folder, f'["price.csv", {{ {entry} }}]', head=head, units=PV)
    fine = starts(zone, first, minutes=5)
    for name, written in (("price", price), ("sun", sun / 1000)):
        expected = written.reindex(fine, method="ffill").to_numpy().reshape(-1, of_case // 5)
        assert series(case, name) == pytest.approx(expected.mean(axis=1))
    read = [start.isoformat() for day in case.days for start in day.starts]
    assert read == [start.isoformat() for start in starts(zone, first, minutes=of_case)]


def test_files_follow_each_other_and_must_agree_where_they_overlap(tmp_path):
    header, *rows = PLAIN.splitlines()
    (tmp_path / "a.csv").write_text("\n".join([header, *rows[:40]]))
    (tmp_path / "b.csv").write_text("\n".join([header, *rows[30:]]))
    assert series(load(tmp_path, '["b.csv", "a.csv"]')) == list(range(72))
    (tmp_path / "b.csv").write_text("\n".join([header, rows[30] + "1", *rows[31:]]))
    with pytest.raises(InputError, match=r"b\.csv: row 2, column price: it is 301, but 30"):
        load(tmp_path, '["a.csv", "b.csv"]')


def test_utc_is_not_joined_with_local_time_without_a_zone(tmp_path):
    (tmp_path / "a.csv").write_text(PLAIN)
    (tmp_path / "b.csv").write_text(lines("time,sun", lambda t, n: f"{t}Z,0.5", JUNE))
    with pytest.raises(InputError, match="Add timezone"):
        load(tmp_path, '["a.csv", "b.csv"]', units=PV)


def test_a_workbook_with_merged_dates_and_times_of_day(tmp_path):
    book = pytest.importorskip("openpyxl").Workbook()
    book.active.append(["Date", "Time", "price"])
    for n, time in enumerate(JUNE):
        clock = datetime.timedelta(hours=24) if time.hour == 23 else end(time).time()
        book.active.append([time.date(), clock, n])
    for first in (2, 26, 50):
        book.active.merge_cells(f"A{first}:A{first + 23}")
    book.copy_worksheet(book.active).title = "June"
    book.save(tmp_path / "p.xlsx")
    case = load(tmp_path, '{ file = "p.xlsx", sheet = "June" }')
    assert [start for day in case.days for start in day.starts] == list(JUNE)
    assert series(case) == list(range(72))


@pytest.mark.parametrize("stored", ["", "0", "42"])
def test_a_formula_counts_only_with_its_result(tmp_path, stored):
    book, path = pytest.importorskip("openpyxl").Workbook(), tmp_path / "p.xlsx"
    for row in (["period", "price"], [1, "=6*7"]):
        book.active.append(row)
    book.save(path)
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, part in parts.items():
            archive.writestr(
                name, re.sub(rb"</f>.*?</c>", b"</f><v>%b</v></c>" % stored.encode(), part)
            )
    if stored == "42":
        assert series(load(tmp_path, '"p.xlsx"')) == [42]
    else:
        with pytest.raises(InputError, match=r"row 2, column price: the formula '=6\*7' was never"):
            load(tmp_path, '"p.xlsx"')


def test_a_dataframe_takes_the_files_keys_only_if_it_has_its_columns(tmp_path):
    text = lines("at,zone,price", lambda t, n: f"{end(t)},A,{n}\n{end(t)},b,-1", JUNE)
    case = load_text(tmp_path, text, 'stamps = "end", select.zone = "a"')
    for frame in (pd.read_csv(tmp_path / "p.csv"), pd.DataFrame({"price": range(72)}, JUNE)):
        given = load_case(case.source, profiles=frame)
        assert (given.days[0].starts[0], series(given)) == (JUNE[0], list(range(72)))


def test_a_period_index_holds_times():
    frame = pd.DataFrame({"price": range(72)}, JUNE.to_period("h"))
    assert [day.starts[0] for day in load_case("battery", profiles=frame).days] == list(JUNE[::24])


@needs_published_data
@pytest.mark.parametrize(
    ("file", "column", "keys", "periods", "first", "mean"),
    [
        ("entsoe_old_de_lu_2024-03", "Day-ahead Price [EUR/MWh]", "", 335, "2024-03-25", 53.0668),
        (
            "smard_2024-10",
            "Deutschland/Luxemburg [€/MWh] Originalauflösungen",
            "",
            745,
            "2024-10-01",
            86.0966,
        ),
        ("nordpool_elspot_2019-10", "DE-LU", "", 265, "2019-10-21", 39.1098),
        (
            "nyiso_damlbmp_zone_2019-11",
            "LBMP ($/MWHr)",
            ', select.Name = "N.Y.C."',
            121,
            "2019-11-01",
            20.3979,
        ),
        (
            "ercot_dam_spp_2025-11",
            "Settlement Point Price",
            ', select."Settlement Point" = "HB_PAN"',
            169,
            "2025-11-01",
            23.3778,
        ),
        (
            "aemo_price_and_demand_qld1_2024-08",
            "RRP",
            ', stamps = "end"',
            2016,
            "2024-08-01",
            280.5286,
        ),
    ],
)
def test_published_exports(tmp_path, file, column, keys, periods, first, mean):
    case = load(tmp_path, f"{{ file = '{PUBLISHED / 'prices' / file}.csv'{keys} }}", column)
    prices = series(case, column)
    assert (len(prices), f"{case.days[0].starts[0]:%F %R}") == (periods, f"{first} 00:00")
    assert np.mean(prices) == pytest.approx(mean, abs=5e-5)
