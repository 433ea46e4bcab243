"""A run's days in order, and side by side wherever the start of a day is known beforehand.

A day that was played from a guessed start stands only if the day before really ended there.
"""

import copy
import math
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Future
from contextlib import ExitStack, closing, suppress
from functools import cached_property, partial
from itertools import takewhile
from typing import NamedTuple, TypeAlias

import attrs

from derbid.agents.game import Models
from derbid.market import Day
from derbid.market.day import State
from derbid.simulations.case import Case
from derbid.simulations.day.pipeline import Eve, MarketDay, Session, taken_into
from derbid.simulations.day.strategies import Entries, learnt, strategies_of
from derbid.simulations.options import Options
from derbid.simulations.results.result import PlayedDay
from derbid.simulations.runs.executors import Runner, open_runner, result_of
from derbid.simulations.runs.fingerprint import fingerprint
from derbid.simulations.runs.record import Finished, Ledger
from derbid.simulations.runs.stress import Sampling, run_stress

Eves: TypeAlias = Mapping[str, Eve]
Results: TypeAlias = Mapping[str, Finished | Exception]

_MOST_IN_A_CHUNK = 16  # of quick days, which share a task and its models
_CHUNKS_FOR_EACH = 4  # at least, for each task that a runner takes at a time
_LONG_RUN = 100  # days, which make up for the start of a worker
_LIGHT_DAY = 100  # units times periods
_MOST_IN_A_RELAY = 128  # days in one task
_RELAY_SECONDS = 2.0  # after which it returns what it has, so that a kill loses little


@attrs.frozen(kw_only=True, eq=False)
class Job:
    """How days are played, wherever that is.

    Attributes:
        sampling: If given, each day's bids are also played on its realisations.
        saving: Whether the days' tables are wanted.
    """

    case: Case
    options: Options
    sampling: Sampling | None = None
    saving: bool = False

    def session(self, entries: Entries) -> Session:
        replays = any(entry.strategy.uses_realisations for entry in entries.values())
        return Session(self.case, self.options, replays)

    def play(self, session: Session, entries: Entries, day: Day, eves: Eves) -> Results:
        entries = copy.deepcopy(entries)  # so that nothing it does to them depends on the venue
        played = MarketDay(session, day, eves, strategies_of(entries)).play_entries(entries)
        return {
            name: each if isinstance(each, Exception) else self._finish(name, each)
            for name, each in played.items()
        }

    def play_chunk(
        self, entries: Entries, days: Sequence[Day], eves: Eves, seconds: float = math.inf
    ) -> list[Results]:
        """Days in order, of which none but the first is begun after so many `seconds`.

        One that raises ends the chunk, and is left to a task of its own.
        """
        results, end = list[Results](), time.monotonic() + seconds
        with self.session(entries) as session, suppress(*[Exception] * (len(days) > 1)):
            for day in days:
                results.append(self.play(session, entries, day, eves))
                eves = _after(day, eves, results[-1])
                if time.monotonic() > end:
                    break
        return results

    def _finish(self, name: str, played: PlayedDay) -> Finished:
        summary = played.summary() if self.saving else played.figures()
        tables = played.columns() if self.saving else {}
        case, sampling = self.case.members[name], self.sampling
        if sampling is not None and case.realisations(day := case.day(played.day.date)):
            with open_runner(None, None, sampling.workers(case, day, self.options.workers)) as own:
                found = run_stress(case, played, played.respect_feeder, sampling, self.options, own)
            summary["stress"], tables["stress"] = found.summary(), found.table
        return Finished(summary=summary, tables=tables, outcome=played.outcome)


def _after(day: Day, eves: Eves, results: Results) -> Eves:
    """An aggregator whose day has failed goes on from its last state."""
    delivered = {
        n: Eve.after(each.outcome) for n, each in results.items() if isinstance(each, Finished)
    }
    return {**taken_into(day, eves), **delivered}


class _Chunk(NamedTuple):
    """Days that go out as one task: their places in the run, and what the first takes over."""

    places: range
    eves: Eves


_Sent: TypeAlias = tuple[_Chunk, Future[list[Results]]]


