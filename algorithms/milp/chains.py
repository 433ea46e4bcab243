"""The chains in a program, which dynamic programming solves exactly for any costs.

A chain is a run of equalities in which each passes one column, its level, on to the next. The other
columns are flows, and a binary switch may keep two of them apart. A store of energy is one.
kernel/chain.hpp finds them and kernel/recursion.hpp solves them.
"""

from typing import Self

import attrs
import numpy as np

from derbid.algorithms.kernel import calls
from derbid.algorithms.model.program import Floats, Indices, Program

# The places of the fields in the kernel's records.
_STAGE_SIZE, _LEVEL, _LOWEST, _HIGHEST, _FLOWS, _SWITCH = 7, 0, 3, 4, 5, 6
_FLOW_SIZE, _COLUMN, _RATE, _LEAST, _MOST = 4, 0, 1, 2, 3


@attrs.frozen(kw_only=True, eq=False)
class Chains:
    """All chains of one program. Each leaves out any further rows on its columns.

    Attributes:
        owners: By column, its chain, or -1.
        switches: A row for each: its column, and that of the flow which needs it on.
        durations: By chain, about how many stages its flows take to cross its range of levels.
    """

    owners: Indices
    switches: Indices
    durations: Floats
    _stages: Floats
    _flows: Floats

    @classmethod
    def of(cls, program: Program) -> Self:
        stages, flows = calls.collect("find_chains", calls.SparseProgram.of(program))
        stages, flows = stages.reshape(-1, _STAGE_SIZE), flows.reshape(-1, _FLOW_SIZE)
        levels, counts, switches = stages[:, [_LEVEL, _FLOWS, _SWITCH]].astype(np.intp).T
        columns, last = flows[:, _COLUMN].astype(np.intp), levels < 0
        chain = last.cumsum() - last
        owners = np.full(program.columns + 1, -1)  # the last takes what is written at -1
        owners[levels], owners[switches], owners[columns] = chain, chain, chain.repeat(counts)
        room = np.bincount(chain, stages[:, _HIGHEST] - stages[:, _LOWEST])
        speeds = abs(flows[:, _RATE]) * (flows[:, _MOST] - flows[:, _LEAST])
        firsts = (counts.cumsum() - counts)[switches >= 0]
        return cls(
            owners=owners[:-1],
            switches=np.column_stack([switches[switches >= 0], columns[firsts]]),
            durations=room / (np.bincount(owners[columns], speeds, len(room)) + 1e-30),
            stages=stages,
            flows=flows,
        )

    def __len__(self) -> int:
        return len(self.durations)

    def solve(self, cost: Floats) -> tuple[Floats, Floats]:
        """The optimum, with zero in other columns, and each chain's cost there.

        That is NaN for one that looks infeasible or is too intricate. Switches must cost nothing.
        """
        values, optima = np.zeros(len(cost)), np.empty(len(self))
        given = map(calls.MatrixView.of, (self._stages, self._flows, cost))
        calls.call("solve_chains", *given, values, optima)
        return values, optima

    def keeps_apart(self, pairs: Indices) -> bool:
        """Whether each row names the two flows of another switch."""
        counts = self._stages[:, _FLOWS].astype(np.intp)
        firsts = (counts.cumsum() - counts)[self._stages[:, _SWITCH] >= 0]
        known = np.sort(self._flows[firsts[:, None] + [0, 1], _COLUMN])
        return len(set(map(tuple, known)).intersection(map(tuple, np.sort(pairs)))) == len(pairs)

    def split(self, columns: Indices, at: Floats) -> Self:
        """The chains in which these flows end `at` some amounts. A further flow, in a column after
        all others and bound to no switch, takes the rest of each."""
        stages, flows = self._stages.copy(), self._flows.copy()
        order = np.argsort(flows[:, _COLUMN])
        places = order[np.searchsorted(flows[order, _COLUMN], columns)]
        rest, ends = flows[places], stages[:, _FLOWS].cumsum().astype(np.intp)
        flows[places, _MOST] = at.clip(max=rest[:, _MOST])
        rest[:, _MOST] -= flows[places, _MOST]
        rest[:, _COLUMN] = len(self.owners) + np.arange(len(columns))
        stage = np.searchsorted(ends, places, side="right")
        np.add.at(stages[:, _FLOWS], stage, 1)
        return attrs.evolve(self, stages=stages, flows=np.insert(flows, ends[stage], rest, axis=0))

    def switched(self, values: Floats) -> Floats:
        """A point with each switch as its flows need it, unless both of them run."""
        switch, flow = self.switches.T
        values = values.copy()
        values[switch] = values[flow] > 1e-11
        return values
