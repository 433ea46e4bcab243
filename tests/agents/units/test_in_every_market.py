"""The kinds of unit from a case file, in each kind of market and with or without a feeder."""

import attrs
import numpy as np
import pandas as pd
import pytest
import tomli_w
from portfolio import HOME, UNITS, USE, best

from builders import bundled_data, solved, write_case
from derbid.agents import PriceTaker
from derbid.algorithms.markets.single_level import Leader
from derbid.market import ForecastErrors, GivenRealisations, Revision
from derbid.simulations import load_case, play, verify, write_report
from derbid.simulations.day.strategies import STRATEGIES

PRICES = {"price": [120, -15, 310], "up": [30, 5, 60], "down": [20, 45, 10]}
MARKETS = {
    "zone": {"offers": "offers.csv", "demand": "demand"},
    "prices": {"energy_price": "price", "up_price": "up", "down_price": "down"},
    "energy prices": {"energy_price": "price"},
}
SETTINGS = [(market, feeder) for market in ("network", *MARKETS) for feeder in (True, False)]


def case_of(names, market, feeder):
    data = bundled_data("tiny")
    data.profiles = data.profiles.iloc[[0, 0, 1]].assign(
        home=HOME, use=USE, demand=[26, 10, 44], **PRICES
    )
    path, settings = write_case(data), data.settings
    del settings["cdg"], settings["ess"], settings["pv"]
    connection = {"connects_at": settings["feeder"].pop("connects_at")}
    settings["market"] = MARKETS.get(market, settings["market"] | connection)
    if market == "zone":
        steps = data.offers[["p_max_mw", "energy_price"]]
        steps.to_csv(path.with_name("offers.csv"), index=False)
        settings["market"] = settings["market"] | {
            "energy_price_cap": 900,
            "energy_price_floor": -90,
        }
    if not feeder:
        del settings["feeder"]
    for name in names:
        bus = 4 if UNITS[name].kind == "cdg" else 2
        keys = attrs.asdict(UNITS[name]) | {"bus": bus if feeder else None}
        given = {key: value for key, value in keys.items() if value is not None}
        settings.setdefault(UNITS[name].kind, []).append(given)
    path.write_text(tomli_w.dumps(settings))
    return load_case(path)


@pytest.mark.parametrize("name", UNITS)
def test_at_given_prices_a_unit_earns_its_own_optimum(name):
    case = case_of([name], "prices", feeder=False)
    alone = best(UNITS[name], case.day(), *PRICES.values())
    assert solved(case).profit == pytest.approx(alone.profit)


@pytest.mark.slow
@pytest.mark.parametrize(("market", "feeder"), SETTINGS)
def test_all_kinds_play_and_verify_from_their_files(market, feeder, tmp_path):
    case = case_of(UNITS, market, feeder)
    game, exact = solved(case, gap=1e-3), solved(case, gap=1e-3, method="a-rbrd", market="kkt")
    assert game.profit <= exact.bound + 1e-6
    assert exact.profit <= game.bound + 1e-6
    assert verify(case, game.save(tmp_path / "game"))
    for strategy in STRATEGIES:
        played = play(case, strategy, workers=1)
        assert played.profit <= game.bound + 1e-6
        assert verify(case, played.save(tmp_path / strategy))


@pytest.mark.slow
@pytest.mark.parametrize("market", ["network", *MARKETS])
def test_all_kinds_bid_for_uncertain_days(market, tmp_path):
    case = case_of(UNITS, market, feeder=market == "zone")
    errors = dict.fromkeys(case.profile_ranges.keys() - {"home", "use"}, 0.15)
    case = attrs.evolve(case, uncertainty=ForecastErrors(realisations=4, profile_error=errors))
    drawn = case.realisations(case.day())
    revisions = [Revision(profiles=each.day.profiles) for each in drawn]
    case = attrs.evolve(
        case, actual=revisions[:1], uncertainty=GivenRealisations(revisions=revisions)
    )
    played = play(case, "stochastic", bid_steps=2, risk_weight=0.2, workers=1)
    fitted = played.assessment.samples["fitted"].table
    assert played.profit == pytest.approx(fitted["profit"][0], rel=0.005)
    assert "schedule" in set(played.assessment.candidates["candidate"])
    assert verify(case, played.save(tmp_path / "played"))


@pytest.mark.slow
def test_the_report_has_a_heading_for_each_kind(tmp_path):
    solved(case_of(UNITS, "prices", feeder=False)).save(tmp_path)
    page = write_report(tmp_path).read_text(encoding="utf-8")
    kinds = set(pd.read_csv(tmp_path / "sales.csv")["kind"])
    assert kinds == {"cdg", "ess", "wind", "ev_fleet", "flexible_load"}
    headings = ["Generators", "Storage", "Wind", "Electric vehicles", "Flexible loads"]
    assert [heading for heading in headings if f">{heading}<" not in page] == []


class StartsForNothing(PriceTaker):
    """Hands in a plan such as a search may hold when it is stopped: on all day, and never used."""

    def bid(self, outlook):
        tender, program = super().bid(outlook), outlook.game.fleet.program
        on = np.flatnonzero([".on[" in name for name in program.column_names])
        idle = program.fixed(on, np.ones(len(on)))
        found = outlook.planner.best(Leader(program=idle))
        return attrs.evolve(tender, plan=found)


def test_a_start_that_the_schedule_does_not_need_is_not_paid():
    case = case_of(["ramped"], "energy prices", feeder=False)
    dear = attrs.evolve(UNITS["ramped"], energy_cost=999)
    assert play(case, StartsForNothing(units=[dear]), workers=1).profit == pytest.approx(0)
