"""Several aggregators in one market: the clearing, regret, and equilibrium."""

import itertools
import signal

import attrs
import numpy as np
import pandas as pd
import pytest
from weeks import ALONE, battery, drawn

from derbid.agents import CDG, Aggregator, Zone
from derbid.market import Day, EnergySteps, Offer, Revision
from derbid.simulations import (
    Case,
    Horizon,
    InputError,
    MarketSimulation,
    Participant,
    copy_case,
    equilibrium,
    load_case,
    play,
    simulate,
    solve,
    verify,
)


def zone(prices, size, **keys):
    offers = [Offer(p_max_mw=size, energy_price=price) for price in prices]
    return Zone(offers=offers, demand="demand", energy_price_cap=900, energy_price_floor=0, **keys)


def among(fleets, iso, **profiles):
    rivals = [
        Participant(name=n, aggregator=Aggregator(units=units)) for n, units in fleets.items()
    ]
    day = Day(profiles=pd.DataFrame(profiles, dtype=float))
    return Case(name="rivals", currency="EUR", days=[day], aggregators=rivals, iso=iso)


def engine(mw, cost=0):
    return CDG(name="engine", p_max_mw=mw, energy_cost=cost)


def stepped(case, terms, **options):
    with MarketSimulation(case, **ALONE, **options) as market:
        outlooks = market.reset()
        return market.step({n: outlook.bids(**terms[n]) for n, outlook in outlooks.items()}).results


def test_tied_offers_share_pro_rata():
    """After the 10 MW at 20, the 6 MW that are left go to offers of 9 and 3 MW at 30."""
    case = among({"a": engine(9), "b": engine(3), "c": engine(5)}, zone([20, 80], 10), demand=[16])
    asks = {"a": (9, 30), "b": (3, 30), "c": (5, 31)}
    days = stepped(
        case, {n: {"flexible_max_mw": mw, "energy_offer": p} for n, (mw, p) in asks.items()}
    )
    assert [day.profit for day in days.values()] == pytest.approx([4.5 * 30, 1.5 * 30, 0], abs=1e-6)


def test_tied_reserve_and_the_steps_of_a_curve_share_pro_rata():
    """a's second step, of 6 MW, ties with b's 2 MW for the last 4. The reserve goes 2 to 1."""
    iso = zone([20, 80], 10, up_requirement="up", reserve_price_cap=100)
    case = among({"a": engine(20), "b": engine(20)}, iso, demand=[16, 5], up=[0, 3])
    curve = EnergySteps(from_mw=[[2, 2]], price=[[30, 90]])
    terms = {
        "a": {"flexible_max_mw": 8, "energy_offer": [10, 90], "steps": curve, "up_max_mw": [0, 4]},
        "b": {"flexible_max_mw": 2, "energy_offer": [30, 90], "up_max_mw": [0, 2]},
    }
    days = stepped(case, {name: own | {"up_offer": 7} for name, own in terms.items()})
    assert [day.award.energy_mw[0] for day in days.values()] == pytest.approx([5, 1])
    assert [day.award.up_mw[1] for day in days.values()] == pytest.approx([2, 1])


@pytest.mark.parametrize("seed", range(3))
def test_order_and_splitting_change_no_payment(seed):
    random = np.random.default_rng(seed)
    iso, demand = zone([15, 35, 55, 75], 10), random.uniform(5, 38, 3)
    sizes = dict(zip("abc", random.uniform(1, 8, (3, 3)), strict=True))
    offers = random.choice([20, 40], 3)
    terms = {name: {"flexible_max_mw": mw, "energy_offer": offers} for name, mw in sizes.items()}
    paid = [
        {
            n: day.profit
            for n, day in stepped(
                among({n: engine(8) for n in order}, iso, demand=demand), terms
            ).items()
        }
        for order in ("abc", "cab")
    ]
    whole = {"all": {"flexible_max_mw": sum(sizes.values()), "energy_offer": offers}}
    assert paid[0] == paid[1]
    together = stepped(among({"all": engine(24)}, iso, demand=demand), whole)["all"].profit
    assert sum(paid[0].values()) == pytest.approx(together)


