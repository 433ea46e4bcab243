"""Tables as plain columns. pandas would take longer over a day's tables than the day's solve takes,
so a frame is made only for a caller who asks for one."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import numpy.typing as npt
import pandas as pd

_FEW_COLUMNS = 32

Columns: TypeAlias = dict[str, npt.NDArray[Any]]
Tabular: TypeAlias = pd.DataFrame | Columns


class ByPeriod(NamedTuple):
    """A table of one type, with a row for each period and a column for each label."""

    values: npt.NDArray[Any]
    labels: pd.Index

    @classmethod
    def of(cls, table: "pd.DataFrame | ByPeriod") -> "ByPeriod":
        return table if isinstance(table, ByPeriod) else cls(table.to_numpy(float), table.columns)

    def looked_up(self, values: npt.NDArray[Any]) -> "ByPeriod":
        """From a table of positions, that of the `values` there."""
        return ByPeriod(values[self.values], self.labels)

    def to_frame(self) -> pd.DataFrame:
        periods = pd.RangeIndex(1, len(self.values) + 1, name="period")
        return pd.DataFrame(self.values, periods, self.labels, copy=True)


def columns_of(table: Tabular) -> Columns:
    """A frame's index is among them if it has a name."""
    if not isinstance(table, pd.DataFrame):
        return table
    whole = table if table.index.name is None else table.reset_index()
    return {str(name): column.to_numpy() for name, column in whole.items()}


def floats_of(table: pd.DataFrame, name: str) -> npt.NDArray[np.float64] | None:
    """A column, if there is one. A small frame gives all its values sooner than a series."""
    if name not in (names := table.columns):
        return None
    small = len(names) <= _FEW_COLUMNS and names.is_unique
    if small and (values := table.to_numpy()).dtype == float:
        return values[:, names.get_loc(name)]
    return table[name].to_numpy(float)


def from_rows(rows: Sequence[Sequence[object]], names: Iterable[str]) -> Columns:
    return {name: _column([row[place] for row in rows]) for place, name in enumerate(names)}


def stacked(*tables: Columns) -> Columns:
    """The rows of tables with the same columns."""
    return {name: np.concatenate([each[name] for each in tables]) for name in tables[0]}


def texts(cells: Iterable[str]) -> npt.NDArray[np.object_]:
    return np.array(list(cells), dtype=object)


def frame(table: Tabular, index: str | None = None) -> pd.DataFrame:
    if isinstance(table, pd.DataFrame):
        return table
    return pd.DataFrame(table) if index is None else pd.DataFrame(table).set_index(index)


def frames(tables: Mapping[str, Tabular]) -> dict[str, pd.DataFrame]:
    return {name: frame(table) for name, table in tables.items()}


def _column(cells: Sequence[object]) -> npt.NDArray[Any]:
    return np.array(cells, dtype=object if not cells or isinstance(cells[0], str) else None)
