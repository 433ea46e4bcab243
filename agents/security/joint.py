"""The aggregator's program joined to the DSO's checks, with the feeder's limits open to change."""

from collections.abc import Sequence
from typing import Self

import attrs
import numpy as np
import scipy.sparse as sp

from derbid.agents.dso import DSO, VOLTAGE_MIN, limit_in_row
from derbid.agents.inspection import CheckFragment
from derbid.algorithms.linear.assembly import Assembly
from derbid.algorithms.linear.program import Floats, Indices, Program
from derbid.algorithms.solvers.alternation import Block


@attrs.frozen(kw_only=True, eq=False)
class JointProgram:
    """One program in which the aggregator also sets the DSO's controls.

    Attributes:
        columns: For each check, where its columns are.
        blocks: For each check, its rows and the DSO's whole-number choices.
        rows: Those that state a voltage or current limit. The attributes below are by these rows.
        places: The limit, scenario and period: an index into the arrays of `Flows`.
        outward: 1 for an upper limit and -1 for a lower one.
        tap: The column of the tap ratio, by which the limit is multiplied.
    """

    program: Program
    columns: tuple[Indices, ...]
    blocks: tuple[Block, ...]
    rows: Indices
    places: tuple[Indices, Indices, Indices]
    outward: Floats
    tap: Indices

    @classmethod
    def of(cls, leader: Program, dso: DSO, parts: Sequence[tuple[CheckFragment, Program]]) -> Self:
        """Each part is a check's program or the start of it, and its cost is the aggregator's."""
        places = {label: place for place, label in enumerate(dso.limit_labels)}
        assembly, columns, blocks, found = Assembly.starting_from(leader), [], [], []
        for fragment, part in parts:
            first, check, links = assembly.rows, fragment.check, fragment.follower.links
            columns.append(own := assembly.include(part, links, f"{check.name}."))
            assembly.add_cost(own, part.cost)
            span = np.arange(first, assembly.rows)
            blocks.append(Block(rows=span, inputs=links, integers=own[part.integer]))
            for row, name in enumerate(part.row_names[: fragment.follower.limits.rows]):
                if (label := limit_in_row(name)) is not None and label in places:
                    place = places[label], check.scenario, check.period
                    outward = -1 if label[0] == VOLTAGE_MIN else 1
                    found.append((first + row, *place, outward, *own[fragment.tap]))
        rows, limit, scenario, period, outwards, tap = np.array(found, np.intp).reshape(-1, 6).T
        return cls(
            program=assembly.program(),
            columns=tuple(columns),
            blocks=tuple(blocks),
            rows=rows,
            places=(limit, scenario, period),
            outward=outwards.astype(float),
            tap=tap,
        )

    def eased(self, amounts: Floats) -> Program:
        """The program with the limit of each row moved outward, in p.u. or MVA."""
        matrix = self.program.matrix
        change = sp.csr_array((-self.outward * amounts, (self.rows, self.tap)), shape=matrix.shape)
        return attrs.evolve(self.program, matrix=sp.csr_array(matrix + change))
