"""What the command prints, and its exit status. Users' names are never read as markup."""

import functools
import io
import math
import os
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from enum import IntEnum
from pathlib import Path
from typing import Any, TextIO, cast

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


class _Outlet:
    """A stream that cannot end a run: it escapes what it cannot encode, and goes on if it breaks,
    as a pipe does when its reader has seen enough."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> None:
        try:
            self._stream.write(_encodable(text, self._stream))
            self._stream.flush()
        except OSError:
            # Else Python fails on what is left in the buffer, as it exits.
            with suppress(OSError), Path(os.devnull).open("w") as nowhere:
                os.dup2(nowhere.fileno(), self._stream.fileno())

    def flush(self) -> None:
        """Each write has done so."""


def _console(stream: TextIO | None, width: int | None = None) -> Console:
    """The stream is None if it was closed before Python started."""
    return Console(file=cast(TextIO, _Outlet(stream or io.StringIO())), width=width)


def _encodable(text: str, stream: TextIO | None) -> str:
    encoding = getattr(stream, "encoding", None) or "utf-8"
    return text.encode(encoding, "backslashreplace").decode(encoding)


def _plain(text: str, stream: TextIO | None) -> Text:
    """Escaped before it is laid out, so that columns stay aligned."""
    return Text(_encodable(_CONTROL_CHARACTERS.sub(" ", text), stream))


def show(text: str) -> None:
    """Print a result."""
    _console(sys.stdout).print(_plain(text, sys.stdout), soft_wrap=True)


def say(text: str) -> None:
    """Print a message beside the results."""
    _console(sys.stderr).print(_plain(text, sys.stderr), soft_wrap=True)


def show_table(table: pd.DataFrame, corner: str = "") -> None:
    """Print a table of money, with its index as the first column."""
    out = sys.stdout
    headings = (Column(_plain(str(name), out), justify="right") for name in table.columns)
    grid = Table(Column(_plain(corner, out)), *headings, box=box.SIMPLE_HEAD)
    for label, row in table.iterrows():
        grid.add_row(_plain(str(label), out), *map(number, row))
    # Never narrower than the numbers, which would be cut short.
    _console(out, width=max(_console(out).width, 20 * (1 + len(table.columns)))).print(grid)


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
    console = _console(sys.stderr)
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
