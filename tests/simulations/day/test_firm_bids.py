"""The price maker's bids, cleared by an independent model and by a second solver."""

import attrs
import numpy as np
import pandas as pd
import pytest

from builders import as_case, bundled_data, data_of, random_case
from derbid.agents import ESS, Aggregator, PriceMaker, Zone
from derbid.algorithms.builder import open_factory
from derbid.algorithms.solvers.runtime import pick_solver
from derbid.market import Bids, Day, Offer
from derbid.simulations import Case, play, solve
from oracle.market import Auction, sales_of, where
from oracle.rival import best_profit

ALONE = {"security": False, "workers": 1, "gap": 0.005}


def assert_only_answer(data, played, step_mw=2e-4):
    """No other award costs the ISO as little, and a sale's price is the slope on both sides."""
    bids = played.bids.to_frame().to_dict("records")
    auction = Auction(data, bids)
    least = auction.clear().cost
    auction.model.require(auction.cost <= least + 1e-7)
    for period, (bid, award) in enumerate(zip(bids, auction.awards, strict=True)):
        for index, (product, sale) in enumerate(sales_of(bid, award).items()):
            sold = played.award.to_array()[index, period]
            for way in (1, -1):
                assert auction.model.minimise(way * sale)(sale) == pytest.approx(sold, abs=1e-5)
                if abs(sold) > 1e-6:
                    more = Auction(data, bids, extra={where(data, period, product): way * step_mw})
                    slope = (more.clear().cost - least) / (way * step_mw)
                    assert slope == pytest.approx(
                        played.prices.to_array()[index, period], abs=2e-7 / step_mw
                    )


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(10))
def test_random_markets_have_one_answer_and_pay_the_plan(seed):
    case = random_case(seed, periods=1 + seed % 2, period_hours=(1.0, 0.25, 2.0)[seed % 3])
    played = play(case, **ALONE)
    assert_only_answer(data_of(case), played)
    assert not played.tied_periods
    assert played.profit == pytest.approx(played.planned_profit, abs=1e-5)


@pytest.mark.parametrize("gap", [5e-3, 1e-4, 1e-5])
@pytest.mark.parametrize("seed", [1, 4])
def test_solve_gives_firm_bids_within_the_gap_of_a_bound_on_all_bids(seed, gap):
    case = random_case(seed)
    result, best = solve(case, **ALONE | {"gap": gap}), best_profit(data_of(case))
    assert (result.status, result.firm) == ("converged", True)
    assert best / (1 + gap) <= result.profit <= best <= result.bound + 1e-6
    assert_only_answer(data_of(case), result, step_mw=gap / 50)


def test_negative_prices_are_among_the_cases():
    played = play(random_case(3, periods=2), **ALONE)
    assert played.prices.energy.min() < 0
    assert not played.tied_periods


@pytest.mark.parametrize(("security", "game"), [(False, 1707.877), (True, 1689.724)])
def test_tiny_is_paid_its_plan_under_either_solver(tiny, security, game):
    played = play(tiny, security=security, gap=5e-4, workers=1)
    assert played.profit == pytest.approx(played.planned_profit, rel=1e-9)
    assert 0.999 * game < played.profit < game
    second = tiny.iso.clear(played.bids, solver="gurobi")
    assert second.award.to_array() == pytest.approx(played.award.to_array(), abs=1e-7)
    assert second.prices.to_array() == pytest.approx(played.prices.to_array(), abs=1e-7)


def test_the_games_own_bids_rest_on_a_tie(tiny):
    bids = solve(tiny, optimistic=True, **ALONE).bids
    with open_factory() as book:
        auction = tiny.iso.auction(book, bids.day, bids.reserve_need)
    assert auction.tied_periods(bids, pick_solver("highs")) == [1, 2]
    assert auction.tied_periods(Bids.of(bids.day, bids.reserve_need), pick_solver("highs")) == []


