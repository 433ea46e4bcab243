"""A run's days in order, and side by side wherever the start of a day is known beforehand.

A day that was played from a guessed start stands only if the day before really ended there.
"""

import copy
import math
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, suppress
from functools import cached_property, partial
from typing import NamedTuple, TypeAlias

import attrs

from derbid.agents.game import Models
from derbid.market import Day
from derbid.market.day import State
from derbid.simulations.case import Case
from derbid.simulations.day.pipeline import Eve, MarketDay, Session, taken_into
from derbid.simulations.day.strategies import Entries, learnt, strategies_of
from derbid.simulations.options import Options
from derbid.simulations.results.result import PlayedDay, quick_tables
from derbid.simulations.runs.executors import Runner, open_runner
from derbid.simulations.runs.fingerprint import Fingerprints, fingerprint
from derbid.simulations.runs.record import Finished, Ledger
from derbid.simulations.runs.stress import Sampling, run_stress

Eves: TypeAlias = Mapping[str, Eve]
Results: TypeAlias = Mapping[str, Finished | Exception]

_MOST_IN_A_CHUNK = 16  # of quick days, which share a task and its models
_CHUNKS_FOR_EACH = 4  # at least, for each task that a runner takes at a time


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
            name: each if isinstance(each, Exception) else self._finish(name, each, entries)
            for name, each in played.items()
        }

    def play_chunk(
        self, entries: Entries, days: Sequence[Day], eves: Eves, seconds: float = math.inf
    ) -> list[Results]:
        """Days in order, of which none but the first is begun after so many `seconds`.

        One that raises ends the chunk with no results, and is left to a task of its own.
        """
        results, end = list[Results](), time.monotonic() + seconds
        try:
            with self.session(entries) as session:
                for day in days:
                    results.append(self.play(session, entries, day, eves))
                    eves = _after(day, eves, results[-1])
                    if time.monotonic() > end:
                        break
        except Exception:
            if len(days) == 1:
                raise
            results.append({})
        return results

    def _finish(self, name: str, played: PlayedDay, entries: Entries) -> Finished:
        summary = played.summary() if self.saving else played.figures()
        tables = quick_tables(played) if self.saving else {}
        case, sampling = self.case.members[name], self.sampling
        if sampling is not None and case.realisations(day := case.day(played.day.date)):
            with open_runner(None, None, sampling.workers(case, day, self.options.workers)) as own:
                found = run_stress(case, played, played.respect_feeder, sampling, self.options, own)
            summary["stress"], tables["stress"] = found.summary(), found.table
        return Finished(
            summary=summary, tables=tables, eve=_kept(Eve.after(played.outcome), entries)
        )


def _looks_back(entries: Entries) -> bool:
    """Whether a day depends on more of the past than the units' state."""
    return len(entries) > 1 or any(entry.strategy.learns for entry in entries.values())


def _kept(eve: Eve, entries: Entries) -> Eve:
    """A long run neither sends nor keeps more than it needs."""
    return eve if _looks_back(entries) else eve._replace(outcome=None)


def _after(day: Day, eves: Eves, results: Results) -> Eves:
    """An aggregator whose day has failed goes on from its last state."""
    delivered = {n: each.eve for n, each in results.items() if isinstance(each, Finished)}
    return {**taken_into(day, eves), **delivered}


class Chunk(NamedTuple):
    """Days that go out as one task: their places in the run, and what the first takes over."""

    places: range
    eves: Eves


class Played(NamedTuple):
    """A day by its place in the run: what it took over, how it went, and what it has left."""

    place: int
    eves: Eves
    results: Results
    left: Eves


