from .case import Case, Options
from .day.api import play, solve
from .day.export import write_model
from .day.pipeline import Progress
from .errors import (
    InputError,
    InsecureError,
    SolverError,
    StoppedError,
    UnsupportedModelError,
    VerificationError,
)
from .inputs.importers.omie import import_omie
from .inputs.importers.rts_gmlc import import_rts_gmlc
from .inputs.load import load_case
from .inputs.schema import BUNDLED_CASES, copy_case
from .report import write_report
from .results.result import PlayedDay, Result
from .runs.record import FailedDaysError
from .runs.simulate import compare, simulate
from .runs.stress import Stress, stress
from .runs.study import study
from .verification import Verification, verify

__all__ = [
    "BUNDLED_CASES",
    "Case",
    "FailedDaysError",
    "InputError",
    "InsecureError",
    "Options",
    "PlayedDay",
    "Progress",
    "Result",
    "SolverError",
    "StoppedError",
    "Stress",
    "UnsupportedModelError",
    "Verification",
    "VerificationError",
    "compare",
    "copy_case",
    "import_omie",
    "import_rts_gmlc",
    "load_case",
    "play",
    "simulate",
    "solve",
    "stress",
    "study",
    "verify",
    "write_model",
    "write_report",
]