@pytest.mark.parametrize("change", ["no reserve wanted", "free energy"])
def test_sales_and_prices_of_zero(change):
    data = bundled_data("tiny")
    if change == "no reserve wanted":  # which puts a border at a sale of zero
        data.profiles[["up_mw", "down_mw", "solar"]] = 0.0
    else:
        data.offers["energy_price"] = 0.0
    played = play(as_case(data), **ALONE)
    assert_only_answer(data, played)
    assert played.profit == pytest.approx(best_profit(data), abs=1.0)
    assert played.notes == ()


def test_reserve_that_is_worth_nothing_is_withheld():
    """The game gives it away to keep energy dear, but the ISO would be free to refuse it."""
    data = bundled_data("tiny")
    data.offers[["up_price", "down_price"]] = 0.0
    played = play(as_case(data), **ALONE)
    assert_only_answer(data, played)
    assert not played.award.to_array()[1:].any()
    best = best_profit(data)
    assert played.profit < best <= played.bound + 1e-6


def test_both_figures_are_given_where_no_firm_bid_comes_near():
    data = bundled_data("tiny")
    data.offers[["up_price", "down_price"]] = 0.0
    result, best = solve(as_case(data), **ALONE | {"gap": 1e-4}), best_profit(data)
    assert (result.status, result.firm) == ("stalled", True)
    assert result.optimistic_profit == pytest.approx(best, rel=1e-4)
    (note,) = (note for note in result.notes if "No firm bids" in note)
    assert f"{result.profit:,.8g}" in note
    assert f"{result.optimistic_profit:,.8g}" in note


def test_the_papers_bids_are_called_optimistic(tiny):
    result = solve(tiny, optimistic=True, **ALONE | {"gap": 1e-7})
    assert result.profit == pytest.approx(1707.877, abs=1e-3)
    assert result.bids.up_offer == pytest.approx(result.prices.up)
    assert not result.firm
    assert any("optimistic" in note for note in result.notes)


def test_reserve_is_offered_for_nothing_and_energy_low(tiny):
    result = solve(tiny, **ALONE)
    assert not result.bids.up_offer.any()
    assert not result.bids.down_offer.any()
    above_the_floor = (result.prices.energy - result.prices.up / 2) * (result.award.up_mw > 0)
    assert result.bids.energy_offer == pytest.approx(above_the_floor)


def test_kkt_conditions_give_firm_bids_too(tiny):
    played = play(tiny, market="kkt", **ALONE)
    assert 0.999 * 1707.877 < played.profit < 1707.877
    assert played.profit == pytest.approx(played.planned_profit, rel=1e-9)


@attrs.frozen(kw_only=True, eq=False)
class OffersAllReserve(Aggregator):
    def size_bids(self, model, bids, award):
        model.addConstr(bids.up_max_mw == 3.0)
        model.addConstr(bids.down_max_mw == 3.0)
        model.addConstr(bids.flexible_max_mw == 3.0)
        model.addConstr(bids.flexible_min_mw == 0.0)
        model.addConstr(award.curtailed_mw == 0)


def test_own_sizes_are_kept_and_said_not_to_be_firm(tiny):
    class Both(PriceMaker, OffersAllReserve):
        pass

    played = play(tiny, Both, **ALONE)
    assert np.all(played.bids.up_max_mw == 3.0)
    assert "not made firm" in played.notes[0]
    assert played.tied_periods
    assert played.summary()["firm"] is False


def test_an_idle_battery_on_the_edge_of_a_step_loses_nothing():
    """Demand ends just where a step does, and a round trip would lose more than the step's 2."""
    steps = [Offer(p_max_mw=50, energy_price=40), Offer(p_max_mw=50, energy_price=42)]
    zone = Zone(offers=steps, demand="mw", energy_price_cap=100, energy_price_floor=0)
    battery = ESS(
        name="b", charge_max_mw=5, discharge_max_mw=5, energy_max_mwh=9, charge_efficiency=0.8
    )
    day = Day(profiles=pd.DataFrame({"mw": [50.0, 50.0]}))
    fleet = Aggregator(units=[battery])
    result = solve(Case(name="edge", currency="EUR", days=[day], aggregator=fleet, iso=zone))
    assert (result.profit, result.gap, result.status, result.firm) == (0, 0, "converged", True)
