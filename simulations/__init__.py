"""Cases, solved days and their results."""

from derbid.simulations.case import Case
from derbid.simulations.checks import Verification
from derbid.simulations.errors import InsecureError, StoppedError, VerificationError
from derbid.simulations.export import write_model
from derbid.simulations.inputs import BUNDLED_CASES, copy_case, load_case
from derbid.simulations.options import Options
from derbid.simulations.result import Result
from derbid.simulations.solving import Progress, solve
from derbid.simulations.verifying import verify

__all__ = [
    "BUNDLED_CASES",
    "Case",
    "InsecureError",
    "Options",
    "Progress",
    "Result",
    "StoppedError",
    "Verification",
    "VerificationError",
    "copy_case",
    "load_case",
    "solve",
    "verify",
    "write_model",
]
