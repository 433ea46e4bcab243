"""`DSO.check` on its own, against an enumeration of taps and bank steps."""

import numpy as np
import pytest

from builders import as_case, data_of, hours_of, random_data
from derbid.agents import Schedule
from oracle.feeder import Feeder
from oracle.files import SCENARIOS


def compare(data, case, seed, solver="highs"):
    """Check a random schedule both ways. Returns whether each scenario is secure."""
    units, oracle = case.aggregator.units, Feeder(data)
    names = [unit.name for unit in units]
    p_mw = np.random.default_rng(seed).uniform(0, 1, (len(units), 3, 1)) ** 2 * 3
    answer = case.dso.check(Schedule(day=case.day(), units=units, p_mw=p_mw), solver)
    for index, scenario in enumerate(SCENARIOS):
        outputs = dict(zip(names, p_mw[:, index, 0], strict=True))
        best = oracle.reply(0, scenario, outputs)
        assert (best is None) == ((1, scenario) in answer.insecure)
        if best is None:
            continue
        assert answer.deviation[index, 0] == pytest.approx(best.deviation, abs=1e-5)

        q_mvar = dict(zip(names, answer.controls.q_mvar[:, index, 0], strict=True))
        steps = [answer.controls.bank_steps[bank["name"]][index, 0] for bank in oracle.banks]
        injection = oracle.injection_mva(0, outputs, q_mvar, steps)
        voltage, excess = oracle.linear_flow(answer.controls.tap[index, 0], injection)
        assert excess.max() < 1e-6
        assert abs(voltage - 1).sum() == pytest.approx(best.deviation, abs=1e-5)
        cost = sum(
            unit["reactive_cost"][scenario] * abs(q_mvar[unit["name"]])
            for unit in oracle.reactive_units
        )
        assert cost <= best.hourly_cost + 1e-4
    return np.isfinite(answer.deviation).ravel().tolist()


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["highs", "gurobi"])
def test_replies_on_random_feeders_are_the_best_and_cheapest(solver):
    secure = []
    for seed in range(12):
        data = random_data(seed, bank=seed % 4 > 0)
        secure += compare(data, as_case(data), seed, solver)
    assert set(secure) == {True, False}


@pytest.mark.slow
def test_replies_on_the_18_bus_feeder_are_the_best_and_cheapest():
    case = hours_of("ieee30-congested", 19)
    assert any(compare(data_of(case), case, seed=0))
