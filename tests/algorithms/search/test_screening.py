"""A ledger that takes only the answers that pass a test."""

import numpy as np
import pytest

from derbid.algorithms.search.state import BilevelPoint, OutbidError, ScreenedState
from derbid.algorithms.solvers.runtime import Clock


def answer(objective, passes):
    return BilevelPoint(values=np.array([passes]), responses=(), objective=objective)


@pytest.fixture
def state():
    state = ScreenedState(0.02, Clock(), None)
    state.offer(answer(-100, True))
    state.passes = lambda found: found.values[0]
    return state


def test_a_slightly_better_answer_that_fails_is_set_aside(state):
    state.offer(answer(-100.9, False))
    state.enter("next")
    state.raise_bound(-103)
    assert (state.objective, state.converged) == (-100, False)
    state.offer(answer(-101.1, True))
    assert (state.objective, state.converged, state.refused) == (-101.1, True, None)


@pytest.mark.parametrize("go_on", [lambda x: x.enter("next"), lambda x: x.raise_bound(-103)])
def test_a_much_better_one_ends_the_search_when_its_phase_is_done(state, go_on):
    state.offer(answer(-101.5, False))
    state.raise_bound(-110)
    with pytest.raises(OutbidError):
        go_on(state)
    assert state.objective == -100
