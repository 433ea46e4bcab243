"""The tap-dependent linear power flow of a feeder: (12), with line currents (20)."""

from typing import Self

import attrs
import numpy as np

from derbid.grid.feeder import Feeder
from derbid.grid.network import Complexes, Floats

_NOISE = 1e-11  # per unit; what the factorisation leaves where the exact value is zero


@attrs.frozen(eq=False)
class Response:
    """A set of phasors as `tap * phasor = tap**2 * no_load + per_mva @ conj(injection_mva)`."""

    no_load: Complexes
    per_mva: Complexes

    def at(self, tap: float, injection_mva: Complexes) -> Complexes:
        return tap * self.no_load + self.per_mva @ injection_mva.conj() / tap

    def along(self, row: int, directions: Complexes) -> "Response":
        """One phasor, turned for each direction so that its real part is its component there."""
        turns = directions.conj()
        return Response(turns * self.no_load[row], turns[:, None] * self.per_mva[row])


@attrs.frozen(kw_only=True, eq=False)
class LinearFlow:
    """The first-order expansion of a feeder's power flow about its no-load voltages.

    Attributes:
        voltage: Bus voltages in p.u. The real part stands for the magnitude, as in (12a).
        current: Series currents of the branches, as MVA at 1 p.u.
    """

    voltage: Response
    current: Response

    @classmethod
    def of(cls, feeder: Feeder) -> Self:
        network, others = feeder.network, feeder.others
        no_load = feeder.no_load_voltages()
        per_unit = np.zeros((len(no_load), len(no_load)), dtype=complex)
        per_unit[np.ix_(others, others)] = feeder.factorise().solve(
            np.diag(1 / no_load[others].conj())
        )
        bus_frame = _undo_phase_shifts(feeder)
        branch_frame = bus_frame[network.positions(network.branches["to_bus"])]
        return cls(
            voltage=Response(bus_frame * no_load, bus_frame[:, None] * per_unit / network.base_mva),
            current=Response(
                _denoise(branch_frame * np.asarray(feeder.series @ no_load)) * network.base_mva,
                _denoise(branch_frame[:, None] * np.asarray(feeder.series @ per_unit)),
            ),
        )

    def voltages_pu(self, tap: float, injection_mva: Complexes) -> Floats:
        """The voltage of every bus, for net injections by bus in MW + j Mvar."""
        return self.voltage.at(tap, injection_mva).real


def _undo_phase_shifts(feeder: Feeder) -> Complexes:
    """The rotation at each bus that cancels the phase shifts of the transformers above it.

    Behind a 30-degree winding the real part of a voltage is far from its magnitude.
    """
    network = feeder.network
    if not network.branches["shift_deg"].any():
        return np.ones(len(network.buses), dtype=complex)
    bare = attrs.evolve(
        network,
        buses=network.buses.assign(shunt_mw=0.0, shunt_mvar=0.0),
        branches=network.branches.assign(charging_pu=0.0),
    )
    return np.asarray(np.exp(-1j * np.angle(Feeder.of(bare).no_load_voltages())), dtype=complex)


def _denoise(values: Complexes) -> Complexes:
    real, imaginary = (np.where(abs(p) < _NOISE, 0.0, p) for p in (values.real, values.imag))
    return np.asarray(real + 1j * imaginary, dtype=complex)
