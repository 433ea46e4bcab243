"""One strategy over many days: side by side where they are independent, else one by one."""

import copy
from collections.abc import Sequence
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, wait
from functools import partial

import attrs

from derbid.agents import Strategy
from derbid.grid.errors import InputError, Problem
from derbid.market import Day
from derbid.simulations.case import Case
from derbid.simulations.errors import StoppedError
from derbid.simulations.options import Options
from derbid.simulations.playing.day import play_day
from derbid.simulations.playing.entries import Entry
from derbid.simulations.playing.fingerprint import fingerprint
from derbid.simulations.playing.played import outcome_of
from derbid.simulations.playing.record import Finished, Record
from derbid.simulations.playing.venues import Venue


@attrs.frozen(kw_only=True, eq=False)
class Series:
    """Plays days into a record, and skips those that the record has already."""

    case: Case
    options: Options
    venue: Venue
    record: Record

    def play(self, entry: Entry, days: Sequence[Day]) -> None:
        self.record.save()  # so that an earlier run's totals never stand beside this run's days
        try:
            (self._in_order if entry.strategy.learns else self._side_by_side)(entry, days)
        finally:
            self.record.save()

    def _side_by_side(self, entry: Entry, days: Sequence[Day]) -> None:
        running: dict[Future[Finished], tuple[Day, str]] = {}

        def collect(leaving: int) -> None:
            while len(running) > leaving:
                for future in wait(running, return_when=FIRST_COMPLETED).done:
                    self.record.finish(*running.pop(future), _result(future))

        try:
            for day in days:
                inputs = self._inputs(entry, day)
                if self.record.resume(day, inputs) is None:
                    running[self._submit(entry, day)] = day, inputs
                    collect(leaving=self.venue.width - 1)
            collect(leaving=0)
        finally:
            for future in running:
                future.cancel()

    def _in_order(self, entry: Entry, days: Sequence[Day]) -> None:
        """What was learnt is among a day's inputs, so a change reaches every day that it should."""
        entry = copy.deepcopy(entry)
        for position, day in enumerate(days):
            inputs = self._inputs(entry, day)
            if (outcome := self.record.resume(day, inputs)) is None:
                result = _result(self._submit(entry, day))
                self.record.finish(day, inputs, result)
                if not isinstance(result, Finished):
                    for later in days[position + 1 :]:
                        reason = f"It depends on {day.date}, which failed."
                        self.record.finish(later, "", StoppedError(reason))
                    return
                outcome = result.outcome
            learnt = entry.strategy.observe(outcome)
            if not isinstance(learnt, Strategy):
                field, fix = f"{entry.name}.observe", "Return attrs.evolve(self, ...) or self"
                raise InputError(Problem(field=field, fault="it gave no strategy", fix=fix))
            entry = entry._replace(strategy=learnt)

    def _submit(self, entry: Entry, day: Day) -> Future[Finished]:
        here = self.venue.executor is None
        options = self.options if here else attrs.evolve(self.options, workers=1)
        # A copy here too, so that nothing a day does to its strategy depends on the venue.
        case, entry = attrs.evolve(self.case, days=(day,)), copy.deepcopy(entry)
        return self.venue.submit(partial(_finish, case, entry, options))

    def _inputs(self, entry: Entry, day: Day) -> str:
        case, options = self.case, attrs.evolve(self.options, workers=None)
        parts = case.name, case.currency, case.iso, case.dso, case.imbalance_premium
        return fingerprint(parts, entry, day, options)


def _finish(case: Case, entry: Entry, options: Options) -> Finished:
    played = play_day(case, entry, case.days[0], options)
    outcome = outcome_of(played, played.planned_profit)
    return Finished(summary=played.summary(), tables=played.tables(), outcome=outcome)


def _result(future: Future[Finished]) -> Finished | Exception:
    try:
        return future.result()
    except CancelledError:
        return StoppedError("The executor cancelled it.")
    except Exception as error:
        return error
