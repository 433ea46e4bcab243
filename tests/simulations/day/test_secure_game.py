"""The whole game, with the security check."""

import numpy as np
import pytest

from builders import as_case, bundled_data, random_data, solved
from derbid.algorithms import SolverError
from derbid.simulations import InsecureError, load_case
from oracle.files import SCENARIOS
from oracle.judge import faults, voltage_faults
from oracle.rival import best_profit, dso_on_grid, obedient_dso

# From a prototype that shares no code with derbid.
OPTIMUM_OF_TINY = 1689.724
BEST_FEASIBLE_AND_BOUND = {
    "ieee30-voltage": (35403, 35595),
    "ieee30-congested": (35208, 36071),
    "grid500-voltage": (142905, 145605),
}
FLAT_DEVIATION = 3
# The linear flow's error depends on the schedule, but docs/paper.md finds it well below this.
VOLTAGE_ERROR = 0.015
PATIENCE_SECONDS = 150


def best_on_grid(data, result, points):
    """The best true profit over outputs that span each unit's range or lie near the result's."""
    chosen = result.tables()["schedule"].set_index(["period", "scenario", "unit"])["p_mw"]
    units = {unit["name"]: unit for unit in data.units()}

    def levels(period, scenario, name):
        unit, own = units[name], chosen[period + 1, scenario, name]
        if unit in data.units("pv"):
            return {own, *np.linspace(0, data.pv_ceiling(unit, period)[scenario], 3)}
        spread = np.linspace(unit["p_min_mw"], unit["p_max_mw"], points)
        return {own, max(own - 0.02, 0), own + 0.02, *spread}

    return best_profit(data, dso=dso_on_grid(levels))


@pytest.mark.slow
@pytest.mark.parametrize("market", ["regions", "kkt"])
@pytest.mark.parametrize(
    ("method", "solver"),
    [
        ("a-rbrd", "highs"),
        ("a-rbrd", "gurobi"),
        pytest.param("rbrd", "highs", marks=pytest.mark.slow),
        pytest.param("rbrd", "gurobi", marks=pytest.mark.slow),
    ],
)
def test_every_exact_way_finds_the_optimum_of_tiny(method, market, solver):
    try:
        way = {"method": method, "market": market, "solver": solver}
        result = solved(load_case("tiny"), gap=1e-5, time_limit=PATIENCE_SECONDS, **way)
    except SolverError as error:
        if method == "rbrd" and "licence is limited" in str(error):
            pytest.skip(str(error))
        raise
    assert (result.method, result.market_method, result.solver) == (method, market, solver)
    assert (result.status, result.bound_proven) == ("converged", True)
    assert (result.profit, result.bound) == pytest.approx((OPTIMUM_OF_TINY,) * 2, abs=0.05)
    assert faults(bundled_data("tiny"), result.tables(), result.profit) == []


def by_every_method(seed):
    """Each method's result, once it is known to be true and to bound every other true profit."""
    data = random_data(seed, units=("cdg",))
    case = as_case(data)
    results = [solved(case, method=method, gap=1e-4) for method in ("auto", "a-rbrd", "rbrd")]
    rival = best_on_grid(data, results[0], points=9)
    for result in results:
        assert faults(data, result.tables(), result.profit) == []
        assert result.bound_proven
        assert result.bound >= max(rival, *(other.profit for other in results)) - 0.05
    return results


def test_every_method_meets_the_gap_with_a_valid_bound():
    for result in by_every_method(seed=0):
        assert result.status == "converged"
        assert result.gap <= 1e-4


def test_a_gap_that_cannot_be_met_is_reported_as_stalled_with_a_valid_bound():
    """Where the deviation is nearly flat, the last 3% of the DSO's tolerance exceeds the gap."""
    for result in by_every_method(seed=FLAT_DEVIATION):
        assert result.status == "stalled"
        assert 1e-4 < result.gap <= 3e-4


def test_random_cases_give_a_true_answer_unless_no_secure_schedule_exists():
    verdicts = set()
    for seed in range(6):
        data = random_data(seed, units=("cdg", "pv") if seed % 2 else ("pv",))
        data.profiles["feeder_load"] = 0.5 * (seed + 1)
        ceiling = best_profit(data, dso=obedient_dso)
        verdicts.add(ceiling is None)
        if ceiling is None:
            with pytest.raises(InsecureError):
                solved(as_case(data), gap=1)
        else:
            result = solved(as_case(data), gap=1)
            assert faults(data, result.tables(), result.profit) == []
            assert result.profit <= ceiling + 1e-3
    assert verdicts == {True, False}


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ieee30-voltage", "ieee30-congested", "grid500-voltage"])
def test_a_full_day_gives_a_true_answer_within_the_known_bounds(name):
    result = solved(load_case(name), gap=0.05, time_limit=PATIENCE_SECONDS)
    feasible, bound = BEST_FEASIBLE_AND_BOUND[name]
    assert result.bound >= feasible
    assert result.profit <= bound
    if name.startswith("ieee30"):
        checks = zip((3, 12, 18), SCENARIOS, strict=True)
        assert faults(bundled_data(name), result.tables(), result.profit, checks=checks) == []
    voltages = result.tables()["voltages"]
    errors = abs(voltages["linear_pu"] / voltages["ac_pu"] - 1)
    assert errors.lt(VOLTAGE_ERROR).all()
    period, scenario = voltages.loc[errors.idxmax(), ["period", "scenario"]]
    assert voltage_faults(bundled_data(name), result.tables(), period - 1, scenario) == []
