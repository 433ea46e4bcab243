"""The default method, against the exact one and the oracle."""

import itertools
import time

import numpy as np
import pytest
from masters import first_master

from builders import as_case, data_of, hours_of, random_case, random_data, solved
from derbid.algorithms.followers.response import best_response
from derbid.algorithms.milp.intervals import Interval
from derbid.algorithms.search.decomposition import Decomposition
from derbid.algorithms.search.multipliers import better_prices
from derbid.algorithms.search.relaxation import Placed
from derbid.algorithms.search.subproblem_state import Node, SubproblemState
from derbid.algorithms.search.subproblems import Budget, tighten
from derbid.algorithms.solvers.highs import Highs
from derbid.algorithms.solvers.interface import Solution, SolverStatus
from derbid.algorithms.solvers.runtime import Deadline
from derbid.simulations import load_case
from oracle.judge import faults

HIGHS = Highs()


def test_periods_share_only_stored_energy_and_any_prices_give_a_bound():
    master = first_master(random_case(3, periods=3))
    decomposition = Decomposition.of(
        master.program, [master.followers[3 * t].links for t in range(3)]
    )
    assert list(master.program.column_names[decomposition.coupling]) == [
        f"ess1.energy_mwh[{t}]" for t in (1, 2)
    ]
    optimum, rng = HIGHS.solve(master.program).objective, np.random.default_rng(0)
    for _ in range(3):
        prices = [
            rng.normal(0, 200, subproblem.coupling.sum())
            for subproblem in decomposition.subproblems
        ]
        assert (
            sum(HIGHS.solve(part).objective for part in decomposition.priced(prices))
            <= optimum + 1e-6
        )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("seed", "periods"),
    [
        (0, 1),
        (6, 1),
        pytest.param(2, 2, marks=pytest.mark.slow),
        pytest.param(11, 2, marks=pytest.mark.slow),
    ],
)
def test_the_default_method_reaches_the_optimum_of_a_rbrd_and_never_bounds_it_away(seed, periods):
    case, bounds = random_case(seed, periods=periods), []
    exact = solved(case, method="a-rbrd", gap=1e-5, time_limit=120)
    fast = solved(case, gap=1e-5, time_limit=120, progress=lambda now: bounds.append(now.bound))
    assert fast.profit == pytest.approx(exact.profit, rel=2e-5)
    assert min(bounds) >= exact.profit - 1e-4
    assert fast.gap <= 2e-5
    assert not any("fault" in note for note in fast.notes)


@pytest.mark.slow
def test_a_run_that_stops_on_its_gap_gives_the_same_numbers_with_any_workers():
    case = hours_of("ieee30-congested", 17, 3)
    one, two = (solved(case, gap=0.004, workers=workers) for workers in (1, 2))
    assert (one.profit, one.bound) == (two.profit, two.bound)
    assert (one.schedule.p_mw == two.schedule.p_mw).all()
    assert one.gap <= 0.004
    assert not faults(data_of(case), two.tables(), two.profit, checks=[(2, "normal")])


def feasible_point(master, program):
    """The optimum of the master or of a part of it, with the followers' best responses."""
    decisions = HIGHS.solve(program).values
    responses = [best_response(f, decisions[f.links], HIGHS).values for f in master.followers]
    return master.point(decisions, responses)


def periods_of(case):
    """The case's decomposition, the prices of its LP, and each period's proof at any prices."""
    master = first_master(case)
    seeds = [
        np.concatenate([c[c >= 0] for c in master.columns[n : n + 3]])
        for n in range(0, len(master.columns), 3)
    ]
    decomposition = Decomposition.of(master.program, seeds)
    feasible = feasible_point(master, master.program)

    def proved(prices):
        parts = []
        for period, program in enumerate(decomposition.priced(prices)):
            columns, own = (
                decomposition.subproblems[period].columns,
                slice(3 * period, 3 * period + 3),
            )
            places = [np.where(c < 0, -1, np.searchsorted(columns, c)) for c in master.columns[own]]
            part = SubproblemState.of(program, list(map(Placed, master.followers[own], places)))
            budget = Budget(gap=0.5, nodes=1000, deadline=Deadline())
            parts.append(tighten(part, feasible[columns], budget, HIGHS))
        return parts

    return decomposition, decomposition.prices(HIGHS.solve(master.program.relaxed()).duals), proved


