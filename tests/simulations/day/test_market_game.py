"""The aggregator against the ISO alone: both ways of writing the market, judged by the oracle."""

import itertools

import numpy as np
import pytest

from builders import MARKETS, as_case, bundled_data, data_of, hours_of, random_data, solved
from derbid.simulations import load_case
from oracle.judge import faults
from oracle.market import NO_BID, PRODUCTS, Auction, where
from oracle.rival import best_profit

# From a prototype that shares no code with derbid.
OPTIMA = {"tiny": 1707.877, "ieee30-congested": 37361.358, "grid500-voltage": 146303.825}


def assert_optimal(data, result, best):
    assert faults(data, result.tables(), result.profit) == []
    assert result.status == "converged"
    assert result.bound_proven
    assert (result.profit, result.bound) == pytest.approx((best, best), rel=1e-6, abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", OPTIMA)
def test_reference_optima(name):
    result = solved(load_case(name), security=False, gap=1e-6)
    assert result.profit == pytest.approx(OPTIMA[name], rel=1e-5)


def test_the_oracle_finds_the_reference_optimum_too():
    assert best_profit(bundled_data("tiny")) == pytest.approx(OPTIMA["tiny"], abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("market", MARKETS)
def test_kkt_and_regions_reach_the_optimum_of_random_markets(market):
    results = []
    for seed in range(3):
        data = random_data(seed, market=market, periods=2 if seed == 0 else 1)
        case, best = as_case(data), best_profit(data)
        for method in ("regions", "kkt"):
            results.append(solved(case, security=False, market=method))
            assert results[-1].market_method.startswith(method)
            assert_optimal(data, results[-1], best)
    lowest, highest = (
        pick(pick(result.prices.to_array().ravel()) for result in results) for pick in (min, max)
    )
    if market == "negative":
        assert lowest < 0
    if market == "pivotal":
        assert highest >= data.settings["market"]["reserve_price_cap"] - 1e-6
    if market == "congested":
        assert any(np.ptp(result.clearing.nodal_prices.to_numpy()[0]) > 1 for result in results)
    if market == "scarce":
        assert any("shortfall" in note for result in results for note in result.notes)


@pytest.mark.parametrize("period", [4, 13, 19])
def test_kkt_and_regions_agree_on_single_periods_of_ieee30(period):
    case = hours_of("ieee30-voltage", period)
    regions, kkt = (solved(case, security=False, market=way) for way in ("regions", "kkt"))
    assert (regions.market_method, kkt.market_method) == ("regions", "kkt")
    assert_optimal(data_of(case), kkt, regions.profit)
    assert_optimal(data_of(case), regions, kkt.profit)


@pytest.mark.parametrize("seed", [1, 3, 4])
def test_no_bid_of_a_grid_beats_the_bound(seed):
    """No KKT conditions on this side: each bid is cleared, and priced by finite differences."""
    data = random_data(seed, units=("cdg",))
    (cdg,) = data.units()
    low, high, profits = cdg["p_min_mw"], cdg["p_max_mw"], []
    for energy, up, down in itertools.product(np.linspace(low, high, 5), *[(0, 0.5, 1)] * 2):
        bid = NO_BID | {
            "up_max_mw": up * min(high - energy, cdg["up_max_mw"]),
            "down_max_mw": down * min(energy - low, cdg["down_max_mw"]),
        }
        bid["flexible_max_mw"] = energy + bid["up_max_mw"]
        bid["flexible_min_mw"] = min(energy - bid["down_max_mw"], 0)
        auction = Auction(data, [bid])
        cleared = auction.clear()
        sales = [cleared(auction.awards[0][part]) for part in ("flexible", "up", "down")]
        if sales[0] - sales[2] >= low:
            more = {where(data, 0, p): 1e-4 * q for p, q in zip(PRODUCTS, sales, strict=True)}
            revenue = (Auction(data, [bid], extra=more).clear().cost - cleared.cost) / 1e-4
            profits.append(revenue - cdg["energy_cost"] * sales[0])
    for method in ("regions", "kkt"):
        assert max(profits) <= solved(as_case(data), security=False, market=method).bound + 1e-2