@pytest.mark.parametrize("seed", range(3))
def test_no_deviation_gains_more_than_the_regret_bound(seed):
    """A lossless battery buys q and sells it again. Prices are read off the merit order."""
    random = np.random.default_rng(seed)
    prices, demand = np.sort(random.uniform(5, 120, 8)).round(), np.array([13.3, 34.6])
    trades = dict(zip("ab", random.uniform(0, 6, 2), strict=True))
    case = among({n: battery(energy_initial_mwh=0) for n in trades}, zone(prices, 5), demand=demand)
    terms = {
        n: dict.fromkeys(("flexible_min_mw", "flexible_max_mw"), (-q, q)) for n, q in trades.items()
    }
    for name, day in stepped(case, terms, regret=True).items():
        other, own = sum(trades.values()) - trades[name], np.linspace(0, 10, 4001)
        cheap, dear = (
            prices[((mw + way * (own + other)) // 5).astype(int)]
            for mw, way in zip(demand, (1, -1), strict=True)
        )
        gain = (own * (dear - cheap)).max() - day.profit
        assert gain <= day.regret_bound + 1e-6
        assert day.regret == pytest.approx(gain, abs=0.5)


def storage(count):
    """The price is the MW that others supply, in steps of one: 20, and then 100."""
    fleets = {f"s{n}": battery(mw=50, mwh=50, energy_initial_mwh=0) for n in range(count)}
    return among(fleets, zone(np.arange(150) + 0.5, 1), demand=[20, 100])


@pytest.mark.parametrize("count", [1, 3])
def test_storage_comes_to_the_closed_forms(count, tmp_path):
    found = equilibrium(storage(count), tolerance=0.02, out=tmp_path, **ALONE)
    sold = [day.award.energy_mw[1] for day in found.days[0].values()]
    profits = found.conduct.set_index("conduct")["profit"]
    assert found.settled
    assert sold == pytest.approx([40 / (count + 1)] * count, abs=1.5)
    assert found.profit == pytest.approx(3200 * count / (count + 1) ** 2, rel=0.08)
    assert profits["cartel"] == pytest.approx(800, rel=0.03)
    assert abs(profits["competition"]) <= 40
    assert (found.table["regret_bound"] <= 0.02 * found.table["profit"]).all()
    assert pd.read_csv(tmp_path / "aggregators.csv")["profit"].sum() == pytest.approx(found.profit)


def test_competition_prices_at_the_marginal_units_cost():
    """The engines displace the offer at 100. The dearer one is marginal, and earns nothing."""
    case = among({"a": engine(4, 30), "b": engine(9, 50)}, zone([20, 100], 10), demand=[17])
    played = play(case, "competitive", **ALONE)
    assert [day.award.energy_mw[0] for day in played.values()] == pytest.approx([4, 3])
    assert [day.profit for day in played.values()] == pytest.approx([80, 0], abs=1e-3)


def test_ctrl_c_gives_a_verified_point_that_is_not_called_an_equilibrium(request):
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job has none
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    case = storage(2)
    found = equilibrium(
        case, starts=2, progress=lambda _: signal.raise_signal(signal.SIGINT), **ALONE
    )
    assert (found.status, found.settled) == ("interrupted", False)
    assert all(verify(case, day).passed for day in found.days[0].values())


def test_one_aggregator_by_name_earns_what_it_earned_without():
    case = drawn(3, "zone", ahead=1, units=[battery()])
    named = attrs.evolve(
        case, aggregator=None, aggregators=[Participant(name="x", aggregator=case.aggregator)]
    )
    assert simulate(named, **ALONE)["profit"].tolist() == simulate(case, **ALONE)["profit"].tolist()


def test_fleets_on_feeders_are_paid_at_their_buses_and_money_balances(tmp_path):
    tiny = load_case("tiny")
    own = [
        Participant(name=name, aggregator=tiny.aggregator, dso=tiny.dso, connects_at=bus)
        for name, bus in zip("ab", tiny.iso.network.buses.index[1:], strict=True)
    ]
    case = attrs.evolve(tiny, aggregator=None, dso=None, aggregators=own)
    played = play(case, {"a": "price-taker", "b": "marginal-cost"}, gap=0.05, **ALONE)
    money = played.settlement.set_index("period")
    assert money.drop(columns="load").sum(axis=1).tolist() == pytest.approx(money["load"].tolist())
    feeder_mw = tiny.iso.feeder_load_mw * tiny.day().profile(tiny.dso.load_profile)
    demand = tiny.iso.demand_mw(tiny.day()).sum(axis=0) + feeder_mw
    for each, day in zip(own, played.values(), strict=True):
        assert day.prices.energy == pytest.approx(
            day.clearing.nodal_prices[each.connects_at].to_numpy()
        )
        assert day.clearing.demand_mw.sum(axis=1).to_numpy() == pytest.approx(demand)
        assert verify(case, played.save(tmp_path) / each.name).passed


def test_rivals_carry_their_state_and_expect_yesterdays_bids(tmp_path):
    days, lines = drawn(4, "zone", ahead=1), []
    own = [Participant(name=n, aggregator=Aggregator(units=[battery(mw=4)])) for n in "ab"]
    case = attrs.evolve(days, aggregator=None, aggregators=own)
    table = simulate(case, "a=price-taker", out=tmp_path, **ALONE)
    assert table["strategy"].tolist() == ["price-taker"] * 3 + ["price-maker"] * 3
    again = simulate(case, "a=price-taker", out=tmp_path, progress=lines.append, **ALONE)
    assert again["profit"].tolist() == table["profit"].tolist()
    assert all("kept" in line for line in lines)
    with MarketSimulation(attrs.evolve(case, horizon=Horizon()), **ALONE) as market:
        outlooks = market.reset()
        assert outlooks["a"].day.rivals[0].bids is None
        step = market.step(
            {n: o.bids(flexible_max_mw=3, energy_offer=999) for n, o in outlooks.items()}
        )
        assert step.outlooks["a"].day.rivals[0].bids.flexible_max_mw.tolist() == [3] * 5
    found = equilibrium(case, tolerance=0.05, **ALONE)
    for eve, day in itertools.pairwise(found.days):
        assert all(eve[name].end_state == day[name].start_state for name in "ab")


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('"south"', '"North"', "aggregator.name.*used 2 times"),
        ('"south"', '"a/b"', r"aggregator\[2\].name.*cannot name a folder"),
        ('"south"', '"south"\nstrategy = "price-tacker"', r"aggregator\[2\].strategy.*price-taker"),
        ('"south"', '"south"\nstrategy = "this:Mine"', "imports no code.*--import this"),
        (
            "[market]",
            '[[cdg]]\nname = "g"\np_max_mw = 1\n[market]',
            "cdg.*top level.*aggregator.cdg",
        ),
    ],
)
def test_a_faulty_aggregator_is_named(tmp_path, old, new, words):
    path = copy_case("rivals", tmp_path)
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(InputError, match=words):
        load_case(path)


