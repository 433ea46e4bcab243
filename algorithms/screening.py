"""A ledger whose answers must also pass a test that the model knows nothing of."""

import math
from collections.abc import Callable

from derbid.algorithms.ledger import Answer, Ledger, Standing, relative_gap
from derbid.algorithms.solvers.clock import Clock

_LEAD_ON_THE_WAY = 0.5
_LEAD_AT_THE_END = 0.1  # the last of a gap is the dearest to close


class OutbidError(Exception):
    """An answer that fails the test is so good that the model should change."""


class ScreenedLedger(Ledger):
    """Its bound holds for all answers of the model, so also for those that pass.

    A better answer that fails is set aside, and its lead must be made up by the bound. If that
    lead is too large a share of the target gap, the search is ended by `OutbidError`.

    Attributes:
        passes: The test. Set it once there is an answer that passes.
        refused: The best answer that failed, if it is better than `best`.
    """

    def __init__(self, gap: float, clock: Clock, report: Callable[[Standing], None] | None) -> None:
        super().__init__(gap, clock, report)
        self.passes: Callable[[Answer], bool] | None = None
        self.refused: Answer | None = None

    def offer(self, answer: Answer) -> None:
        if answer.objective >= self.objective:
            return
        lowest = math.inf if self.refused is None else self.refused.objective
        if self.passes is None or self.passes(answer):
            self.refused = None if answer.objective <= lowest else self.refused
            super().offer(answer)
        elif answer.objective < lowest:
            self.refused = answer
        self._end_if_outbid(between_phases=False)

    def raise_bound(self, bound: float) -> None:
        super().raise_bound(bound)
        self._end_if_outbid(between_phases=False)

    def enter(self, phase: str) -> None:
        self._end_if_outbid(between_phases=True)
        super().enter(phase)

    def _end_if_outbid(self, between_phases: bool) -> None:
        """Not in the middle of a phase that may yet find a far better answer."""
        if self.refused is None or self.finished:
            return
        lead = relative_gap(self.objective, self.refused.objective)
        good_enough = relative_gap(self.refused.objective, self.bound) <= self.target_gap
        if (good_enough and lead > _LEAD_AT_THE_END * self.target_gap) or (
            between_phases and lead > _LEAD_ON_THE_WAY * self.target_gap
        ):
            raise OutbidError
