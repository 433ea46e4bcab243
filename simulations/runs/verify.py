"""`verify`: a result, or any folder that derbid writes, against a case."""

from collections.abc import Iterator
from os import PathLike
from pathlib import Path
from tempfile import TemporaryDirectory

from derbid.algorithms.solvers.runtime import Workers, pick_solver
from derbid.grid.validation import bad_input
from derbid.simulations.audit.day import verify_in_memory, verify_saved
from derbid.simulations.case import Case
from derbid.simulations.options import Options, SolverName
from derbid.simulations.results.files import (
    SUMMARY,
    read_summary,
)
from derbid.simulations.results.market import KIND, PlayedMarket
from derbid.simulations.results.result import Claim
from derbid.simulations.results.saved import Editions, SavedResult
from derbid.simulations.runs.auditing.days import RunAudit, SavedDays
from derbid.simulations.runs.auditing.findings import Audit
from derbid.simulations.runs.auditing.orders import ORDERS, check_orders, holds_orders
from derbid.simulations.runs.auditing.several import check_comparison, check_study, check_sweep
from derbid.simulations.verification import Verification


def verify(
    case: Case, result: Claim | PlayedMarket | str | PathLike[str], *, solver: SolverName = "auto"
) -> Verification:
    """Check a result against a case, or a folder with a day, a run, a market, a study or orders.

    A played day is checked against the case's actual data, if it has any. A result with corrected
    limits must also keep the real ones under the AC flow. In a run's folder, each day must start as
    the one before ended, and the run's tables must agree with the days.

    Args:
        case: The case that the result is said to be for.
        result: A `Result`, a `PlayedMarket`, or the path of a folder.
        solver: "highs", "gurobi" or "auto".

    Raises:
        InputError: The folder cannot be read, or its rows are not those of this case.

    Example:
        >>> from derbid.simulations import load_case, solve
        >>> case = load_case("tiny")
        >>> verify(case, solve(case, security=False, workers=1)).passed
        True
    """
    workers = Workers(pick_solver(Options(solver=solver).solver))
    if isinstance(result, Claim):
        return verify_in_memory(case, result, workers)
    if isinstance(result, PlayedMarket):
        with TemporaryDirectory() as folder:
            return verify_folder(case, result.save(folder), workers)
    return verify_folder(case, Path(result), workers)


def verify_folder(case: Case, folder: Path, workers: Workers, stress: bool = True) -> Verification:
    """`verify`. Without `stress`, what an earlier stress has added is passed over."""
    summary = {"kind": ORDERS} if holds_orders(case, folder) else read_summary(folder / SUMMARY)
    if "kind" not in summary:
        return verify_saved(SavedResult(case, folder), workers, stress)
    audit = Audit(Editions(case), folder, workers, stress)
    match summary["kind"]:
        case "comparison":
            check_comparison(audit, summary)
        case "study":
            check_study(audit, summary)
        case "sweep":
            check_sweep(audit, summary)
        case "orders":
            check_orders(audit, folder)
        case "days" | "aggregators":
            RunAudit(audit, folder).check()
        case kind:
            raise bad_input(folder / SUMMARY, "kind", f"{kind!r} is unknown", "Upgrade derbid")
    return audit.verification()


def day_folders(folder: Path) -> Iterator[Path]:
    """Those of the played days of a verified day, run or market."""
    own = SavedDays(folder)
    if own.summary.get("kind") == KIND:
        for name in own.summary["aggregators"]:
            yield from day_folders(folder / name)
    else:
        yield from (own.of(date) for date in sorted(own.statuses) if own.has(date))
