"""The wind farm."""

from collections.abc import Iterator
from typing import ClassVar

import attrs

from derbid.agents.units.pv import PV
from derbid.agents.units.unit import ProfileUse


@attrs.frozen(kw_only=True)
class Wind(PV):
    """A wind farm. It has the keys and the equations of PV, and a heading of its own."""

    kind: ClassVar[str] = "wind"

    def profile_uses(self) -> Iterator[ProfileUse]:
        yield ProfileUse(self.profile, "a share of wind capacity", 0, 1)
