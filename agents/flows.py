"""What a schedule and the DSO's controls do to the feeder, by the linear and the AC flow."""

import numpy as np
import pandas as pd

from derbid.agents.dso import DSO
from derbid.agents.inspection import Check
from derbid.agents.schedule import Controls, Schedule, long_table
from derbid.grid import solve_ac_flow
from derbid.grid.network import Complexes
from derbid.market import Scenario


def injections_mva(dso: DSO, schedule: Schedule, controls: Controls, check: Check) -> Complexes:
    """(12c)-(12d): the net injection at every bus, in MW + j Mvar."""
    network, banks = dso.network, dso.capacitors
    injection = -dso.load_mva(check.day, check.period)
    from_units = check.pick(schedule.p_mw) + 1j * check.pick(controls.q_mvar)
    from_banks = [1j * b.step_mvar * check.pick(controls.bank_steps[b.name]) for b in banks]
    np.add.at(injection, network.positions(unit.bus for unit in schedule.units), from_units)
    np.add.at(injection, network.positions(bank.bus for bank in banks), from_banks)
    return injection


def voltage_table(dso: DSO, schedule: Schedule, controls: Controls) -> pd.DataFrame:
    """The table of voltages.csv, for every bus but the slack, whose voltage is the tap ratio.

    Where the AC flow does not converge, its voltages are NaN.
    """
    day, others = schedule.day, dso.circuit.others
    linear, ac = np.zeros((2, len(others), len(Scenario), day.periods))
    for check in Check.each(day, schedule.units):
        tap, injection = (
            float(check.pick(controls.tap)),
            injections_mva(dso, schedule, controls, check),
        )
        check.pick(linear)[:] = dso.flow.voltages_pu(tap, injection)[others]
        check.pick(ac)[:] = solve_ac_flow(dso.circuit, tap, injection).voltages_pu[others]
    buses = dso.network.buses.index[others].rename("bus")
    return long_table(day, buses, linear_pu=linear, ac_pu=ac)
