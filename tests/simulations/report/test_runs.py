"""The report of a run says what was valued and what it is worth, by figures worked by hand."""

import json
import re

import attrs
import numpy as np
import pandas as pd
import pytest

from derbid.simulations import InputError, bid, compare, load_case, write_report
from derbid.simulations.report import figures, headlines, runs, valuation
from derbid.simulations.report.data import read
from reading import text_of

# Each day has two halves. The empty store buys 12 MWh in the first, which fills the import limit,
# and sells them in the second. It pays a fee of 1 for each MWh that it buys, and 2 of wear.
SITE = """format = 1
name = "site"
currency = "EUR"
profiles = "prices.csv"
market = { energy_price = "price" }
horizon = { lookahead_days = 1 }
connection = { export_max_mw = 4, import_max_mw = 1, import_fee = 1 }
[[ess]]
name = "=<i>box</i>"
charge_max_mw = 2
discharge_max_mw = 2
energy_max_mwh = 12
energy_initial_mwh = 0
charge_efficiency = 1
discharge_efficiency = 1
discharge_cost = 2
"""
PRICES = [10, 30, 10, 50, 10, 40]
PROFIT = 12 * (20 + 40 + 30) - 36 * (1 + 2)


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    times = pd.date_range("2025-06-29", periods=6, freq="12h")
    pd.DataFrame({"time": times, "price": PRICES}).to_csv(folder / "prices.csv", index=False)
    (folder / "case.toml").write_text(SITE)
    case, strategies = load_case(folder / "case.toml"), ["price-maker", "price-taker+yesterday"]
    return folder / "out", compare(case, strategies, out=folder / "out", workers=1)


@pytest.fixture(scope="module")
def run(site):
    return site[0] / "price-maker"


def top(source):
    return {each.label: each for each in headlines.headlines(read(source))}


def test_it_opens_with_what_was_valued_and_what_the_strategy_knew(run):
    said = text_of(write_report(run))
    for words in (
        "Storage (2 MW, 12 MWh), with export limited to 4 MW and import limited to 1 MW",
        "on given prices",
        "3 days, 2025-06-29 to 2025-07-01",
        "knew each day's own prices as it bid, which is perfect foresight",
        "no bound or gap of its own",
    ):
        assert words in said
    assert not re.search("price.maker|reserve|Reactive|Running costs|cycle budget", said, re.I)


def test_the_yardsticks_follow_from_the_profit_and_the_size(run):
    found = top(run)
    assert found["Profit"].value == f"{PROFIT:.2f}"
    assert found["Per MW and year"].value == f"{PROFIT / 2 * 365 / 3:,.0f}"
    assert "scaled up from 3 days" in found["Per MW and year"].remark
    assert found["Cycles of storage"].value == "3.00"
    assert found["Of perfect foresight"].value.endswith("100.0%")


def test_revenue_less_the_costs_is_the_profit(run):
    assert runs.money(read(run)).loc["Total"].to_dict() == {
        "Energy": "1,080.00",
        "Fees": "-36.00",
        "Wear": "-72.00",
        "Profit": f"{PROFIT:.2f}",
    }
    energy, fees, wear = figures.revenue(run).axes[0].collections
    assert [bar.vertices[1, 1] for bar in energy.get_paths()] == pytest.approx([240, 480, 360])
    assert fees.get_paths()[0].vertices[:2, 1] == pytest.approx([0, -12])
    assert wear.get_paths()[0].vertices[:2, 1] == pytest.approx([-12, -36])


def test_the_figures_of_dispatch_show_what_was_delivered(run):
    (image,) = figures.dispatch_map(run).axes[0].images
    assert image.get_array().tolist() == [pytest.approx([-1] * 3), pytest.approx([1] * 3)]
    price, output, stored = figures.week(run, first="2025-06-30").axes
    assert price.patches[0].get_data().values.tolist() == PRICES[2:]
    assert output.patches[0].get_data().values == pytest.approx([-1, 1, -1, 1])
    assert stored.lines[0].get_ydata() == pytest.approx([12, 0, 12, 0])
    assert [text.get_text() for text in figures.connection_use(run).legends[0].texts] == [
        "export, 4 MW: full 0.0% of the time",
        "import, 1 MW: full 50.0% of the time",
    ]
    with pytest.raises(InputError, match="Choose a played day from 2025-06-29"):
        figures.week(run, first="2025-01-01")


