"""Cases, solved days and their results."""

from derbid.simulations.case import Case
from derbid.simulations.errors import InsecureError, StoppedError, VerificationError
from derbid.simulations.export import write_model
from derbid.simulations.importers import import_rts_gmlc
from derbid.simulations.inputs import BUNDLED_CASES, copy_case, load_case
from derbid.simulations.options import Options
from derbid.simulations.playing import FailedDaysError, PlayedDay, compare, play, simulate
from derbid.simulations.report import write_report
from derbid.simulations.results.result import Result
from derbid.simulations.solving.day import Progress, solve
from derbid.simulations.studying import study
from derbid.simulations.verification.files import verify
from derbid.simulations.verification.game import Verification

__all__ = [
    "BUNDLED_CASES",
    "Case",
    "FailedDaysError",
    "InsecureError",
    "Options",
    "PlayedDay",
    "Progress",
    "Result",
    "StoppedError",
    "Verification",
    "VerificationError",
    "compare",
    "copy_case",
    "import_rts_gmlc",
    "load_case",
    "play",
    "simulate",
    "solve",
    "study",
    "verify",
    "write_model",
    "write_report",
]
