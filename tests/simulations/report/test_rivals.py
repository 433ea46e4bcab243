"""The report of a market of several aggregators, on a duopoly that is worked by hand.

Demand is 100 MW. Others offer 50 MW at 20 and the rest at 50, and each rival has 30 MW at 10.
At cost they sell 60 MW at 20, for 300 each. If they sell just under 50 MW, the price is 50.
"""

import json
import re

import attrs
import pandas as pd
import pytest

from derbid.simulations import compare, equilibrium, load_case, play, write_report
from derbid.simulations.report import figures, headlines, rivals, runs
from derbid.simulations.report.data import NothingToDrawError, read
from reading import text_of

NAMES = ["a & $b$", "南"]
DUOPOLY = """format = 1
name = "<b>two</b>"
currency = "EUR"
period_hours = 1
profiles = "demand.csv"
market = { offers = "offers.csv", demand = "demand_mw" }
""" + "".join(
    f'[[aggregator]]\nname = "{name}"\n[[aggregator.cdg]]\nname = "engine"\n'
    "p_max_mw = 30\nenergy_cost = 10\n"
    for name in NAMES
)


def near(said, values):
    """Firm bids keep a small margin from a step."""
    return [float(cell.replace(",", "")) for cell in said] == pytest.approx(values, rel=0.01)


@pytest.fixture(scope="module")
def duopoly(tmp_path_factory):
    folder = tmp_path_factory.mktemp("duopoly")
    (folder / "demand.csv").write_text("period,demand_mw\n1,100\n")
    (folder / "offers.csv").write_text("name,p_max_mw,energy_price\nlow,50,20\nhigh,100,50\n")
    (folder / "case.toml").write_text(DUOPOLY, encoding="utf-8")
    return load_case(folder / "case.toml")


@pytest.fixture(scope="module")
def found(duopoly):
    return equilibrium(duopoly, starts=2, workers=1)


@pytest.fixture(scope="module")
def saved(found, tmp_path_factory):
    return found.save(tmp_path_factory.mktemp("equilibrium"))


@pytest.fixture(scope="module")
def at_cost(duopoly, tmp_path_factory):
    folder = tmp_path_factory.mktemp("compared")
    table = compare(duopoly, ["marginal-cost", "price-taker"], out=folder, regret=True, workers=1)
    return folder, table


def test_an_equilibrium_stands_between_competition_and_cartel(saved):
    table = rivals.conduct(read(saved))
    assert list(table) == ["Competition", "This equilibrium", "Cartel"]
    assert near(table.loc["Profit of all aggregators"], [600, 2000, 2000])
    assert near(table.loc["Mean price, EUR/MWh"], [20, 50, 50])
    assert near(table.loc["Buyers pay"], [2000, 5000, 5000])
    assert near(table.loc["Welfare against competition"], [0, -100, -100])
    assert near(rivals.ranges(read(saved)).loc["All together"], [2000, 2000])

    said = text_of(page := write_report(saved))
    assert all(words in said for words in ("usually one of many", "The rounds", *NAMES))
    assert "the equilibrium" not in said.lower()
    assert "<b>" not in page.read_text("utf-8")


def test_a_point_that_is_not_settled_is_never_called_an_equilibrium(saved, copy):
    path = copy(saved) / "summary.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | {"status": "unproven"}))
    said = text_of(write_report(path.parent))
    assert "only the best point that was found" in said
    assert "equilibri" not in said.lower()


def test_days_are_summed_only_for_a_conduct_that_all_of_them_have(saved):
    market = read(saved)
    one = market.table("conduct").assign(day="2025-01-01")
    two = one[one["conduct"] != "competition"].assign(day="2025-01-02")
    days = pd.concat([market.part(NAMES[0], float("nan")).table("market")] * 2)
    own = attrs.evolve(
        market,
        summary=market.summary | {"kind": "days", "strategy": ""},
        tables={"days": days.assign(day=["2025-01-01", "2025-01-02"])},
    )
    tables = {"conduct": pd.concat([one, two])}
    table = rivals.conduct(attrs.evolve(market, tables=tables, parts=dict.fromkeys(NAMES, own)))
    assert list(table) == ["This equilibrium", "Cartel"]
    assert near(table.loc["Buyers pay"], [10_000, 10_000])


def test_regret_shows_for_the_market_and_in_each_own_folder(at_cost):
    folder = at_cost[0] / "marginal-cost"
    table = rivals.aggregators(read(folder))
    assert table["Profit"].tolist() == ["300.00", "300.00", "600.00"]
    assert near(table["Regret"][:2], [500, 500])  # it would sell 20 MW at 50
    assert near(
        figures.aggregator_profits(folder).axes[0].lines[0].get_xdata().astype(str), [800] * 2
    )
    with pytest.raises(NothingToDrawError):
        figures.rounds(folder)

    own = read(folder / NAMES[1])
    assert f"{NAMES[1]} played against 1 rival" in headlines.subject(own)
    assert near([each.value for each in headlines.headlines(own) if each.label == "Regret"], [500])


def test_a_comparison_of_markets_has_each_aggregator_and_their_sum(at_cost):
    folder, table = at_cost
    each = rivals.by_strategy(read(folder))["marginal-cost"]
    assert near(each[[NAMES[0], f"{NAMES[0]}: regret"]], [300, 500])
    assert runs.totals(read(folder)).loc["Settled profit", "marginal-cost"] == "600.00"
    assert figures.total_profit(table).axes[0].patches[0].get_width() == pytest.approx(600)
    assert len(figures.prices(folder).axes[0].lines) == 2
    assert "for 2 aggregators" in text_of(write_report(folder))


def test_notebooks_show_a_market_and_an_equilibrium(duopoly, found):
    played = play(duopoly, "marginal-cost", workers=1)
    pages = [each._repr_html_() for each in (duopoly, played, found)]
    for page in pages:
        assert all(words in text_of(page) for words in ("<b>two</b>", *NAMES))
        assert not re.search("<b>", page)
    assert "600.00 EUR" in text_of(pages[1])
    assert "equilibri" not in pages[1]
    assert "Between competition and cartel" in pages[2]
    assert figures.conduct(found).axes[0].patches[0].get_height() == pytest.approx(600)
