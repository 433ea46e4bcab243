"""Calling the compiled library, whose structures are mirrored here field by field.

It is loaded by ctypes, so building it needs no Python headers.
"""

import ctypes
from collections.abc import Callable, Generator, Sequence
from ctypes import CFUNCTYPE, POINTER, Structure, byref, c_bool, c_double, c_int, c_size_t, c_void_p
from functools import cache
from pathlib import Path
from typing import Any, Self

import numpy as np
import numpy.typing as npt

from derbid.algorithms.errors import SolverError
from derbid.algorithms.kernel.building import LIBRARY, fingerprint
from derbid.algorithms.model.program import Floats, Program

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


class SparseProgram(Record):
    _fields_ = _matrices("cost", "bounds", "integer", "sides", "starts", "indices", "values")

    @classmethod
    def of(cls, program: Program) -> Self:
        return cls(
            cost=program.cost,
            bounds=(program.lower, program.upper),
            integer=program.integer,
            sides=(program.row_lower, program.row_upper),
            starts=program.matrix.indptr,
            indices=program.matrix.indices,
            values=program.matrix.data,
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


_Callback = CFUNCTYPE(c_int, POINTER(c_double))


class _Functions(Record):
    """Python functions for the library to call, each with a pointer to some numbers.

    The library stops once one of them answers True. So does an exception, which `call` then raises.
    """

    def __init__(self, **functions: Callable[[Any], bool | None]) -> None:
        self.failures: list[BaseException] = []
        guards = {name: _guard(function, self.failures) for name, function in functions.items()}
        for guard in guards.values():
            next(guard)
        super().__init__(**{name: _Callback(guard.send) for name, guard in guards.items()})


class Callbacks(_Functions):
    _fields_ = tuple((name, _Callback) for name in ("tangent", "on_sample", "on_pooled", "poll"))


class _Receiver(_Functions):
    _fields_ = (("take", _Callback),)


def _guard(
    function: Callable[[Any], bool | None], failures: list[BaseException]
) -> Generator[bool, Any, None]:
    """A generator resumes inside its `try`. A function would begin outside it, where ctypes drops
    what a signal's handler raises, such as a KeyboardInterrupt.
    """
    answer = False
    while True:
        try:
            while True:
                numbers = yield answer
                answer = bool(failures or function(numbers))
        except GeneratorExit:
            return
        except BaseException as failure:
            failures.append(failure)
            answer = True


def call(name: str, *arguments: Structure | npt.NDArray[Any]) -> None:
    """Call one of the library's functions. It writes its results into the plain arrays."""
    pointers = (byref(a) if isinstance(a, Structure) else a.ctypes for a in arguments)
    outcome = getattr(_library(), name)(*pointers)
    for argument in arguments:
        if isinstance(argument, _Functions) and argument.failures:
            raise argument.failures[0]
    if outcome == _OUT_OF_MEMORY:
        raise MemoryError
    if outcome == _CALLER_FAILED:
        raise SolverError("A proof was given a tangent that is not a number.")


def collect(name: str, *arguments: Structure) -> list[Floats]:
    """Call a function that hands over arrays whose sizes are not known beforehand."""
    arrays: list[Floats] = []

    def take(numbers: Any) -> None:
        size = ctypes.sizeof(c_double) * (int(numbers[0]) + 1)
        arrays.append(np.frombuffer(ctypes.string_at(numbers, size))[1:].copy())

    call(name, *arguments, _Receiver(take=take))
    return arrays


@cache
def _library() -> ctypes.CDLL:
    file = Path(__file__).with_name(LIBRARY)
    try:
        library = ctypes.CDLL(str(file))
        if library.fingerprint() == fingerprint():
            return library
        fault = "was built from other sources"
    except (OSError, AttributeError) as error:  # as one that was built for another machine
        fault = f"cannot be loaded ({error})" if file.exists() else "is missing"
    raise SolverError(
        f"derbid's compiled kernel {fault}. Install derbid again on this machine, "
        "as with `pip install .` or `pip install -e .` in its folder."
    )
