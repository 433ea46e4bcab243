"""A solve that fails for numerical reasons costs that step, but not the answer or its bound."""

import itertools
import math

import numpy as np
import pytest

from derbid.agents.game import Game
from derbid.agents.per_unit import Base
from derbid.algorithms.coordinator import StackelbergCoordinator
from derbid.algorithms.errors import UndecidedError
from derbid.algorithms.markets.single_level import absorb_market
from derbid.algorithms.solvers.highs import Highs
from derbid.algorithms.solvers.runtime import Workers
from derbid.simulations import load_case

OPTIMUM_OF_TINY = 1689.724  # from an independent prototype


class Flaky(Highs):
    """Once the search has an incumbent, it leaves some of the solves undecided."""

    def __init__(self, records, chance, seed):
        self.records, self.chance, self.rng = records, chance, np.random.default_rng(seed)
        self.failures = itertools.count()

    def load(self, *arguments):
        session = super().load(*arguments)
        solve = session.solve

        def sometimes(*effort):
            if (
                any(r.objective < math.inf for r in self.records[-1:])
                and self.rng.random() < self.chance
            ):
                next(self.failures)
                raise UndecidedError("It failed.")
            return solve(*effort)

        session.solve = sometimes
        return session


@pytest.fixture(scope="module")
def game():
    case = load_case("tiny")
    game = Game.between(case.aggregator, case.iso, case.dso, case.day(), Base())
    leader = absorb_market(game.fleet.program, game.auction.market, "auto", Workers(Highs()))
    return leader, game.followers


@pytest.mark.parametrize(("seed", "chance"), [(0, 0.02), (1, 0.05), (2, 0.2), (3, 1.0)])
def test_profit_and_bound_still_enclose_the_optimum(game, seed, chance):
    records = []
    solver = Flaky(records, chance, seed)
    state = StackelbergCoordinator(*game, Workers(solver)).solve(
        "auto", gap=0.002, progress=records.append
    )
    status = state.status
    assert next(solver.failures) > 0
    assert -state.objective <= OPTIMUM_OF_TINY + 0.05
    assert -state.bound >= OPTIMUM_OF_TINY - 1e-3
    assert status == "converged" or any("It failed." in note for note in state.notes)
    assert status in ("converged", "stalled")
