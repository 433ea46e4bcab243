"""Chains, blocks and branch and price on random stores, against scipy's MILP of the whole."""

import attrs
import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, milp

from derbid.algorithms.milp import parts
from derbid.algorithms.milp.chains import Chains
from derbid.algorithms.milp.parts import solve_in_parts
from derbid.algorithms.milp.reduction import Reduction
from derbid.algorithms.model.program import Assembly, diagonal, numbered
from derbid.algorithms.solvers.interface import SolverStatus
from derbid.algorithms.solvers.runtime import Deadline


class Stores:
    """Stores that leak, with a switch between filling and draining. `sale` is their net output."""

    def __init__(self, seed, count, stages):
        self.rng, self.stages, self.assembly = np.random.default_rng(seed), stages, Assembly()
        self.fills, self.drains = zip(*(self._add_store() for _ in range(count)), strict=True)
        self.sale = self.columns(lower=-np.inf)
        flows = [*((1, each) for each in self.fills), *((-1, each) for each in self.drains)]
        self.rows([(1, self.sale), *flows], 0.0, 0.0)
        prices = self.rng.normal(self.rng.choice([-1.5, 0.3]), 1, stages)
        self.prices = prices.round(self.rng.integers(3))  # so that some tie

    def columns(self, **bounds):
        return self.assembly.add_columns(numbered("x", self.stages), **bounds)

    def rows(self, terms, lower=-np.inf, upper=np.inf):
        terms = [(diagonal(factor, self.stages), columns) for factor, columns in terms]
        self.assembly.add_rows(numbered("row", self.stages), terms, lower, upper)

    def _add_store(self):
        rng, size = self.rng, self.rng.uniform(0.3, 2)
        fill, drain, switch = self.columns(), self.columns(), self.columns(upper=1, integer=True)
        lower, upper = np.zeros(self.stages + 1), np.full(self.stages + 1, size)
        lower[0] = upper[0] = lower[-1] = size * rng.uniform(0, 0.6)
        upper[-1] = rng.choice([lower[-1], size])
        level = self.assembly.add_columns(numbered("level", self.stages + 1), lower, upper)
        filling, draining = rng.uniform(0.5, 1, 2)
        self.rows([(1, fill), (-filling, switch)], upper=0.0)
        self.rows([(1, drain), (draining, switch)], upper=draining)
        kept, lost = rng.choice([1, 0.97]), rng.choice([1, 0.9, 0.7])
        terms = [(-1, level[1:]), (kept, level[:-1]), (lost, fill), (-1 / lost, drain)]
        if rng.random() < 0.3:
            terms.append((-1, spill := self.columns(upper=0.2)))
            self.assembly.add_cost(spill, rng.normal(0.5, 0.5, self.stages))
        self.rows(terms, *[rng.uniform(-0.02, 0.02, self.stages)] * 2)
        self.assembly.add_cost(drain, np.full(self.stages, rng.choice([0, 0.05])))
        return fill, drain

    def at_given_prices(self):
        self.assembly.add_cost(self.sale, -self.prices)
        return self.assembly.program()

    def with_a_step_in_each_price(self):
        """Beyond some sale, all of it is paid less."""
        most, step = len(self.fills), self.rng.uniform(0, 0.4 * len(self.fills), self.stages)
        low, high = self.columns(lower=-np.inf), self.columns()
        beyond = self.columns(upper=1, integer=True)
        self.rows([(1, low), (1, high), (-1, self.sale)], 0.0, 0.0)
        self.rows([(1, low), (step, beyond)], upper=step)
        self.rows([(1, low), (-most, beyond)], lower=-most)
        self.rows([(1, high), (-most, beyond)], upper=0.0)
        self.rows([(1, high), (-step, beyond)], lower=0.0)
        self.assembly.add_cost(np.r_[low, high], -np.r_[self.prices, self.prices - 0.3])
        return self.assembly.program()


def optimum(program):
    found = milp(
        program.cost,
        constraints=LinearConstraint(program.matrix, program.row_lower, program.row_upper),
        integrality=program.integer,
        bounds=Bounds(program.lower, program.upper),
        options={"mip_rel_gap": 1e-9},
    )
    return found.fun + program.offset if found.success else np.inf


def assert_optimal(program):
    found = solve_in_parts(program, 0.5, Deadline(), exact=True)
    assert found.status is SolverStatus.OPTIMAL
    assert program.allows(found.values)
    assert found.bound == program.objective(found.values)
    assert found.bound == pytest.approx(optimum(program), abs=2e-6)


@pytest.mark.parametrize("seed", range(33))
def test_stores_at_given_prices_are_chains_and_solved_exactly(seed):
    program = Stores(seed, count=1 + seed % 3, stages=2 + seed % 11).at_given_prices()
    assert len(Chains.of(Reduction.of(program).program)) == 1 + seed % 3
    assert_optimal(program)


