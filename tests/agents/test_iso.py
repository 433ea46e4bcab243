"""`ISO.clear` on its own."""

import numpy as np
import pytest
from pypower.api import ppoption, rundcopf
from pypower.idx_brch import RATE_A
from pypower.idx_bus import BUS_I, LAM_P, PD

from builders import as_case, bundled_data, random_data
from derbid.grid import InputError
from derbid.market import Bids
from derbid.simulations import load_case
from oracle.market import NO_BID, Auction, price_error, where


def random_bid(seed):
    rng = np.random.default_rng(seed)
    bid = {term: rng.uniform(0, 300 if "offer" in term else 2) for term in NO_BID}
    return bid | {"flexible_min_mw": -rng.uniform(0, 1)}


def cleared(data, bid, solver="highs"):
    case = as_case(data)
    bids = Bids.of(case.day(), case.aggregator.reserve_need(case.day()), **bid)
    return case.iso.clear(bids, solver)


def every_price(data, clearing):
    nodal = {(0, bus): price for bus, price in clearing.nodal_prices.iloc[0].items()}
    assert nodal[where(data, 0, "energy")] == clearing.prices.energy[0]
    return nodal | {(0, "up"): clearing.prices.up[0], (0, "down"): clearing.prices.down[0]}


@pytest.mark.parametrize("solver", ["highs", "gurobi"])
@pytest.mark.parametrize("seed", range(10))
def test_each_price_is_the_finite_difference_of_cost(seed, solver):
    data, bid, step = random_data(seed, period_hours=0.25), random_bid(seed), 1e-4
    clearing, cost = cleared(data, bid, solver), Auction(data, [bid]).clear().cost
    assert clearing.cost == pytest.approx(0.25 * cost, abs=1e-6)
    for need, price in every_price(data, clearing).items():
        dearer = Auction(data, [bid], extra={need: step}).clear().cost
        assert price == pytest.approx((dearer - cost) / step, abs=1e-3), need


def test_where_demand_ends_on_a_step_the_price_is_that_of_one_more_unit():
    data = bundled_data("tiny")
    data.grid["branch"][:, RATE_A] = 0
    data.profiles = data.profiles[:1].assign(feeder_load=0, solar=0, up_mw=0, down_mw=0)
    demand = data.grid["bus"][:, PD].sum() * data.profiles.system_load[0]
    data.offers["p_max_mw"] = [demand, 10, 20]
    clearing = cleared(data, NO_BID)
    assert clearing.energy_mw.iloc[0].tolist() == pytest.approx([demand, 0, 0])
    assert clearing.prices.energy == pytest.approx([data.offers.energy_price[1]])
    assert price_error(data, [NO_BID], every_price(data, clearing)) < 1e-6


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
def test_nodal_prices_on_a_congested_network_are_those_of_pypower():
    data = bundled_data("ieee30-congested")
    calm = {"system_load": 1.0, "feeder_load": 0, "solar": 0, "up_mw": 0, "down_mw": 0}
    data.profiles = data.profiles[:1].assign(**calm)
    data.grid["branch"][0, RATE_A] = 30
    gen = np.zeros((len(data.offers), 21))
    gen[:, 0], gen[:, 5:8], gen[:, 8] = data.offers.bus, (1, 100, 1), data.offers.p_max_mw
    gencost = np.array([[2, 0, 0, 2, price, 0] for price in data.offers.energy_price])
    optimum = rundcopf(data.grid | {"gen": gen, "gencost": gencost}, ppoption(VERBOSE=0, OUT_ALL=0))
    expected = dict(optimum["bus"][:, [BUS_I, LAM_P]])
    assert optimum["success"]
    assert np.ptp(list(expected.values())) > 10

    clearing = cleared(data, NO_BID)
    assert clearing.nodal_prices.iloc[0].to_dict() == pytest.approx(expected, abs=1e-3)
    assert clearing.cost == pytest.approx(optimum["f"], rel=1e-6)
    assert clearing.emergencies() == []


@pytest.mark.parametrize(
    ("profiles", "product", "limit", "words"),
    [
        ({"system_load": 3.0}, "energy", "energy_price_cap", "sheds load"),
        ({"system_load": 0.0, "feeder_load": 0.0}, "energy", "energy_price_floor", "spills"),
        ({"up_mw": 50.0}, "up", "reserve_price_cap", "shortfall of up"),
        ({"down_mw": 50.0}, "down", "reserve_price_cap", "shortfall of down"),
    ],
)
def test_an_emergency_is_priced_at_its_limit_and_named(profiles, product, limit, words):
    data = bundled_data("tiny")
    data.profiles = data.profiles[:1].assign(**profiles)
    clearing = cleared(data, NO_BID)
    assert getattr(clearing.prices, product) == pytest.approx([data.settings["market"][limit]])
    assert any(words in sentence for sentence in clearing.emergencies())


@pytest.mark.parametrize(
    ("term", "value"),
    [("energy_offer", -1), ("up_offer", 1001), ("down_max_mw", -1), ("flexible_min_mw", 1)],
)
def test_a_bid_that_the_market_does_not_accept_is_named(term, value):
    case = load_case("tiny")
    with pytest.raises(InputError, match=f"{term}, period 2"):
        case.iso.clear(Bids.of(case.day(), **{term: [0, value]}))
