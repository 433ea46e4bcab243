"""The price maker's bids, cleared by an independent model and by a second solver."""

import attrs
import numpy as np
import pytest

from builders import as_case, bundled_data, data_of, random_case
from derbid.agents import Aggregator, PriceMaker
from derbid.algorithms.builder import open_factory
from derbid.algorithms.solvers.runtime import pick_solver
from derbid.market import Bids
from derbid.simulations import play, solve
from oracle.market import Auction, sales_of, where
from oracle.rival import best_profit

ALONE = {"security": False, "workers": 1, "gap": 0.0}


def assert_only_answer(data, played):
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
                    more = Auction(data, bids, extra={where(data, period, product): way * 2e-4})
                    slope = (more.clear().cost - least) / (way * 2e-4)
                    assert slope == pytest.approx(played.prices.to_array()[index, period], abs=1e-3)


@pytest.mark.parametrize("seed", range(10))
def test_random_markets_have_one_answer_and_pay_the_plan(seed):
    case = random_case(seed, periods=1 + seed % 2, period_hours=(1.0, 0.25, 2.0)[seed % 3])
    played = play(case, **ALONE)
    assert_only_answer(data_of(case), played)
    assert not played.tied_periods
    assert played.profit == pytest.approx(played.planned_profit, abs=1e-5)


@pytest.mark.parametrize("seed", [1, 4])
def test_firmness_costs_about_a_kilowatt(seed):
    case = random_case(seed)
    played, best = play(case, **ALONE), best_profit(data_of(case))
    assert best - 3e-3 * case.iso.energy_price_cap <= played.profit <= best + 1e-4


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
    bids = solve(tiny, **ALONE).bids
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
    assert played.profit < best_profit(data)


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
