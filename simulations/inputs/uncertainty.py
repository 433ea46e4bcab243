"""`[actual]` and `[uncertainty]`: tables that revise a loaded case's forecast, column by column."""

import datetime
import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import attrs
import numpy as np
import pandas as pd

from derbid.grid.validation import InputError, Problem, bad_input, listing, refuse
from derbid.market import Day, ForecastErrors, GivenRealisations, Offer, PastDays, Revision
from derbid.market.ensemble import MOST_REALISATIONS, OFFER_PRICES, OFFER_SIZES, Uncertainty
from derbid.simulations.case import Case
from derbid.simulations.inputs.findings import Findings, first_few, suggestion
from derbid.simulations.inputs.offer_table import OFFER_COLUMNS, OfferTable, text_columns
from derbid.simulations.inputs.schema import CaseFile, UncertaintySection, profile_files
from derbid.simulations.inputs.tables.profile_file import ProfileFile
from derbid.simulations.inputs.tables.profiles import Source, read_profiles
from derbid.simulations.inputs.tables.table import Table, column_key, read_table

_KEY, _WEIGHT = "realisation", "weight"
_WAYS = {
    "drawn": ("realisations", "seed", "autocorrelation", "profile_error", "offer_error"),
    "given": ("profiles", "offers"),
    "past": ("past_days",),
}
_NEGLIGIBLE = 1e-6

_Date = datetime.date | None


def with_uncertainty(case: Case, file: CaseFile, findings: Findings) -> Case:
    """The case with its actual data and its uncertainty. Problems go to `findings`."""
    reader, changes = _Reader(case, file, findings), dict[str, Any]()
    if file.actual is not None:
        with findings.catch(case.source):
            changes["actual"] = reader.actual()
    if file.uncertainty is not None:
        with findings.catch(case.source, "uncertainty."):
            changes["uncertainty"] = reader.uncertainty(file.uncertainty)
    with findings.catch(case.source):
        return attrs.evolve(case, **changes) if changes else case
    return case


