"""A table that changes a forecast's offers: to the actual ones, or to each realisation's."""

from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import attrs
import numpy as np

from derbid.grid.validation import InputError, Problem, bad_input, listing, refuse
from derbid.market import Day, Offer
from derbid.market.ensemble import OFFER_PRICES, OFFER_SIZES
from derbid.simulations.case import Case
from derbid.simulations.inputs.findings import Findings, first_few, nearest, suggestion
from derbid.simulations.inputs.offer_table import OFFER_COLUMNS, OfferTable, When, text_columns
from derbid.simulations.inputs.offers import OfferList
from derbid.simulations.inputs.revised_profiles import Date
from derbid.simulations.inputs.tables.table import Table, read_table

# One offer's steps by their periods. None stands for all.
_Steps = dict[int | None, Offer]


@attrs.frozen(slots=False)
class OfferReviser:
    """A named row changes the offer of that name in the cells that it fills, and any other row
    adds an offer. Only a table with no name at all replaces all offers of its days.

    Attributes:
        cells: Each row's values by field, without its empty cells.
        timing: When each row holds.
    """

    case: Case
    table: Table
    cells: list[dict[str, Any]]
    timing: list[list[When]]
    findings: Findings

    @classmethod
    def read(cls, path: Path, case: Case, findings: Findings, own: Sequence[str] = ()) -> Self:
        """`own` are the columns that the table may have beside those of an offer."""
        known = [*own, *OFFER_COLUMNS]
        table = read_table(path, "", known, findings)
        others = [key for key in table.keys if key and key not in known]
        # A misspelt column would leave the forecast in force, so only remarks are left out.
        refuse(
            Problem(
                file=table.source,
                field=f"column {key}",
                fault="an offer has no such column",
                fix=suggestion(key, known),
            )
            for key in others
            if nearest(key, known) or not np.isnan(table.numbers_or_nan(key)).all()
        )
        if others:
            findings.warn(table.source, f"these columns are left out: {listing(others)}")
        offers = OfferTable(table, {}, findings)
        cells, timing = _filled_cells(table, case), offers.timing(case.days)
        if not any(timing):
            fault, fix = "it has none of the forecast's days", "Give offers for the case's days"
            raise bad_input(table.source, "", fault, fix)
        offers.note_outside(timing)
        return cls(case, table, cells, timing, findings)

    def dates(self, rows: Iterable[int]) -> frozenset[Date]:
        """The case's days on which any of these rows holds."""
        dates = frozenset(date for row in rows for date, _ in self.timing[row])
        return self._all_dates if None in dates else dates

    def revisions(self, rows: Iterable[int]) -> dict[Date, tuple[Offer, ...]]:
        """All offers of each day on which any of these rows holds."""
        by_date: dict[Date, list[tuple[int, When]]] = {}
        for row in rows:
            for when in self.timing[row]:
                by_date.setdefault(when[0], []).append((row, when))
        always = by_date.pop(None, [])
        return {
            date: self._revised([*always, *by_date.get(date, ())], self._days[date])
            for date in (self._days if always else by_date)
        }

    def _revised(self, rows: list[tuple[int, When]], day: Day) -> tuple[Offer, ...]:
        table, iso = self.table, self.case.iso.for_days([day])
        book: dict[object, _Steps] = {}
        for number, offer in enumerate(iso.offers if self._has_names else ()):
            book.setdefault(offer.name or number, {})[offer.period] = offer
        forecast, places, seen = set(book), dict[object, str](), set[tuple[object, When]]()
        # The wider rows come first, so that those for one day or one period refine them.
        for row, when in sorted(rows, key=lambda each: each[1][1] is not None):
            key = self.cells[row].get("name", table.rows[row].place)
            if (key, when) in seen:
                raise InputError(table.problem(row, "name", "it is repeated", "Keep one row"))
            seen.add((key, when))
            places[key] = table.place(row, "")
            try:
                book[key] = _changed(book.get(key, {}), self.cells[row], when[1], day)
            except InputError as error:
                raise InputError(
                    *(
                        attrs.evolve(p, file=table.source, field=places[key] + p.field)
                        for p in error.problems
                    )
                ) from None
        if self._has_names and (added := [key for key in book if key not in forecast]):
            self.findings.warn(table.source, f"it adds offers to the forecast's: {listing(added)}")
        if forecast - places.keys() and table.has("p_max_mw") and table.has("energy_price"):
            note = "offers that it does not name stay as forecast; a p_max_mw of 0 withdraws one"
            self.findings.warn(table.source, note)
        found = OfferList(
            table.source,
            tuple(offer for steps in book.values() for offer in steps.values()),
            tuple(places.get(key, "") for key, steps in book.items() for _ in steps),
        )
        try:
            attrs.evolve(iso, offers=found.offers).offer_book(day)
        except InputError as error:
            for problem in first_few(map(found.relocate, error.problems)):
                self.findings.add(problem, table.source)
        return found.offers

    @cached_property
    def _has_names(self) -> bool:
        return any("name" in row for row in self.cells)

    @cached_property
    def _days(self) -> dict[Date, Day]:
        return {day.date: day for day in self.case.days}

    @cached_property
    def _all_dates(self) -> frozenset[Date]:
        return frozenset(self._days)


def _filled_cells(table: Table, case: Case) -> list[dict[str, Any]]:
    rows: list[dict[str, Any]] = [{} for _ in table.rows]
    faults = Findings()
    for field, filled, values in _filled_columns(table, case, faults):
        for row, value in zip(filled, values, strict=True):
            rows[row][field] = value
    faults.raise_problems()
    return rows


def _filled_columns(
    table: Table, case: Case, faults: Findings
) -> Iterator[tuple[str, list[int], Sequence[object]]]:
    """Each field, the rows that fill it, and their values."""
    texts = text_columns(table)
    buses = ["bus"] if case.iso.kind == "network" else []
    for field in filter(table.has, (*texts, *OFFER_PRICES, *OFFER_SIZES, *buses)):
        filled = [row for row, cell in enumerate(table.cells(field)) if cell != ""]
        with faults.catch():
            if field in texts:
                yield field, filled, [texts[field][row] for row in filled]
            elif field in buses:
                numbers = table.only(filled).whole_numbers(field)
                yield field, filled, list(map(case.iso.network.bus_for, numbers))
            else:
                yield field, filled, table.only(filled).numbers(field)


def _changed(steps: _Steps, values: dict[str, Any], period: int | None, day: Day) -> _Steps:
    """One offer's steps, with these values in one period or in all."""
    if period is not None and None in steps:
        steps = {each: attrs.evolve(steps[None], period=each) for each in day.period_numbers}
    if changed := [key for key in steps if period in (None, key)]:
        return steps | {key: attrs.evolve(steps[key], **values) for key in changed}
    for field in ("p_max_mw", "energy_price"):
        if field not in values:
            fault = "it is missing, and the forecast has no offer of this name then"
            raise bad_input("", field, fault, "Correct the name, or give the whole offer")
    # In a further period, an offer is still the same seller or buyer at the same bus.
    same = {
        field: getattr(known, field)
        for known in list(steps.values())[:1]
        for field in ("side", "bus", "profile")
    }
    return steps | {period: Offer(**same | values, period=period, date=day.date)}
