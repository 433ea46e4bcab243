"""What a schedule and the DSO's controls do to the feeder, by the linear and the AC flow."""

from typing import Self

import attrs
import numpy as np
import pandas as pd

from derbid.agents.dso import DSO, OCTAGON
from derbid.agents.schedule import Controls, Schedule, long_table
from derbid.agents.security.checks import CURRENT, VOLTAGE_MIN, Check
from derbid.algorithms.model.program import Mask
from derbid.grid import solve_ac_flow
from derbid.grid.network import Complexes, Floats
from derbid.market import Day, Scenario

VOLTAGE_TOLERANCE = 1e-4
"""In p.u.: how far an AC voltage may be beyond its limit."""

CURRENT_TOLERANCE = 1e-3
"""As a share of its limit: how far an AC current may be beyond it."""

VIOLATION_COLUMNS = ["period", "scenario", "limit", "element", "allowed", "value", "excess"]

_ROUNDING = 1e-6


@attrs.frozen(kw_only=True, eq=False)
class Flows:
    """A day's voltages in p.u. and currents in MVA at 1 p.u., beside their limits.

    Arrays are by limit, as in `DSO.limit_labels`, then by scenario and period.

    Attributes:
        allowed: The real limit; infinite for a line that has none.
        linear: What (17) and (19) limit. For a current that is its reach towards the octagon.
        ac: NaN in a check whose AC flow does not converge.
    """

    dso: DSO = attrs.field(repr=False)
    schedule: Schedule = attrs.field(repr=False)
    controls: Controls = attrs.field(repr=False)
    allowed: Floats = attrs.field(repr=False)
    linear: Floats = attrs.field(repr=False)
    ac: Floats = attrs.field(repr=False)

    @classmethod
    def of(cls, dso: DSO, schedule: Schedule, controls: Controls) -> Self:
        day, circuit, flow = schedule.day, dso.circuit, dso.flow
        others = circuit.others
        allowed, linear, ac = np.zeros((3, len(dso.limit_labels), len(Scenario), day.periods))
        for check in Check.each(day, schedule.units):
            tap = float(check.pick(controls.tap))
            injection = injections_mva(dso, schedule, controls, check)
            voltages = flow.voltages_pu(tap, injection)[others]
            sides = np.outer(flow.current.at(tap, injection), OCTAGON.conj()).real
            true = solve_ac_flow(circuit, tap, injection)
            check.pick(allowed)[:] = np.r_[
                *dso.voltage_limits(check), dso.current_limits_mva(check)
            ]
            check.pick(linear)[:] = np.r_[voltages, voltages, sides.max(axis=1)]
            check.pick(ac)[:] = np.r_[np.tile(true.voltages_pu[others], 2), true.currents_mva]
        allowed, linear, ac = map(day.in_all_scenarios, (allowed, linear, ac))
        return cls(
            dso=dso, schedule=schedule, controls=controls, allowed=allowed, linear=linear, ac=ac
        )

    @property
    def day(self) -> Day:
        return self.schedule.day

    @property
    def corrected(self) -> bool:
        """Whether the DSO set out to keep the limits under the AC flow."""
        return self.controls.corrections is not None

    @property
    def corrections(self) -> Floats:
        """How much tighter than `allowed` the DSO held the linear flow."""
        given = self.controls.corrections
        return np.zeros_like(self.allowed) if given is None else given

    @property
    def secure(self) -> bool:
        """Whether the AC flow converges in every check and keeps every limit."""
        return bool(self.converged.all() and not self.broken.any())

    @property
    def converged(self) -> Mask:
        """By scenario and period."""
        return np.asarray(np.isfinite(self.ac).all(axis=0))

    @property
    def broken(self) -> Mask:
        """The limits that the AC flow breaks by more than their tolerance."""
        return self.excess(self.ac) > self.tolerance

    @property
    def expected(self) -> Floats:
        """What the DSO takes the flow to be: the linear one, with its corrections."""
        return self.linear + self.outward * self.corrections

    @property
    def binding(self) -> Mask:
        """The limits that the DSO takes to be reached, to within their tolerance."""
        return self.excess(self.expected) > -self.tolerance

    @property
    def refused(self) -> Mask:
        """The limits that the DSO takes to be broken."""
        return self.excess(self.expected) > _ROUNDING * np.where(
            self.are(CURRENT), self.allowed, 1.0
        )

    @property
    def error(self) -> Floats:
        """How much nearer to each limit the AC flow is than the linear one; 0 without a limit."""
        return np.where(np.isfinite(self.allowed), self.outward * (self.ac - self.linear), 0.0)

    @property
    def tolerance(self) -> Floats:
        return np.where(self.are(CURRENT), CURRENT_TOLERANCE * self.allowed, VOLTAGE_TOLERANCE)

    @property
    def outward(self) -> Floats:
        """1 for an upper limit and -1 for a lower one."""
        return np.where(self.are(VOLTAGE_MIN), -1.0, 1.0)

    def are(self, kind: str) -> Mask:
        """Which limits are of this kind."""
        kinds = self.dso.limit_labels.get_level_values("limit").to_numpy()
        return np.broadcast_to((kinds == kind)[:, None, None], self.allowed.shape)

    def excess(self, values: Floats) -> Floats:
        """How far values are beyond the real limits; negative within them."""
        return self.outward * (values - self.allowed)

    def tables(self) -> dict[str, pd.DataFrame]:
        """By their file's name."""
        return {
            "voltages": self.voltages(),
            "voltage_limits": self.voltage_limits(),
            "currents": self.currents(),
            "violations": self.violations(),
        }

    def voltages(self) -> pd.DataFrame:
        """The table of voltages.csv, for every bus but the slack, whose voltage is the tap."""
        buses = self.dso.network.buses.index[self.dso.circuit.others].rename("bus")
        first = slice(len(buses))
        return long_table(self.day, buses, linear_pu=self.linear[first], ac_pu=self.ac[first])

    def voltage_limits(self) -> pd.DataFrame:
        """The table of voltage_limits.csv, in the rows of `voltages`."""
        buses = self.dso.network.buses.index[self.dso.circuit.others].rename("bus")
        lowest, highest = np.split(self.allowed[: 2 * len(buses)], 2)
        return long_table(self.day, buses, min_pu=lowest, max_pu=highest)

    def currents(self) -> pd.DataFrame:
        """The table of currents.csv."""
        lines = pd.Index(self.dso.network.branch_names(), name="line")
        linear, ac, most = (part[-len(lines) :] for part in (self.linear, self.ac, self.allowed))
        limit = np.where(np.isfinite(most), most, np.nan)
        return long_table(self.day, lines, linear_mva=linear, ac_mva=ac, limit_mva=limit)

    def violations(self) -> pd.DataFrame:
        """A row for each limit that the AC flow breaks in a period and scenario."""
        return self.table(self.broken, self.ac)

    def table(self, chosen: Mask, values: Floats) -> pd.DataFrame:
        """The chosen limits: what is `allowed`, the `value` there, and its `excess`."""
        columns = {"allowed": self.allowed, "value": values, "excess": self.excess(values)}
        return long_table(self.day, self.dso.limit_labels, where=chosen, **columns)

    def unconverged(self) -> list[str]:
        """The names of the checks whose AC flow does not converge."""
        checks, converged = Check.each(self.day, ()), self.converged
        return [check.name for check in checks if not converged[check.scenario, check.period]]


def injections_mva(dso: DSO, schedule: Schedule, controls: Controls, check: Check) -> Complexes:
    """(12c)-(12d): the net injection at every bus, in MW + j Mvar."""
    network, banks = dso.network, dso.capacitors
    injection = -dso.load_mva(check.day, check.period)
    from_units = check.pick(schedule.p_mw) + 1j * check.pick(controls.q_mvar)
    from_banks = [1j * b.step_mvar * check.pick(controls.bank_steps[b.name]) for b in banks]
    np.add.at(injection, network.positions(u.feeder_bus for u in schedule.units), from_units)
    np.add.at(injection, network.positions(bank.bus for bank in banks), from_banks)
    return injection
