"""A rule that a subclass adds reaches the solver, the clearing and the verification alike."""

import attrs
import numpy as np
import pytest

from builders import as_case, bundled_data, random_data, solved
from derbid.agents import DSO, ISO, Aggregator
from derbid.algorithms import UnsupportedModelError
from derbid.simulations import verify
from oracle.judge import faults
from oracle.market import Auction
from oracle.rival import best_profit


@attrs.frozen(kw_only=True, eq=False)
class RampISO(ISO):
    ramp_mw: float

    def constrain(self, model, market, day):
        super().constrain(model, market, day)
        change = market.energy_mw[:, 1:] - market.energy_mw[:, :-1]
        model.addConstr(change <= self.ramp_mw, name="ramp_up")
        model.addConstr(change >= -self.ramp_mw, name="ramp_down")


@attrs.frozen(kw_only=True, eq=False)
class MitigatedAggregator(Aggregator):
    """Must offer energy at a set price, and may not offer reserve below one."""

    energy_offer: float
    least_reserve_offer: float

    def constrain(self, model, day, bids, award):
        model.addConstr(bids.energy_offer == self.energy_offer)
        model.addConstr(bids.up_offer >= self.least_reserve_offer)
        model.addConstr(bids.down_offer >= self.least_reserve_offer)
        return super().constrain(model, day, bids, award)


@attrs.frozen(kw_only=True, eq=False)
class LowTapDSO(DSO):
    highest_tap: float

    def constrain(self, model, feeder, check):
        super().constrain(model, feeder, check)
        model.addConstr(feeder.tap <= self.highest_tap)


def with_ramps(data, ramp_mw):
    case = as_case(data)
    return attrs.evolve(case, iso=RampISO.like(case.iso, ramp_mw=ramp_mw))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("data", "ramp_mw"),
    [(bundled_data("tiny"), 3.0), (random_data(1, periods=2, units=("cdg", "pv")), 0.2)],
    ids=["tiny", "congested"],
)
def test_an_iso_with_ramp_limits(data, ramp_mw):
    case, best = with_ramps(data, ramp_mw), best_profit(data, ramp_mw)
    assert abs(best - best_profit(data)) > 1, "the ramp limits must matter"
    result = solved(case, security=False)
    assert faults(data, result.tables(), result.profit, ramp_mw) == []
    assert result.profit == pytest.approx(best, abs=1e-2)
    assert result.market_method == "kkt"
    assert any("couples periods" in note for note in result.notes)

    bids = result.bids.to_frame().to_dict("records")
    least_cost = Auction(data, bids, ramp_mw).clear().cost
    assert case.iso.clear(result.bids).cost == pytest.approx(least_cost)
    assert not verify(as_case(data), result).passed


@pytest.mark.slow
def test_an_iso_with_ramp_limits_under_the_security_check():
    data = bundled_data("tiny")
    result = solved(with_ramps(data, 3.0), gap=0.05)
    assert faults(data, result.tables(), result.profit, ramp_mw=3.0) == []


def test_an_iso_that_ties_the_aggregator_to_its_rivals_is_refused():
    class SharedCapISO(ISO):
        def constrain(self, model, market, day):
            super().constrain(model, market, day)
            model.addConstr(market.award.up_mw + market.up_mw[0] <= 2, name="shared_cap")

    case = as_case(bundled_data("tiny"))
    with pytest.raises(UnsupportedModelError, match="shared_cap"):
        solved(attrs.evolve(case, iso=SharedCapISO.like(case.iso)), security=False)


@pytest.mark.slow
@pytest.mark.parametrize("market", ["regions", "kkt"])
@pytest.mark.parametrize("seed", [0, 1, 8])
def test_an_aggregator_with_restricted_offers(seed, market):
    def restrict(model, plan):
        for bid in plan.bids:
            model.equate(bid["energy_offer"], 250.0)
            model.require(bid["up_offer"] >= 90.0, bid["down_offer"] >= 90.0)

    data = random_data(seed)
    case, best = as_case(data), best_profit(data, restrict=restrict)
    assert best < best_profit(data) - 1, "the restriction must matter"
    aggregator = MitigatedAggregator.like(case.aggregator, energy_offer=250, least_reserve_offer=90)
    result = solved(attrs.evolve(case, aggregator=aggregator), security=False, market=market)
    assert faults(data, result.tables(), result.profit) == []
    assert result.profit == pytest.approx(best, abs=1e-2)
    assert result.bids.energy_offer == pytest.approx([250])


def test_a_dso_that_keeps_its_tap_low():
    data = bundled_data("tiny")
    case = as_case(data)
    case = attrs.evolve(case, dso=LowTapDSO.like(case.dso, highest_tap=1.01))
    result = solved(case, gap=0.05)
    assert faults(data, result.tables(), result.profit), "a plain DSO must answer otherwise"
    data.settings["feeder"]["tap"]["max"] = 1.0
    assert faults(data, result.tables(), result.profit) == []
    assert np.array_equal(case.dso.check(result.schedule).controls.tap, result.controls.tap)


def priced_variable(model):
    model.addVar(lb=1, obj=50.0, name="fuel")


def own_objective(model):
    model.setObjective(50.0 * model.addVar(lb=1, name="fuel"))


def product(model):
    model.addConstr(model.addVar() * model.addVar() >= 1)


@pytest.mark.parametrize("write", [priced_variable, own_objective, product])
@pytest.mark.parametrize(
    ("owner", "method"),
    [
        ("unit", "constrain"),
        ("aggregator", "allocate"),
        ("iso", "constrain"),
        ("iso", "balance_energy"),
        ("dso", "constrain"),
        ("dso", "objective"),
    ],
)
def test_no_agent_erases_what_a_subclass_writes(tiny, owner, method, write):
    first, *others = tiny.aggregator.units
    base = first if owner == "unit" else getattr(tiny, owner)

    def extended(self, model, *arguments):
        write(model)
        return getattr(type(base), method)(self, model, *arguments)

    kind = type("Extended", (type(base),), {method: extended})
    if owner == "unit":
        units = [kind(**attrs.asdict(first, recurse=False)), *others]
        case = attrs.evolve(tiny, aggregator=Aggregator(units=units))
    else:
        case = attrs.evolve(tiny, **{owner: kind.like(base)})
    costs = "`objective`" if owner == "dso" else "`hourly_cost`"
    named = "quadratic constraint" if write is product else f"fuel.*{costs}"
    with pytest.raises(UnsupportedModelError, match=named):
        solved(case, gap=0.1)
