"""`ac_secure`, judged by PYPOWER and by the closed form of a two-bus feeder."""

import math

import attrs
import numpy as np
import pytest

import feeders
from builders import as_case, random_data
from derbid.agents import DSO
from derbid.algorithms import UnsupportedModelError
from derbid.algorithms.solvers.runtime import Clock
from derbid.grid import InputError
from derbid.simulations import InsecureError, Options, StoppedError, solve, verify
from derbid.simulations.day.pipeline import solve_day
from feeders import smallest_margins, solved, two_buses
from oracle.ac_flow import ac_flows, is_secure, kept


@pytest.mark.parametrize("build", [feeders.congested, feeders.meshed, feeders.with_shunts])
def test_a_plain_result_warns_and_a_corrected_one_keeps_the_limits(build):
    data = build()
    plain, secure = solved(data), solved(data, ac_secure=True)
    judged = ac_flows(data, plain.tables())
    assert not kept(judged).all()
    assert plain.summary()["ac_secure"] is False
    assert plain.summary()["warnings"]
    assert len(plain.violations.drop_duplicates(["period", "scenario"])) == (~kept(judged)).sum()
    assert plain.voltages["ac_pu"].to_numpy() == pytest.approx(np.concatenate(judged["voltages"]))
    assert plain.currents["ac_mva"].to_numpy() == pytest.approx(np.concatenate(judged["currents"]))

    assert is_secure(data, secure)
    assert (secure.ac_secure, secure.warnings, secure.status) == (True, (), "converged")
    assert secure.profit <= secure.bound


@pytest.mark.slow
def test_it_earns_more_than_the_smallest_uniform_margin():
    data = two_buses([4.0], resistance=0.2, kind="cdg", power_factor=1.0)
    data.settings["feeder"]["tap"] = {"min": 1.02, "max": 1.02, "step": 0.01}
    steps, uniform = smallest_margins(data, lambda tight: solved(tight, gap=1e-6))
    assert steps.tolist() == [4, 0, 0]  # V = 0.96 is a linear 1.02 - 0.96 * 0.06 / 1.02 = 0.9635
    assert solved(data, ac_secure=True, gap=1e-6).profit > uniform.bound


def test_a_generator_backs_down_only_as_far_as_the_ac_flow_allows():
    """V = 0.96 carries 0.96 * 0.04 / 0.02 = 1.92 MW, where the linear flow allows 2."""
    data = two_buses([3.0], resistance=0.2, kind="cdg", power_factor=1.0)
    plain, secure = solved(data, gap=1e-6), solved(data, gap=1e-6, ac_secure=True)
    assert plain.schedule.p_mw.min() == pytest.approx(1.0)
    assert secure.schedule.p_mw.min() == pytest.approx(1.08, abs=0.01)
    cost = secure.summary()["ac_cost"]
    assert cost["lost_profit"] == pytest.approx(plain.profit - secure.profit)
    assert cost["lost_profit"] > 0


def test_pv_may_give_more_than_the_linear_flow_allows():
    """V = 1.04 carries 1.04 * 0.04 / 0.02 = 2.08 MW back, where the linear flow allows 2."""
    data = feeders.sunny()
    plain, secure = solved(data, gap=1e-6), solved(data, gap=1e-6, ac_secure=True)
    assert plain.schedule.p_mw.max() == pytest.approx(2.5)
    assert secure.schedule.p_mw.max() == pytest.approx(2.58, abs=0.01)
    assert is_secure(data, secure)
    assert secure.profit > plain.profit


def test_a_day_may_be_secure_though_the_linear_check_refuses_it():
    data = two_buses([0.0], resistance=0.2, kind="cdg", power_factor=1.0, p_min_mw=2.04)
    with pytest.raises(InsecureError):
        solved(data)
    secure = solved(data, ac_secure=True)
    assert is_secure(data, secure)
    assert secure.summary()["ac_cost"]["linear_profit"] is None