def test_the_map_keeps_the_clock_as_it_changes_and_as_periods_shorten(run):
    starts = [
        *pd.date_range("2025-03-30", periods=23, freq="h", tz="Europe/Berlin"),
        *pd.date_range("2025-03-31", periods=48, freq="30min", tz="Europe/Berlin"),
    ]
    periods = pd.DataFrame(
        [(at.isoformat(), str(at.date()), at.hour + at.minute / 60) for at in starts],
        columns=["start", "day", "delivered_energy_mw"],
    )
    days = read(run).played.head(2).assign(day=periods["day"].unique())
    shown = attrs.evolve(read(run), tables={"days": days, "periods": periods})
    hourly, halves = figures.dispatch_map(shown).axes[0].images[0].get_array().filled(-1).T
    assert hourly.tolist() == [-1 if hour == 2 else hour for hour in range(24) for _ in "ab"]
    assert halves.tolist() == (np.arange(48) / 2).tolist()


def test_a_budget_is_the_stores_mean_by_usable_energy(run):
    stores = [
        {"kind": "ess", "energy_max_mwh": 10, "cycle_budget": 8.0},
        {"kind": "ess", "energy_max_mwh": 35, "energy_min_mwh": 5, "cycle_budget": 4.0},
    ]
    shown = read(run)
    shown = attrs.evolve(shown, summary=shown.summary | {"fleet": stores})
    used, budget = figures.cycle_use(shown).axes[0].lines
    assert used.get_ydata() == pytest.approx([1, 2, 3])
    assert budget.get_ydata()[-1] == (10 * 8 + 30 * 4) / 40
    assert valuation.cycle_budget({"fleet": [*stores, {"kind": "ess"}]}) is None


@pytest.mark.parametrize(
    ("most", "kind", "profit", "share"),
    [
        (200.0, "optimum", 200.0, "100.0%"),
        (200.0, "optimum", 199.95, "99.9%"),
        (200.0, "bound", 150.0, "at least 75.0%"),
        (200.0, "optimum", np.nan, ""),
        (0.0, "optimum", 0.0, ""),
        (None, None, 5.0, ""),
    ],
)
def test_a_share_of_perfect_foresight_claims_no_more_than_is_known(most, kind, profit, share):
    summary = {"perfect_foresight": most, "perfect_foresight_is": kind}
    assert valuation.foresight_share(summary, profit) == share


def test_a_comparison_says_what_each_strategy_knew(site):
    said = headlines.subject(read(site[0]))
    assert "“best bids” knew each day's own prices" in said
    assert "“price-taker+yesterday” knew only yesterday's prices" in said
    assert valuation.table(read(site[0])).loc["Profit", "best bids"] == f"{PROFIT:.2f}"


def test_figures_take_the_table_that_compare_returns(site):
    panel = figures.cumulative_profit(site[1]).axes[0]
    assert panel.lines[0].get_ydata() == pytest.approx([204, 648, PROFIT])
    assert "EUR" in panel.get_ylabel()
    assert figures.total_profit(site[1]).axes[0].patches[0].get_width() == pytest.approx(PROFIT)
    with pytest.raises(InputError, match="Give the folder"):
        figures.dispatch_map(site[1])
    with pytest.raises(InputError, match="no column day"):
        figures.total_profit(pd.DataFrame({"profit": [1]}))


def test_a_day_that_looked_ahead_has_no_gap(run):
    found = top(run / "2025-06-29")
    assert "Gap" not in found
    assert found["Planned with the next day"].value == "648.00"
    assert "no bound or gap of its own" in found["Planned with the next day"].remark


def test_a_run_with_a_failed_day_has_no_worth_but_shows_its_other_days(run, copy):
    path = copy(run) / "days.csv"
    rows = pd.read_csv(path, dtype=str)
    rows.loc[1, rows.columns.drop("day")] = ""
    rows.loc[1, ["status", "error"]] = ["failed", "It broke."]
    rows.to_csv(path, index=False)
    assert [(each.label, each.value) for each in top(path.parent).values()] == [("Profit", "-")]
    assert runs.money(read(path.parent))["Profit"].tolist() == ["204.00", "-", "324.00", "-"]


def test_orders_have_a_report(run, tmp_path):
    case = load_case(run.parents[1] / "case.toml")
    bid(case, day="2025-06-29", out=tmp_path, workers=1)
    said = text_of(write_report(tmp_path))
    assert "has not been played: 2025-06-29" in said
    assert re.search(
        r"00:00\S*\s+Energy\s+buy\s+1.000.*12:00\S*\s+Energy\s+sell\s+1.000", said, re.S
    )


def test_a_damaged_fleet_is_refused(run, copy):
    path = copy(run) / "summary.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | {"fleet": [{"name": "x"}]}))
    with pytest.raises(InputError, match=r"summary\.json: fleet"):
        write_report(path.parent)
