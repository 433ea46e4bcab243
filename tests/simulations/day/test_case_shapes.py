"""Short periods, and cases that lack a kind of unit or a bank."""

import numpy as np
import pytest

from builders import as_case, bundled_data, random_data, solved
from oracle.judge import faults
from oracle.rival import best_profit


@pytest.mark.parametrize(
    "units", [("cdg", "pv"), ("cdg", "ess"), ("ess", "pv"), ("pv",), ("ess",)], ids="+".join
)
def test_a_case_with_only_some_kinds_of_unit(units):
    data = random_data(5, periods=2, units=units)
    case = as_case(data)
    assert solved(case, security=False).profit == pytest.approx(best_profit(data), abs=1e-3)
    checked = solved(case, gap=1)
    assert faults(data, checked.tables(), checked.profit) == []
    assert list(checked.breakdown.index) == [*units, "total"]


def test_a_case_with_no_bank():
    data = random_data(0, bank=False)
    result = solved(as_case(data), gap=1)
    assert faults(data, result.tables(), result.profit) == []
    assert set(result.tables()["controls"]["device"]) == {"tap"}


def test_quarter_hours_earn_a_quarter_when_nothing_is_stored():
    data = bundled_data("tiny")
    del data.settings["ess"]
    hourly = solved(as_case(data), security=False)
    data.settings["period_hours"] = 0.25
    assert solved(as_case(data), security=False).profit == pytest.approx(hourly.profit / 4)


def test_quarter_hours_move_stored_energy_by_a_quarter_of_the_power():
    data = bundled_data("tiny")
    data.settings["period_hours"] = 0.25
    (ess,), case = data.units("ess"), as_case(data)
    assert solved(case, security=False).profit == pytest.approx(best_profit(data), abs=1e-3)

    result = solved(case, gap=0.05)
    assert faults(data, result.tables(), result.profit) == []
    rows = result.tables()["schedule"].query("unit == 'ess1' and scenario == 'normal'")
    power = rows["p_mw"].to_numpy()
    drawn = np.where(
        power > 0, power / ess["discharge_efficiency"], power * ess["charge_efficiency"]
    )
    assert abs(power).min() > 0.1
    assert rows["stored_mwh"].to_numpy() == pytest.approx(
        ess["energy_initial_mwh"] - np.cumsum(drawn) / 4
    )
