"""Each short cut gives what the general way does."""

import pickle

import attrs
import numpy as np
import pandas as pd
import pytest
from weeks import ALONE, battery, drawn, fleet, market, on_prices

from derbid.agents import Aggregator, GivenPrices, Zone
from derbid.agents.auction import Auction
from derbid.agents.game import Games, Models
from derbid.agents.per_unit import Base
from derbid.agents.trading import redispatch
from derbid.algorithms.markets.single_level import absorb_market, relaxed_by_sorting
from derbid.algorithms.milp import parts
from derbid.algorithms.solvers.highs import Highs
from derbid.algorithms.solvers.runtime import Workers
from derbid.market import Award, Bids, EnergySteps, Prices, Product
from derbid.simulations import MarketSimulation, Participant, VerificationError, play, simulate
from derbid.simulations.day import reporting

RESERVE = GivenPrices(energy_price="price", up_price="demand", down_price="load")


def general(iso):
    """The same market, whose equations derbid cannot know to be the same."""

    class Own(type(iso)):
        def constrain(self, model, market, day):
            super().constrain(model, market, day)

    return Own.like(iso, from_feeder=(0.0, None))


def spy(monkeypatch, owner, name):
    """Whether each call gave an answer."""
    answers, real = [], getattr(owner, name)

    def noting(*arguments):
        answers.append((answer := real(*arguments)) is not None)
        return answer

    monkeypatch.setattr(owner, name, noting)
    return answers


@pytest.mark.parametrize("iso", [market("prices"), market("zone"), RESERVE])
def test_a_refilled_model_is_the_one_that_the_iso_would_write(iso):
    case = attrs.evolve(drawn(0, "prices", 0, lengths=(4, 4, 3)), iso=iso)
    for day in case.days:
        quick, written = (each.auction_alone(day) for each in (case.iso, general(case.iso)))
        assert (quick.plain, written.plain) == (True, False)
        assert quick.market.fragment.program.equals(written.market.fragment.program)
        for base in (Base(mw=0.25, price=8.0), Base(mw=4.0, price=0.5)):
            shared, own = (each.per_unit(base).market for each in (quick, written))
            assert shared.fragment.program.equals(own.fragment.program)
            assert shared.bid_rules().equals(own.bid_rules())
            assert (shared.sales != own.sales).nnz == 0
            assert (shared.fragment.bilinear_cost != own.fragment.bilinear_cost).nnz == 0


def with_steps(bids, random):
    """Two further steps. Some have no size, no rise, or the price of another's offer."""
    low, high = bids.flexible_min_mw, bids.flexible_max_mw
    shares = np.sort(random.uniform(-0.2, 1.2, (2, len(low))).clip(0, 1), axis=0)
    rises = random.choice([0, 17.3, 25, 60.1], shares.shape).cumsum(axis=0)
    starts = (low + shares * (high - low)).clip(low, high)
    return attrs.evolve(bids, steps=EnergySteps(from_mw=starts, price=bids.energy_offer + rises))


@pytest.mark.parametrize("kind", ["prices", "zone"])
def test_the_shared_model_holds_nothing_of_the_day_that_it_was_written_for(kind):
    secret, base = 77.123456789, Base()
    profiles = ({"price": [level] * 7, "demand": [level] * 7} for level in (20.0, secret))
    case = on_prices([battery()], *profiles, hours=0.125, iso=market(kind))
    later, earlier = (case.iso.auction_alone(day).per_unit(base) for day in case.days[::-1])
    assert later.blank is earlier.blank
    told = [np.float64(secret).tobytes() in pickle.dumps(each) for each in (later, earlier)]
    assert told == [True, False]


@pytest.mark.parametrize("stepped", [False, True])
@pytest.mark.parametrize("kind", ["prices", "zone"])
def test_sorting_clears_as_the_linear_program_does(kind, stepped, monkeypatch):
    case, random = drawn(1, kind, 0), np.random.default_rng(1)
    sorted_ = spy(monkeypatch, Auction, "_sorted")
    owners = [Participant(name=n, aggregator=Aggregator(units=[battery()])) for n in "ab"]
    case = attrs.evolve(case, aggregator=None, aggregators=owners)

    def bids(day):
        low, high = np.sort(random.uniform(-60, 60, (2, day.periods)), axis=0)
        return Bids.of(
            day,
            flexible_min_mw=low,
            flexible_max_mw=high,
            inflexible_mw=random.uniform(0, 20, day.periods),
            energy_offer=random.choice([-100, -20, 5, 30, 55, 90, 400], day.periods),
        )

    for day in case.days * 2:
        day = attrs.evolve(day, rivals=case.rivals(day, {"b": bids(day)}))
        own = with_steps(bids(day), random) if stepped else bids(day)
        quick, solved = (iso.clear(own, "highs") for iso in (case.iso, general(case.iso)))
        assert quick.cost == pytest.approx(solved.cost)
        for part in ("award", "prices"):
            assert getattr(quick, part).to_array() == pytest.approx(
                getattr(solved, part).to_array()
            )
        assert quick.energy_mw.to_numpy() == pytest.approx(solved.energy_mw.to_numpy())
    assert any(sorted_)


