"""A feeder as a circuit: its admittances, seen from the one slack bus that supplies it."""

from collections.abc import Iterator
from typing import Self

import attrs
import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import SuperLU, splu

from derbid.grid.network import Complexes, Indices, Network
from derbid.grid.validation import Problem, bad_input, listing, refuse

_NO_IMPEDANCE = 1e-15


@attrs.frozen(kw_only=True, eq=False)
class Feeder:
    """Per-unit matrices that turn the voltages of all buses into currents.

    Attributes:
        network: What they were built from.
        slack: The position of the slack bus, whose voltage is the tap ratio.
        others: The positions of all other buses.
        admittance: Gives the current injected at each bus, in p.u.
        series: Gives the current through each branch's series impedance, as in (20).
        sending, receiving: Give the current into each branch at its two ends.
    """

    network: Network
    slack: int
    others: Indices
    admittance: sp.csr_array
    series: sp.csr_array
    sending: sp.csr_array
    receiving: sp.csr_array

    @classmethod
    def of(cls, network: Network) -> Self:
        """The matrices of a `network`, which must be connected and have one slack bus."""
        network.check()
        refuse(feeder_problems(network))
        buses, branches = network.buses, network.branches
        starts, ends = (network.placement(branches[end]).T for end in ("from_bus", "to_bus"))
        impedance = (branches["resistance_pu"] + 1j * branches["reactance_pu"]).to_numpy(complex)
        turns = branches["ratio"].to_numpy(float) * np.exp(
            1j * np.deg2rad(branches["shift_deg"].to_numpy(float))
        )
        charging = sp.diags_array(0.5j * branches["charging_pu"].to_numpy(float))
        shunts = (buses["shunt_mw"] + 1j * buses["shunt_mvar"]).to_numpy(complex) / network.base_mva

        behind_transformer = sp.diags_array(1 / turns) @ starts
        series = sp.diags_array(1 / impedance) @ (behind_transformer - ends)
        sending = sp.diags_array(1 / turns.conj()) @ (series + charging @ behind_transformer)
        receiving = charging @ ends - series
        is_slack = buses["slack"].to_numpy(bool)
        return cls(
            network=network,
            slack=int(np.argmax(is_slack)),
            others=np.flatnonzero(~is_slack),
            admittance=sp.csr_array(
                starts.T @ sending + ends.T @ receiving + sp.diags_array(shunts)
            ),
            series=sp.csr_array(series),
            sending=sp.csr_array(sending),
            receiving=sp.csr_array(receiving),
        )

    def factorise(self) -> "SuperLU[np.complex128]":
        """Factors of the admittance among the other buses; solving applies their impedance."""
        try:
            return splu(sp.csc_array(self.admittance[self.others][:, self.others]))
        except RuntimeError:
            fault = "its admittances cancel, so its voltages are not determined"
            fix = "Check the signs of reactances and shunts"
            raise bad_input(self.network.source, "branch", fault, fix) from None

    def no_load_voltages(self) -> Complexes:
        """(A-4): every bus's voltage with no injections and the slack bus at 1 p.u."""
        voltages = np.ones(len(self.network.buses), dtype=complex)
        to_slack = self.admittance[self.others][:, [self.slack]].toarray().ravel()
        voltages[self.others] = -self.factorise().solve(to_slack)
        return voltages


def feeder_problems(network: Network) -> Iterator[Problem]:
    """What keeps `network` from serving as a feeder."""
    slacks = network.buses.index[network.buses["slack"].to_numpy(bool)].tolist()
    if len(slacks) != 1:
        yield Problem(
            file=network.source,
            field="bus type",
            fault=f"a feeder has one slack bus, but this has {slacks or 'none'}",
            fix="Make the substation's bus the only slack, which is type 3 in MATPOWER",
        )
        return
    if len(network.buses) == 1:
        yield Problem(
            file=network.source,
            field="bus",
            fault="it has no bus but the slack",
            fix="Add the buses that the substation supplies",
        )
    islands = network.islands()
    cut_off = network.buses.index[islands != islands[network.positions(slacks)[0]]].tolist()
    if cut_off:
        yield Problem(
            file=network.source,
            field="branch",
            fault=f"buses {listing(cut_off)} have no path to the slack bus",
            fix="Connect them, or take them out of service with bus type 4",
        )
    shorted = network.branches[["resistance_pu", "reactance_pu"]].abs().sum(axis=1) < _NO_IMPEDANCE
    for name in np.array(network.branch_names(), dtype=object)[shorted]:
        yield Problem(
            file=network.source,
            field=f"branch {name}",
            fault="it has no impedance",
            fix="Merge its two buses, or give it a small reactance",
        )
