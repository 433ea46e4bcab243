"""The tap-dependent linear power flow of a feeder: (12), with line currents (20)."""

from functools import cached_property
from typing import Self

import attrs
import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import SuperLU

from derbid.grid.feeder import Feeder
from derbid.grid.network import Complexes, Floats, Indices

_CANCELLED = 1e-13  # of the terms of a sum: what rounding leaves where the exact value is zero
_NEGLIGIBLE = 1e-11  # of the largest effect of an injection


@attrs.frozen(eq=False)
class _Linearisation:
    feeder: Feeder
    no_load: Complexes

    def voltage_changes(self, injections_mva: Complexes) -> Complexes:
        """By bus, at a tap of 1, for each column of injections by bus."""
        others, base_mva = self.feeder.others, self.feeder.network.base_mva
        currents = (injections_mva[others] / self.no_load[others, None]).conj() / base_mva
        changes = np.zeros(injections_mva.shape, dtype=complex)
        changes[others] = self._factors.solve(currents)
        return changes

    @cached_property
    def _factors(self) -> "SuperLU[np.complex128]":
        return self.feeder.factorise()


@attrs.frozen(eq=False)
class Response:
    """A set of phasors as `tap * phasor = tap**2 * no_load + per_mva @ conj(injection_mva)`.

    `per_mva` is dense, so it is held as one sparse factorisation and applied by solving.
    """

    _linearisation: _Linearisation
    _of_voltages: sp.csr_array

    @cached_property
    def no_load(self) -> Complexes:
        return self._observed(self._linearisation.no_load[:, None])[:, 0]

    @cached_property
    def per_mva(self) -> Complexes:
        """By phasor and bus. On a large feeder, take only the columns that you need."""
        return self.columns(np.arange(self._of_voltages.shape[1]))

    def columns(self, buses: Indices) -> Complexes:
        """The columns of `per_mva` at these positions."""
        injections = np.zeros((self._of_voltages.shape[1], len(buses)), dtype=complex)
        injections[buses, np.arange(len(buses))] = 1.0
        return self._observed(self._linearisation.voltage_changes(injections))

    def change(self, injection_mva: Complexes) -> Complexes:
        """`per_mva @ conj(injection_mva)`."""
        return self._observed(self._linearisation.voltage_changes(injection_mva[:, None]))[:, 0]

    def at(self, tap: float, injection_mva: Complexes) -> Complexes:
        return tap * self.no_load + self.change(injection_mva) / tap

    def along(self, rows: int | Indices, directions: Complexes) -> "Response":
        """Each of some phasors, turned for each direction so that its real part is along it."""
        turned = sp.kron(self._of_voltages[np.atleast_1d(rows)], directions.conj()[:, None])
        return Response(self._linearisation, sp.csr_array(turned))

    def _observed(self, voltages: Complexes) -> Complexes:
        phasors = np.asarray(self._of_voltages @ voltages)
        noise = _CANCELLED * np.asarray(self._sizes @ abs(voltages))
        noise = np.maximum(noise, _NEGLIGIBLE * abs(phasors).max(axis=0, initial=0.0))
        real, imaginary = (np.where(abs(p) < noise, 0.0, p) for p in (phasors.real, phasors.imag))
        return np.asarray(real + 1j * imaginary, dtype=complex)

    @cached_property
    def _sizes(self) -> sp.csr_array:
        return abs(self._of_voltages)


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
        """The linear flow of a `feeder`."""
        network, linearisation = feeder.network, _Linearisation(feeder, feeder.no_load_voltages())
        bus_frame = _undo_phase_shifts(feeder)
        branch_frame = bus_frame[network.positions(network.branches["to_bus"])]
        currents = sp.diags_array(branch_frame * network.base_mva) @ feeder.series
        return cls(
            voltage=Response(linearisation, sp.csr_array(sp.diags_array(bus_frame))),
            current=Response(linearisation, sp.csr_array(currents)),
        )

    def voltages_pu(self, tap: float, injection_mva: Complexes) -> Floats:
        """Every bus's voltage, for a `tap` in p.u. and `injection_mva` by bus in MW + j Mvar."""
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
