"""A stand-in for the few parts of gurobipy's matrix API that linear equations need.

gurobipy takes milliseconds for a small block of rows, and longer as its model grows. A sketch only
keeps arrays, so the same code writes a thousand blocks in a second. It checks far less, so it is
for code that is known to keep to this part, and that is tested to give the same program both ways.
"""

import itertools
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import numpy.typing as npt
import scipy.sparse as sp

from derbid.algorithms.model.program import Floats, Indices, Names, Program

_NEGLIGIBLE = 1e-13  # as Gurobi drops any coefficient below this


class Linear:
    """An array of linear expressions. `columns` and `weights` have a last axis for the terms.

    Plain variables have a `home`: the bounds of their block of columns, and its first column.
    """

    __array_ufunc__ = None  # so that numpy leaves `array * self` to this class

    def __init__(
        self, columns: Indices, weights: Floats, constant: Floats, home: Any = None
    ) -> None:
        self.columns, self.weights, self.constant = columns, weights, constant
        self.shape, self.size, self._home = constant.shape, constant.size, home

    def _bounds(self, side: int, new: npt.ArrayLike | None = None) -> Any:
        bounds, first = self._home
        if new is not None:
            bounds[side, self.columns[..., 0] - first] = new
        return bounds[side, self.columns[..., 0] - first]

    LB = property(lambda self: self._bounds(0), lambda self, new: self._bounds(0, new))
    UB = property(lambda self: self._bounds(1), lambda self, new: self._bounds(1, new))

    def __getitem__(self, key: Any) -> "Linear":
        terms = (*key, slice(None)) if isinstance(key, tuple) else (key, slice(None))
        return Linear(self.columns[terms], self.weights[terms], self.constant[key], self._home)

    def _spread(self, shape: tuple[int, ...]) -> tuple[Indices, Floats]:
        if shape == self.shape:
            return self.columns, self.weights
        shape = *shape, self.columns.shape[-1]
        return np.broadcast_to(self.columns, shape), np.broadcast_to(self.weights, shape)

    def __add__(self, other: "Linear | npt.ArrayLike") -> "Linear":
        if not isinstance(other, Linear):
            constant = np.add(self.constant, other)
            return Linear(*self._spread(constant.shape), constant)
        constant = self.constant + other.constant
        columns, weights = self._spread(constant.shape)
        more, theirs = other._spread(constant.shape)
        joined = np.concatenate((columns, more), -1), np.concatenate((weights, theirs), -1)
        return Linear(*joined, constant)

    def __mul__(self, factor: npt.ArrayLike) -> "Linear":
        constant = self.constant * (factors := np.asarray(factor, dtype=float))
        columns, weights = self._spread(constant.shape)
        return Linear(columns, weights * factors[..., None], constant)

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> "Linear":
        return Linear(self.columns, -self.weights, -self.constant)

    def __sub__(self, other: Any) -> "Linear":
        return self.__add__(-other)

    def __rsub__(self, other: npt.ArrayLike) -> "Linear":
        return -self + other

    def __truediv__(self, divisor: npt.ArrayLike) -> "Linear":
        return self * np.divide(1.0, divisor)

    def __rmatmul__(self, matrix: Any) -> "Linear":
        factors = matrix if isinstance(matrix, np.ndarray) else matrix.toarray()
        factors = factors.reshape(factors.shape + (1,) * (len(self.shape) - 1))
        return (self * factors).sum(axis=-len(self.shape))

    def sum(self, axis: int | None = None) -> "Linear":
        constant = self.constant.sum(axis=axis)
        place = -1 if axis is None else axis % len(self.shape)
        columns, weights = (
            np.moveaxis(each, place, -1).reshape(*constant.shape, -1)
            for each in (self.columns, self.weights)
        )
        return Linear(columns.astype(np.intp), weights.astype(float), constant)

    def __le__(self, other: Any) -> "_Rows":
        return _Rows(self - other, -np.inf, 0.0)

    def __ge__(self, other: Any) -> "_Rows":
        return _Rows(self - other, 0.0, np.inf)

    def __eq__(self, other: object) -> "_Rows":  # type: ignore[override]
        return _Rows(self - other, 0.0, 0.0)