@pytest.mark.parametrize("seed", range(6))
def test_a_kept_structure_gives_what_a_new_one_does(seed, monkeypatch):
    """The programs differ in their prices, in a switch that costs, in a bound or in a side."""
    monkeypatch.setattr(parts, "_STRUCTURES", {})
    stores = Stores(seed, count=2, stages=6)
    first = stores.at_given_prices()
    drains, switches = stores.drains[0], np.flatnonzero(first.integer)
    others = [
        attrs.evolve(first, cost=-first.cost, offset=3.0),
        attrs.evolve(first, cost=first.cost + 0.3 * np.isin(np.arange(first.columns), switches)),
        first.bounded(drains, np.zeros(6), np.full(6, 0.1)),
        first.shifted(np.array([first.rows - 1]), np.array([0.5])),
    ]
    for program in others:
        parts._STRUCTURES.clear()
        new = solve_in_parts(program, 0.0, Deadline(), exact=True)
        parts._STRUCTURES.clear()
        assert_optimal(first)
        assert len(parts._STRUCTURES) == 1
        assert_optimal(program)
        later = solve_in_parts(program, 0.0, Deadline(), exact=True)
        assert later.values.tobytes() == new.values.tobytes()


def test_those_stores_often_need_their_switches():
    programs = [Stores(seed, 1, 10).at_given_prices() for seed in range(10)]
    assert sum(optimum(each.relaxed()) < optimum(each) - 1e-3 for each in programs) >= 3


@pytest.mark.parametrize("seed", range(16))
def test_a_store_with_a_further_rule_keeps_it(seed):
    stores = Stores(seed, count=3, stages=8)
    fill, drain = stores.fills[0], stores.drains[0]
    if seed % 2:
        stores.assembly.add_rows(["budget"], [(np.ones(8), drain)], upper=0.7)
    else:
        stores.rows([(1, fill), (-1, np.roll(fill, 1))], upper=0.2)
    assert_optimal(stores.at_given_prices())


@pytest.mark.parametrize("seed", range(8))
def test_many_stores_that_rows_join_get_a_true_bound_and_a_point_near_it(seed):
    stores = Stores(seed, count=14, stages=4)
    if seed % 4:
        stores.rows([(1, stores.sale)], -2.0, 3.0)
    program = stores.with_a_step_in_each_price() if seed % 2 == 0 else stores.at_given_prices()
    found, best = solve_in_parts(program, 1e-4, Deadline()), optimum(program)
    assert program.allows(found.values)
    assert found.objective == program.objective(found.values)
    assert found.bound - 2e-6 <= best <= found.objective + 2e-6
    assert found.objective - found.bound <= 0.02 * abs(best)


def test_stores_that_can_earn_nothing_end_the_search():
    stores = Stores(0, count=14, stages=4)
    stores.rows([(1, stores.sale)], 0.5, 1.0)
    stores.assembly.add_cost(stores.sale, np.full(4, 1e-13))
    program = stores.assembly.program()
    program = attrs.evolve(program, cost=np.where(abs(program.cost) < 1e-9, program.cost, 0.0))
    found = solve_in_parts(program, 0.0, Deadline())
    assert found is None or found.bound <= 1e-9


@pytest.mark.parametrize("count", [1, 14])
def test_no_point_is_given_where_there_is_none(count):
    stores = Stores(1, count, stages=4)
    stores.rows([(1, stores.sale)], lower=0.45 * count)
    program = stores.at_given_prices()
    assert optimum(program) == np.inf
    found = solve_in_parts(program, 0.0, Deadline(), exact=True)
    assert found is None or not found.found


@pytest.mark.parametrize("seed", range(20))
def test_a_reduced_program_has_the_same_optimum(seed):
    rng, assembly = np.random.default_rng(seed), Assembly()
    point = rng.integers(-2, 3, 12).astype(float)
    lower, upper = (point + way * rng.choice([0, 1, 2, 2], 12) for way in (-1, 1))
    lower[:3], upper[:3] = -np.inf, np.inf
    columns = assembly.add_columns(numbered("x", 12), lower, upper, np.arange(12) > 8)
    matrix = rng.integers(-3, 4, (9, 12)) * (rng.random((9, 12)) < 0.2)
    matrix[:3, :3] = np.eye(3)
    room = rng.choice([0, 0, 1.5], (2, 9))
    sides = matrix @ point - room[0], matrix @ point + room[1]
    assembly.add_rows(numbered("row", 9), [(matrix.astype(float), columns)], *sides)
    assembly.add_cost(columns, rng.normal(size=12))
    reduction = Reduction.of(program := assembly.program())
    smaller = reduction.program
    assert smaller.columns < program.columns
    reached = optimum(smaller) if smaller.columns else smaller.offset
    assert reached == pytest.approx(optimum(program), abs=1e-6)
