"""The correction loop, around steps that are written by hand."""

from types import SimpleNamespace

import numpy as np
import pytest

from builders import as_case
from derbid.agents import Controls, Schedule
from derbid.agents.security.checks import Check
from derbid.algorithms.solvers.runtime import Clock
from derbid.simulations import StoppedError
from derbid.simulations.day.ac_security import AcCorrection
from feeders import two_buses

LOAD_MW, DROP_PER_MW = 4.0, 0.02


@pytest.fixture(scope="module")
def case():
    return as_case(two_buses([LOAD_MW], resistance=0.2, kind="cdg", p_max_mw=9.0))


def at_the_limit(case, choose_tap):
    """A step that takes the linear voltage down to its limit, on a tap that depends on it."""

    def step(dso):
        day, units = case.day(), case.aggregator.units
        (lowest,), _, _ = dso.linear_limits(next(Check.each(day, units)))
        tap = choose_tap(lowest)
        p_mw = np.full((1, 3, 1), LOAD_MW - tap * (tap - lowest) / DROP_PER_MW)
        controls = Controls(
            day=day,
            tap=np.full((3, 1), tap),
            bank_steps={},
            q_mvar=0 * p_mw,
            corrections=dso.corrections,
        )
        return SimpleNamespace(
            schedule=Schedule(day=day, units=units, p_mw=p_mw), controls=controls
        )

    return step


def ac_voltage(outcome):
    """The upper root of V * (tap - V) = drop."""
    tap, drop = outcome.controls.tap.min(), DROP_PER_MW * (LOAD_MW - outcome.schedule.p_mw.min())
    return (tap + np.sqrt(tap**2 - 4 * drop)) / 2


def test_controls_that_flip_with_the_limit_do_not_make_it_cycle(case):
    """The error is 0.007 on the high tap, which selects the low one; there it is 0.001."""
    correction = AcCorrection(case.dso, case.day())
    step = at_the_limit(case, lambda lowest: 1.04 if lowest < 0.963 else 1.0)
    outcome = correction.settle(step)
    assert [each.controls.tap.min() for each in correction.outcomes] == [1.04, 1.0, 1.04, 1.0]
    assert ac_voltage(outcome) >= 0.96 - 1e-4


@pytest.mark.parametrize("seed", range(20))
def test_it_ends_secure_however_the_controls_are_chosen(case, seed):
    rng = np.random.default_rng(seed)
    step = at_the_limit(case, lambda _: rng.uniform(0.97, 1.1))
    correction = AcCorrection(case.dso, case.day())
    outcome = correction.settle(step)
    assert ac_voltage(outcome) >= 0.96 - 1e-4
    assert outcome.controls.corrections is correction.dso.corrections


@pytest.mark.parametrize("rounds", [1, 2, 3])
def test_when_time_runs_out_only_a_secure_round_is_given(case, rounds):
    clock = Clock()
    correction = AcCorrection(case.dso, case.day(), clock)

    def choose_tap(lowest):
        clock.interrupted = len(correction.outcomes) + 1 >= rounds
        return 1.04 if lowest < 0.963 else 1.0

    if rounds == 1:
        with pytest.raises(StoppedError, match="before any schedule was secure"):
            correction.settle(at_the_limit(case, choose_tap))
    else:
        outcome = correction.settle(at_the_limit(case, choose_tap))
        assert outcome is correction.outcomes[1]
        assert ac_voltage(outcome) >= 0.96
