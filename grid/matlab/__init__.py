"""The small part of MATLAB that case files use, evaluated without running anything."""

from derbid.grid.matlab.expressions import Value
from derbid.grid.matlab.script import evaluate_script
from derbid.grid.matlab.tokens import NotUnderstoodError

__all__ = ["NotUnderstoodError", "Value", "evaluate_script"]
