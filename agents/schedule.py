"""What the aggregator sends the DSO, the equipment that the DSO operates, and its response."""

import math
from collections.abc import Iterator
from typing import Any

import attrs
import numpy as np
import numpy.typing as npt
import pandas as pd

from derbid.agents.units.unit import Unit
from derbid.grid.network import Floats
from derbid.grid.validation import InputError, Problem, mistyped, out_of_range, refuse
from derbid.market import Award, Day, Scenario
from derbid.market.tables import Columns, texts

TAP = "tap"
"""The tap changer's name among the devices of a result."""

_MOST_TAP_POSITIONS = 200


@attrs.frozen(kw_only=True)
class TapChanger:
    """(16): the substation transformer, whose ratio is the slack bus's voltage.

    Attributes:
        min, max, step: The range of the ratio and the distance between its positions, in p.u.
    """

    min: float
    max: float
    step: float

    def __attrs_post_init__(self) -> None:
        refuse(
            mistyped(self)
            or out_of_range("min", self.min, 0.5, 1.5)
            or out_of_range("max", self.max, self.min, 1.5)
            or out_of_range(
                "step", self.step, (self.max - self.min) / _MOST_TAP_POSITIONS, above=True
            )
        )

    def ratios(self) -> Floats:
        """The ratio at each position, in p.u. and in rising order."""
        steps = math.floor((self.max - self.min) / self.step + 1e-9)
        return (self.min + self.step * np.arange(steps + 1.0)).round(12).astype(float)


@attrs.frozen(kw_only=True)
class CapacitorBank:
    """(15): a bank that gives from zero to `steps` times `step_mvar`.

    Attributes:
        name: Its label in results.
        bus: Where it is on the feeder.
    """

    name: str
    bus: int
    steps: int
    step_mvar: float

    def __attrs_post_init__(self) -> None:
        refuse(mistyped(self) or self._problems())

    def _problems(self) -> Iterator[Problem]:
        if self.name.strip() in ("", TAP):
            yield Problem(field="name", fault=f"{self.name!r} cannot name a bank", fix="Rename it")
        yield from out_of_range("steps", self.steps, 0)
        yield from out_of_range("step_mvar", self.step_mvar, 0, above=True)


@attrs.frozen(kw_only=True)
class LineLimit:
    """The most current on each branch between `from_bus` and `to_bus`, as `mva` at 1 p.u."""

    from_bus: int
    to_bus: int
    mva: float

    def __attrs_post_init__(self) -> None:
        refuse(mistyped(self) or out_of_range("mva", self.mva, 0, above=True))


@attrs.frozen(kw_only=True, eq=False)
class Schedule:
    """What each unit injects.

    Attributes:
        day: The day that it covers.
        units: In the order of the first axis of `p_mw`.
        p_mw: By unit, scenario and period.
        stored_mwh: For each unit that stores energy, what it holds at the end of each period.
        missed_mwh: If the day left the units no way to keep their duties, what each missed as each
            period ended. It is positive for energy that a unit lacked, and negative for energy
            that it had too much of.
    """

    day: Day
    units: tuple[Unit, ...] = attrs.field(converter=tuple[Unit, ...])
    p_mw: Floats
    stored_mwh: dict[str, Floats] = attrs.field(factory=dict)
    missed_mwh: dict[str, Floats] = attrs.field(factory=dict)

    def __attrs_post_init__(self) -> None:
        shape = (len(self.units), len(Scenario), self.day.periods)
        if np.shape(self.p_mw) != shape or not np.isfinite(self.p_mw).all():
            fix = f"Give finite numbers by unit, scenario and period, in the shape {shape}"
            raise InputError(Problem(field="p_mw", fault="it does not fit the units", fix=fix))

    @property
    def all_missed_mwh(self) -> float:
        """The size of all that the units missed of their duties."""
        return float(sum(abs(mwh).sum() for mwh in self.missed_mwh.values()))

    def sales(self) -> Award:
        """The energy and the reserve that the units deliver together."""
        normal, up, down = self.p_mw[[unit.flexible for unit in self.units]].sum(axis=0)
        energy = self.p_mw[:, Scenario.NORMAL].sum(axis=0)
        return Award(energy_mw=energy, up_mw=up - normal, down_mw=normal - down)

    def sales_by_unit(self) -> pd.DataFrame:
        """The table of sales.csv: each unit's part of `sales`."""
        return pd.DataFrame(sales_columns(self))

    def to_frame(self, controls: "Controls | None" = None) -> pd.DataFrame:
        """The table of schedule.csv. Without `controls`, no unit gives reactive power."""
        return pd.DataFrame(schedule_columns(self, controls))


