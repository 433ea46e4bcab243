"""A ledger that takes only the answers that pass a test."""

import numpy as np
import pytest

from derbid.algorithms.search.state import Answer, OutbidError, ScreenedLedger
from derbid.algorithms.solvers.runtime import Clock


def answer(objective, passes):
    return Answer(values=np.array([passes]), replies=(), objective=objective)


@pytest.fixture
def ledger():
    ledger = ScreenedLedger(0.02, Clock(), None)
    ledger.offer(answer(-100, True))
    ledger.passes = lambda found: found.values[0]
    return ledger


def test_a_slightly_better_answer_that_fails_is_set_aside(ledger):
    ledger.offer(answer(-100.9, False))
    ledger.enter("next")
    ledger.raise_bound(-103)
    assert (ledger.objective, ledger.converged) == (-100, False)
    ledger.offer(answer(-101.1, True))
    assert (ledger.objective, ledger.converged, ledger.refused) == (-101.1, True, None)


@pytest.mark.parametrize("go_on", [lambda x: x.enter("next"), lambda x: x.raise_bound(-103)])
def test_a_much_better_one_ends_the_search_when_its_phase_is_done(ledger, go_on):
    ledger.offer(answer(-101.5, False))
    ledger.raise_bound(-110)
    with pytest.raises(OutbidError):
        go_on(ledger)
    assert ledger.objective == -100
