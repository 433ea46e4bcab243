"""The default method, against the exact one and the oracle."""

import numpy as np
import pytest
from masters import first_master

from builders import data_of, hours_of, random_case, solved
from derbid.algorithms.search.decomposition import Decomposition
from derbid.algorithms.solvers.highs import Highs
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


def test_a_run_that_stops_on_its_gap_gives_the_same_numbers_with_any_workers():
    case = hours_of("ieee30-congested", 17, 3)
    one, two = (solved(case, gap=0.004, workers=workers) for workers in (1, 2))
    assert (one.profit, one.bound) == (two.profit, two.bound)
    assert (one.schedule.p_mw == two.schedule.p_mw).all()
    assert one.gap <= 0.004
    assert not faults(data_of(case), two.tables(), two.profit, checks=[(2, "normal")])
