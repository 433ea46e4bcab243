"""Profiles as spreadsheets and people save them. Offers pass through the same reader."""

import datetime

import pandas as pd
import pytest

from derbid.grid import limits

HEADER = "period,system_load,feeder_load,solar,up_mw,down_mw"
CLEAN = f"{HEADER}\n1,0.75,0.7,0.7,2.5,3.5\n2,1.0,1.0,0.2,3.0,1250.5\n"
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
COLUMNS = {
    "system_load": [0.75, 1],
    "feeder_load": [0.7, 1],
    "solar": [0.7, 0.2],
    "up_mw": [2.5, 3],
    "down_mw": [3.5, 1250.5],
}


def columns(case):
    return case.day().profiles.to_dict("list")


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (CLEAN, "utf-8-sig"),
        (CLEAN.replace(",", "\t").replace("\n", "\r\n"), "utf-16"),
        (CLEAN.replace("\n", "\r"), "utf-16-le"),
        ("负荷曲线\n\n" + CLEAN, "gbk"),
        (EUROPEAN, "ascii"),
        ("sep=;\n" + EUROPEAN.replace("1250,5", "1.250,5"), "ascii"),
        (EUROPEAN.replace("1250,5", "1\N{NO-BREAK SPACE}250,5"), "cp1252"),
        (CLEAN.replace("1250.5", '"1,250.5"'), "ascii"),
        (CLEAN.replace("0.75", "7.500E-01").replace(",", ", "), "ascii"),
        (CLEAN.replace(HEADER, "Period ,System Load,FEEDER_LOAD, Solar,Up MW,Down  MW"), "ascii"),
        ("Time,12:00\nPeriod,May\n" + CLEAN.replace("\n2", "\n,,,\n  \n2") + ",,,,,\n", "ascii"),
        (CLEAN.replace("\n", ",note\n"), "ascii"),
        (CLEAN.replace(".5\n", ".5,\n"), "ascii"),
        ("\n".join(CLEAN.split()[i] for i in (0, 2, 1)), "ascii"),
    ],
    ids=range(14),
)
def test_ordinary_files_read_like_a_clean_one(tiny, text, encoding):
    tiny.write("profiles.csv", text, encoding)
    assert columns(tiny.load()) == COLUMNS


@pytest.mark.parametrize(
    ("name", "encoding"), [("光伏", "gbk"), ("태양", "cp949"), ("Солнце", "cp1251")]
)
def test_the_case_files_names_settle_the_code_page(tiny, name, encoding):
    tiny.replace('"solar"', f'"{name}"')
    tiny.write("profiles.csv", CLEAN.replace("solar", name), encoding)
    assert columns(tiny.load())[name] == [0.7, 0.2]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN.replace("0.2", ""), "row 3, column solar: the cell is empty"),
        ("Title\n\n" + CLEAN.replace("0.2", "#N/A"), "row 5, column solar: '#N/A' is not a number"),
        (CLEAN.replace("0.2", "20%"), "row 3, column solar: '20%' is not a number"),
        (CLEAN.replace("0.2", "20"), "row 3, column solar: 20 is not possible as a share of PV"),
        (CLEAN.replace("2.5", "-2.5"), "row 2, column up_mw: -2.5 is not possible as reserve"),
        (CLEAN.replace("2.5", "1_0"), "row 2, column up_mw: '1_0' is not a number"),
        (CLEAN.replace("2.5", "1e20"), "row 2, column up_mw: 1e+20 is beyond the limit"),
        (CLEAN.replace("2.5", '"2,500"'), "row 2, column up_mw: '2,500' may mean 2.5 or 2500"),
        (EUROPEAN.replace("2,5", "2.500"), "row 2, column up_mw: '2.500' may mean 2.5 or 2500"),
        (CLEAN.replace("2.5", "2,5"), "row 2: the header has 6 cells, but this row has 7"),
        (CLEAN.replace("2.5,", ""), "row 2: the header has 6 cells, but this row has 5"),
        (CLEAN.replace("2.5", '"2.5'), "row 2: a quoted cell runs on into the next rows"),
        (CLEAN.replace("\n2,", "\n3,"), "row 3, column period: period 2 is missing"),
        (CLEAN.replace("\n2,", "\n1,"), "row 3, column period: period 1 is repeated"),
        (CLEAN.replace("\n2,", "\n0,"), "row 3, column period: period 0 is below 1"),
        (CLEAN.replace("period", "row"), "row 1: there is neither a 'period' nor a 'time'"),
        (CLEAN.replace("solar", "solr"), "row 1, column solar: there is no such column"),
        (CLEAN.replace("\n", ",Solar\n"), "row 1, column solar: several columns have this name"),
        ("3,1,1,0,2,2\n" + CLEAN, "row 1: it looks like data, but lies above the header"),
        (HEADER, "it has no rows below the header"),
        ("", "header: none of its first 50 rows names a column"),
    ],
    ids=range(21),
)
def test_faults_are_named_by_file_row_and_column(tiny, text, message):
    tiny.write("profiles.csv", text)
    [fault] = tiny.faults()
    assert fault.startswith(f"profiles.csv: {message}")


