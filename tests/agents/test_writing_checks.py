"""However a day's checks come to be written, each is the model that its own data gives."""

import attrs
import numpy as np
import pytest

from builders import hours_of, solved
from derbid.agents import DSO, Schedule, Unit, UnitVariables
from derbid.algorithms import UnsupportedModelError
from derbid.algorithms.builder import ModelFactory, open_factory
from derbid.algorithms.solvers.runtime import Clock
from derbid.simulations import Options, StoppedError, load_case
from derbid.simulations.day.pipeline import solve_day


class EachCheck(DSO):
    def constrain(self, model, feeder, check):
        super().constrain(model, feeder, check)


class TighterByDay(DSO):
    def voltage_limits(self, check):
        lowest, highest = super().voltage_limits(check)
        return lowest + 0.01 * (check.period > 1), highest - 0.001 * check.scenario


class MovingLoad(DSO):
    def load_mva(self, day, period):
        return np.roll(super().load_mva(day, period), period == 2)


@pytest.fixture
def written(monkeypatch):
    """The names of the models that are begun."""
    names, begin = [], ModelFactory.builder
    monkeypatch.setattr(
        ModelFactory, "builder", lambda *both: names.append(both[1]) or begin(*both)
    )
    return names


def followers(kind, case):
    with open_factory() as book:
        return kind.like(case.dso).inspection(book, case.day(), case.aggregator.units).followers


@pytest.mark.parametrize(("kind", "most"), [(DSO, 2), (TighterByDay, 12), (MovingLoad, 14)])
def test_checks_from_few_models_equal_those_written_one_by_one(written, kind, most):
    case = hours_of("ieee30-congested", 8, count=5)
    few = followers(kind, case)
    assert len(written) <= most
    written.clear()
    each = followers(type("Both", (EachCheck, kind), {}), case)
    assert len(written) == 15
    for ours, theirs in zip(few, each, strict=True):
        own, expected = ours.program, theirs.program
        assert own.with_sides(expected.row_lower, expected.row_upper).equals(expected)
        for side in ("row_lower", "row_upper"):
            np.testing.assert_allclose(getattr(own, side), getattr(expected, side), atol=1e-12)
        assert (ours.name, ours.leader_cost.tolist()) == (theirs.name, theirs.leader_cost.tolist())


def test_a_rule_for_one_period_holds_in_that_period_alone():
    class LowTapAtNine(DSO):
        def limit_currents(self, model, feeder, check):
            model.addLConstr(feeder.tap <= (0.95 if check.period == 1 else 2))

    case = hours_of("ieee30-voltage", 8, count=3)
    units = case.aggregator.units
    schedule = Schedule(day=case.day(), units=units, p_mw=np.full((len(units), 3, 3), 0.4) * 3)
    assert case.dso.check(schedule).secure
    assert {period for period, _ in LowTapAtNine.like(case.dso).check(schedule).insecure} == {2}


def test_no_model_is_begun_once_time_has_run_out(written):
    case, clock = load_case("tiny"), Clock(3600)

    class Interrupted(DSO):
        def constrain(self, model, feeder, check):
            clock.interrupted = True
            super().constrain(model, feeder, check)

    case = attrs.evolve(case, dso=Interrupted.like(case.dso))
    with pytest.raises(StoppedError):
        solve_day(case, case.day(), Options(workers=1), clock)
    assert written.count("the DSO") == 1


def test_an_edit_in_place_counts_from_the_next_use():
    case = load_case("tiny")
    solved(case, gap=0.1)
    network = case.dso.network
    other = attrs.evolve(network, buses=network.buses.copy(), branches=network.branches.copy())
    for each in (network, other):
        each.buses["load_mw"] *= 0.5
        each.branches["reactance_pu"] *= 1.5
    edited, fresh = solved(case, gap=0.1), solved(load_case("tiny", feeder_network=other), gap=0.1)
    assert edited.profit == pytest.approx(fresh.profit)
    np.testing.assert_allclose(edited.flows.ac, fresh.flows.ac)
    np.testing.assert_allclose(edited.clearing.demand_mw, fresh.clearing.demand_mw)


@attrs.frozen(kw_only=True)
class Pump(Unit):
    least_mw: float = -0.2
    most_mw: float = -0.2

    def constrain(self, model, day):
        mw = model.addMVar(day.periods, lb=self.least_mw, ub=self.most_mw)
        ends = {"lowest_mw": self.least_mw, "highest_mw": self.most_mw}
        return UnitVariables(normal_mw=mw, up_mw=mw, down_mw=mw, hourly_cost=0 * mw, **ends)

    def mvar_per_mw(self):
        return 0.5


def with_pump(**limits):
    case = load_case("tiny")
    units = (*case.aggregator.units, Pump(name="pump", bus=5, **limits))
    return attrs.evolve(case, aggregator=attrs.evolve(case.aggregator, units=units))


def test_a_unit_that_draws_gives_reactive_power_by_the_size_of_its_demand():
    case = with_pump()
    result = solved(case, gap=0.1)
    for controls in (result.controls, case.dso.check(result.schedule).controls):
        assert abs(controls.q_mvar[-1]).max() == pytest.approx(0.5 * 0.2)


def test_a_unit_with_reactive_power_that_may_draw_or_inject_is_refused_by_name():
    with pytest.raises(UnsupportedModelError, match=r"pump has reactive power .* period 1"):
        solved(with_pump(most_mw=0.2), gap=0.1)
