"""Commands that write case files."""

from pathlib import Path
from typing import Annotated

import typer

from derbid.simulations.cli.output import say, show, with_exit_status
from derbid.simulations.inputs.importers.omie import import_omie
from derbid.simulations.inputs.importers.rts_gmlc import DEFAULT_BUS, import_rts_gmlc
from derbid.simulations.inputs.schema import CASE_NAMES, copy_case


def new(
    directory: Annotated[Path, typer.Argument(metavar="DIR", help="Where the copy goes.")],
    source: Annotated[
        str, typer.Option("--from", metavar="NAME", help=f"One of: {CASE_NAMES}.")
    ] = "ieee30-congested",
) -> None:
    """Copy a bundled case to DIR/case.toml and its files, to edit. The case is named after DIR."""
    show(f"Wrote {copy_case(source, directory, rename=True)}")


import_app = typer.Typer(help="Make a case from a public data set.", no_args_is_help=True)


@import_app.command("rts-gmlc")
@with_exit_status
def rts_gmlc(
    source: Annotated[Path, typer.Argument(metavar="SOURCE", help="A copy of RTS-GMLC.")],
    directory: Annotated[Path, typer.Argument(metavar="DIR", help="Where the case goes.")],
    bus: Annotated[int, typer.Option(help="Where the feeder connects.")] = DEFAULT_BUS,
) -> None:
    """Write DIR/case.toml and its files. Its first lines state the assumptions."""
    path = import_rts_gmlc(source, directory, bus=bus, warn=lambda text: say(f"warning: {text}"))
    show(f"Wrote {path}")


@import_app.command("omie")
@with_exit_status
def omie(
    files: Annotated[list[Path], typer.Argument(metavar="FILE...", help="OMIE's curve files.")],
    directory: Annotated[Path, typer.Argument(metavar="DIR", help="Where the case goes.")],
    zone: Annotated[str, typer.Option(help="ES or PT, where the market is split.")] = "ES",
) -> None:
    """Write DIR/case.toml, a price zone with the offered curves and a made-up battery."""
    path = import_omie(files, directory, zone=zone, warn=lambda text: say(f"warning: {text}"))
    show(f"Wrote {path}")
