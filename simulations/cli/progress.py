"""Progress, on standard error."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import Progress as Spinner
from rich.progress import SpinnerColumn, TextColumn, TimeElapsedColumn

from derbid.simulations.cli.display import say
from derbid.simulations.report.wording import number, percent
from derbid.simulations.solving.day import Progress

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