def test_what_is_for_one_aggregator_says_so():
    with pytest.raises(InputError, match="simulate or equilibrium"):
        solve(storage(2))
    with pytest.raises(InputError, match="no aggregator 'east'"):
        play(storage(2), {"east": "price-taker"})
    tiny = load_case("tiny")
    stray = Participant(name="a", aggregator=tiny.aggregator, connects_at=99)
    with pytest.raises(InputError, match=r"aggregator\[1\].connects_at.*no bus 99"):
        attrs.evolve(tiny, aggregator=None, dso=None, aggregators=[stray])


def test_with_no_time_the_point_is_that_of_no_bids():
    found = equilibrium(storage(2), time_limit=1e-3, **ALONE)
    assert (found.status, found.profit) == ("time_limit", 0)
    assert found.table["regret_bound"].isna().all()


def test_an_equilibrium_is_of_the_forecast_and_verifies_as_such(tmp_path):
    case = among({"a": engine(4), "b": engine(4)}, zone([20, 100], 10), demand=[19])
    case = attrs.evolve(case, actual=[Revision(profiles=pd.DataFrame({"demand": [9.0]}))])
    found = equilibrium(case, out=tmp_path, **ALONE)
    assert found.profit == pytest.approx(800, abs=0.5)
    assert verify(case, tmp_path / "a").passed
    assert play(case, **ALONE).profit == pytest.approx(160, abs=0.5)
