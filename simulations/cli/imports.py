"""Commands that make a case from other people's data."""

from pathlib import Path
from typing import Annotated

import typer

from derbid.simulations.cli.display import say, show
from derbid.simulations.cli.exits import with_exit_status
from derbid.simulations.importers.rts_gmlc import DEFAULT_BUS, import_rts_gmlc

app = typer.Typer(help="Make a case from a public data set.", no_args_is_help=True)


@app.command("rts-gmlc")
@with_exit_status
def rts_gmlc(
    source: Annotated[Path, typer.Argument(metavar="SOURCE", help="A copy of RTS-GMLC.")],
    directory: Annotated[Path, typer.Argument(metavar="DIR", help="Where the case goes.")],
    bus: Annotated[int, typer.Option(help="Where the feeder connects.")] = DEFAULT_BUS,
) -> None:
    """Write DIR/case.toml and its files. Its first lines state the assumptions."""
    path = import_rts_gmlc(source, directory, bus=bus, warn=lambda text: say(f"warning: {text}"))
    show(f"Wrote {path}")
