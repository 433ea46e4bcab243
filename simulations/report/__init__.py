"""Results as one HTML page, and as figures in `derbid.simulations.report.figures`."""

from os import PathLike
from pathlib import Path

from derbid.simulations.report.data import read
from derbid.simulations.results.files import REPORT, add_file


def write_report(directory: str | PathLike[str]) -> Path:
    """Write report.html in a `directory` that derbid has saved a result in.

    Raises:
        InputError: The folder cannot be read, or has a report.html that derbid did not write.
    """
    from derbid.simulations.report.page import render

    shown = read(directory)
    return add_file(Path(directory), shown.summary, REPORT, render(shown))
