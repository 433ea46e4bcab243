"""What the command prints. Users' names are printed as they are, never read as markup."""

import re

import pandas as pd
from rich import box
from rich.console import Console
from rich.table import Column, Table
from rich.text import Text

from derbid.simulations.report.wording import number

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