@attrs.frozen(kw_only=True, eq=False)
class Controls:
    """What the DSO sets. Everything is NaN in a check that no controls make secure.

    Attributes:
        day: The day that they cover.
        tap: The ratio, by scenario and period.
        bank_steps: For each bank, the steps in service by scenario and period.
        q_mvar: By unit, scenario and period.
        corrections: In p.u. or MVA, those of the DSO that chose these controls, if it corrected its
            limits.
    """

    day: Day
    tap: Floats
    bank_steps: dict[str, Floats]
    q_mvar: Floats
    corrections: Floats | None = attrs.field(default=None, repr=False)

    def to_frame(self) -> pd.DataFrame:
        """The table of controls.csv."""
        devices = pd.Index([TAP, *self.bank_steps], name="device")
        return long_table(
            self.day, devices, setting=np.array([self.tap, *self.bank_steps.values()])
        )


@attrs.frozen(kw_only=True, eq=False)
class SecurityCheck:
    """The DSO's best response to a schedule.

    Attributes:
        controls: What it sets.
        deviation: By scenario and period, the DSO's objective (10) in p.u.; NaN where it is
            insecure.
    """

    controls: Controls
    deviation: Floats

    @property
    def secure(self) -> bool:
        """Whether every check keeps the limits under the linear flow."""
        return not self.insecure

    @property
    def insecure(self) -> list[tuple[int, str]]:
        """The period, counted from 1, and the scenario of each check that fails."""
        failed = np.argwhere(np.isnan(self.deviation.T))
        scenarios = self.controls.day.scenarios
        return [
            (int(period) + 1, Scenario(scenario).label)
            for period, scenario in failed
            if scenario in scenarios
        ]


def sales_columns(schedule: Schedule) -> Columns:
    units, periods = schedule.units, schedule.day.periods
    normal, up, down = schedule.p_mw.transpose(1, 2, 0)
    flexible = [unit.flexible for unit in units]
    return {
        "period": np.arange(1, periods + 1).repeat(len(units)),
        "unit": texts([unit.name for unit in units] * periods),
        "kind": texts([unit.kind for unit in units] * periods),
        "energy_mw": normal.ravel(),
        "up_mw": np.where(flexible, up - normal, 0.0).ravel(),
        "down_mw": np.where(flexible, normal - down, 0.0).ravel(),
    }


def schedule_columns(schedule: Schedule, controls: Controls | None) -> Columns:
    p_mw, names = schedule.p_mw, texts(unit.name for unit in schedule.units)
    stored = np.full(p_mw.shape, np.nan)
    for index, name in enumerate(names):
        stored[index] = schedule.stored_mwh.get(name, np.nan)
    q_mvar = np.zeros_like(p_mw) if controls is None else controls.q_mvar
    values = {"p_mw": p_mw, "q_mvar": q_mvar, "stored_mwh": stored}
    if schedule.missed_mwh:
        values["missed_mwh"] = np.zeros(p_mw.shape)
        for index, name in enumerate(names):
            values["missed_mwh"][index] = schedule.missed_mwh.get(name, 0.0)
    return _long_columns(schedule.day, {"unit": names}, True, values)


def long_table(
    day: Day, labels: pd.Index, where: npt.ArrayLike = True, **columns: npt.NDArray[Any]
) -> pd.DataFrame:
    """A row for each period, scenario and label, from arrays by label, scenario and period.

    `where` is such an array too, and says which rows are wanted.
    """
    levels = {str(n): labels.get_level_values(at).to_numpy() for at, n in enumerate(labels.names)}
    return pd.DataFrame(_long_columns(day, levels, where, columns))


def _long_columns(day: Day, labels: Columns, where: npt.ArrayLike, values: Columns) -> Columns:
    count, scenarios = len(next(iter(labels.values()))), day.scenarios
    wanted = np.broadcast_to(where, (count, len(Scenario), day.periods))[:, scenarios].T
    period, scenario, label = wanted.nonzero()
    keys = {"period": period + 1, "scenario": texts(each.label for each in scenarios)[scenario]}
    keys |= {name: level[label] for name, level in labels.items()}
    return keys | {name: each[..., scenarios, :].T[wanted] for name, each in values.items()}
