"""How long rows last, where a table states their ends or leaves every other cell empty."""

import datetime
from collections.abc import Iterator

import attrs
import numpy as np
import pandas as pd

from derbid.grid import limits
from derbid.grid.network import Floats
from derbid.grid.validation import InputError, Problem, too_many
from derbid.simulations.inputs.clocks import DAY, HOUR, Seconds, likely_change, possible_changes
from derbid.simulations.inputs.findings import Findings
from derbid.simulations.inputs.tables import times
from derbid.simulations.inputs.tables.stamps import END_WORDS, Stamps, TimeColumns, heading_words
from derbid.simulations.inputs.tables.table import Table, column_key

# So many values, each at its place, are a resolution and not a run of gaps.
_STEADY_VALUES = 12


@attrs.frozen(eq=False)
class _Ends:
    """Where the rows may end: the cells of one `column`, beside those of `dates` if it has none."""

    table: Table
    column: str
    dates: str | None = None

    def lengths(self, stamps: Stamps, date_order: str | None) -> tuple[Seconds, Seconds | None]:
        """Of each row, and how far the offset moves within it."""
        table, column, shifts = self.table, self.column, None
        gaps = _to_next(stamps.moments)
        daily = not self.dates and times.is_time_of_day(table.texts(column)[0])
        if daily:
            lengths = times.read_times_of_day(table, column)[0] - stamps.clocks
        else:
            ends = times.read_dated(table, self.dates or column, date_order, Findings())
            clocks = times.read_times_of_day(table, column)[0] if self.dates else ends.clocks
            lengths = ends.dates + clocks - stamps.dates - stamps.clocks
            if ends.offsets is not None and stamps.offsets is not None:
                shifts = ends.offsets - stamps.offsets
                lengths -= shifts
        # An end such as 00:59, or a last date, may be meant to be included.
        slips = (0, 1, 60) if daily or stamps.clocks.any() else (0, 1, 60, DAY)
        lengths += max(slips, key=lambda slip: int(((lengths + slip) == gaps).sum()))
        if shifts is None:
            lengths = _without_changes(lengths, stamps)
        return lengths + DAY * (daily & (lengths <= 0)), shifts


def cut_at_stated_ends(
    table: Table,
    columns: tuple[str, ...],
    stamps: Stamps,
    zone: datetime.tzinfo | None,
    date_order: str | None,
) -> tuple[Seconds | None, Stamps]:
    """Equally long pieces of rows that state their ends: the row of each, and their stamps.

    There are no pieces, but only stamps, where the rows can stay whole.

    Args:
        columns: Those that gave the `stamps`.
        zone: That of the days, if it is known.
    """
    if stamps.counted or stamps.ends or not (found := _stated(table, columns, stamps, date_order)):
        return None, stamps
    lengths, shifts = found
    alike = (lengths == lengths[0]).all()
    if alike and (lengths[0] <= HOUR or (stamps.clocks + lengths <= DAY).all()):
        return None, attrs.evolve(stamps, steps=lengths)
    step = int(np.gcd.reduce([HOUR, *np.unique(lengths), *np.unique(stamps.clocks)]))
    counts = lengths // step
    if counts.sum() > limits.PERIODS:
        things, fix = f"periods of {step / 60:g} minutes", "Check its ends, or cut it down"
        raise too_many(table.source, int(counts.sum()), things, limits.PERIODS, fix)
    order = np.arange(len(lengths))[:: -1 if stamps.newest_first else 1]
    rows = np.repeat(order, counts[order])
    within = np.arange(len(rows)) - np.repeat(counts[order].cumsum() - counts[order], counts[order])
    starts = (stamps.dates + stamps.clocks)[rows] + step * within
    offsets = None if stamps.offsets is None else stamps.offsets[rows]
    if offsets is not None and shifts is not None:
        for row in np.flatnonzero(shifts):
            own = np.flatnonzero(rows == row)
            first, last = starts[own[[0, -1]]].tolist()
            moved = own[starts[own] >= likely_change(first, last, offsets[own[0]], shifts[row])]
            starts[moved] += shifts[row]
            offsets[moved] += shifts[row]
    elif offsets is None and (written_in := stamps.zone or zone):
        passes = np.where(lengths[rows] > HOUR, _passes(starts, written_in), 1)
        rows, starts = np.repeat(rows, passes), np.repeat(starts, passes)
    dates, clocks, steps = starts // DAY * DAY, starts % DAY, np.full(len(rows), step)
    return rows, attrs.evolve(stamps, dates=dates, clocks=clocks, offsets=offsets, steps=steps)


