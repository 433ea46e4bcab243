"""DC power flow on a transmission network, in MATPOWER's convention."""

from functools import cached_property
from typing import Self

import attrs
import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import SuperLU, splu

from derbid.grid.network import Floats, Indices, Network, numbers_in
from derbid.grid.validation import bad_input, listing


@attrs.frozen(kw_only=True, eq=False, slots=False)
class DcFlow:
    """The DC equations, with angles scaled by the MVA base so that flows are in MW.

        incidence.T @ flow = injection
        reactance_pu * flow = incidence @ angle - shift

    Written with the reactance rather than its inverse, they also hold for a branch that has none.
    `references` holds one bus position in each island: its slack bus, if it has one.

    Attributes:
        incidence: By branch and bus, 1 where the branch leaves and -1 where it enters.
        reactance_pu: By branch.
        shift: By branch, its phase shift in radians times the MVA base.
    """

    incidence: sp.csr_array
    reactance_pu: Floats
    shift: Floats
    references: Indices

    @classmethod
    def of(cls, network: Network) -> Self:
        """The equations of a `network`."""
        network.check()
        branches = network.branches
        slack_first = np.argsort(~network.buses["slack"].to_numpy(bool), kind="stable")
        _, first_of_island = np.unique(network.islands()[slack_first], return_index=True)
        return cls(
            incidence=network.incidence(),
            reactance_pu=(branches["reactance_pu"] * branches["ratio"]).to_numpy(float),
            shift=np.deg2rad(branches["shift_deg"].to_numpy(float)) * network.base_mva,
            references=slack_first[first_of_island],
        )

    def flows(self, injection_mw: Floats) -> Floats:
        """Branch flows in MW for `injection_mw` by bus. Each island's reference bus takes up the
        imbalance.
        """
        known = np.concatenate([self.shift, injection_mw[self._other_buses]])
        return np.asarray(self._factors.solve(known)[: len(self.shift)], dtype=float)

    def ptdf(self, branches: Indices | None = None) -> Floats:
        """The MW on a branch for each MW sent from a bus to its reference bus.

        These power transfer distribution factors are dense, so each row costs one sparse solve.

        Args:
            branches: Their positions in the branch table; by default all.
        """
        rows = np.arange(len(self.shift)) if branches is None else branches
        picks = np.zeros((self._factors.shape[0], len(rows)))
        picks[rows, np.arange(len(rows))] = 1.0
        factors = np.zeros((len(rows), self.incidence.shape[1]))
        solved = self._factors.solve(picks)  # the system is symmetric
        factors[:, self._other_buses] = solved[len(self.shift) :].T
        return factors

    @cached_property
    def _other_buses(self) -> Indices:
        return np.setdiff1d(np.arange(self.incidence.shape[1]), self.references)

    @cached_property
    def _factors(self) -> "SuperLU[np.float64]":
        incidence = self.incidence[:, self._other_buses]
        drops = sp.hstack([sp.diags_array(-self.reactance_pu), incidence])
        balances = sp.hstack([incidence.T, sp.csr_array((incidence.shape[1],) * 2)])
        return splu(sp.csc_array(sp.vstack([drops, balances])))


def flow_limits_mw(network: Network) -> tuple[Floats, Floats]:
    """The lowest and highest DC flow on each branch, by its rating and its angle limits.

    Raises:
        InputError: They leave a branch no flow at all.
    """
    flow, branches = DcFlow.of(network), network.branches
    rating = numbers_in(branches, "rating_mva")
    least, most = (
        np.deg2rad(numbers_in(branches, column)) * network.base_mva - flow.shift
        for column in ("angle_min_deg", "angle_max_deg")
    )
    # Without reactance, the angle across a branch is its shift whatever it carries.
    rigid = flow.reactance_pu == 0
    ends = np.sort(np.array([least, most]) / np.where(rigid, 1.0, flow.reactance_pu), axis=0)
    lowest = np.where(rigid, -rating, np.maximum(-rating, ends[0]))
    highest = np.where(rigid, rating, np.minimum(rating, ends[1]))
    if (stuck := (least > most) | (lowest > highest) | rigid & ((least > 0) | (most < 0))).any():
        field = f"branch {listing(np.array(network.branch_names())[stuck])}"
        fault = "no flow keeps both its angle limits and its rating"
        raise bad_input(network.source, field, fault, "Widen the angle limits")
    return lowest, highest
