"""`[actual]` and `[uncertainty]`: tables that revise a loaded case's forecast, column by column."""

import math
from collections import defaultdict
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import attrs

from derbid.grid import limits
from derbid.grid.validation import InputError, bad_input, listing, refuse, too_many
from derbid.market import ForecastErrors, GivenRealisations, PastDays, Revision
from derbid.market.ensemble import MOST_REALISATIONS, Uncertainty
from derbid.simulations.case import Case
from derbid.simulations.inputs.findings import Findings, first_few
from derbid.simulations.inputs.revised_offers import OfferReviser
from derbid.simulations.inputs.revised_profiles import Date, ProfileReviser
from derbid.simulations.inputs.schema import (
    ActualSection,
    CaseFile,
    UncertaintySection,
    profile_files,
)
from derbid.simulations.inputs.tables.joining import check_values
from derbid.simulations.inputs.tables.profile_file import ProfileFile
from derbid.simulations.inputs.tables.profiles import Source, open_table
from derbid.simulations.inputs.tables.table import Table, column_key

_KEY, _WEIGHT = "realisation", "weight"
_WAYS = {
    "drawn": ("realisations", "seed", "autocorrelation", "profile_error", "offer_error"),
    "given": ("profiles", "offers"),
    "past": ("past_days",),
}
_NEGLIGIBLE, _ROUNDED = 1e-6, 0.02

_NO_DAYS = "it has none of the forecast's days", "Give it the times of the case's profiles"


def with_uncertainty(case: Case, file: CaseFile, findings: Findings) -> Case:
    """The case with its actual data and its uncertainty. Problems go to `findings`."""
    zone = next((entry.timezone for entry in file.profile_files if entry.timezone), None)
    reader, changes = (
        _Reader(case, ProfileReviser(case, zone, findings), findings),
        dict[str, Any](),
    )
    if file.actual is not None:
        with findings.catch(case.source):
            changes["actual"] = reader.actual(file.actual)
    if file.uncertainty is not None:
        with findings.catch(case.source, "uncertainty."):
            changes["uncertainty"] = reader.uncertainty(file.uncertainty)
    with findings.catch(case.source):
        return attrs.evolve(case, **changes) if changes else case
    return case


@attrs.frozen
class _Reader:
    case: Case
    profiles: ProfileReviser
    findings: Findings

    def actual(self, section: ActualSection) -> list[Revision]:
        if not (section.profiles or section.offers):
            raise bad_input("", "actual", "it is empty", "Name its profiles or its offers")
        revisions = {day.date: Revision(date=day.date) for day in self.case.days}
        if entries := profile_files(section.profiles):
            sources = [Source(self._path(e.file, "actual.profiles"), e) for e in entries]
            revisions = self._actual_profiles(sources, str(sources[0].data))
        offers = {}
        if section.offers:
            reviser = self._offer_reviser(section.offers, "actual.offers")
            offers = reviser.revisions(range(len(reviser.table.rows)))
        return [attrs.evolve(each, offers=offers.get(date)) for date, each in revisions.items()]

    def _actual_profiles(self, sources: list[Source], label: str) -> dict[Date, Revision]:
        if not (revisions := self.profiles.revisions(sources, label)):
            raise bad_input(label, "", *_NO_DAYS)
        gaps = {date: self.profiles.gaps(each) for date, each in revisions.items()}
        if all(gaps.values()):
            refuse(first_few(gap for own in gaps.values() for gap in own))
        for lack, dates in {
            "no actual data": [day.date for day in self.case.days if day.date not in revisions],
            "gaps in their actual data": [date for date in gaps if gaps[date]],
        }.items():
            if dates:
                note = f"these days have {lack}, and cannot be played: {listing(dates)}"
                self.findings.warn(label, note)
        return revisions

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
            errors, names = section.profile_error.items(), self.profiles.names
            given["profile_error"] = {names.get(column_key(k), k): v for k, v in errors}
        errors_given = ForecastErrors(**given)
        refuse(errors_given.problems(self.case.days))
        if any(errors_given.offer_error.values()) and not self.case.iso.offers:
            fault, fix = "this market has no offers", "Give its prices a profile_error"
            raise bad_input("", "offer_error", fault, fix)
        return errors_given

    def _given(self, section: UncertaintySection) -> list[Revision]:
        """Each realisation's rows are read as a table of their own."""
        weights: dict[str, float] = {}
        profiles: dict[str, dict[Date, Revision]] = {}
        if section.profiles is not None:
            (entry,) = profile_files(section.profiles)
            profiles = self._given_profiles(entry, weights)
        own_days = {name: frozenset(revisions) for name, revisions in profiles.items()}
        rows: dict[str, list[int]] = {}
        if section.offers is not None:
            reviser = self._offer_reviser(section.offers, "offers", (_KEY, _WEIGHT))
            rows = _realisations(reviser.table, weights, self.findings)
            if profiles and (lone := sorted(profiles.keys() ^ rows.keys())):
                fault = f"only one of the two tables has realisation {listing(lone)}"
                fix = "Give both the same ones"
                raise bad_input(reviser.table.source, f"column {_KEY}", fault, fix)
            for name, own in rows.items():
                dates = reviser.dates(own)
                own_days[name] = dates | own_days[name] if profiles else dates
        days = own_days
        if not _named_by_day(own_days, weights):
            days = dict.fromkeys(own_days, frozenset().union(*set(own_days.values())))
        if (count := sum(map(len, days.values()))) > limits.REVISIONS:
            things = "realisations on all days together"
            raise too_many(self.case.source, count, things, limits.REVISIONS)
        if lacking := [name for name in profiles if len(profiles[name]) < len(days[name])]:
            note = f"realisations {listing(lacking)} lack days, on which they are as forecast"
            self.findings.warn(self.case.source, note)
        offers = {name: reviser.revisions(own) for name, own in rows.items()}
        return [
            attrs.evolve(
                profiles.get(name, {}).get(date) or Revision(date=date),
                offers=offers.get(name, {}).get(date),
                weight=weights.get(name, 1.0),
                name=name,
            )
            for name, dates in days.items()
            for date in sorted(dates, key=str)
        ]

    def _given_profiles(
        self, entry: ProfileFile, weights: dict[str, float]
    ) -> dict[str, dict[Date, Revision]]:
        source = Source(self._path(entry.file, "profiles"), entry)
        table = open_table(source, [_KEY, _WEIGHT, *self.profiles.names], self.findings)
        members, rest = _realisations(table, weights, self.findings), table.without((_KEY, _WEIGHT))
        found, periods, told = {}, 0, len(self.findings.warnings)
        for name, rows in members.items():
            label = f"{table.source}, realisation {name}"
            own = attrs.evolve(rest.only(rows), source=label)
            found[name] = self.profiles.revisions([Source(own, entry)], label)
            refuse(first_few(gap for r in found[name].values() for gap in self.profiles.gaps(r)))
            periods += sum(len(each.profiles) for each in found[name].values())
            check_values(periods, 1, table.source)
            # What holds for all realisations is said once.
            notes = self.findings.warnings[told:]
            self.findings.warnings[told:] = dict.fromkeys(
                note.replace(label, table.source, 1) for note in notes
            )
        if not any(found.values()):
            raise bad_input(table.source, "", *_NO_DAYS)
        return found

    def _offer_reviser(self, name: str, place: str, own: tuple[str, ...] = ()) -> OfferReviser:
        if not self.case.iso.offers:
            raise bad_input("", place, "this market has no offers", "Give its prices as profiles")
        return OfferReviser.read(self._path(name, place), self.case, self.findings, own)

    def _path(self, name: str, place: str) -> Path:
        path = Path(self.case.source).parent / name.replace("\\", "/")
        with suppress(OSError, ValueError):
            if path.is_file():
                return path
        fix = "Give the path of a file, starting from the case file's folder"
        raise bad_input("", place, f"there is no file {path}", fix)


