"""Commands that write case files."""

from pathlib import Path
from typing import Annotated

import typer

from derbid.simulations.cli.display import show
from derbid.simulations.inputs import BUNDLED_CASES, copy_case


def new(
    directory: Annotated[Path, typer.Argument(metavar="DIR", help="Where the copy goes.")],
    source: Annotated[
        str, typer.Option("--from", metavar="NAME", help=f"One of: {', '.join(BUNDLED_CASES)}.")
    ] = "ieee30-congested",
) -> None:
    """Copy a bundled case to DIR/case.toml and its files, to edit."""
    show(f"Wrote {copy_case(source, directory)}")
