"""Price regions against clearing the market directly."""

import numpy as np
import pytest

from builders import MARKETS, as_case, data_of, hours_of, random_data
from derbid.agents.game import Game
from derbid.agents.per_unit import Base
from derbid.algorithms.markets.regions import find_regions
from derbid.algorithms.milp.intervals import Interval
from derbid.algorithms.model.program import Assembly, numbered
from derbid.algorithms.solvers.highs import Highs
from derbid.algorithms.solvers.runtime import pick_solver
from oracle.market import NO_BID, PRODUCTS, Auction, price_error, where

BOX = Interval(np.array([-1.0, 0.0, 0.0]), np.array([6.0, 4.0, 4.0]))


def regions_of(case):
    market = Game.between(case.aggregator, case.iso, None, case.day(), Base()).auction.market
    return find_regions(*market.rest(), BOX, pick_solver("highs"))


def by_need(data, amounts):
    return {where(data, 0, p): amount for p, amount in zip(PRODUCTS, amounts, strict=True)}


def compare(data, regions, seed, points):
    """Holds prices and costs against the oracle's at random sales, and returns the prices."""
    rng = np.random.default_rng(seed)
    inside = rng.uniform(*BOX, (points, 3))
    corners = np.where(rng.random((2, 3)) < 0.5, *BOX)
    seen, constants = [], []
    for sales in (*inside, *corners):
        planes = regions.intercepts - regions.prices @ sales
        extra, prices = by_need(data, -sales), regions.prices[np.argmax(planes)]
        assert price_error(data, [NO_BID], by_need(data, prices), extra=extra) < 1e-6
        cost = Auction(data, [NO_BID], extra=extra).clear().cost
        constants.append(cost - planes.max())
        seen.append(prices)
    assert np.ptp(constants) < 1e-5
    return seen


@pytest.mark.slow
@pytest.mark.parametrize("market", MARKETS)
def test_region_prices_clear_random_markets(market):
    seen = []
    for seed in range(3):
        data = random_data(seed, market=market)
        seen += compare(data, regions_of(as_case(data)), seed, points=8)
    energy, up, down = np.transpose(seen)
    rules = data.settings["market"]
    assert len(np.unique(energy.round(6))) > 3
    if market == "negative":
        assert energy.min() < 0
    if market in ("scarce", "pivotal"):
        assert max(up.max(), down.max()) == pytest.approx(rules["reserve_price_cap"])


def test_region_prices_clear_a_period_of_ieee30():
    case = hours_of("ieee30-congested", 13)
    seen = compare(data_of(case), regions_of(case), seed=0, points=10)
    assert len(np.unique(np.round(seen, 6), axis=0)) > 1


@pytest.mark.parametrize("seed", range(5))
def test_each_vertex_clears_at_the_prices_of_all_regions_that_hold_it(seed):
    data = random_data(seed)
    regions = regions_of(as_case(data))
    pairs = np.random.default_rng(seed).permutation(np.argwhere(regions.contains))
    for region, vertex in pairs[:10]:
        extra = by_need(data, -regions.vertices[vertex])
        prices = by_need(data, regions.prices[region])
        assert price_error(data, [NO_BID], prices, extra=extra) < 1e-5


@pytest.mark.parametrize("seed", range(20))
def test_a_merit_order_has_the_regions_that_solving_finds(seed):
    """A second, idle row makes the same LP go the general way."""
    rng, assembly = np.random.default_rng(seed), Assembly()
    sizes, buys = rng.integers(0, 4, 12).astype(float), rng.random(12) < 0.3
    steps = assembly.add_columns(numbered("step", 12), -sizes * buys, sizes * ~buys)
    ends = assembly.add_columns(["shed", "spill"])
    assembly.add_cost(np.r_[steps, ends], np.r_[rng.integers(-4, 9, 12), 20.0, 10.0])
    terms = [(rng.choice([0.5, 1.0], 12), steps), (np.array([1.0, -1.0]), ends)]
    rows = assembly.add_rows(["balance"], terms, demand := rng.integers(0, 9), demand)
    box = Interval(np.array([-6.0]), np.array([6.0]))
    by_sorting = find_regions(assembly.program(), rows, box, Highs())
    assembly.add_rows(["idle"], [(np.ones(2), ends)], lower=-1.0)
    by_solving = find_regions(assembly.program(), rows, box, Highs())
    order = np.argsort(-by_solving.prices.ravel())
    assert by_sorting.prices == pytest.approx(by_solving.prices[order])
    assert by_sorting.intercepts == pytest.approx(by_solving.intercepts[order])
