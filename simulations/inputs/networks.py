"""A case's two networks, from whichever format they come in."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import attrs
import numpy as np

from derbid.agents import TapChanger
from derbid.grid import Network, read_matpower, read_pandapower
from derbid.grid.errors import bad_input
from derbid.grid.network import Floats


@attrs.frozen(kw_only=True)
class ListedTapChanger(TapChanger):
    """A tap changer whose ratios need not be evenly spaced. `step` is their mean distance."""

    listed: tuple[float, ...]

    def ratios(self) -> Floats:
        return np.array(self.listed)


def read_network(source: Path | Network | Mapping[str, Any], *, feeder: bool) -> Network:
    if isinstance(source, Network):
        return source
    if not isinstance(source, Path) or source.suffix.lower() == ".json":
        return read_pandapower(source, feeder=feeder)
    if source.suffix.lower() in (".m", ".mat"):
        return read_matpower(source)
    fix = "Give MATPOWER's .m or .mat, or pandapower's .json"
    raise bad_input(source, "", f"networks are not read from {source.suffix!r} files", fix)


def own_tap_changer(feeder: Network) -> TapChanger | None:
    """The tap changer that came with the network, if one did."""
    if not (ratios := feeder.tap_ratios):
        return None
    step = (ratios[-1] - ratios[0]) / (len(ratios) - 1) if len(ratios) > 1 else 1.0
    return ListedTapChanger(min=ratios[0], max=ratios[-1], step=step, listed=ratios)