@attrs.frozen
class _Reader:
    case: Case
    file: CaseFile
    findings: Findings

    def actual(self) -> list[Revision]:
        section = self.file.actual
        assert section is not None
        if not (section.profiles or section.offers):
            raise bad_input("", "actual", "it is empty", "Name its profiles or its offers")
        entries = [self._in_zone(entry) for entry in profile_files(section.profiles)]
        sources = [Source(self._path(entry.file, "actual.profiles"), entry) for entry in entries]
        profiles = self._profiles(sources, str(sources[0].data)) if sources else {}
        offers = {}
        if section.offers:
            offers = self._offers(self._offer_table(section.offers, "actual.offers"))
        days = [day for day in self.case.days if not sources or day.date in profiles]
        if lacking := [day.date for day in self.case.days if sources and day.date not in profiles]:
            note = f"these days have no actual data, and cannot be played: {listing(lacking)}"
            self.findings.warn(sources[0].data, note)
        return [
            attrs.evolve(
                profiles.get(day.date, Revision(date=day.date)), offers=offers.get(day.date)
            )
            for day in days
        ]

    def uncertainty(self, section: UncertaintySection) -> Uncertainty:
        given = {k: v for k, v in attrs.asdict(section, recurse=False).items() if v is not None}
        ways = {way: found for way, keys in _WAYS.items() if (found := given.keys() & keys)}
        if len(ways) != 1:
            clash = " and ".join(min(keys) for keys in ways.values())
            fault = f"{clash} do not go together" if ways else "it is empty"
            fix = "Give errors to draw from, or tables of realisations, or past_days"
            raise bad_input(self.case.source, "uncertainty", fault, fix)
        if section.past_days is not None:
            return PastDays(days=section.past_days)
        if "given" in ways:
            revisions = self._given(section)
            dates = {each.date for each in revisions if each.weight}
            if lacking := [day.date for day in self.case.days if day.date not in dates]:
                note = f"these days have no realisations but their forecast: {listing(lacking)}"
                self.findings.warn(self.case.source, note)
            return GivenRealisations(revisions=revisions)
        if section.profile_error:
            errors = section.profile_error.items()
            given["profile_error"] = {self._names.get(column_key(k), k): v for k, v in errors}
        errors_given = ForecastErrors(**given)
        refuse(errors_given.problems(self.case.days))
        if any(errors_given.offer_error.values()) and not self.case.iso.offers:
            fault, fix = "this market has no offers", "Give its prices a profile_error"
            raise bad_input("", "offer_error", fault, fix)
        return errors_given

    def _given(self, section: UncertaintySection) -> list[Revision]:
        """Each realisation's rows are read as a table of their own."""
        profiles: dict[str, dict[_Date, Revision]] = {}
        offers: dict[str, dict[_Date, tuple[Offer, ...]]] = {}
        weights: dict[str, float] = {}
        if section.profiles is not None:
            (entry,) = profile_files(section.profiles)
            path = self._path(entry.file, "profiles")
            known = [_KEY, _WEIGHT, "period", "time", *entry.time_columns, *self._names]
            table = read_table(path, "", known, self.findings, sheet_name=entry.sheet)
            frame, entry = self._cells(table, entry), attrs.evolve(self._in_zone(entry), sheet=None)
            for name, rows in _realisations(table, weights).items():
                label = f"{table.source}, realisation {name}"
                profiles[name] = self._profiles([Source(frame.iloc[rows], entry, label)], label)
                refuse(first_few(gap for r in profiles[name].values() for gap in r.gaps.values()))
        if section.offers is not None:
            table = self._offer_table(section.offers, "offers", (_KEY, _WEIGHT))
            for name, rows in _realisations(table, weights).items():
                offers[name] = self._offers(table.only(rows))
            if profiles and (lone := sorted(profiles.keys() ^ offers.keys())):
                fault = f"only one of the two tables has realisation {listing(lone)}"
                raise bad_input(table.source, f"column {_KEY}", fault, "Give both the same ones")
        return [
            attrs.evolve(
                profiles.get(name, {}).get(date, Revision(date=date)),
                offers=offers.get(name, {}).get(date),
                weight=weights.get(name, 1.0),
                name=name,
            )
            for name in profiles or offers
            for date in (profiles or offers)[name]
        ]

    def _cells(self, table: Table, entry: ProfileFile) -> pd.DataFrame:
        """The table without its own two columns. A profile's faults are named by its rows."""
        columns: dict[str, Sequence[object]] = {}
        for name, key in zip(table.names, table.keys, strict=True):
            if key in self._names:
                columns[name] = table.numbers(name)
            elif key and key not in (_KEY, _WEIGHT):
                columns[name] = table.texts(name)
                if key in map(column_key, entry.rename):
                    with suppress(InputError):
                        columns[name] = table.numbers(name)
        return pd.DataFrame(columns)

    def _profiles(self, sources: Sequence[Source], label: str) -> dict[_Date, Revision]:
        own, days = Findings(), {day.date: day for day in self.case.days}
        hours = self.case.days[0].period_hours
        read = read_profiles(sources, [], hours, own)
        own.raise_problems()
        self.findings.warnings += own.warnings
        fix = "Name its columns as those of the case's profiles"
        if read[0].profiles.empty:
            raise bad_input(label, "", "it has no column of numbers", fix)
        refuse(
            Problem(
                file=label,
                field=f"column {key}",
                fault="the forecast has no such profile",
                fix=suggestion(key, self._names.values()),
            )
            for key in read[0].profiles
            if isinstance(key, str) and key not in self._names
        )
        if len(days) == 1 and len(read) == 1 and None in (*days, read[0].date):
            pairs = [(read[0], self.case.days[0])]
        else:
            pairs = [(each, days[each.date]) for each in read if each.date in days]
        if not pairs:
            fault = "it has none of the forecast's days"
            raise bad_input(label, "", fault, "Give it the times of the case's profiles")
        return {day.date: self._revision(each, day, label) for each, day in pairs}

    def _revision(self, read: Day, day: Day, label: str) -> Revision:
        on = f" on {day.date}" if day.date else ""
        clocks = [[time.time() for time in each.starts or ()] for each in (read, day)]
        if read.periods != day.periods or (all(clocks) and clocks[0] != clocks[1]):
            fault = f"it has {read.periods} periods{on}, which are not the forecast's {day.periods}"
            problem = Problem(file=label, field="", fault=fault, fix="Add the missing periods")
            if len(self.case.days) == 1:
                raise InputError(problem)
            columns = [self._names[str(key)] for key in read.profiles]
            empty = pd.DataFrame(np.nan, range(day.periods), columns)
            return Revision(date=day.date, profiles=empty, gaps=dict.fromkeys(columns, problem))
        profiles = read.profiles.rename(columns=self._names)
        for name, (low, high) in self._ranges.items():
            values = profiles[name].to_numpy(float) if name in profiles else np.empty(0)
            for period in np.flatnonzero((values < low) | (values > high))[:1]:
                field, fault = f"column {name}, period {period + 1}{on}", f"{values[period]:g}"
                fix = f"Give at least {low:g}" if values[period] < low else f"Give at most {high:g}"
                raise bad_input(label, field, f"{fault} is not possible", fix)
        gaps = {self._names[key]: gap for key, gap in read.gaps.items()}
        if len(self.case.days) == 1:
            refuse(gap for name, gap in gaps.items() if name in self._ranges)
        return Revision(date=day.date, profiles=profiles, gaps=gaps)

    def _offer_table(self, name: str, place: str, own: tuple[str, ...] = ()) -> Table:
        known = [*own, *OFFER_COLUMNS]
        table = read_table(self._path(name, place), "", known, self.findings)
        if not self.case.iso.offers:
            raise bad_input("", place, "this market has no offers", "Give its prices as profiles")
        refuse(
            Problem(
                file=table.source,
                field=f"column {key}",
                fault="an offer has no such column",
                fix=suggestion(key, known),
            )
            for key in table.keys
            if key and key not in known
        )
        return table

    def _offers(self, table: Table) -> dict[_Date, tuple[Offer, ...]]:
        """Each day's offers. A named row changes the offer of that name, or else adds one. Rows
        without names replace all of that day's offers."""
        iso, rows = self.case.iso, dict[_Date, list[tuple[int, int | None]]]()
        columns = text_columns(table)
        for field in filter(table.has, (*OFFER_PRICES, *OFFER_SIZES)):
            filled = [at for at, cell in enumerate(table.cells(field)) if cell != ""]
            numbers = dict(zip(filled, table.only(filled).numbers(field), strict=True))
            columns[field] = [numbers.get(at) for at in range(len(table.rows))]
        if table.has("bus") and iso.kind == "network":
            columns["bus"] = list(map(iso.network.bus_for, table.whole_numbers("bus")))
        timing = OfferTable(table, {}, self.findings).timing(self.case.days)
        for position, whens in enumerate(timing):
            for date, period in whens:
                for each in [date] if date else [day.date for day in self.case.days]:
                    rows.setdefault(each, []).append((position, period))
        if not rows:
            fault, fix = "it has none of the forecast's days", "Give offers for the case's days"
            raise bad_input(table.source, "", fault, fix)
        revised = {}
        for day in (day for day in self.case.days if day.date in rows):
            revised[day.date] = tuple(self._revised(table, columns, rows[day.date], day))
            with self.findings.catch(table.source):
                attrs.evolve(iso, offers=revised[day.date]).offer_book(day)
        return revised

    def _revised(
        self,
        table: Table,
        columns: dict[str, list[Any]],
        rows: list[tuple[int, int | None]],
        day: Day,
    ) -> Iterator[Offer]:
        named = "name" in columns and all(columns["name"][position] for position, _ in rows)
        book: dict[str | int, dict[int | None, Offer]] = {}
        for number, offer in enumerate(self.case.iso.for_days([day]).offers if named else ()):
            book.setdefault(offer.name or number, {})[offer.period] = offer
        forecast, untouched, seen = set(book), set(book), set[tuple[object, int | None]]()
        # Rows for the whole day come first, so that those for one period refine them.
        for position, period in sorted(rows, key=lambda row: row[1] is not None):
            values = {
                k: cells[position] for k, cells in columns.items() if cells[position] is not None
            }
            key = values["name"] if named else position
            if (key, period) in seen:
                raise InputError(table.problem(position, "name", "it is repeated", "Keep one row"))
            seen.add((key, period))
            untouched.discard(key)
            try:
                book[key] = _changed(book.get(key, {}), values, period, day)
            except InputError as error:
                place = table.place(position, "")
                raise InputError(
                    *(
                        attrs.evolve(p, file=table.source, field=place + p.field)
                        for p in error.problems
                    )
                ) from None
        if named and (added := [key for key in book if key not in forecast]):
            self.findings.warn(table.source, f"it adds offers to the forecast's: {listing(added)}")
        if untouched and {"p_max_mw", "energy_price"} <= columns.keys():
            note = "offers that it does not name stay as forecast; a p_max_mw of 0 withdraws one"
            self.findings.warn(table.source, note)
        return (offer for steps in book.values() for offer in steps.values())

    def _in_zone(self, entry: ProfileFile) -> ProfileFile:
        zones = (each.timezone for each in (entry, *self.file.profile_files) if each.timezone)
        return attrs.evolve(entry, timezone=next(zones, None))

    def _path(self, name: str, place: str) -> Path:
        path = Path(self.case.source).parent / name.replace("\\", "/")
        with suppress(OSError, ValueError):
            if path.is_file():
                return path
        fix = "Give the path of a file, starting from the case file's folder"
        raise bad_input("", place, f"there is no file {path}", fix)

    @property
    def _names(self) -> dict[str, str]:
        """The forecast's profiles, by what is left of a name without its case and spacing."""
        return {column_key(str(name)): str(name) for name in self.case.days[0].profiles}

    @property
    def _ranges(self) -> dict[str, tuple[float, float]]:
        return self.case.profile_ranges


