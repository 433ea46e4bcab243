"""The ways in which a run can end without a result."""

import pandas as pd

from derbid.agents.security.flows import VIOLATION_COLUMNS, Flows
from derbid.agents.security.limits import Remedy
from derbid.algorithms.errors import SolverError as SolverError
from derbid.algorithms.errors import UnsupportedModelError as UnsupportedModelError
from derbid.grid.validation import InputError as InputError


class VerificationError(RuntimeError):
    """A result failed its verification, so it is not reported."""


class InsecureError(RuntimeError):
    """No schedule keeps the feeder within its limits.

    Attributes:
        message: The explanation, as the command prints it.
        nearest: The flows of the schedule that breaks them least, of those that were found.
        remedies: Easier limits, each of which would be enough.
    """

    def __init__(
        self, message: str, nearest: Flows | None = None, remedies: tuple[Remedy, ...] = ()
    ) -> None:
        super().__init__(message)
        self.nearest = nearest
        self.remedies = remedies

    @property
    def violations(self) -> pd.DataFrame:
        """The limits that this schedule breaks, in the columns of violations.csv.

        Values are those of the AC flow under `ac_secure`, and else of the linear flow.
        """
        if (flows := self.nearest) is None:
            return pd.DataFrame(columns=VIOLATION_COLUMNS)
        values = flows.ac if flows.corrected else flows.linear
        return flows.table(flows.refused & (flows.excess(values) > 0), values)


class StoppedError(RuntimeError):
    """The time limit or Ctrl-C came before there was any result."""
