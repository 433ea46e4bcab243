"""What the command prints, and its exit status. Users' names are never read as markup."""

import functools
import math
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from enum import IntEnum

import pandas as pd
import typer
from rich import box
from rich.console import Console
from rich.progress import Progress as Spinner
from rich.progress import SpinnerColumn, TextColumn, TimeElapsedColumn
from rich.table import Column, Table
from rich.text import Text

from derbid.algorithms import SolverError, UnsupportedModelError
from derbid.grid import InputError
from derbid.simulations.day.pipeline import Progress
from derbid.simulations.errors import InsecureError, StoppedError, VerificationError
from derbid.simulations.report.wording import ENDINGS, easing_gain, number, percent
from derbid.simulations.results.result import AcCost, Result
from derbid.simulations.verification import Verification

_CONTROL_CHARACTERS = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]")


def show(text: str) -> None:
    """Print a result."""
    _print(Console(), text)


def say(text: str) -> None:
    """Print a message beside the results."""
    _print(Console(stderr=True), text)


def show_table(table: pd.DataFrame, corner: str = "") -> None:
    """Print a table of money, with its index as the first column."""
    headings = (Column(Text(_printable(str(name))), justify="right") for name in table.columns)
    grid = Table(Column(Text(_printable(corner))), *headings, box=box.SIMPLE_HEAD)
    for label, row in table.iterrows():
        grid.add_row(Text(_printable(str(label))), *map(number, row))
    # Never narrower than the numbers, which would be cut short.
    console = Console()
    Console(width=max(console.width, 20 * (1 + len(table.columns)))).print(grid)


def _printable(text: str) -> str:
    return _CONTROL_CHARACTERS.sub(" ", text)


def _print(console: Console, text: str) -> None:
    encodable = (
        _printable(text).encode(console.encoding, "backslashreplace").decode(console.encoding)
    )
    console.print(Text(encodable), soft_wrap=True)


class ExitStatus(IntEnum):
    FAILED = 1
    BAD_INPUT = 2
    INSECURE = 3
    STOPPED = 4


_STATUS: dict[type[BaseException], ExitStatus] = {
    VerificationError: ExitStatus.FAILED,
    SolverError: ExitStatus.FAILED,
    InputError: ExitStatus.BAD_INPUT,
    UnsupportedModelError: ExitStatus.BAD_INPUT,
    InsecureError: ExitStatus.INSECURE,
    StoppedError: ExitStatus.STOPPED,
    KeyboardInterrupt: ExitStatus.STOPPED,
}


def status_of(error: BaseException) -> ExitStatus:
    return next((s for kind, s in _STATUS.items() if isinstance(error, kind)), ExitStatus.FAILED)


def with_exit_status(command: Callable[..., None]) -> Callable[..., None]:
    """Turn a command's expected failures into one message and a status, with no traceback."""

    @functools.wraps(command)
    def run(**arguments: object) -> None:
        try:
            command(**arguments)
        except tuple(_STATUS) as error:
            say(f"error: {str(error) or 'Interrupted.'}")
            raise typer.Exit(status_of(error)) from None

    return run


_SECONDS_BETWEEN_LINES = 2.0


@contextmanager
def live_progress() -> Iterator[Callable[[Progress], None]]:
    """One line that rewrites itself on a terminal; elsewhere, a line now and then."""
    console = Console(stderr=True)
    if not console.is_terminal:
        yield _ProgressLog()
        return
    columns = SpinnerColumn(), TimeElapsedColumn(), TextColumn("{task.description}", markup=False)
    with Spinner(*columns, console=console, transient=True) as spinner:
        task = spinner.add_task("")
        yield lambda now: spinner.update(task, description=_progress_line(now))


class _ProgressLog:
    def __init__(self) -> None:
        self._last: Progress | None = None

    def __call__(self, now: Progress) -> None:
        last = self._last
        if (
            last is None
            or now.phase != last.phase
            or now.seconds > last.seconds + _SECONDS_BETWEEN_LINES
        ):
            say(f"{now.seconds:6.1f} s  {_progress_line(now)}")
            self._last = now