def _changed(
    steps: dict[int | None, Offer], values: dict[str, Any], period: int | None, day: Day
) -> dict[int | None, Offer]:
    """One offer's steps by period, with these values in one period or in all."""
    if period is not None and None in steps:
        steps = {each: attrs.evolve(steps[None], period=each) for each in day.period_numbers}
    if changed := [key for key in steps if period in (None, key)]:
        return steps | {key: attrs.evolve(steps[key], **values) for key in changed}
    for field in ("p_max_mw", "energy_price"):
        if field not in values:
            fault = "it is missing, and the forecast has no offer of this name then"
            raise bad_input("", field, fault, "Correct the name, or give the whole offer")
    return steps | {period: Offer(**values, period=period, date=day.date)}


def _realisations(table: Table, weights: dict[str, float]) -> dict[str, list[int]]:
    """Each realisation's rows. Its weight is added to `weights`, with which it must agree."""
    rows: dict[str, list[int]] = {}
    for position, name in enumerate(table.texts(_KEY)):
        if not name:
            raise InputError(table.problem(position, _KEY, "it is empty", "Name the realisation"))
        rows.setdefault(name, []).append(position)
    if len(rows) > MOST_REALISATIONS:
        fault = f"there are {len(rows):,}, over the limit of {MOST_REALISATIONS:,}"
        raise bad_input(table.source, f"column {_KEY}", fault, "Give fewer realisations")
    if not table.has(_WEIGHT):
        return rows
    for position, (name, weight) in enumerate(
        zip(table.texts(_KEY), table.numbers(_WEIGHT), strict=True)
    ):
        if weight < 0:
            fault, fix = f"{weight:g} is negative", "Give a weight of at least 0"
            raise InputError(table.problem(position, _WEIGHT, fault, fix))
        if not math.isclose(weights.setdefault(name, weight), weight, rel_tol=_NEGLIGIBLE):
            fault = f"it is {weight:g}, but {weights[name]:g} in another row of realisation {name}"
            raise InputError(table.problem(position, _WEIGHT, fault, "Give it one weight"))
    if not any(weights.values()):
        raise bad_input(
            table.source, f"column {_WEIGHT}", "all are 0", "Give some a weight above 0"
        )
    return rows
