"""AC power flow on a feeder with constant-power injections."""

import functools
from typing import NamedTuple

import attrs
import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import SuperLU, splu

from derbid.grid.feeder import Feeder
from derbid.grid.network import Complexes, Floats, Indices

_STEP_TOLERANCE = 1e-10
_MAX_ITERATIONS = 30


@attrs.frozen(kw_only=True, eq=False)
class AcFlow:
    """A solved flow. If it did not converge, every value is NaN.

    Attributes:
        converged: Whether a solution was found.
        voltages_pu: The voltage magnitude at every bus.
        currents_mva: Each branch's current at its more loaded end, as MVA at 1 p.u.
        losses_mw: What the feeder loses.
    """

    converged: bool
    voltages_pu: Floats
    currents_mva: Floats
    losses_mw: float


def solve_ac_flow(feeder: Feeder, tap: float, injection_mva: Complexes) -> AcFlow:
    """The exact power flow of a feeder.

    Args:
        feeder: From `Feeder.of`.
        tap: The slack bus's voltage, in p.u.
        injection_mva: The net injection by bus, in MW + j Mvar.
    """
    network, prepared = feeder.network, _prepare(feeder)
    injection_pu, no_load = injection_mva / network.base_mva, tap * prepared.no_load
    voltages = _fixed_point(feeder.others, prepared.factors, no_load, injection_pu)
    if voltages is None:
        voltages = _newton(feeder, no_load, injection_pu)

    sent, received = (np.asarray(end @ voltages) for end in (feeder.sending, feeder.receiving))
    absorbed = voltages[prepared.starts] * sent.conj() + voltages[prepared.ends] * received.conj()
    currents = np.maximum(np.abs(sent), np.abs(received))
    if network.supply_pu is not None:
        # A tap that raises the voltage draws that much more current on the supply's side.
        substation = (prepared.starts == feeder.slack) | (prepared.ends == feeder.slack)
        currents[substation] *= max(1.0, tap / network.supply_pu)
    return AcFlow(
        converged=bool(np.isfinite(voltages).all()),
        voltages_pu=np.abs(voltages),
        currents_mva=currents * network.base_mva,
        losses_mw=float(absorbed.real.sum() * network.base_mva),
    )


class _Prepared(NamedTuple):
    factors: "SuperLU[np.complex128]"
    no_load: Complexes
    starts: Indices
    ends: Indices


@functools.lru_cache(maxsize=1)
def _prepare(feeder: Feeder) -> _Prepared:
    """What all flows of a feeder share. The feeder cannot keep it, as factors do not pickle."""
    network = feeder.network
    starts, ends = (network.positions(network.branches[end]) for end in ("from_bus", "to_bus"))
    return _Prepared(feeder.factorise(), feeder.no_load_voltages(), starts, ends)


def _fixed_point(
    others: Indices, factors: "SuperLU[np.complex128]", start: Complexes, injection_pu: Complexes
) -> Complexes | None:
    """Far cheaper than Newton's method, but slow to converge near voltage collapse."""
    voltages = start.copy()
    no_load = voltages[others]
    for _ in range(_MAX_ITERATIONS):
        before = voltages[others]
        voltages[others] = no_load + factors.solve((injection_pu[others] / before).conj())
        if np.abs(voltages[others] - before).max(initial=0.0) < _STEP_TOLERANCE:
            return voltages
    return None


def _newton(feeder: Feeder, start: Complexes, injection_pu: Complexes) -> Complexes:
    """Newton's method on the current balance, in rectangular coordinates."""
    others, voltages = feeder.others, start.copy()
    rows = feeder.admittance[others]
    inner, count = rows[:, others], len(others)
    linear = sp.block_array([[inner.real, -inner.imag], [inner.imag, inner.real]], format="csc")
    for _ in range(_MAX_ITERATIONS):
        injected = (injection_pu[others] / voltages[others]).conj()
        mismatch = rows @ voltages - injected
        slope = injected / voltages[others].conj()
        bands = [slope.imag, np.r_[slope.real, -slope.real], slope.imag]
        jacobian = linear + sp.diags_array(bands, offsets=[-count, 0, count])
        try:
            step = splu(sp.csc_array(jacobian)).solve(np.r_[mismatch.real, mismatch.imag])
        except RuntimeError:  # singular: the point of voltage collapse
            break
        voltages[others] -= step[:count] + 1j * step[count:]
        if abs(step).max() < _STEP_TOLERANCE:
            return voltages
    return np.full_like(voltages, np.nan)
