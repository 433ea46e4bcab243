"""When a search that is not patient gives up. It counts work, not seconds, so that runs repeat."""

import math

from derbid.algorithms.model.program import Program

# In nodes of a small follower's proof, of which a core solves about 10,000 a second.
_FREE_WORK = 60_000
_MOST_WORK = 1_500_000
_LOOK_BACK = 2.5  # the rate of progress is taken since the work was this many times less

# In entries of a master's matrix times its nodes. Cuts make a node far slower.
_MASTER_WORK, _MASTER_WORK_WITH_FOLLOWERS = 2e8, 2e7
_ROOT_NODES = 300  # as much work as a master's root


class Patience:
    """A search's work so far.

    Attributes:
        spent: Whether the work has shown the gap to be out of reach.
    """

    def __init__(self, has_followers: bool) -> None:
        self._master_work = _MASTER_WORK_WITH_FOLLOWERS if has_followers else _MASTER_WORK
        self.spent = False
        self._history: list[tuple[float, float]] = []  # the work in total, and the gap after it
        self._roots = 0.0

    def after_round(self, work: float, gap: float, target: float) -> None:
        """Each further halving of a gap takes about the same multiple of the work before it."""
        total = work + (self._history[-1][0] if self._history else 1.0)
        earlier = [each for each in self._history if each[0] * _LOOK_BACK <= total]
        self._history.append((total, gap))
        if total > _FREE_WORK and earlier and 0 < gap < math.inf:
            before, wider = earlier[-1]
            rate = math.log(max(wider / gap, 1.0)) / math.log(total / before)
            self.spent = gap * min(total / _MOST_WORK, 1.0) ** rate > target

    def before_master(self, entries: int) -> None:
        """With an incumbent at hand, even the root of a master of this size may be too much."""
        self.spent |= (self._roots + _ROOT_NODES) * entries > self._master_work

    def nodes_for(self, master: Program) -> int:
        self._roots += _ROOT_NODES / 2
        return max(int(self._master_work / (master.matrix.nnz + 1)), _ROOT_NODES)