def _named_by_day(days: Mapping[str, frozenset[Date]], weights: Mapping[str, float]) -> bool:
    """Whether each set of days has realisations of its own, as against some lacking a day.

    The sets then share no day, and each has several realisations with the same total weight.
    """
    groups = defaultdict(list)
    for name, dates in days.items():
        groups[dates].append(name)
    totals = [sum(weights.get(name, 0) for name in names) for names in groups.values()]
    return (
        sum(map(len, groups)) == len(frozenset().union(*groups))
        and all(len(names) > 1 for names in groups.values())
        and math.isclose(min(totals), max(totals), rel_tol=_ROUNDED)
    )


def _realisations(
    table: Table, weights: dict[str, float], findings: Findings
) -> dict[str, list[int]]:
    """Each realisation's rows. Its weight is added to `weights`, with which it must agree."""
    rows: dict[str, list[int]] = {}
    for position, name in enumerate(table.texts(_KEY)):
        if not name:
            raise InputError(table.problem(position, _KEY, "it is empty", "Name the realisation"))
        rows.setdefault(name, []).append(position)
    spellings: dict[str, str] = {}
    for name in rows:
        if (other := spellings.setdefault(column_key(name).rstrip("."), name)) != name:
            note = f"{name!r} is nearly {other!r}, but they are read as two realisations"
            findings.warn(table.source, note)
    if len(rows) > MOST_REALISATIONS:
        fault = f"there are {len(rows):,}, over the limit of {MOST_REALISATIONS:,}"
        raise bad_input(table.source, f"column {_KEY}", fault, "Give fewer realisations")
    if not table.has(_WEIGHT):
        return rows
    names = table.texts(_KEY)
    filled = [position for position, cell in enumerate(table.cells(_WEIGHT)) if cell != ""]
    for position, weight in zip(filled, table.only(filled).numbers(_WEIGHT), strict=True):
        name = names[position]
        if weight < 0:
            fault, fix = f"{weight:g} is negative", "Give a weight of at least 0"
            raise InputError(table.problem(position, _WEIGHT, fault, fix))
        if not math.isclose(weights.setdefault(name, weight), weight, rel_tol=_NEGLIGIBLE):
            fault = f"it is {weight:g}, but {weights[name]:g} in another row of realisation {name}"
            raise InputError(table.problem(position, _WEIGHT, fault, "Give it one weight"))
    for name in (name for name in rows if name not in weights):
        fault = f"it is empty in all rows of realisation {name}"
        raise InputError(table.problem(rows[name][0], _WEIGHT, fault, "Give it a weight"))
    if not any(weights.values()):
        raise bad_input(
            table.source, f"column {_WEIGHT}", "all are 0", "Give some a weight above 0"
        )
    return rows
