"""What the checks of a folder have found so far, and what they come to."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import attrs
import pandas as pd

from derbid.algorithms.solvers.runtime import Workers
from derbid.simulations.audit.copies import entry_faults, missing_files, value_faults
from derbid.simulations.audit.day import verify_saved
from derbid.simulations.case import Case
from derbid.simulations.results.files import (
    run_heading,
)
from derbid.simulations.results.saved import Editions, SavedResult
from derbid.simulations.verification import Failure, Verification


@attrs.frozen(kw_only=True, eq=False)
class RunVerification(Verification):
    """What the checks of several results found. Each failure names its folder first.

    Attributes:
        profit_by_unit: Over all days. If the run has several `profits`, it has a level for them.
        profits: As recomputed in the case's currency, by strategy, aggregator or case of a study.
        days: How many results of a day were checked. Orders have none.
    """

    profits: Mapping[str, float]
    days: int


@attrs.define
class Audit:
    """What has been found so far in the folder `root`."""

    editions: Editions
    root: Path
    workers: Workers
    stress: bool
    failures: list[Failure] = attrs.Factory(list)
    warnings: list[str] = attrs.Factory(list)
    profits: dict[str, list[pd.DataFrame]] = attrs.Factory(lambda: defaultdict(list))
    headings: dict[str, Any] = attrs.Factory(dict)
    has_orders: bool = False

    def day(self, saved: SavedResult, part: Path) -> Verification:
        """Check one day, whose profit counts for the folder `part`."""
        found = verify_saved(saved, self.workers, self.stress)
        self.fail(saved.directory, found.failures)
        self.warnings += [self.placed(saved.directory, each) for each in found.warnings]
        self.profits[part.relative_to(self.root).as_posix()].append(found.profit_by_unit)
        named = self.headings.setdefault("case", saved.summary.get("case"))
        self.fail(saved.directory, value_faults("case", saved.summary.get("case"), named))
        return found

    def heading(self, folder: Path, summary: Mapping[str, Any], case: Case) -> None:
        """Check what the summary of any run has."""
        true = run_heading(case) | {"case": self.headings.get("case", summary.get("case"))}
        del true["defaults"]
        self.fail(folder, [*entry_faults(summary, true), *missing_files(folder, summary)])

    def fail(self, folder: Path, faults: Iterable[Failure | str], check: str = "files") -> None:
        for each in faults:
            failure = Failure(check=check, message=each) if isinstance(each, str) else each
            self.failures.append(
                attrs.evolve(failure, message=self.placed(folder, failure.message))
            )

    def placed(self, folder: Path, text: str) -> str:
        return (
            text if folder == self.root else f"{folder.relative_to(self.root).as_posix()}: {text}"
        )

    def verification(self) -> RunVerification:
        if not self.profits and not self.has_orders:
            self.fail(self.root, ["no day has a result"])
        tables = {
            part: pd.concat(days).groupby(["unit", "kind"], sort=False).sum().reset_index("kind")
            for part, days in self.profits.items()
        }
        nothing = pd.DataFrame(columns=["kind", "profit"])
        whole = (
            pd.concat(tables, names=["part"])
            if len(tables) > 1
            else next(iter(tables.values()), nothing)
        )
        return RunVerification(
            failures=tuple(self.failures),
            profit_by_unit=whole,
            clearing=None,
            warnings=tuple(self.warnings),
            profits={part: float(table["profit"].sum()) for part, table in tables.items()},
            days=sum(map(len, self.profits.values())),
        )