def coarser_step(values: Floats, stamps: Stamps) -> int | None:
    """The resolution of a column that has a value only at each full half hour, or the like."""
    filled = ~np.isnan(values)
    if stamps.steps is not None or not _STEADY_VALUES <= filled.sum() < 0.6 * len(values):
        return None
    step = int(np.gcd.reduce(stamps.clocks[filled], initial=DAY))
    due = stamps.clocks % step == 0
    return step if step <= HOUR and not due.all() and filled[due].mean() > 0.9 else None


def _stated(
    table: Table, columns: tuple[str, ...], stamps: Stamps, date_order: str | None
) -> tuple[Seconds, Seconds | None] | None:
    """`_Ends.lengths` of the first ends that fit. Evenly spaced rows can do without any."""
    gaps, faults = _to_next(stamps.moments), list[Problem]()
    for ends, named in _candidates(table, columns, stamps):
        try:
            lengths, shifts = ends.lengths(stamps, date_order)
        except InputError as error:
            faults += error.problems if named else ()
            continue
        wrong = (lengths <= 0) | ((lengths > gaps) & (gaps > 0))
        if not wrong.any() and (named or (lengths == gaps).mean() >= 0.5):
            return lengths, shifts
        if named:
            at = int(wrong.argmax())
            fault = "it does not end between its own start and that of the next row"
            faults.append(table.problem(at, ends.column, fault, "Correct the start or the end"))
    spacing = np.diff(np.unique(stamps.moments))
    if faults and len(spacing) > 1 and (np.diff(spacing) == 0).mean() < 0.5:
        raise InputError(*faults)
    return None


def _candidates(
    table: Table, columns: tuple[str, ...], stamps: Stamps
) -> Iterator[tuple[_Ends, bool]]:
    """Cells that may hold the ends, and whether the table calls them so."""
    if stamps.until:
        yield _Ends(table.with_column(stamps.column, stamps.until), stamps.column), True
        return
    kinds, taken = TimeColumns.of(table), set(map(column_key, columns))
    stamped, dates, clocks = (
        [name for name in names if column_key(name) not in taken]
        for names in (kinds.stamps, kinds.dates, kinds.clocks)
    )
    named = {name for name in (*stamped, *dates, *clocks) if heading_words(name) & END_WORDS}
    last_date = next((name for name in dates if name in named), None)
    for name in sorted([*stamped, *clocks, *dates], key=lambda name: name not in named):
        yield _Ends(table, name, last_date if name in clocks else None), name in named


def _to_next(moments: Seconds) -> Seconds:
    """From each moment to the next later one, and 0 from the last."""
    distinct, index = np.unique(moments, return_inverse=True)
    return np.append(np.diff(distinct), 0)[index]


def _without_changes(lengths: Seconds, stamps: Stamps) -> Seconds:
    """The row before a change of the clocks seems an hour longer or shorter than its neighbour."""
    lengths, beside = lengths.copy(), np.append(lengths[:2][-1], lengths[:-1])
    for at in np.flatnonzero((abs(lengths - beside) == HOUR) & (beside <= HOUR) & (beside > 0)):
        shift, start = lengths[at] - beside[at], stamps.clocks[at]
        changes = possible_changes(None, int(stamps.dates[at]))
        if any(c.shift == shift and start < c.at <= start + beside[at] for c in changes):
            lengths[at] = beside[at]
    return lengths


def _passes(starts: Seconds, zone: datetime.tzinfo) -> Seconds:
    """How often the zone's clocks show each time: never, once or twice."""
    written = pd.to_datetime(starts, unit="s")
    skipped = written.tz_localize(zone, np.ones(len(starts), bool), "NaT").isna()
    twice = written.tz_localize(zone, "NaT", "shift_forward").isna()
    return np.asarray(1 - skipped + twice, np.int64)
