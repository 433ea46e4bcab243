"""All commands, as one application."""

from typing import Annotated

import typer

from derbid.simulations.cli import case_commands, day_commands, flags, run_commands, site_commands
from derbid.simulations.cli.output import with_exit_status
from derbid.simulations.inputs.schema import CASE_NAMES
from derbid.simulations.results.files import version

app = typer.Typer(
    add_completion=False,
    epilog=f"Bundled cases, which every command knows by name: {CASE_NAMES}.",
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (
    day_commands.solve,
    run_commands.simulate,
    run_commands.compare,
    site_commands.sweep,
    site_commands.bid,
    run_commands.equilibrium,
    run_commands.stress,
    day_commands.study,
    flags.report,
    day_commands.verify,
    day_commands.export,
    case_commands.new,
):
    app.command()(with_exit_status(command))
app.add_typer(case_commands.import_app, name="import")


def _show_version(asked: bool) -> None:
    if asked:
        typer.echo(f"derbid {version()}")
        raise typer.Exit


@app.callback()
def derbid(
    _: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version and exit.")
    ] = False,
) -> None:
    """Day-ahead energy and reserve bids for a DER aggregator that moves prices.

    Exit status: 0 a verified result, 1 a verification or solver failure, 2 bad input, 3 no secure
    schedule exists, 4 stopped before any result.
    """