@pytest.mark.parametrize("kind", ["prices", "zone"])
@pytest.mark.parametrize("seed", range(2))
def test_sorted_steps_give_the_bound_that_the_regions_do(kind, seed):
    case = drawn(seed, kind, 0, fleet() if seed else [battery()])
    for day in case.days:
        game = Games(Models(case.aggregator), case.iso, day).against(None)
        given = game.fleet.program, game.auction.market
        whole = absorb_market(*given, "auto", Workers(Highs())).program
        quick, usual, exact = (
            Highs().solve(each).objective
            for each in (relaxed_by_sorting(*given), whole.relaxed(), whole)
        )
        assert quick == pytest.approx(usual, rel=1e-3)
        assert quick <= exact + 1e-6


@pytest.mark.parametrize(("ahead", "iso"), [(0, RESERVE), (1, market("prices"))])
def test_the_price_maker_earns_as_much_without_regions(ahead, iso):
    case = attrs.evolve(drawn(2, "prices", ahead, [*fleet()[:2], fleet()[-1]]), iso=iso)
    quick, usual = (
        simulate(attrs.evolve(case, iso=each), gap=1e-7, **ALONE)
        for each in (case.iso, general(case.iso))
    )
    assert quick["firm"].all()
    assert quick["profit"].sum() == pytest.approx(usual["profit"].sum(), rel=1e-5)


@pytest.mark.parametrize("units", [[battery(discharge_cost=4, charge_efficiency=0.9)], fleet()])
def test_a_day_verifies_alike_with_and_without_an_lp(units, monkeypatch):
    case, real, proofs = drawn(3, "prices", 1, units), parts.is_optimal, []
    monkeypatch.setattr(parts, "is_optimal", lambda *a: proofs.append(real(*a)) or proofs[-1])
    quick = simulate(case, **ALONE).drop(columns="seconds")
    monkeypatch.setattr(parts, "is_optimal", lambda *_: False)
    pd.testing.assert_frame_equal(quick, simulate(case, **ALONE).drop(columns="seconds"), atol=1e-7)
    assert all(proofs) if len(units) == 1 else proofs


def test_true_decisions_do_not_vouch_for_a_false_claim(monkeypatch):
    def flattering(trade, real=reporting.claim_of):
        schedule = (claim := real(trade)).schedule
        return attrs.evolve(claim, schedule=attrs.evolve(schedule, p_mw=schedule.p_mw + 0.01))

    monkeypatch.setattr(reporting, "claim_of", flattering)
    with pytest.raises(VerificationError, match="units: period 1"):
        play(on_prices([battery()], [10, 90]), **ALONE)


def test_a_claim_on_given_prices_is_judged_as_the_linear_program_does():
    case = on_prices([battery()], [-20, 50, 90])
    bids = Bids.of(case.day(), flexible_min_mw=-1, flexible_max_mw=2, energy_offer=60)
    for sales, price, right in (
        ([-1, -1, 2], 50, True),
        ([-1, 2, 2], 50, False),
        ([-1, -1, 2], 51, False),
    ):
        award = Award.of({Product.ENERGY: np.array(sales, dtype=float)})
        prices = Prices.of({Product.ENERGY: np.array([-20.0, price, 90])})
        for iso in (case.iso, general(case.iso)):
            _, regrets = iso.auction_alone(bids.day).audit(bids, award, prices, Highs())
            assert all(max(each.award, each.price) < 1e-6 for each in regrets) == right


def test_a_zone_with_a_rule_of_its_own_is_cleared_by_it():
    class Capped(Zone):
        def constrain(self, model, market, day):
            super().constrain(model, market, day)
            market.award.flexible_mw.UB = 1

    case = drawn(0, "zone", 0)
    bids = Bids.of(case.days[0], flexible_max_mw=3, energy_offer=-50)
    assert case.iso.clear(bids).award.energy_mw == pytest.approx(3)
    assert Capped.like(case.iso).clear(bids).award.energy_mw == pytest.approx(1)


@pytest.mark.parametrize("seed", range(6))
def test_chains_deliver_as_a_search_does(seed, monkeypatch):
    random = np.random.default_rng(seed)
    store = battery(mwh=12, charge_efficiency=0.85, discharge_efficiency=0.9, discharge_cost=seed)
    case = on_prices([store], random.uniform(-40, 100, 6), hours=1 / (1 + seed % 2))
    sale = random.uniform(-13, 9, 6) * (random.random(6) < 0.8)
    answers, found = spy(monkeypatch, redispatch, "nearest_by_chains"), []
    for method in ("auto", "a-rbrd"):
        with MarketSimulation(case, method=method, gap=1e-8, **ALONE) as simulation:
            bids = simulation.reset()["aggregator"].bids(flexible_min_mw=sale, flexible_max_mw=sale)
            day = simulation.step({"aggregator": bids}).outcomes["aggregator"]
        found.append((abs(day.delivered.energy_mw - sale).sum(), day.profit))
    assert answers == [True]
    assert found[0] == pytest.approx(found[1], abs=1e-3)