def _progress_line(now: Progress) -> str:
    figures = f"profit {number(now.profit)}  bound {number(now.bound)}  gap {percent(now.gap)}"
    return f"{now.phase:<12} {figures}"


_MOST_FAILURES_OF_A_KIND = 10
_MOST_BINDING = 8


def show_result(result: Result) -> None:
    date = "" if result.day.date is None else f" on {result.day.date}"
    checked = "with" if result.security_check else "without"
    show(f"{result.case}{date}, {checked} the security check")
    show_table(result.breakdown.rename(columns=lambda c: c.replace("_", " ")), result.currency)
    show(f"Profit  {number(result.profit)} {result.currency}")
    proven = "" if result.bound_proven else " (unproven)"
    model = ", for the corrected model" if result.flows and result.flows.corrected else ""
    show(f"Bound   {number(result.bound)} {result.currency}{proven}{model}")
    ending = ENDINGS[result.status.value]
    show(f"Gap     {percent(result.gap)}, {ending} after {result.seconds:.1f} s")
    dso = "the DSO's replies under the linear flow, " if result.security_check else ""
    show(f"Result verified: unit limits, market clearing, {dso}and profit.")
    for note in result.notes:
        show(f"Note: {note}")
    _show_security(result)


def _show_security(result: Result) -> None:
    """What the AC flow makes of a result, and what keeping the limits costs."""
    if result.ac_secure:
        show("The AC flow keeps every voltage and line limit.")
    for warning in result.warnings:
        show(f"Warning: {warning}.")
    if result.warnings:
        show("Use --ac-secure for a schedule that keeps the limits under the AC flow.")
    if result.ac_cost is not None:
        show(_ac_cost_line(result.ac_cost, result.profit, result.currency))
    if result.binding is not None:
        _show_binding(result.binding, result.currency)


def _ac_cost_line(cost: AcCost, profit: float, currency: str) -> str:
    if cost.linear_profit is None or cost.linear_bound is None:
        return "With the linear check alone, no schedule passes."
    least, most = cost.linear_profit - profit, cost.linear_bound - profit
    found = f"a profit of {number(cost.linear_profit)} was found with the linear check alone"
    if least < 0:
        return f"AC security gained up to {number(-least)} {currency}: {found}."
    at_most = f" and at most {number(most)}" if math.isfinite(most) else ""
    return f"AC security cost at least {number(least)}{at_most} {currency}: {found}."


def _show_binding(binding: pd.DataFrame, currency: str) -> None:
    if binding.empty:
        show("No voltage or line limit binds.")
        return
    show("Limits that bind, and the marginal profit of easing each, with discrete choices held:")
    for row in binding.head(_MOST_BINDING).to_dict("records"):
        gain = easing_gain(row["limit"], row["profit_per_unit"], f" {currency}")
        show(f"  {row['limit']}, {row['element']}, in {row['checks']} of the checks: {gain}")
    if len(binding) > _MOST_BINDING:
        show(f"  and {len(binding) - _MOST_BINDING} more, in binding.csv")


def show_verification(found: Verification) -> None:
    if found.passed:
        profit = number(found.profit_by_unit["profit"].sum())
        show(f"Result verified: the profit is {profit}. Its bound is not checked from files.")
        for warning in found.warnings:
            show(f"Warning: {warning}.")
        return
    show("Verification failed.")
    for check in dict.fromkeys(failure.check for failure in found.failures):
        failures = [failure for failure in found.failures if failure.check == check]
        for failure in failures[:_MOST_FAILURES_OF_A_KIND]:
            show(str(failure))
        if (more := len(failures) - _MOST_FAILURES_OF_A_KIND) > 0:
            show(f"{check}: and {more} more")