class Series:
    """One run's days, played into a ledger. Those that the ledger has already are kept."""

    def __init__(self, job: Job, entries: Entries, days: Sequence[Day], ledger: Ledger) -> None:
        self.job, self.entries, self.days, self.ledger = job, copy.deepcopy(entries), days, ledger
        self.learns = any(entry.strategy.learns for entry in entries.values())
        self._place, self._eves = 0, dict[str, Eve]()
        # By place, the start that a day was played from, and what it left.
        self._settled: dict[int, tuple[object, Eves]] = {}
        self._alone: set[int] = set()

    @cached_property
    def fixed_end(self) -> Mapping[str, State] | None:
        """The state that every day is expected to leave; None if the days must go in order."""
        if self._looks_back:
            return None
        if self.days[0].midnights is None:
            return {name: {} for name in self.entries}
        ((name, entry),) = self.entries.items()
        with suppress(Exception):  # the day itself will report it
            day = attrs.evolve(self.days[0], terms=self.job.case.members[name].terms)
            end = Models(entry.strategy).written(day).fixed_end
            return None if end is None else {name: end}
        return None

    def play_guessed(self, runner: Runner) -> None:
        """Play all days side by side, each as if the day before had ended as expected."""
        guess, size = self._guess, self._chunk_size(runner)

        def chunks() -> Iterator[_Chunk]:
            start = 0
            for place in range(len(self.days) + 1):
                kept = place == len(self.days) or self._resume(place, guess(place))
                end = place + (not kept)
                if end > start and (kept or end - start == size):
                    yield _Chunk(range(start, end), guess(start))
                if kept or end - start == size:
                    start = place + 1

        with closing(runner.run_all((each, self._task(each)) for each in chunks())) as results:
            for chunk, result in results:
                self.accept(chunk, result)

    def play_relayed(self, runner: Runner) -> None:
        """Play the days in order in one worker, which goes on while this process saves them.

        If their starts can be guessed, this process spends its waits on the run's last days.
        """
        last = -1 if self.fixed_end is None else len(self.days) - 1
        with self.job.session(self.entries) as session:
            while self.advance():
                sent: _Sent | None = self._begin(runner, self._place, self._eves)
                self.ledger.prepare()
                while sent is not None:
                    chunk, future = sent
                    while not future.done() and last >= chunk.places.stop:
                        if self._is_open(last):
                            self._play_one(session, last, self._guess(last))
                        last -= 1
                    sent = self._following(runner, chunk, played := result_of(future))
                    self.accept(chunk, played)
                    self.advance()

    def _begin(self, runner: Runner, place: int, eves: Eves) -> _Sent:
        """Tasks shrink towards the end, as the worker is idle while the last one is saved."""
        end = min(place + 2 * _MOST_IN_A_RELAY, len(self.days))
        left = 1 + len([*takewhile(self._is_open, range(place + 1, end))])
        size = min(max(left // 2, _MOST_IN_A_CHUNK), _MOST_IN_A_RELAY, left)
        chunk = _Chunk(range(place, place + (1 if place in self._alone else size)), eves)
        return chunk, runner.begin(self._task(chunk, _RELAY_SECONDS))

    def _following(
        self, runner: Runner, chunk: _Chunk, played: list[Results] | Exception
    ) -> _Sent | None:
        if isinstance(played, Exception) or not played:
            return None
        place, eves = chunk.places.start + len(played), chunk.eves
        for day, results in zip(self.days[chunk.places.start : place], played, strict=True):
            eves = _after(day, eves, results)
        goes_on = place < len(self.days) and self._is_open(place)
        return self._begin(runner, place, eves) if goes_on else None

    def _is_open(self, place: int) -> bool:
        return place not in self._settled and not self.ledger.holds(self.days[place])

    def _guess(self, place: int) -> Eves:
        eve, ends = self.days[place - 1].date, self.fixed_end or {}
        return {name: Eve(state, eve) for name, state in ends.items() if place}

    def _play_one(self, session: Session, place: int, eves: Eves) -> None:
        result = Runner().run(partial(self.job.play, session, self.entries, self.days[place], eves))
        chunk = _Chunk(range(place, place + 1), eves)
        self.accept(chunk, result if isinstance(result, Exception) else [result])

    def advance(self) -> bool:
        """Pass the days that stand. True if one is left to play."""
        while self._place < len(self.days):
            place, day = self._place, self.days[self._place]
            start, eves = self._settled.get(place, (..., {}))
            if start != self._start(day, self._eves):
                if not self._resume(place, self._eves):
                    return True
                continue
            del self._settled[place]
            self._eves = {**taken_into(day, self._eves), **eves}
            outcomes = {n: e.outcome for n, e in eves.items() if e.outcome and e.date == day.date}
            self.entries = learnt(self.entries, outcomes)
            self._place += 1
        return False

    def next_task(self, runner: Runner) -> tuple[_Chunk, Callable[[], list[Results]]]:
        alone = self._looks_back or self._place in self._alone or self._settled
        end = min(self._place + (1 if alone else self._chunk_size(runner)), len(self.days))
        chunk = _Chunk(range(self._place, end), self._eves)
        return chunk, self._task(chunk)

    def play_here(self) -> None:
        """Play what is left in this process, whose workers the days then use themselves."""
        with ExitStack() as stack:
            session = None
            while self.advance():
                session = session or stack.enter_context(self.job.session(self.entries))
                self._play_one(session, self._place, self._eves)

    def accept(self, chunk: _Chunk, played: list[Results] | Exception) -> None:
        if isinstance(played, Exception):
            self._alone.update(chunk.places)  # if a worker has died, any of them may be why
            played = [dict.fromkeys(self.entries, played)] if len(chunk.places) == 1 else []
        self._alone.update(chunk.places[len(played) : len(played) + 1])
        eves = chunk.eves
        for place, results in zip(chunk.places, played, strict=False):
            day = self.days[place]
            self.ledger.finish(day, self._inputs(day, eves), results)
            self._settle(place, eves, _after(day, {}, results))
            eves = _after(day, eves, results)

    @property
    def _looks_back(self) -> bool:
        return self.learns or len(self.entries) > 1

    def _settle(self, place: int, eves: Eves, left: Eves) -> None:
        if not self._looks_back:  # a long run keeps no more than it needs
            left = {name: eve._replace(outcome=None) for name, eve in left.items()}
        self._settled[place] = self._start(self.days[place], eves), left

    def _resume(self, place: int, eves: Eves) -> bool:
        day = self.days[place]
        if not self.ledger.holds(day):
            return False
        outcomes = self.ledger.resume(day, self._inputs(day, eves))
        if outcomes is not None:
            self._settle(place, eves, {name: Eve.after(each) for name, each in outcomes.items()})
        return outcomes is not None

    def _start(self, day: Day, eves: Eves) -> object:
        taken = {} if day.midnights is None else taken_into(day, eves)
        return {name: (eve.state, eve.date) for name, eve in taken.items()}

    @property
    def _slow(self) -> bool:
        """Whether a day has work for workers of its own."""
        case = self.job.case
        checked = any(own.dso for own in case.members.values())
        return case.iso.kind == "network" or case.uncertainty is not None or checked

    def suits_relay(self, workers: int) -> bool:
        """Whether `play_relayed` is the quickest way. If days can go side by side, it is so only
        on two cores, and where saving a day takes about as long as playing it."""
        case = self.job.case
        if self._looks_back or self._slow or not self.job.saving or len(self.days) < _LONG_RUN:
            return False
        size = len(case.aggregator.units) * self.days[0].periods
        light = case.iso.kind == "prices" and size <= _LIGHT_DAY and not self.job.options.regret
        return workers > 1 and (self.fixed_end is None or (workers == 2 and light))

    def _chunk_size(self, runner: Runner) -> int:
        share = len(self.days) // (_CHUNKS_FOR_EACH * min(runner.width, _MOST_IN_A_CHUNK))
        return 1 if self._slow else min(max(share, 1), _MOST_IN_A_CHUNK)

    def _task(self, chunk: _Chunk, seconds: float = math.inf) -> Callable[[], list[Results]]:
        days, job = [self.days[place] for place in chunk.places], self.job
        sent = attrs.evolve(
            job, case=job.case.around(days), options=attrs.evolve(job.options, workers=1)
        )
        return partial(sent.play_chunk, self.entries, days, chunk.eves, seconds)

    def _inputs(self, day: Day, eves: Eves) -> str:
        """All that decides a day. What was learnt is among it, so a change reaches each day that
        it should."""
        if not self.job.saving:
            return ""
        case, planned = self.job.case, [day, *day.days_ahead()]
        known = case.uncertainty and [case.realisations(each, day).source for each in planned]
        past = None
        if self._looks_back:
            last = (eve.outcome for eve in taken_into(day, eves).values())
            past = case.day_before(day), [(o.bids.to_bytes(), o.prices) for o in last if o]
        return fingerprint(
            (self._setting, case.iso.for_days(planned), self.entries if self.learns else None),
            (day, self._start(day, eves), case.revision_of(day), bool(case.actual), known, past),
        )

    @cached_property
    def _setting(self) -> str:
        """Of the `_inputs`, those that all days share."""
        job, case = self.job, self.job.case
        sites = [(own.dso, own.connection, own.iso.connects_at) for own in case.members.values()]
        return fingerprint(
            (case.name, case.currency, case.imbalance_premium, sites, job.sampling),
            (attrs.evolve(job.options, workers=None), job.options.patient),
            None if self.learns else self.entries,
        )


def play_all(runs: Sequence[Series], runner: Runner, *, remote: bool, relay: bool = False) -> None:
    """Play runs side by side. Unless the runner is `remote`, the last one left is played here."""
    for series in runs:
        series.ledger.save()  # so that an earlier run's totals never stand beside this run's days
    try:
        for series in runs:
            if relay:
                series.play_relayed(runner)
            elif runner.executor is not None and series.fixed_end is not None:
                series.play_guessed(runner)
        while live := [series for series in runs if series.advance()]:
            if runner.executor is None or (len(live) == 1 and not remote and not live[0].fixed_end):
                live[0].play_here()
                continue
            tasks = [(series, *series.next_task(runner)) for series in live]
            with closing(runner.run_all(((s, c), task) for s, c, task in tasks)) as results:
                for (series, chunk), result in results:
                    series.accept(chunk, result)
    finally:
        for series in runs:
            series.ledger.save()
