"""What is said of a day that has no secure schedule."""

import re

import attrs
import pytest

from builders import as_case, random_data, write_case
from derbid.agents import DSO
from derbid.simulations import InsecureError, solve
from feeders import solved, two_buses, with_limits
from oracle.ac_flow import is_secure
from oracle.rival import best_profit, obedient_dso

LOSSLESS = {"charge_efficiency": 1.0, "discharge_efficiency": 1.0}


def refusal(data, **options):
    with pytest.raises(InsecureError) as caught:
        solved(data, **options)
    return caught.value


def as_suggested(data, text):
    """The case as a user would edit it, from the words alone."""
    limits = {key: float(value) for key, value in re.findall(r"(voltage_m..) ([\d.]+)", text)}
    lines = {
        frozenset((x["from"], x["to"])): x for x in data.settings["feeder"].get("line_limits", [])
    }
    for mva, *ends in re.findall(r"([\d.]+) MVA on line (\d+)-(\d+)", text):
        start, end = map(int, ends)
        lines[frozenset((start, end))] = {"from": start, "to": end, "mva": float(mva)}
    return with_limits(data, line_limits=list(lines.values()), **limits)


def test_the_command_names_the_violation_and_what_would_be_enough(derbid):
    """At full output the net load is 2.43 MW, which leaves 1 - 0.02 * 2.43 = 0.9514 p.u."""
    data = two_buses([1.0, 5.43], resistance=0.2, kind="cdg", power_factor=1.0)
    run = derbid("solve", write_case(data), "--workers", 1, "--solver", "highs")
    assert run.exit_code == 3
    assert "period 2, scenario down: bus 2 is at 0.9514 p.u., 0.0086 below" in run.stderr
    assert "period 1" not in run.stderr
    assert run.stderr.endswith("This would be enough:\n  voltage_min 0.951\n")
    assert (
        derbid("solve", write_case(as_suggested(data, run.stderr)), "--workers", 1).exit_code == 0
    )


@pytest.mark.slow
def test_storage_that_can_serve_either_peak_but_not_both():
    """Each peak needs 0.3 MWh, and the battery holds 0.48 above its minimum."""
    data = two_buses([2.3, 2.3, 0.2, 0.2], resistance=0.01, kind="ess", mva=2.0, **LOSSLESS)
    error = refusal(data)
    assert "storage" in str(error)
    assert "whatever happens" not in str(error)
    normal = error.violations.query("scenario == 'normal'")
    assert set(normal["period"]) <= {1, 2}
    assert set(normal["element"]) == {"line 1-2"}
    assert normal["excess"].sum() == pytest.approx(0.12, abs=1e-3)
    (remedy,) = error.remedies
    assert remedy.text == "2.07 MVA on line 1-2"  # 2.06 would leave no room at all
    assert solved(as_suggested(data, remedy.text)).status == "converged"


def test_a_peak_that_storage_cannot_serve_is_not_blamed_on_other_periods():
    error = refusal(two_buses([0.2, 2.555, 0.2], resistance=0.01, kind="ess", mva=2.0, **LOSSLESS))
    assert "Insecure whatever happens in the other periods: period 2." in str(error)
    assert error.violations["excess"].tolist() == pytest.approx([0.155] * 3, abs=1e-3)
    assert error.remedies[0].text == "2.16 MVA on line 1-2"


def overloaded(seed, periods):
    data = random_data(seed, periods=periods, market="plain")
    data.feeder["bus"][:, 2:4] *= 3
    return data


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "periods"), [(2, 1), (13, 3), (18, 1)])
def test_every_suggestion_makes_a_random_case_solvable(seed, periods):
    data = overloaded(seed, periods)
    assert best_profit(data, dso=obedient_dso) is None
    error = refusal(data)
    assert error.remedies
    assert (error.violations["excess"] > 0).all()
    for remedy in error.remedies:
        assert solved(as_suggested(data, remedy.text), gap=1).security_check


def test_a_suggestion_is_no_easier_than_it_must_be():
    data = overloaded(8, 1)
    lowest = refusal(data).remedies[0].changes["voltage_min"]
    assert best_profit(with_limits(data, voltage_min=lowest + 0.001), dso=obedient_dso) is None


def test_a_day_that_only_the_ac_flow_refuses():
    """A net load of 1.98 MW leaves 0.9604 p.u. by the linear flow, but 0.95869 by the AC flow."""
    data = two_buses([4.98], resistance=0.2, kind="cdg", power_factor=1.0)
    assert solved(data).ac_secure is False
    error = refusal(data, ac_secure=True)
    assert error.violations["value"].tolist() == pytest.approx([0.95869] * 3, abs=1e-4)
    assert error.remedies[0].text == "voltage_min 0.958"


@pytest.mark.slow
@pytest.mark.parametrize("seed", [8, 14])
def test_a_suggestion_under_ac_secure_makes_that_run_succeed(seed):
    data = overloaded(seed, 1)
    eased = as_suggested(data, refusal(data, ac_secure=True).remedies[0].text)
    assert is_secure(eased, solved(eased, ac_secure=True, gap=1))


class CautiousDSO(DSO):
    def voltage_limits(self, check):
        lowest, highest = super().voltage_limits(check)
        return lowest.clip(0.96), highest


class ImpossibleDSO(DSO):
    def constrain(self, model, feeder, check):
        super().constrain(model, feeder, check)
        if check.period == 1:
            model.addLConstr(feeder.p_mw[0] >= 99)


@pytest.mark.parametrize(
    ("kind", "words"),
    [(CautiousDSO, "voltage_min eased by 0.009 p.u."), (ImpossibleDSO, "ImpossibleDSO.*period 2")],
)
def test_no_key_of_the_case_is_suggested_where_a_subclass_overrules_it(kind, words):
    case = as_case(two_buses([1.0, 5.43], resistance=0.2, kind="cdg", power_factor=1.0))
    with pytest.raises(InsecureError, match=words) as caught:
        solve(attrs.evolve(case, dso=kind.like(case.dso)), workers=1)
    assert not any(remedy.changes for remedy in caught.value.remedies)