class Series:
    """One run's days, played into a ledger. Those that the ledger has already are kept.

    Attributes:
        place, eves: The first day that does not stand yet, and what it takes over.
    """

    def __init__(self, job: Job, entries: Entries, days: Sequence[Day], ledger: Ledger) -> None:
        self.job, self.entries, self.days, self.ledger = job, copy.deepcopy(entries), days, ledger
        self.learns = any(entry.strategy.learns for entry in entries.values())
        self.looks_back = _looks_back(entries)
        self.place, self.eves = 0, dict[str, Eve]()
        # By place, the start that a day was played from, and what it left.
        self._settled: dict[int, tuple[object, Eves]] = {}
        self._alone: set[int] = set()
        self._fingerprints = Fingerprints()

    @cached_property
    def fixed_end(self) -> Mapping[str, State] | None:
        """The state that every day is expected to leave; None if the days must go in order."""
        if self.looks_back:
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
        guess, size = self.guess, self._chunk_size(runner)

        def chunks() -> Iterator[Chunk]:
            start = 0
            for place in range(len(self.days) + 1):
                kept = place == len(self.days) or self._resume(place, guess(place))
                end = place + (not kept)
                if end > start and (kept or end - start == size):
                    yield Chunk(range(start, end), guess(start))
                if kept or end - start == size:
                    start = place + 1

        with closing(runner.run_all((each, self.task(each)) for each in chunks())) as results:
            for chunk, result in results:
                self.accept(chunk, result)

    def guess(self, place: int) -> Eves:
        """What a day takes over if the one before leaves the `fixed_end`."""
        eve, ends = self.days[place - 1].date, self.fixed_end or {}
        return {name: Eve(state, eve) for name, state in ends.items() if place}

    def goes_alone(self, place: int) -> bool:
        """Whether the day may have spoilt a task of several."""
        return place in self._alone

    def is_next(self, played: Played) -> bool:
        """Whether the day began just as the days that stand have ended."""
        day = self.days[self.place]
        return self._start(day, played.eves) == self._start(day, self.eves)

    def advance(self) -> bool:
        """Pass the days that stand. True if one is left to play."""
        while self.place < len(self.days):
            place, day = self.place, self.days[self.place]
            start, eves = self._settled.get(place, (..., {}))
            if start != self._start(day, self.eves):
                if not self._resume(place, self.eves):
                    return True
                continue
            del self._settled[place]
            self.eves = {**taken_into(day, self.eves), **eves}
            outcomes = {n: e.outcome for n, e in eves.items() if e.outcome and e.date == day.date}
            self.entries = learnt(self.entries, outcomes)
            self.place += 1
        return False

    def next_task(self, runner: Runner) -> tuple[Chunk, Callable[[], list[Results]]]:
        alone = self.looks_back or self.place in self._alone or self._settled
        end = min(self.place + (1 if alone else self._chunk_size(runner)), len(self.days))
        chunk = Chunk(range(self.place, end), self.eves)
        return chunk, self.task(chunk)

    def play_here(self) -> None:
        """Play what is left in this process, whose workers the days then use themselves."""
        with ExitStack() as stack:
            session = None
            while self.advance():
                session = session or stack.enter_context(self.job.session(self.entries))
                self.finish(self.play_one(session, self.place, self.eves))

    def play_one(self, session: Session, place: int, eves: Eves) -> Played:
        result = Runner().run(partial(self.job.play, session, self.entries, self.days[place], eves))
        chunk = Chunk(range(place, place + 1), eves)
        (played,) = self.unpacked(chunk, result if isinstance(result, Exception) else [result])
        return played

    def unpacked(self, chunk: Chunk, returned: list[Results] | Exception) -> Iterator[Played]:
        """The days that a task has played. Any that may have ended it go alone from now on."""
        if isinstance(returned, Exception):
            self._alone.update(chunk.places)  # if a worker has died, any of them may be why
            returned = [dict.fromkeys(self.entries, returned)] if len(chunk.places) == 1 else []
        eves = chunk.eves
        for place, results in zip(chunk.places, returned, strict=False):
            if not results:
                self._alone.add(place)
                return
            yield (played := Played(place, eves, results, _after(self.days[place], eves, results)))
            eves = played.left

    def accept(self, chunk: Chunk, returned: list[Results] | Exception) -> None:
        for played in self.unpacked(chunk, returned):
            self.finish(played)

    def finish(self, played: Played) -> None:
        day = self.days[played.place]
        self.ledger.finish(day, self._inputs(day, played.eves), played.results)
        self._settle(played.place, played.eves, _after(day, {}, played.results))

    def _settle(self, place: int, eves: Eves, left: Eves) -> None:
        self._settled[place] = self._start(self.days[place], eves), left

    def _resume(self, place: int, eves: Eves) -> bool:
        day = self.days[place]
        if not self.ledger.holds(day):
            return False
        if (left := self.ledger.resume(day, self._inputs(day, eves))) is not None:
            self._settle(place, eves, {n: _kept(eve, self.entries) for n, eve in left.items()})
        return left is not None

    def _start(self, day: Day, eves: Eves) -> object:
        taken = {} if day.midnights is None else taken_into(day, eves)
        return {name: (eve.state, eve.date) for name, eve in taken.items()}

    @property
    def slow(self) -> bool:
        """Whether a day has work for workers of its own."""
        case = self.job.case
        checked = any(own.dso for own in case.members.values())
        return case.iso.kind == "network" or case.uncertainty is not None or checked

    def _chunk_size(self, runner: Runner) -> int:
        share = len(self.days) // (_CHUNKS_FOR_EACH * min(runner.width, _MOST_IN_A_CHUNK))
        return 1 if self.slow else min(max(share, 1), _MOST_IN_A_CHUNK)

    def task(self, chunk: Chunk, seconds: float = math.inf) -> Callable[[], list[Results]]:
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
        if self.looks_back:
            last = (eve.outcome for eve in taken_into(day, eves).values())
            past = case.day_before(day), [(o.bids.to_bytes(), o.prices) for o in last if o]
        return self._fingerprints.of(
            (self._setting, case.iso.for_days(planned), self.learns and fingerprint(self.entries)),
            (day, self._start(day, eves), case.revision_of(day), bool(case.actual), known, past),
        )

    @cached_property
    def _setting(self) -> str:
        """Of the `_inputs`, those that all days share."""
        job, case = self.job, self.job.case
        sites = [(own.dso, own.connection, own.iso.connects_at) for own in case.members.values()]
        return self._fingerprints.of(
            (case.name, case.currency, case.imbalance_premium, sites, job.sampling),
            (attrs.evolve(job.options, workers=None), job.options.patient),
            None if self.learns else self.entries,
        )


def play_all(runs: Sequence[Series], runner: Runner, *, remote: bool) -> None:
    """Play runs side by side. Unless the runner is `remote`, the last one left is played here."""
    for series in runs:
        if runner.executor is not None and series.fixed_end is not None:
            series.play_guessed(runner)
    while live := [series for series in runs if series.advance()]:
        if runner.executor is None or (len(live) == 1 and not remote and not live[0].fixed_end):
            live[0].play_here()
            continue
        tasks = [(series, *series.next_task(runner)) for series in live]
        with closing(runner.run_all(((s, c), task) for s, c, task in tasks)) as results:
            for (series, chunk), result in results:
                series.accept(chunk, result)
