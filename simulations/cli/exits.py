"""The exit status and the message for each way in which a command can fail."""

import functools
from collections.abc import Callable
from enum import IntEnum

import typer

from derbid.algorithms import SolverError, UnsupportedModelError
from derbid.grid import InputError
from derbid.simulations.cli.display import say
from derbid.simulations.errors import InsecureError, StoppedError, VerificationError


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
