"""The networks that a case names, and the things that stand at their buses."""

from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any, TypeVar

import attrs
import numpy as np

from derbid.agents import CapacitorBank, LineLimit, TapChanger, Unit
from derbid.grid import Network, read_matpower, read_pandapower
from derbid.grid.network import Floats
from derbid.grid.validation import bad_input
from derbid.market import Offer
from derbid.simulations.inputs.schema import Structurer

# A pandapower network is a mapping.
NetworkSource = str | PathLike[str] | Network | Mapping[str, Any]
_AtBus = TypeVar("_AtBus", Unit, Offer, CapacitorBank)


def find_network(
    given: NetworkSource | None,
    named: str | None,
    section: str,
    structurer: Structurer,
    *,
    feeder: bool = False,
    units: bool = False,
) -> Network | None:
    """The network that was given from Python, or else the one that a `section` names."""
    if (source := structurer.source(given, named, f"{section}.network")) is not None:
        with structurer.findings.catch(structurer.file):
            network = read_network(source, feeder=feeder, units=units)
            for note in network.notes:
                structurer.findings.warn(network.source, note)
            return network
    return None


@attrs.frozen(kw_only=True)
class ListedTapChanger(TapChanger):
    """A tap changer whose ratios need not be evenly spaced. `step` is their mean distance."""

    listed: tuple[float, ...]

    def ratios(self) -> Floats:
        return np.array(self.listed)


def read_network(
    source: Path | Network | Mapping[str, Any], *, feeder: bool, units: bool = False
) -> Network:
    if isinstance(source, Network):
        return source
    if not isinstance(source, Path) or source.suffix.lower() == ".json":
        return read_pandapower(source, feeder=feeder, units=units)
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


def placed(things: tuple[_AtBus, ...], network: Network) -> tuple[_AtBus, ...]:
    """`things`, with those at a merged bus moved to the bus that stands for it."""
    return tuple(
        x
        if x.bus is None or x.bus not in network.merged_buses
        else attrs.evolve(x, bus=network.bus_for(x.bus))
        for x in things
    )


def placed_limit(limit: LineLimit, network: Network) -> LineLimit:
    start, end = network.bus_for(limit.from_bus), network.bus_for(limit.to_bus)
    return attrs.evolve(limit, from_bus=start, to_bus=end)
