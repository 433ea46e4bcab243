"""Bounds on given prices, where stores would burn energy, against the oracle and A-RBRD."""

import math

import numpy as np
import pytest

from builders import on_given_prices, random_data, solved
from derbid.algorithms.followers import dense
from derbid.algorithms.search import lagrangian, subproblems
from oracle.aggregator import add_aggregator
from oracle.algebra import Model, total
from oracle.feeder import Feeder
from oracle.judge import DEVIATION
from oracle.rival import dso_on_grid, obedient_dso

PERIODS = 4


def behind_a_weak_line(seed, reserve=False):
    """Two lossy batteries and a PV plant, with some prices below zero."""
    data = random_data(seed, periods=PERIODS, units=("ess", "ess", "pv"), bank=False)
    rng = np.random.default_rng(seed)
    data.profiles["price"] = (rng.uniform(20, 150, PERIODS) * [1, -1, -1, 1]).round(2)
    data.profiles["reserve"] = rng.uniform(0, 10, PERIODS).round(2)
    data.profiles["feeder_load"] = rng.uniform(0.02, 0.1, PERIODS).round(3)
    start, end = map(int, data.feeder["branch"][0, :2])
    data.settings["feeder"]["line_limits"] = [{"from": start, "to": end, "mva": 1.0}]
    for battery in data.units("ess"):
        battery |= {"charge_efficiency": 0.8, "charge_cost": 0.0, "discharge_cost": 0.0}
    data.settings["pv"][0]["curtailment_cost"] |= {"up": 0.0, "down": 0.0}
    reserves = {"up_price": "reserve", "down_price": "reserve"} if reserve else {}
    return data, on_given_prices(data, energy_price="price", **reserves)


def best_profit(data, dso):
    model, feeder = Model(), Feeder(data)
    plan = add_aggregator(model, data)
    cost = total(plan.costs)
    for period, price in enumerate(data.profiles["price"]):
        outputs = {u["name"]: plan.outputs[period, "normal", u["name"]] for u in data.units()}
        cost += dso(model, feeder, period, "normal", outputs) - price * total(outputs.values())
    return -model.minimise(cost).cost


@pytest.fixture
def gains(monkeypatch):
    """How far each solve with cuts raises the bound."""
    found, solve = [], lagrangian.raise_bound_by_cuts

    def watched(search, *given):
        before = search.state.bound
        solve(search, *given)
        found.append(search.state.bound - before)

    monkeypatch.setattr(lagrangian, "raise_bound_by_cuts", watched)
    return found


def bounded(case, **options):
    """A result, and the lowest bound that its search ever claimed."""
    bounds = []
    found = solved(case, progress=lambda now: bounds.append(now.bound), **options)
    assert not any("solver fault" in note or "left out" in note for note in found.notes)
    return found, min(bounds)


@pytest.mark.parametrize("seed", [7, 13])
def test_cuts_prove_an_optimum_at_which_the_dso_spends_nothing(seed, gains):
    data, case = behind_a_weak_line(seed)
    found, lowest = bounded(case, gap=1e-4)
    assert found.profit == pytest.approx(best_profit(data, obedient_dso), rel=1e-4)
    assert lowest >= best_profit(data, obedient_dso) - 1e-5
    assert gains[0] > 0


def test_cuts_prove_more_than_either_the_periods_or_the_master_alone(gains):
    data, case = behind_a_weak_line(2)
    found, _ = bounded(case, gap=0.02)
    assert gains[-1] > 0
    assert found.bound < 0.98 * best_profit(data, obedient_dso)


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "proof"), [(2, None), (8, "BROAD"), (11, "WIDE")])
def test_no_bound_is_under_the_optimum_of_a_rbrd_or_a_grid_of_outputs(
    seed, proof, gains, monkeypatch
):
    data, case = behind_a_weak_line(seed)
    exact, levels = solved(case, method="a-rbrd", gap=1e-6), []

    def level_by_budget(*given, prove=subproblems.level_by_budget):
        levels.append(prove(*given))
        return levels[-1]

    monkeypatch.setattr(subproblems, "level_by_budget", level_by_budget)
    for module in (dense, lagrangian) if proof else ():
        monkeypatch.setattr(module, proof, 0)
    found, lowest = bounded(case, gap=0.003)
    outputs = found.tables()["schedule"].set_index(["period", "unit"])["p_mw"]
    dso = dso_on_grid(lambda t, _, unit: {0.0, outputs[t + 1, unit]}, tie=DEVIATION)
    on_grid = best_profit(data, dso)
    assert found.profit - 1e-4 <= on_grid <= lowest + 1e-5
    assert found.profit - 1e-5 <= exact.bound
    assert exact.profit <= lowest + 1e-5
    assert max(gains) > 0
    assert any(map(math.isfinite, levels)) == bool(proof)


@pytest.mark.slow
def test_the_bound_holds_with_reserve_and_is_the_same_with_any_workers(gains):
    _, case = behind_a_weak_line(13, reserve=True)
    exact = solved(case, method="a-rbrd", gap=0.001)
    (one, lowest), (two, _) = (bounded(case, gap=0.005, workers=count) for count in (1, 2))
    assert (one.profit, one.bound) == (two.profit, two.bound)
    assert exact.profit <= lowest + 1e-5
    assert max(gains) > 0
