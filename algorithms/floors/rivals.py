"""The settings of a follower that have proved good somewhere, each ready to be solved again."""

import attrs
import numpy as np

from derbid.algorithms.followers.ceilings import SettingForm, SettingSolver
from derbid.algorithms.fragment import Follower
from derbid.algorithms.linear.program import Floats
from derbid.algorithms.solvers.branching import best_settings
from derbid.algorithms.solvers.solver import Solver

_MOST_TRIED = 6


@attrs.frozen(eq=False)
class Rival:
    """A setting of a follower's integer columns, and its LP."""

    setting: Floats
    form: SettingForm


class Rivals:
    """Solvers for a list of rivals, which grows in place. Rivals go by their position in it."""

    def __init__(self, follower: Follower, known: list[Rival], solver: Solver) -> None:
        self.known = known
        self._follower = follower
        self._solver = solver
        self._open: dict[int, SettingSolver] = {}
        self._recent = list(range(len(known)))

    def __getitem__(self, rival: int) -> SettingSolver:
        if rival not in self._open:
            self._open[rival] = SettingSolver(self.known[rival].form, self._solver)
        return self._open[rival]

    def close(self) -> None:
        for solver in self._open.values():
            solver.close()

    def learn(self, setting: Floats) -> int:
        """The rival with this setting, which is added if it is new."""
        same = (n for n, rival in enumerate(self.known) if np.array_equal(rival.setting, setting))
        if (rival := next(same, len(self.known))) == len(self.known):
            self.known.append(Rival(setting, SettingForm.of(self._follower, setting)))
        self._recent = [rival, *(other for other in self._recent if other != rival)]
        return rival

    def ranked(self, inputs: Floats, also: list[int]) -> list[tuple[float, int]]:
        """The optimum and the position of each recent rival that is feasible here, best first."""
        tried = dict.fromkeys([*also, *self._recent[:_MOST_TRIED]])
        solutions = ((self[rival].at(inputs), rival) for rival in tried)
        return sorted(
            (solution.objective, rival) for solution, rival in solutions if solution.found
        )

    def best(self, inputs: Floats) -> tuple[float, int] | None:
        """The same for the best of all settings, if a reply exists and is easily found."""
        follower = self._follower
        found = best_settings(follower.problem().fixed(follower.inputs, inputs), 0.0, self._solver)
        if not found:
            return None
        return found[0].objective, self.learn(found[0].values[follower.setting].round())
