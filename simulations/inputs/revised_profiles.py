"""Tables that replace some of a forecast's profiles: actual data, or one realisation's."""

import datetime
from collections.abc import Iterator, Sequence
from functools import cached_property

import attrs
import numpy as np
import pandas as pd

from derbid.grid.validation import InputError, Problem, bad_input, refuse
from derbid.market import Day, Revision
from derbid.simulations.case import Case
from derbid.simulations.inputs.findings import Findings, suggestion
from derbid.simulations.inputs.tables.profile_file import ProfileFile
from derbid.simulations.inputs.tables.profiles import PRICE, Source, Use, read_profiles
from derbid.simulations.inputs.tables.table import column_key

Date = datetime.date | None


@attrs.frozen(slots=False)
class ProfileReviser:
    """Reads such tables as the profiles of a `case` are read, and fits them to its days.

    Attributes:
        timezone: The zone that the forecast's entries name, if any does.
    """

    case: Case
    timezone: str | None
    findings: Findings

    @cached_property
    def names(self) -> dict[str, str]:
        """The forecast's profiles, by what is left of a name without its case and spacing."""
        return {column_key(str(name)): str(name) for name in self.case.days[0].profiles}

    def revisions(self, sources: Sequence[Source], label: str) -> dict[Date, Revision]:
        """By date, for those of the case's days that the tables have. `label` names them all."""
        own, days = Findings(), self.case.days
        sources = [source._replace(entry=self._in_zone(source.entry)) for source in sources]
        read = read_profiles(sources, self._uses, days[0].period_hours, own, revising=days)
        own.raise_problems()
        self.findings.warnings += own.warnings
        refuse(self._unknown_columns(read[0], label))
        if len(days) == 1 and len(read) == 1 and None in (days[0].date, read[0].date):
            pairs = [(read[0], days[0])]
        else:
            pairs = [(each, self._days[each.date]) for each in read if each.date in self._days]
        if not any(source.entry.timezone for source in sources):
            _check_clocks(pairs, label, self.findings)
        return {day.date: self._revision(each, day, label) for each, day in pairs}

    def gaps(self, revision: Revision) -> list[Problem]:
        """Those in profiles that the case uses."""
        return [gap for name, gap in revision.gaps.items() if name in self._used]

    def _revision(self, read: Day, day: Day, label: str) -> Revision:
        names = {key: self.names[column_key(str(key))] for key in read.profiles}
        if (periods := _same_periods(read, day)) is None:
            on = f" on {day.date}" if day.date else ""
            fault = f"it has {read.periods} periods{on}, which are not the forecast's {day.periods}"
            problem = Problem(file=label, field="", fault=fault, fix="Add the missing periods")
            if len(self.case.days) == 1:
                raise InputError(problem)
            empty = pd.DataFrame(np.nan, range(day.periods), list(names.values()))
            return Revision(
                date=day.date, profiles=empty, gaps=dict.fromkeys(names.values(), problem)
            )
        values = read.profiles.to_numpy()[periods]
        lacking = dict(zip(names, np.isnan(values).any(axis=0), strict=True))
        return Revision(
            date=day.date,
            profiles=pd.DataFrame(values, columns=list(names.values())),
            gaps={names[key]: gap for key, gap in read.gaps.items() if lacking[key]},
        )

    def _unknown_columns(self, read: Day, label: str) -> Iterator[Problem]:
        if read.profiles.empty:
            fix = "Name its columns as those of the case's profiles"
            yield Problem(file=label, field="", fault="it has no column of numbers", fix=fix)
        for key in map(str, read.profiles):
            if column_key(key) not in self.names:
                fault, fix = (
                    "the forecast has no such profile",
                    suggestion(key, self.names.values()),
                )
                yield Problem(file=label, field=f"column {key}", fault=fault, fix=fix)

    def _in_zone(self, entry: ProfileFile) -> ProfileFile:
        return attrs.evolve(entry, timezone=entry.timezone or self.timezone)

    @cached_property
    def _uses(self) -> list[Use]:
        prices = [*self.case.iso.price_profiles.values(), *self.case.terms.imbalance_profiles]
        for site in (own.connection for own in self.case.members.values()):
            prices += [fee for fee in (site.export_fee, site.import_fee) if isinstance(fee, str)]
        return [
            Use(name, PRICE if name in prices else f"a value of {name}", low, high)
            for name, (low, high) in self.case.profile_ranges.items()
        ]

    @cached_property
    def _used(self) -> set[str]:
        return {use.column for use in self._uses}

    @cached_property
    def _days(self) -> dict[Date, Day]:
        return {day.date: day for day in self.case.days}


def _same_periods(read: Day, day: Day) -> slice | None:
    """The periods of a day that was `read` which are those of the forecast's, if it has them."""
    if not (read.starts and day.starts):
        return slice(None) if read.periods == day.periods else None
    given, wanted = ([time.time() for time in each] for each in (read.starts, day.starts))
    first = given.index(wanted[0]) if wanted[0] in given else 0
    periods = slice(first, first + len(wanted))
    return periods if given[periods] == wanted else None


def _check_clocks(pairs: list[tuple[Day, Day]], label: str, findings: Findings) -> None:
    """Periods are paired by local time, so the tables must agree on what that is."""
    utc = datetime.timedelta()
    offsets = {
        (read.starts[0].utcoffset(), day.starts[0].utcoffset())
        for read, day in pairs
        if read.starts and day.starts
    }
    key = 'timezone = "Europe/Berlin", or whichever zone the days are in, to its entry'
    if any(None not in pair and pair[0] != pair[1] for pair in offsets):
        raise bad_input(
            label, "", "its times are in another zone than the forecast's", f"Add {key}"
        )
    if offsets in ({(utc, None)}, {(None, utc)}):
        note = "its times may be in another zone than the forecast's, but are paired as written"
        findings.warn(label, f"{note}; if wrong, add {key}")
