"""Steps that could outlast the time limit by far."""

import time

import highspy
import numpy as np
import pytest

from derbid.algorithms.followers.cuts import reduced
from derbid.algorithms.model.program import Assembly, numbered
from derbid.algorithms.solvers.highs import Highs, HighsSession
from derbid.algorithms.solvers.runtime import Deadline, OutOfTimeError


def nested(integer=False):
    """x + y <= 1 implies x + y <= 2 and x + y <= 3, which the bounds alone do not."""
    assembly = Assembly()
    columns = assembly.add_columns(numbered("x", 2), 0.0, 5.0, integer)
    assembly.add_rows(numbered("row", 3), [(np.ones((3, 2)), columns)], upper=[1.0, 2.0, 3.0])
    assembly.add_cost(columns, -np.ones(2))
    return assembly.program()


def test_reducing_a_cut_ends_with_the_first_lp_after_its_deadline(monkeypatch):
    assert reduced(nested(), 0, 0.0, None, Deadline(), Highs())[1].tolist() == [0]
    solves, real = [], HighsSession.solve
    monkeypatch.setattr(HighsSession, "solve", lambda *a: solves.append(1) or real(*a))
    with pytest.raises(OutOfTimeError):
        reduced(nested(), 0, 0.0, None, Deadline(time.time()), Highs())
    assert len(solves) == 1


@pytest.mark.parametrize("integer", [False, True])
def test_highs_knows_each_option_and_seeks_no_analytic_centre(integer, monkeypatch):
    """It would pass over an unknown option in silence."""
    given, real = {}, highspy.Highs.setOptionValue

    def set_option(highs, option, value):
        assert real(highs, option, value) == highspy.HighsStatus.kOk, option
        given[option] = value

    monkeypatch.setattr(highspy.Highs, "setOptionValue", set_option)
    with Highs().load(nested(integer)) as session:
        assert [session.solve().objective for _ in range(2)] == [-1, -1]
    assert given["mip_find_analytic_centre"] is False
