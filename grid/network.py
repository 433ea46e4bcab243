"""A transmission network or a feeder as tables, and its generators' cost curves."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import cached_property, partial
from itertools import groupby, pairwise
from numbers import Real
from typing import Any, NamedTuple, Self, TypeVar, cast

import attrs
import numpy as np
import numpy.typing as npt
import pandas as pd
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from derbid.grid import limits
from derbid.grid.validation import Problem, listing, refuse


class Block(NamedTuple):
    mw: float
    price: float


@attrs.frozen
class PolynomialCost:
    """Coefficients of the output in MW, highest power first."""

    coefficients: tuple[float, ...]

    def blocks(self, p_max_mw: float, steps: int, p_min_mw: float = 0.0) -> list[Block]:
        """Equal blocks up to `p_max_mw`, which cost what the curve does at each of their ends."""
        if not any(self.coefficients[:-2]):
            return [Block(p_max_mw - p_min_mw, (0.0, 0.0, *self.coefficients)[-2])]
        width = (p_max_mw - p_min_mw) / steps
        costs = np.polyval((*self.coefficients[:-1], 0.0), p_min_mw + width * np.arange(steps + 1))
        return [Block(width, float(rise / width)) for rise in np.diff(costs)]


@attrs.frozen
class PiecewiseCost:
    """Points (MW, cost) in rising order of MW. The first and last segments extend outwards."""

    points: tuple[tuple[float, float], ...]

    @classmethod
    def through(cls, points: Iterable[tuple[float, float]]) -> Self | None:
        """The curve through `points`, if they make one. A point that is repeated counts once."""
        distinct = tuple(point for point, _ in groupby(points))
        rising = all(x0 < x1 for (x0, _), (x1, _) in pairwise(distinct))
        return cls(distinct) if rising and len(distinct) > 1 else None

    def blocks(self, p_max_mw: float, steps: int, p_min_mw: float = 0.0) -> list[Block]:
        """A block for each segment from `p_min_mw` to `p_max_mw`, whatever `steps` is."""
        slopes = [(y1 - y0) / (x1 - x0) for (x0, y0), (x1, y1) in pairwise(self.points)]
        corners = [-math.inf, *(mw for mw, _ in self.points[1:-1]), math.inf]
        widths = np.diff(np.clip(corners, p_min_mw, p_max_mw))
        return [Block(float(mw), slope) for mw, slope in zip(widths, slopes, strict=True) if mw]


Cost = PolynomialCost | PiecewiseCost


Floats = npt.NDArray[np.float64]
Complexes = npt.NDArray[np.complex128]
Indices = npt.NDArray[np.intp]
_Derived = TypeVar("_Derived")

_COLUMNS = {
    "buses": ["slack", "load_mw", "load_mvar", "shunt_mw", "shunt_mvar", "area"],
    "branches": [
        *("from_bus", "to_bus", "resistance_pu", "reactance_pu", "charging_pu"),
        *("rating_mva", "ratio", "shift_deg"),
    ],
    "generators": ["bus", "p_min_mw", "p_max_mw", "cost"],
}
# What holds where a table does not have the column.
_DEFAULTS = {"angle_min_deg": -math.inf, "angle_max_deg": math.inf, "fixed": 0.0}


def _with_columns(name: str, table: pd.DataFrame) -> pd.DataFrame:
    """A table without rows need not name its columns."""
    if isinstance(table, pd.DataFrame) and not len(table):
        return table.reindex(columns=table.columns.union(_COLUMNS[name], sort=False)).astype(float)
    return table


def _branch_table(table: pd.DataFrame) -> pd.DataFrame:
    return _with_columns("branches", table)


def _generator_table(table: pd.DataFrame) -> pd.DataFrame:
    return _with_columns("generators", table)


@attrs.frozen(kw_only=True, eq=False)
class Network:
    """The elements of a network that are in service.

    The tables are checked when it is built, and again when it is used after an edit in place.

    Attributes:
        source: The file it came from, for messages.
        base_mva: The base of all per-unit values.
        buses: Indexed by bus number: `slack`, `load_mw`, `load_mvar`, `shunt_mw` (drawn at
            1 p.u.), `shunt_mvar` (injected at 1 p.u.), `area`, `base_kv`.
        branches: `from_bus`, `to_bus`, `resistance_pu`, `reactance_pu`, `charging_pu`,
            `rating_mva` (infinite without a limit), `ratio` (1 for a line), `shift_deg`.
            Optionally `angle_min_deg` and `angle_max_deg`, which limit the angle across it.
        generators: `bus`, `p_min_mw`, `p_max_mw`, `cost` (a curve, or None). Negative output is
            a purchase. Optionally `fixed`, for one that gives `p_max_mw` whatever the price.
        merged_buses: For each bus that a closed switch has merged into another, that other.
        tap_ratios: The slack voltages in p.u. that a feeder's own tap changer can give, in rising
            order.
        supply_pu: The voltage that supplies that tap changer.
        units: A feeder's own units, if they were asked for, indexed by name: `kind`, and the keys
            of that kind in a case file.
        notes: What the file held that these tables leave out.
    """

    source: str
    base_mva: float
    buses: pd.DataFrame = attrs.field(repr=False)
    branches: pd.DataFrame = attrs.field(repr=False, converter=_branch_table)
    generators: pd.DataFrame = attrs.field(repr=False, converter=_generator_table)
    merged_buses: Mapping[int, int] = attrs.field(factory=dict, repr=False)
    tap_ratios: tuple[float, ...] = attrs.field(default=(), repr=False)
    supply_pu: float | None = attrs.field(default=None, repr=False)
    units: pd.DataFrame | None = attrs.field(default=None, repr=False)
    notes: tuple[str, ...] = ()

    def __attrs_post_init__(self) -> None:
        self.check()

    def check(self) -> None:
        """Raise an InputError for faulty tables. This costs little until they are edited."""
        contents = [_contents(getattr(self, name)) for name in _COLUMNS]
        if self._memo.get("contents") != contents:
            self._memo.clear()
            refuse(_problems(self))
            self._memo["contents"] = contents

    def derived(self, build: Callable[["Network"], _Derived]) -> _Derived:
        """What the function `build` makes of the network, which is kept until a table is edited."""
        self.check()
        if build not in self._memo:
            self._memo[build] = build(self)
        return cast(_Derived, self._memo[build])

    @cached_property
    def _memo(self) -> dict[object, object]:
        return {}

    def bus_for(self, number: int) -> int:
        """The bus that stands for the user's bus `number`."""
        return self.merged_buses.get(number, number)

    def positions(self, buses: Iterable[int]) -> Indices:
        """The rows of the bus table that hold these `buses`, by their numbers."""
        numbers = np.array(list(buses))
        rows = self.buses.index.get_indexer(pd.Index(numbers))
        if (rows < 0).any():
            raise KeyError(numbers[rows < 0].tolist()[0])
        return rows

    def placement(self, buses: Iterable[int]) -> sp.csr_array:
        """The matrix that turns the injections of things at `buses` into injections by bus."""
        rows = self.positions(buses)
        return sp.csr_array(
            (np.ones(len(rows)), (rows, np.arange(len(rows)))), shape=(len(self.buses), len(rows))
        )

    def incidence(self) -> sp.csr_array:
        """A row for each branch, with 1 at the bus it leaves and -1 at the bus it enters."""
        leaves, enters = (self.placement(self.branches[end]) for end in ("from_bus", "to_bus"))
        return sp.csr_array((leaves - enters).T)

    def islands(self) -> Indices:
        """For each bus, a label that it shares with the buses it is connected to."""
        incidence = self.incidence()
        return connected_components(incidence.T @ incidence, directed=False)[1].astype(np.intp)

    def branch_names(self) -> list[str]:
        """Each branch as "3-4"; further branches between the same buses as "3-4#2" and so on."""
        repeats = self.branches.groupby(["from_bus", "to_bus"]).cumcount()
        ends = self.branches[["from_bus", "to_bus"]].to_numpy(int).tolist()
        return [
            f"{start}-{end}" + (f"#{nth + 1}" if nth else "")
            for (start, end), nth in zip(ends, repeats, strict=True)
        ]

    def fixed_output_mw(self) -> "pd.Series[float]":
        """By generator, what no offer decides: a fixed one's output, or a load's least demand."""
        generators = self.generators
        highest = numbers_in(generators, "p_max_mw")
        fixed = (numbers_in(generators, "fixed") == 1) | (highest < 0)
        return pd.Series(np.where(fixed, highest, 0.0), generators.index)

    def fixed_demand_mw(self) -> Floats:
        """By bus, the demand that follows no profile: shunts, less generators' fixed output."""
        output = self.placement(self.generators["bus"]) @ self.fixed_output_mw().to_numpy()
        return np.asarray(numbers_in(self.buses, "shunt_mw") - output)


