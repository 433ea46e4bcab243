"""What is kept from one set of corrections to the next changes no reply and no bound."""

import attrs
import numpy as np

from derbid.algorithms.solvers.highs import Highs
from derbid.algorithms.solvers.runtime import Clock, Workers
from derbid.market import Scenario
from derbid.simulations import Options, load_case, verify
from derbid.simulations.day.bidding import DaySearch


def tightened(dso, by):
    """The lowest voltages of period 2, raised."""
    corrections = np.zeros((len(dso.limit_labels), len(Scenario), 2))
    corrections[: len(dso.circuit.others), :, 1] = by
    return attrs.evolve(dso, corrections=corrections)


def test_a_search_that_goes_on_under_other_corrections_encloses_their_optimum():
    """The limits are eased, so a bound that was wrongly kept would be too low."""
    case = load_case("tiny")
    first, second = tightened(case.dso, 0.012), tightened(case.dso, 0.0)

    search = DaySearch(case, case.day(), Options(), Workers(Highs()))
    earlier = search.attempt(first, 0.004)
    later, _ = search.resume(search.repair(earlier, second), 0.004, lambda _: True)
    pairs = zip(earlier.game.followers, later.game.followers, strict=True)
    assert [old is new for old, new in pairs] == [True] * 3 + [False] * 3

    optimum = 1689.724  # from an independent prototype
    assert -earlier.state.bound < optimum <= -later.state.bound
    assert 0.996 * optimum <= later.claim.profit <= optimum + 0.05
    # Arbitrary corrections are not AC-secure, but all else must hold.
    assert all("AC flow" in failure.message for failure in verify(case, later.claim).failures)


def test_no_time_is_held_back_until_there_is_an_answer():
    clock = Clock(1000.0, already=600.0)
    clock.hold_back(450.0)
    assert not clock.expired
    clock.answered = True
    assert clock.expired
