"""What the command prints, and its exit status. Users' names are never read as markup."""

import functools
import math
import os
import re
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from enum import IntEnum
from pathlib import Path
from typing import Any, TextIO, cast

import pandas as pd
import typer
from rich import box
from rich.console import Console
from rich.table import Column, Table
from rich.text import Text

from derbid.algorithms import SolverError, UnsupportedModelError
from derbid.grid import InputError
from derbid.simulations.day.pipeline import Progress
from derbid.simulations.errors import InsecureError, StoppedError, VerificationError
from derbid.simulations.terms import number, percent

_CONTROL_CHARACTERS = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]")
_WIDEST_TABLE = 10_000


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


def _console(stream: TextIO, width: int | None = None) -> Console:
    return Console(file=cast(TextIO, _Outlet(stream)), width=width)


def stderr() -> Console:
    return _console(sys.stderr)


def _encodable(text: str, stream: TextIO) -> str:
    encoding = getattr(stream, "encoding", None) or "utf-8"
    return text.encode(encoding, "backslashreplace").decode(encoding)


def _plain(text: str, stream: TextIO) -> Text:
    """Escaped before it is laid out, so that columns stay aligned."""
    return Text(_encodable(_CONTROL_CHARACTERS.sub(" ", text), stream))


def show(text: str) -> None:
    """Print a result."""
    _console(sys.stdout).print(_plain(text, sys.stdout), soft_wrap=True)


def say(text: str) -> None:
    """Print a message beside the results."""
    _console(sys.stderr).print(_plain(text, sys.stderr), soft_wrap=True)


def show_table(table: pd.DataFrame, title: str) -> None:
    """Print a table of text, with its index as the first column. A unit goes under its heading."""
    out, names = sys.stdout, (table.index.name, *table.columns)
    first, *others = (
        Text("\n").join(_plain(part, out) for part in str(name).split(", ")) for name in names
    )
    headings = (Column(heading, justify="right") for heading in others)
    grid = Table(Column(first), *headings, box=box.SIMPLE_HEAD, show_edge=False)
    for row in table.itertuples():
        grid.add_row(*(_plain(str(cell), out) for cell in row))
    show(title)
    # As wide as it needs, since a narrow terminal would cut the numbers short.
    _console(out, width=_WIDEST_TABLE).print(grid)
    show("")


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
_DAYS_IN_FULL = 31
_PHASES = {
    "model": "building the model",
    "market": "modelling the market",
    "relaxation": "finding a bound",
    "first answer": "finding a schedule",
    "cuts": "adding responses",
}


@contextmanager
def live_progress() -> Iterator[Callable[[Progress], None]]:
    """One line that rewrites itself on a terminal; elsewhere, a line now and then."""
    console = _console(sys.stderr)
    if not console.is_terminal:
        yield _ProgressLog()
        return
    from rich.progress import Progress as Spinner
    from rich.progress import SpinnerColumn, TextColumn, TimeElapsedColumn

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
    """The phase in the glossary's words, with those figures that are known by now."""
    study_case, colon, phase = now.phase.rpartition(": ")
    doing = re.sub(r"^(round|master) ", "iteration ", _PHASES.get(phase, phase))
    figures = {
        "best profit": number(now.profit),
        "bound": number(now.bound),
        "gap": percent(now.gap),
    }
    known = "  ".join(f"{name} {figure}" for name, figure in figures.items() if figure != "-")
    return f"{study_case}{colon}{doing:<20} {known}".rstrip()


def day_progress() -> Callable[[str], None]:
    """A line for each of a run's first days, and after those a line now and then."""
    count, last = 0, -math.inf

    def tell(line: str) -> None:
        nonlocal count, last
        count += 1
        if count <= _DAYS_IN_FULL or time.monotonic() > last + _SECONDS_BETWEEN_LINES:
            say(line)
            last = time.monotonic()

    return tell