def numbers_in(table: pd.DataFrame, column: str) -> Floats:
    """A column of a network's table, or its default. What is not a number becomes NaN."""
    if column not in table:
        return np.full(len(table), _DEFAULTS[column])
    cells = table[column]
    if cells.dtype.kind in "biuf":
        return cells.to_numpy(float, na_value=np.nan)
    return np.array([c if isinstance(c, Real | np.bool_) else np.nan for c in cells], dtype=float)


def is_whole(numbers: npt.ArrayLike) -> npt.NDArray[np.bool_]:
    """Which of `numbers` can number a bus or an area."""
    values = np.asarray(numbers, dtype=float)
    return np.asarray(
        (values >= 0) & (values <= limits.LARGEST_NUMBER) & (values == values.round())
    )


def cell_problems(
    source: str, tables: Mapping[str, pd.DataFrame], rules: Iterable[tuple[str, str, Any, str]]
) -> Iterator[Problem]:
    """The cells that break rules: (table, column, the rows where it holds, what is wanted)."""
    for table, column, holds, wanted in rules:
        if not np.all(holds):
            faulty = tables[table][column][~np.asarray(holds)]
            cells = (f"{cell:.12g}" if isinstance(cell, float) else repr(cell) for cell in faulty)
            yield Problem(
                file=source,
                field=f"{table} row {listing(faulty.index)}, column {column}",
                fault=f"it holds {listing(cells)}",
                fix=f"Give {wanted}",
            )


