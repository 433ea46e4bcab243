"""What a report says, and what it does to the folder around it."""

import html
import json
import re

import pandas as pd
import pytest

from derbid.grid import InputError
from derbid.simulations import load_case, simulate, verify, write_report
from derbid.simulations.report import figures, page, runs, tables, wording
from derbid.simulations.report.data import read


def texts(path):
    """Each piece of text that a browser would show."""
    return [html.unescape(t.strip()) for t in re.findall(r">([^<>]+)<", path.read_text("utf-8"))]


def summary(folder):
    return json.loads((folder / "summary.json").read_text())


def change(path, old, new):
    text = path.read_text("utf-8")
    assert old in text
    path.write_text(text.replace(old, new, 1), "utf-8")


@pytest.fixture
def quick(monkeypatch):
    """Reports without their figures, where those are not the point."""
    kept = {
        kind: [item for item in items if item.make.__module__ == tables.__name__]
        for kind, items in page.ITEMS.items()
    }
    monkeypatch.setattr(page, "ITEMS", kept)


def test_the_answer_comes_before_any_figure(pages, day):
    said, saved = texts(pages["day"]), summary(day)
    first = said[: said.index("Bids")]
    assert f"{saved['profit']:,.2f}" in first
    assert f"{saved['gap']:.3%}" in first
    assert f"{saved['breakdown']['ess']['down']:,.2f}" in said
    assert re.findall("<h2>(.*)</h2>", pages["day"].read_text("utf-8"))[:4] == [
        "Bids",
        "Energy bids",
        "Up reserve bids",
        "Down reserve bids",
    ]


def test_a_year_has_its_warnings_first_and_its_sums_by_month(pages, year):
    said = texts(pages["year"])
    top = " ".join(said[: said.index("Cumulative profit")])
    assert "66,795.00" in top  # 365 * 366 / 2
    assert re.search("on 4 of 365 days, the AC flow .*: 2025-03-01 to 2025-03-03, 2025-07-09", top)
    assert re.search("on 1 of 365 days, the bids are not firm.*: 2025-11-30", top)
    months = runs.months(read(year))["price-maker"]
    assert (len(months), months["2025-01"], months["2025-02"]) == (12, "496.00", "1,274.00")
    (line,) = figures.cumulative_profit(year).axes[0].lines
    assert line.get_ydata().tolist() == [n * (n + 1) / 2 for n in range(1, 366)]


@pytest.mark.parametrize(
    ("saved", "firmness", "bound"),
    [
        ({}, "optimistic", "12.00"),
        ({"firm": True, "planned_profit": 1}, "firm", "12.00, for firm bids"),
        ({"firm": False, "optimistic": True, "market_kind": "zone"}, "optimistic", "12.00"),
        (
            {"firm": False, "optimistic": False, "planned_profit": 1, "market_kind": "zone"},
            "not firm",
            "12.00",
        ),
    ],
    ids=["old solved", "old played", "solved", "played"],
)
def test_a_folder_is_read_with_the_meaning_that_it_was_saved_with(saved, firmness, bound):
    saved = saved | {"bound": 12, "bound_proven": True}
    assert (wording.firmness(saved), wording.bound(saved)) == (firmness, bound)


def test_names_stay_text_in_legends_and_tables(pages, unit_names):
    assert {*unit_names, "$/MWh"} <= set(texts(pages["day"]))
    assert texts(pages["days"]).count("_$mine$") == 7  # four tables, a bar and two legends


@pytest.mark.parametrize(
    ("saved", "linear", "ac"),
    [
        ({"security_check": False}, "not checked", "not checked"),
        ({"security_check": True}, "secure", "not recorded"),
        ({"security_check": True, "ac_secure": False}, "secure", "not secure"),
        (
            {"security_check": True, "ac_secure": True, "ac_corrected": True},
            "within corrected limits",
            "secure",
        ),
    ],
)
def test_only_what_was_checked_is_called_secure(saved, linear, ac):
    assert (wording.linear_security(saved), wording.ac_security(saved)) == (linear, ac)


def test_an_unproven_bound_is_shown_as_such(day, copy, quick):
    folder = copy(day)
    assert not [text for text in texts(write_report(folder)) if "unproven" in text]
    change(folder / "summary.json", '"bound_proven": true', '"bound_proven": false')
    assert len([text for text in texts(write_report(folder)) if "unproven" in text]) == 2


def test_a_folder_of_the_first_format_gets_a_report_that_says_what_is_missing(repository, copy):
    folder = copy(repository / "tests" / "simulations" / "tiny_format_1")
    said = " ".join(texts(write_report(folder)))
    missing = set(re.findall(r"this result has no (\w+)\.csv", said))
    assert missing == {"sales", "voltage_limits", "currents", "binding", "price_curves"}
    assert "1,689.73" in said
    assert "not recorded" in said
    assert verify(load_case("tiny"), folder).passed