def test_three_decimals_are_read_where_the_file_shows_its_mark(tiny):
    tiny.write("profiles.csv", EUROPEAN.replace("2,5", "2,125"))
    assert columns(tiny.load())["up_mw"] == [2.125, 3]


@pytest.mark.parametrize(
    ("limit", "message"),
    [("TABLE_ROWS", "3 rows, over the limit"), ("DAY_PERIODS", "a day has 2 periods")],
)
def test_limits(tiny, monkeypatch, limit, message):
    monkeypatch.setattr(limits, limit, 1)
    assert any(message in fault for fault in tiny.faults())


def test_dataframes_by_period_or_by_time(tiny):
    frame = pd.DataFrame(COLUMNS | {"spare": [1, 2]})
    numbered = tiny.load(profiles=frame.set_axis(pd.Index([1, 2], name="period")))
    assert columns(numbered) == COLUMNS | {"spare": [1, 2]}
    timed = frame.set_axis(pd.date_range("2024-10-27 02:00+02:00", periods=2, freq="h"))
    assert tiny.load(profiles=timed.tz_convert("Europe/Berlin")).day("2024-10-27").periods == 2
    timed.iloc[1, 2] = None
    assert tiny.faults(profiles=timed)[0].startswith("profiles DataFrame: row 2, column solar")


def test_a_workbook_is_read_from_the_one_sheet_that_fits(tiny, tmp_path):
    book = pytest.importorskip("openpyxl").Workbook()
    book.active.append(["Notes on solar"])
    sheet = book.create_sheet("May")
    # The second time has drifted, as filled-down times do.
    times = [datetime.datetime(2024, 5, 1), datetime.datetime(2024, 5, 1, 0, 59, 59, 997000)]
    for row in (["Title"], [], ["Time", *COLUMNS], *zip(times, *COLUMNS.values(), strict=True)):
        sheet.append(row)
    book.save(path := tmp_path / "profiles.xlsx")
    assert columns(tiny.load(profiles=path)) == COLUMNS

    sheet["D5"] = "=1/5"  # Never calculated, so it has no value.
    book.save(path)
    assert tiny.faults(profiles=path)[0].startswith("profiles.xlsx, sheet May: row 5, column solar")
    book.copy_worksheet(sheet)
    book.save(path)
    assert "has the same columns" in tiny.faults(profiles=path)[0]


@pytest.mark.parametrize(
    ("heading", "fix"),
    [
        ("Solar PV", "If 'Solar PV' is meant, spell the two alike"),
        ("Ertrag [%]", "Add it, or name another column in the case file"),
    ],
)
def test_a_missing_column_shows_the_headings_as_they_are_written(tiny, heading, fix):
    tiny.write("profiles.csv", CLEAN.replace("solar", heading))
    [fault] = tiny.faults()
    listed, advice = fault.split(". ", 1)
    assert repr(heading) in listed
    assert advice.startswith(fix)
