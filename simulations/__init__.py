"""Cases, solved days and their results."""

from typing import TYPE_CHECKING

from derbid.algorithms.importing import lazy_exports

if TYPE_CHECKING:
    from derbid.algorithms import SolverError, UnsupportedModelError
    from derbid.grid import InputError
    from derbid.simulations.case import Case, Options
    from derbid.simulations.day.api import play, solve
    from derbid.simulations.day.export import write_model
    from derbid.simulations.day.pipeline import Progress
    from derbid.simulations.errors import InsecureError, StoppedError, VerificationError
    from derbid.simulations.inputs.importers.omie import import_omie
    from derbid.simulations.inputs.importers.rts_gmlc import import_rts_gmlc
    from derbid.simulations.inputs.load import load_case
    from derbid.simulations.inputs.schema import BUNDLED_CASES, copy_case
    from derbid.simulations.report import write_report
    from derbid.simulations.results.result import PlayedDay, Result
    from derbid.simulations.runs.record import FailedDaysError
    from derbid.simulations.runs.simulate import compare, simulate
    from derbid.simulations.runs.stress import Stress, stress
    from derbid.simulations.runs.study import study
    from derbid.simulations.verification import Verification, verify
else:
    __getattr__, __dir__ = lazy_exports(__name__, __file__)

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
