"""Calling the compiled library, whose structures are mirrored here field by field.

It is loaded by ctypes, so building it needs no Python headers.
"""

import ctypes
from collections.abc import Callable, Sequence
from ctypes import CFUNCTYPE, POINTER, Structure, byref, c_bool, c_double, c_int, c_size_t, c_void_p
from functools import cache
from pathlib import Path
from typing import Any, Self

import numpy as np
import numpy.typing as npt

from derbid.algorithms.errors import SolverError
from derbid.algorithms.kernel.building import LIBRARY, fingerprint

_CALLER_FAILED, _OUT_OF_MEMORY = 1, 2


class MatrixView(Structure):
    _fields_ = (("data", c_void_p), ("rows", c_size_t), ("columns", c_size_t), ("stride", c_size_t))

    @classmethod
    def of(cls, values: npt.ArrayLike) -> Self:
        """A vector becomes one row. The view, and any structure that holds it, keeps its array."""
        array = np.array(values, dtype=float, order="C", ndmin=2, copy=None)
        rows, columns = array.shape
        view = cls(array.ctypes.data, rows, columns, columns)
        view.array = array
        return view


class Record(Structure):
    """A structure that is filled from arrays and other values, and keeps them alive."""

    def __init__(self, **fields: Any) -> None:
        kinds: dict[str, type] = dict(self._fields_)  # type: ignore[arg-type]
        self.kept = {
            name: MatrixView.of(value) if kinds[name] is MatrixView else value
            for name, value in fields.items()
        }
        super().__init__(**self.kept)


def array_of(kind: type[Record], records: Sequence[Record]) -> "ctypes.Array[Record]":
    """The records side by side, which keeps them alive."""
    array = (kind * len(records))(*records)
    array.kept = records  # type: ignore[attr-defined]
    return array


def _matrices(*names: str) -> list[tuple[str, type]]:
    return [(name, MatrixView) for name in names]


class Convex(Record):
    _fields_ = _matrices("terms", "offsets", "weights", "slopes", "constants")


class Form(Record):
    _fields_ = (
        ("linking", c_size_t),
        ("counts", c_size_t),
        ("tolerance", c_double),
        ("safe_share", c_double),
        *_matrices("box", "limits", "sides", "spread"),
        ("objective", Convex),
        ("valuation", Convex),
        ("caps", POINTER(Convex)),
        ("cap_count", c_size_t),
    )


class Aim(Record):
    _fields_ = (
        ("start_total", c_double),
        ("enough", c_double),
        ("accuracy", c_double),
        ("nodes", c_size_t),
    )


class Proof(Record):
    _fields_ = (
        ("level", c_double),
        ("best_total", c_double),
        ("attainable", c_double),
        ("nodes", c_size_t),
        ("tangents", c_size_t),
        ("complete", c_bool),
    )


Numbers = POINTER(c_double)


class Callbacks(Record):
    """Python functions for the library to call. The first exception in one ends the call."""

    _fields_ = (
        ("tangent", CFUNCTYPE(None, Numbers, Numbers)),
        ("on_sample", CFUNCTYPE(None, Numbers, c_double)),
        ("on_pooled", CFUNCTYPE(None, Numbers)),
        ("should_stop", CFUNCTYPE(c_int)),
    )

    def __init__(self, **functions: Callable[..., object]) -> None:
        self.failures: list[BaseException] = []
        super().__init__(
            **{name: kind(_guarded(functions[name], self.failures)) for name, kind in self._fields_}
        )


def _guarded(function: Callable[..., object], failures: list[BaseException]) -> Callable[..., Any]:
    def guarded(*arguments: object) -> object:
        try:
            return True if failures else function(*arguments)
        except BaseException as failure:
            failures.append(failure)
            return True

    return guarded


def call(name: str, *arguments: Structure | npt.NDArray[Any]) -> None:
    """Call one of the library's functions. It writes its results into the plain arrays."""
    pointers = (byref(a) if isinstance(a, Structure) else a.ctypes for a in arguments)
    outcome = getattr(_library(), name)(*pointers)
    for argument in arguments:
        if isinstance(argument, Callbacks) and argument.failures:
            raise argument.failures[0]
    if outcome == _OUT_OF_MEMORY:
        raise MemoryError
    if outcome == _CALLER_FAILED:
        raise SolverError("A proof was given a tangent that is not a number.")


@cache
def _library() -> ctypes.CDLL:
    file = Path(__file__).with_name(LIBRARY)
    library = ctypes.CDLL(str(file)) if file.exists() else None
    if library is None or library.fingerprint() != fingerprint():
        raise SolverError(
            "derbid's compiled kernel is missing, or older than its sources. Install derbid again, "
            "as with `pip install .` or `pip install -e .` in its folder."
        )
    return library
