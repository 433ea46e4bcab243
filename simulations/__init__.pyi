from .case import Case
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
from .horizon import Horizon
from .inputs.importers.omie import import_omie
from .inputs.importers.rts_gmlc import import_rts_gmlc
from .inputs.load import load_case
from .inputs.schema import BUNDLED_CASES, copy_case
from .learning import MarketEnv, ParallelMarketEnv
from .options import Options
from .participants import Participant
from .report import write_report
from .results.market import PlayedMarket
from .results.result import PlayedDay, Result
from .runs.auditing.findings import RunVerification
from .runs.equilibrium import Equilibrium, equilibrium
from .runs.record import FailedDaysError
from .runs.simulate import compare, simulate
from .runs.stress import RunStress, Stress, stress
from .runs.study import study
from .runs.sweep import sweep
from .runs.tomorrow import Submission, bid
from .runs.verify import verify
from .simulation import MarketSimulation, Step
from .verification import Verification

__all__ = [
    "BUNDLED_CASES",
    "Case",
    "Equilibrium",
    "FailedDaysError",
    "Horizon",
    "InputError",
    "InsecureError",
    "MarketEnv",
    "MarketSimulation",
    "Options",
    "ParallelMarketEnv",
    "Participant",
    "PlayedDay",
    "PlayedMarket",
    "Progress",
    "Result",
    "RunStress",
    "RunVerification",
    "SolverError",
    "Step",
    "StoppedError",
    "Stress",
    "Submission",
    "UnsupportedModelError",
    "Verification",
    "VerificationError",
    "bid",
    "compare",
    "copy_case",
    "equilibrium",
    "import_omie",
    "import_rts_gmlc",
    "load_case",
    "play",
    "simulate",
    "solve",
    "stress",
    "study",
    "sweep",
    "verify",
    "write_model",
    "write_report",
]