def _contents(table: pd.DataFrame) -> object:
    """A copy of all that a table holds, in a form that is quick to compare."""
    if not isinstance(table, pd.DataFrame):
        return None
    arrays = [table.index.to_numpy(), *(cells.to_numpy() for _, cells in table.items())]
    values = [list(map(repr, a)) if a.dtype.hasobject else (a.dtype, a.tobytes()) for a in arrays]
    return table.columns.tolist(), values


def _problems(network: Network) -> list[Problem]:
    found = list(_layout_problems(network))
    return found or [*_setting_problems(network), *_value_problems(network)]


def _layout_problems(network: Network) -> Iterator[Problem]:
    problem = partial(Problem, file=str(network.source))
    for name, columns in _COLUMNS.items():
        table, fix = getattr(network, name), f"Give a DataFrame with {', '.join(columns)}"
        if not isinstance(table, pd.DataFrame):
            yield problem(field=name, fault=f"it is a {type(table).__name__}", fix=fix)
        elif missing := [column for column in columns if column not in table]:
            yield problem(field=name, fault=f"it has no column {listing(missing)}", fix=fix)
        elif len(twice := table.columns[table.columns.duplicated()]):
            yield problem(field=name, fault=f"it repeats column {listing(twice)}", fix="Keep one")
        elif name == "buses" and not 0 < len(table) <= limits.BUSES:
            fix = f"Give from 1 to {limits.BUSES:,}, the limit"
            yield problem(field=name, fault=f"it has {len(table):,} buses in service", fix=fix)


def _setting_problems(network: Network) -> Iterator[Problem]:
    problem = partial(Problem, file=str(network.source))
    positive: list[tuple[str, object]] = [("base_mva", network.base_mva)]
    positive += [("tap_ratios", ratio) for ratio in network.tap_ratios]
    positive += [] if network.supply_pu is None else [("supply_pu", network.supply_pu)]
    for field, value in positive:
        if not (isinstance(value, Real) and 0 < float(value) <= limits.LARGEST_NUMBER):
            yield problem(field=field, fault=f"it holds {value!r}", fix="Give a positive number")
            return
    if any(low >= high for low, high in pairwise(network.tap_ratios)):
        yield problem(field="tap_ratios", fault="they do not rise", fix="Sort them")


def _value_problems(network: Network) -> Iterator[Problem]:
    tables = {name: getattr(network, name) for name in _COLUMNS}
    for name in ("buses", "generators"):
        tables[name] = tables[name].assign(index=tables[name].index.to_flat_index())
    bus, branch, generator = (partial(numbers_in, table) for table in tables.values())
    numbers, most = bus("index"), limits.LARGEST_NUMBER
    known, finite = "a bus of the bus table", f"a number below {most:g}"
    powers = ("load_mw", "load_mvar", "shunt_mw", "shunt_mvar")
    constants = ("resistance_pu", "reactance_pu", "charging_pu", "shift_deg")
    curves = [cost is None or hasattr(cost, "blocks") for cost in network.generators["cost"]]
    highest, fixed = generator("p_max_mw"), generator("fixed")
    rules = [
        ("buses", "index", is_whole(numbers), "a whole number from 0"),
        ("buses", "index", ~network.buses.index.duplicated(), "a number that no other bus has"),
        ("buses", "slack", np.isin(bus("slack"), [0, 1]), "True or False"),
        ("buses", "area", is_whole(bus("area")), "a whole number from 0"),
        *(("buses", name, abs(bus(name)) <= most, finite) for name in powers),
        *(("branches", e, np.isin(branch(e), numbers), known) for e in ("from_bus", "to_bus")),
        ("branches", "to_bus", branch("from_bus") != branch("to_bus"), "a bus other than from_bus"),
        *(("branches", name, abs(branch(name)) <= most, finite) for name in constants),
        ("branches", "rating_mva", branch("rating_mva") >= 0, "a rating, or inf for none"),
        ("branches", "ratio", (branch("ratio") > 0) & (branch("ratio") <= most), "1 for a line"),
        ("branches", "angle_min_deg", branch("angle_min_deg") < math.inf, "an angle, or -inf"),
        ("branches", "angle_max_deg", branch("angle_max_deg") > -math.inf, "an angle, or inf"),
        ("generators", "index", ~network.generators.index.duplicated(), "each a label of its own"),
        ("generators", "bus", np.isin(generator("bus"), numbers), known),
        ("generators", "p_min_mw", ~np.isnan(generator("p_min_mw")), "a number"),
        ("generators", "p_max_mw", (highest >= -most) & ((highest <= most) | (fixed != 1)), finite),
        ("generators", "cost", np.array(curves, dtype=bool), "a cost curve, or None"),
        ("generators", "fixed", np.isin(fixed, [0, 1]), "True or False"),
    ]
    return cell_problems(str(network.source), tables, rules)
