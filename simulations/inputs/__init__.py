"""Case files and the networks, profiles and offers that they name."""

from derbid.simulations.inputs.bundled import BUNDLED_CASES, copy_case
from derbid.simulations.inputs.load import load_case

__all__ = ["BUNDLED_CASES", "copy_case", "load_case"]
