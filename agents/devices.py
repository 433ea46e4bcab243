"""The feeder's equipment that the DSO operates or protects."""

import math
from collections.abc import Iterator

import attrs
import numpy as np

from derbid.grid.errors import Problem, out_of_range, refuse
from derbid.grid.network import Floats

TAP = "tap"
"""The tap changer's name among the devices of a result."""

_MOST_TAP_POSITIONS = 200


@attrs.frozen(kw_only=True)
class TapChanger:
    """(16): the substation transformer, whose ratio runs from `min` up to `max` in steps."""

    min: float
    max: float
    step: float

    def __attrs_post_init__(self) -> None:
        refuse(
            out_of_range("min", self.min, 0.5, 1.5)
            or out_of_range("max", self.max, self.min, 1.5)
            or out_of_range(
                "step", self.step, (self.max - self.min) / _MOST_TAP_POSITIONS, above=True
            )
        )

    def ratios(self) -> Floats:
        steps = math.floor((self.max - self.min) / self.step + 1e-9)
        return (self.min + self.step * np.arange(steps + 1.0)).round(12).astype(float)


@attrs.frozen(kw_only=True)
class CapacitorBank:
    """(15): a bank that gives from zero to `steps` times `step_mvar`."""

    name: str
    bus: int
    steps: int
    step_mvar: float

    def __attrs_post_init__(self) -> None:
        refuse(self._problems())

    def _problems(self) -> Iterator[Problem]:
        if self.name.strip() in ("", TAP):
            yield Problem(field="name", fault=f"{self.name!r} cannot name a bank", fix="Rename it")
        yield from out_of_range("steps", self.steps, 0)
        yield from out_of_range("step_mvar", self.step_mvar, 0, above=True)


@attrs.frozen(kw_only=True)
class LineLimit:
    """The most current on each branch between two buses, as MVA at 1 p.u."""

    from_bus: int
    to_bus: int
    mva: float

    def __attrs_post_init__(self) -> None:
        refuse(out_of_range("mva", self.mva, 0, above=True))