def test_an_error_measured_far_from_the_secure_schedules_does_not_shut_them_out():
    """The linear flow allows a net load of 6 MW, the line carries 5, and V = 0.7 needs 4.2."""
    data = two_buses([7.0], resistance=0.5, kind="cdg", power_factor=1.0)
    data.settings["feeder"]["voltage_min"] = 0.7
    plain, secure = solved(data), solved(data, ac_secure=True)
    assert ac_flows(data, plain.tables())["voltage"].isna().any()
    assert plain.ac_secure is False
    assert "does not converge in 1 of the checks: (period 1, scenario down)" in plain.warnings[0]
    assert is_secure(data, secure)


@pytest.mark.slow
def test_a_day_whose_ac_flow_never_converges_is_not_secure():
    """The line carries 10 / (4 * 0.5) = 5 MW at most, and the net load is at least 6."""
    data = two_buses([9.0], resistance=0.5, kind="cdg", power_factor=1.0)
    data.settings["feeder"]["voltage_min"] = 0.5
    assert solved(data).voltages["ac_pu"].isna().all()
    with pytest.raises(InsecureError, match="does not converge in period 1, scenario normal"):
        solved(data, ac_secure=True)


@pytest.mark.parametrize(("seed", "periods", "load"), [(0, 1, 1.5), (15, 2, 1.5), (26, 1, 2.5)])
def test_heavily_loaded_random_feeders(seed, periods, load):
    data = random_data(seed, periods=periods, market="plain")
    data.feeder["bus"][:, 2:4] *= load
    assert is_secure(data, solved(data, ac_secure=True, gap=0.05))


def test_the_bound_is_that_of_the_final_corrections():
    case = as_case(feeders.peak_hour())
    secure = solve(case, ac_secure=True, gap=0.01, workers=1)
    corrected = attrs.evolve(case.dso, corrections=secure.controls.corrections)
    exact = solve(attrs.evolve(case, dso=corrected), method="a-rbrd", gap=1e-5, workers=1)
    assert secure.profit - 0.02 <= exact.profit <= secure.bound + 1e-6


@pytest.mark.parametrize("reports", [4, 14, 26])
def test_an_interrupted_run_is_secure_or_has_no_result(reports):
    data, clock, seen = feeders.congested(), Clock(), []
    case = as_case(data)

    def interrupt(progress):
        seen.append(progress)
        clock.interrupted = len(seen) >= reports

    try:
        result = solve_day(
            case, case.day(), Options(ac_secure=True, gap=0.002, workers=1), clock, interrupt
        )
    except StoppedError:
        assert reports < 26
    else:
        assert reports > 4
        assert is_secure(data, result)
        assert result.status == ("converged" if result.gap <= 0.002 else "interrupted")


@attrs.frozen(kw_only=True, eq=False)
class StrictDSO(DSO):
    lowest: float

    def voltage_limits(self, check):
        return np.full(1, self.lowest), np.full(1, 1.04)


class DeafDSO(DSO):
    def limit_voltages(self, model, feeder, check):
        for voltage in self.scaled_voltages(feeder, check).values():
            model.addLConstr(voltage >= self.voltage_min * feeder.tap)


def test_the_limits_of_a_subclass_are_the_ones_that_are_kept():
    """V = 0.97 carries 0.97 * 0.03 / 0.02 = 1.455 MW."""
    case = as_case(two_buses([2.5], resistance=0.2, kind="cdg", power_factor=1.0))
    case = attrs.evolve(case, dso=StrictDSO.like(case.dso, lowest=0.97))
    secure = solve(case, ac_secure=True, gap=1e-6, workers=1)
    assert math.isclose(secure.schedule.p_mw.min(), 2.5 - 1.455, abs_tol=0.01)
    assert verify(case, secure).passed


def test_a_subclass_that_ignores_the_corrections_is_told_so():
    case = as_case(two_buses([3.0], resistance=0.2, kind="cdg", power_factor=1.0))
    with pytest.raises(UnsupportedModelError, match=r"DeafDSO.*linear_limits"):
        solve(attrs.evolve(case, dso=DeafDSO.like(case.dso)), ac_secure=True, workers=1)


def test_it_needs_the_security_check():
    with pytest.raises(InputError, match="--no-security"):
        Options(ac_secure=True, security=False)
