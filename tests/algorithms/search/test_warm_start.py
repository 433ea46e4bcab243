"""What is kept from one set of corrections to the next changes no response and no bound."""

import math

import attrs
import numpy as np

from derbid.agents.game import Games, Models
from derbid.agents.planner import Planner
from derbid.algorithms.solvers.highs import Highs
from derbid.algorithms.solvers.runtime import Clock, Workers
from derbid.market import Scenario
from derbid.simulations import load_case
from derbid.simulations.day.desk import Desk


def tightened(dso, by):
    """The lowest voltages of period 2, raised."""
    corrections = np.zeros((len(dso.limit_labels), len(Scenario), 2))
    corrections[: len(dso.circuit.others), :, 1] = by
    return attrs.evolve(dso, corrections=corrections)


def test_a_search_that_goes_on_under_other_corrections_encloses_their_optimum():
    """The limits are eased, so a bound that was wrongly kept would be too low."""
    case = load_case("tiny")
    first, second = tightened(case.dso, 0.012), tightened(case.dso, 0.0)

    planner = Planner(workers=Workers(Highs()), method="auto", market="auto", gap=0.004)
    games = Games(Models(case.aggregator), case.iso, case.day())
    desk = Desk(case=case, games=games, planner=planner, dso=case.dso)
    earlier = desk.attempt(first, 0.004)
    later = desk.attempt(second, 0.004, desk.attempt(second, math.inf, earlier))
    pairs = zip(earlier.game.followers, later.game.followers, strict=True)
    assert [old is new for old, new in pairs] == [True] * 3 + [False] * 3

    profit = later.game.profit
    optimum = 1689.724  # from an independent prototype
    assert profit(earlier.search.bound) < optimum <= profit(later.search.bound)
    assert 0.996 * optimum <= profit(later.search.objective) <= optimum + 0.05
    audits = later.game.inspection.audit(later.schedule, later.controls, planner.workers)
    assert all(audit.size <= 1e-6 and audit.objective <= audit.best + 1e-5 for audit in audits)


def test_no_time_is_held_back_until_there_is_an_answer():
    clock = Clock(1000.0, already=600.0)
    clock.hold_back(450.0)
    assert not clock.expired
    clock.answered = True
    assert clock.expired