def test_better_prices_win_back_what_poor_ones_lose_and_still_give_a_bound():
    decomposition, prices, proved = periods_of(load_case("tiny"))
    poor = [own + 25 * sign for own, sign in zip(prices, (1, -1), strict=True)]
    parts = proved(poor)
    optimum = -1689.724 - decomposition.master.offset  # from an independent prototype
    lost = optimum - sum(part.bound for part in parts)
    assert lost > 3
    better, _ = better_prices(decomposition, parts, poor, lost, Deadline(), HIGHS)
    assert -0.05 < optimum - sum(part.bound for part in proved(better)) < lost / 2


class Endless(Highs):
    """After some solves, each lasts until its time is up. One without a limit would never end."""

    def __init__(self, solves):
        self.left = solves

    def load(self, *arguments):
        session = super().load(*arguments)
        solve = session.solve

        def slowly(effort):
            self.left -= 1
            assert effort.seconds < 1000
            return solve(effort) if self.left >= 0 else Solution(SolverStatus.STOPPED)

        session.solve = slowly
        return session


@pytest.mark.parametrize("solves", [0, 3, 10, 25])
def test_an_lp_that_outlasts_the_deadline_ends_the_round_and_spoils_no_later_one(solves):
    master = first_master(random_case(1))
    feasible, slow = feasible_point(master, master.program), Endless(solves)
    state = SubproblemState.of(master.program, list(map(Placed, master.followers, master.columns)))
    budget = Budget(gap=0.05, nodes=8000, deadline=Deadline(time.time() + 600))
    early = tighten(state, feasible, budget, slow).bound
    assert (slow.left, state.failures) == (-1, [])
    assert tighten(state, feasible, budget, HIGHS).gap <= 0.05
    assert early <= state.cutoff


def fixed_output(data):
    (unit,) = data.units("cdg")
    unit["p_min_mw"] = unit["p_max_mw"] = unit["p_max_mw"] / 2


def one_tap(data):
    data.settings["feeder"]["tap"] = {"min": 1.01, "max": 1.01, "step": 0.03}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("units", "bank", "change"),
    [(("cdg",), True, fixed_output), (("cdg",), False, one_tap), (("ess",), False, None)],
)
def test_checks_without_moving_outputs_or_integers_or_controls_get_a_valid_bound(
    units, bank, change
):
    data = random_data(0, periods=2, units=units, bank=bank)
    if change is not None:
        change(data)
    exact, fast = (solved(as_case(data), method=method, gap=1e-4) for method in ("a-rbrd", "auto"))
    assert fast.bound >= exact.profit - 1e-6
    assert fast.profit == pytest.approx(exact.profit, rel=2e-4)
    assert fast.gap <= max(exact.gap + 1e-6, 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 7, 16, 21])
def test_one_proof_for_many_nodes_raises_their_bounds_but_none_above_its_own_best(seed):
    """Each node's best comes from a separate search that is confined to it."""
    master = first_master(random_case(seed, units=("cdg", "ess", "ess")))
    program, placed = master.program, list(map(Placed, master.followers, master.columns))
    feasible = feasible_point(master, program)
    modes = [n for n, name in enumerate(program.column_names) if ".charging" in name]
    parts = [
        program.bounded(modes, *[np.array(m)] * 2) for m in itertools.product((0, 1), repeat=2)
    ]
    bounds = [HIGHS.solve(part.relaxed()).objective for part in parts]

    state = SubproblemState.of(program, placed)
    state.nodes = [Node(b, Interval(p.lower, p.upper)) for b, p in zip(bounds, parts, strict=True)]
    nodes, cost = list(state.nodes), sum(master.assumed_cost(n, feasible) for n in range(3))
    gap = program.objective(feasible) - min(bounds) - 0.4 * cost
    tighten(state, feasible, Budget(gap=gap, nodes=2000, deadline=Deadline()), HIGHS)
    assert state.shared_budget
    assert min(node.bound for node in nodes) > min(bounds) + 0.1 * cost
    for node, part in zip(nodes, parts, strict=True):
        budget = Budget(gap=0.01, nodes=2000, deadline=Deadline())
        alone = SubproblemState.of(part, placed)
        assert node.bound <= tighten(alone, feasible_point(master, part), budget, HIGHS).cutoff