class _Rows(NamedTuple):
    sums: Linear
    lower: float
    upper: float


class Sketch:
    """Takes the calls of a gurobipy model."""

    def __init__(self) -> None:
        self.objective = Linear(np.empty(0, np.intp), np.empty(0), np.zeros(()))
        self._prefix, self._width = "", 0
        self._columns: list[tuple[Floats, str, Names]] = []
        self._rows: list[tuple[_Rows, Names]] = []

    @contextmanager
    def naming(self, prefix: str) -> Iterator[None]:
        before, self._prefix = self._prefix, f"{self._prefix}{prefix}."
        yield
        self._prefix = before

    def addMVar(  # noqa: N802
        self, shape: Any, lb: Any = 0.0, ub: Any = np.inf, *, vtype: str = "C", name: str
    ) -> Linear:
        plain, first = _plain(shape), self._width
        bounds = np.empty((2, *plain.shape))
        bounds[0], bounds[1] = lb, ub
        self._columns.append((flat := bounds.reshape(2, -1), vtype, self._names(name, plain.shape)))
        self._width += plain.constant.size
        return Linear(first + plain.columns, plain.weights, plain.constant, (flat, first))

    def addConstr(self, rows: _Rows, name: str) -> None:  # noqa: N802
        self._rows.append((rows, self._names(name, rows.sums.shape)))

    def update(self) -> None:
        """Nothing waits."""

    def _names(self, stem: str, shape: tuple[int, ...]) -> Names:
        return np.asarray(self._prefix + stem + _subscripts(shape))

    def program(self) -> Program:
        bounds, kinds, column_names = zip(*self._columns, strict=True)
        lower, upper = np.concatenate(bounds, axis=1)
        vtypes, aim = np.repeat(kinds, list(map(len, column_names))), self.objective
        lower[vtypes == "B"] = lower[vtypes == "B"].clip(0.0)
        upper[vtypes == "B"] = upper[vtypes == "B"].clip(None, 1.0)
        rows, row_names = zip(*self._rows, strict=True)
        sums, lowest, highest = zip(*rows, strict=True)
        counts = list(map(len, row_names))
        constants = np.concatenate([each.constant.ravel() for each in sums])
        ends = np.repeat([each.columns.shape[-1] for each in sums], counts).cumsum()
        weights = np.concatenate([each.weights.ravel() for each in sums])
        columns = np.concatenate([each.columns.ravel() for each in sums]).astype(np.int32)
        starts = np.append(0, ends).astype(np.int32)
        matrix = sp.csr_array((weights, columns, starts), shape=(len(ends), self._width))
        matrix.sum_duplicates()
        matrix.data[abs(matrix.data) < _NEGLIGIBLE] = 0.0
        matrix.eliminate_zeros()
        sides = [np.repeat(each, counts) for each in (lowest, highest)]
        row_lower, row_upper = (np.subtract(s, constants, out=s, where=s == 0) for s in sides)
        return Program(
            cost=np.bincount(aim.columns, aim.weights, self._width).astype(float),
            offset=float(aim.constant),
            lower=lower,
            upper=upper,
            integer=vtypes != "C",
            column_names=np.concatenate(column_names),
            matrix=matrix,
            row_lower=row_lower,
            row_upper=row_upper,
            row_names=np.concatenate(row_names),
        )


@lru_cache(maxsize=32)
def _plain(shape: int | tuple[int, ...]) -> Linear:
    zeros = np.zeros(shape)
    columns = np.arange(zeros.size).reshape(*zeros.shape, 1)
    return Linear(columns, np.ones(columns.shape), zeros)


@lru_cache(maxsize=32)
def _subscripts(shape: tuple[int, ...]) -> Names:
    indices = itertools.product(*(map(str, range(size)) for size in shape))
    return np.array([f"[{','.join(each)}]" if shape else "" for each in indices], dtype=object)