def test_periods_in_a_row_are_shown_as_a_range(day, copy):
    folder = copy(day)
    rows = "limit,element,checks,periods,profit_per_unit\ncurrent,line 3-4,5,1 2 3 7 9 10,50\n"
    (folder / "binding.csv").write_text(rows)
    assert tables.binding(read(folder)).iloc[0].tolist() == [
        "5",
        "5.00 for 0.1 MVA",
        "1-3, 7, 9-10",
    ]


def test_totals_and_spread_are_those_of_the_days(compared):
    profits = [summary(day)["profit"] for day in sorted(compared.glob("_$mine$/2025-*"))]
    column = runs.totals(read(compared))["_$mine$"]
    assert column["Settled profit"] == f"{sum(profits):,.2f}"
    assert column["Median day"] == f"{sorted(profits)[1]:,.2f}"
    assert column["Days secure under AC"] == "not checked"


def test_a_strategy_with_a_failed_day_has_no_total(compared, copy):
    path = copy(compared) / "comparison.csv"
    rows = pd.read_csv(path, dtype=str)
    rows.loc[0, ["profit", "status", "error"]] = ["", "failed", "It broke."]
    rows.to_csv(path, index=False)
    said = texts(write_report(path.parent))
    assert "Failed: _$mine$ 2025-06-01: It broke." in said
    assert "_$mine$: no total" in said
    assert said[said.index("Settled profit") + 1] == "-"
    assert pd.isna(figures.cumulative_profit(path.parent).axes[0].lines[0].get_ydata()).all()


def test_a_report_goes_when_its_result_is_replaced(derbid, tmp_path, quick):
    solve = ("solve", "tiny", "--no-security", "--workers", 1, "--out", tmp_path)
    assert "Report in" in derbid(*solve, report=True).stdout
    assert "report.html" in summary(tmp_path)["files"]
    assert derbid(*solve, "--no-report").exit_code == 0
    assert not (tmp_path / "report.html").exists()


def test_a_report_that_is_not_ours_stays_and_the_result_is_saved(derbid, tmp_path, quick):
    (tmp_path / "report.html").write_text("mine")
    run = derbid("solve", "tiny", "--no-security", "--workers", 1, "--out", tmp_path, report=True)
    assert (run.exit_code, "will not replace it" in run.stderr) == (0, True)
    assert derbid("report", tmp_path).exit_code == 2
    assert (tmp_path / "report.html").read_text() == "mine"
    assert "report.html" not in summary(tmp_path)["files"]


def test_a_failure_to_draw_loses_no_result(derbid, tmp_path, monkeypatch):
    monkeypatch.setattr(page, "render", lambda shown: 1 / 0)
    run = derbid("solve", "tiny", "--no-security", "--workers", 1, "--out", tmp_path, report=True)
    assert (run.exit_code, "has no report" in run.stderr) == (0, True)
    assert verify(load_case("tiny"), tmp_path).passed


def test_deleting_the_report_does_not_make_a_day_be_played_again(tmp_path, quick):
    lines, options = [], {"out": tmp_path, "security": False, "workers": 1}
    simulate(load_case("tiny"), "price-taker", **options)
    write_report(tmp_path).unlink()
    simulate(load_case("tiny"), "price-taker", progress=lines.append, **options)
    assert lines == ["price-taker: kept from an earlier run"]


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        ("summary.json", '"profit": ', '"profit": "x", "_": ', "summary.json: profit"),
        ("summary.json", '"total"', '"sum"', "breakdown.total"),
        ("summary.json", '"starts": null', '"starts": ["noon", 1]', "summary.json: starts"),
        ("summary.json", '"products": [', '"products": ["heat", ', "summary.json: products"),
        ("bids.csv", "\n2,", "\n2,x", "bids.csv: row 3, flexible_min_mw"),
        ("market.csv", "energy_price", "price", "market.csv: energy_price"),
        ("market.csv", "\n2,", "\n3,", "market.csv: period"),
        ("market.csv", "\n2,", "\n2,x", "market.csv: row 3, energy_mw"),
        ("market.csv", "\n2,", "\n1,", "missing or there twice"),
    ],
)
def test_a_damaged_folder_is_refused_by_file_and_field(day, copy, file, old, new, message):
    folder = copy(day)
    change(folder / file, old, new)
    with pytest.raises(InputError, match=message):
        write_report(folder)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda rows: rows.replace("2025-06-01", "01/06/2025"), "row 2, day"),
        (lambda rows: rows.splitlines()[0], "it has no rows"),
    ],
)
def test_days_that_a_spreadsheet_changed_are_refused(compared, copy, damage, message):
    path = copy(compared) / "comparison.csv"
    path.write_text(damage(path.read_text()))
    with pytest.raises(InputError, match=message):
        write_report(path.parent)


def test_a_study_never_shows_another_runs_case(studied, copy):
    folder = copy(studied)
    (folder / "line-limits" / "summary.json").write_text(json.dumps(summary(folder / "no-check")))
    with pytest.raises(InputError, match="another run's"):
        write_report(folder)
