"""A search state that takes only the points that pass a test."""

import numpy as np
import pytest

from derbid.algorithms.search.state import BilevelPoint, RejectionError, SearchState
from derbid.algorithms.solvers.runtime import Clock


def answer(objective, passes):
    return BilevelPoint(values=np.array([passes]), responses=(), objective=objective)


@pytest.fixture
def state():
    state = SearchState(0.02, Clock(), None)
    state.offer(answer(-100, True))
    state.accept = lambda found: found.values[0]
    return state


def test_a_slightly_better_answer_that_fails_is_set_aside(state):
    state.offer(answer(-100.9, False))
    state.enter("next")
    state.raise_bound(-103)
    assert (state.objective, state.converged) == (-100, False)
    state.offer(answer(-101.1, True))
    assert (state.objective, state.converged, state.rejected) == (-101.1, True, None)


@pytest.mark.parametrize("go_on", [lambda x: x.enter("next"), lambda x: x.raise_bound(-103)])
def test_a_much_better_one_ends_the_search_when_its_phase_is_done(state, go_on):
    state.offer(answer(-101.5, False))
    state.raise_bound(-110)
    with pytest.raises(RejectionError):
        go_on(state)
    assert state.objective == -100
