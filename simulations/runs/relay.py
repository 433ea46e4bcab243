"""A long run of quick days on two cores: a worker plays them in order, and this process saves them.

While it waits, this process plays the days after the worker's from a guessed start, and the worker
goes on from where those end. A store soon forgets its start, as on a night when it runs empty, so
few days must be played again. No day is saved or reported until its start is known to be the true
one, to the last bit.
"""

from concurrent.futures import Future
from itertools import takewhile
from typing import NamedTuple

from derbid.simulations.day.pipeline import Eve, Session
from derbid.simulations.runs.executors import Runner, result_of
from derbid.simulations.runs.series import Chunk, Eves, Played, Results, Series

_LONG_RUN = 100  # days, which make up for the start of a worker
_LIGHT_DAY = 100  # units times periods, with which saving a day takes about as long as playing it
_MOST_HELD = 200_000  # units times periods, of the days that wait to be saved
_FEWEST_IN_A_TASK, _MOST_IN_A_TASK = 8, 64
_TASK_SECONDS = 2.0  # after which it returns what it has, so that a kill loses little
_MOST_MISSES = 8  # days in a row that began in a wrong state, after which nothing is guessed


def suits_relay(series: Series, workers: int) -> bool:
    """Whether a `Relay` is the quickest way. Days that can go side by side seldom need one."""
    job = series.job
    if series.looks_back or series.slow or not job.saving or len(series.days) < _LONG_RUN:
        return False
    if series.fixed_end is None:
        return workers > 1
    light = job.case.iso.kind == "prices" and _size(series) <= _LIGHT_DAY and not job.options.regret
    return workers == 2 and light and _is_built_in(series)


def _size(series: Series) -> int:
    return len(series.job.case.aggregator.units) * series.days[0].periods


def _is_built_in(series: Series) -> bool:
    """A user's own code stays in the worker, whose death costs one day, and meets no guess."""
    case = series.job.case
    agents = case.iso, case.aggregator, *case.aggregator.units
    strategies = (entry.strategy for entry in series.entries.values())
    return all(type(each).__module__.startswith("derbid.") for each in (*agents, *strategies))


class _Task(NamedTuple):
    chunk: Chunk
    future: Future[list[Results]]


class Relay:
    """Plays a series with a runner of one worker."""

    def __init__(self, series: Series, runner: Runner) -> None:
        self._series, self._runner = series, runner
        self._task: _Task | None = None
        self._held: dict[int, Played] = {}
        self._room = min(_MOST_HELD // _size(series), _MOST_IN_A_TASK) * _is_built_in(series)
        self._misses, self._renewing = 0, False

    def play(self) -> None:
        """A day at a time, so that the worker never waits long for its next task."""
        series = self._series
        with series.job.session(series.entries) as session:
            while series.advance():
                # After one saved day that is out of date, the next ones are likely to be so too.
                self._renewing = series.ledger.holds(series.days[series.place])
                self._held = {n: each for n, each in self._held.items() if n >= series.place}
                if self._task is None:
                    self._send()
                if series.place in self._held:
                    self._save(self._held.pop(series.place), session)
                elif not self._play_beyond(session):
                    self._receive()
                if self._task is not None and self._task.future.done():
                    self._receive()

    def _send(self) -> None:
        """Tasks shrink towards the end, as the worker is idle while the last one is saved."""
        series = self._series
        place, eves = self._first_unplayed(series.place, series.eves)
        if self._is_open(place):
            share = (len(series.days) - place) // 3
            size = min(max(share, _FEWEST_IN_A_TASK), _MOST_IN_A_TASK)
            later = range(place + 1, place + (1 if series.goes_alone(place) else size))
            chunk = Chunk(range(place, place + 1 + len([*takewhile(self._is_open, later)])), eves)
            self._task = _Task(chunk, self._runner.begin(series.task(chunk, _TASK_SECONDS)))
            series.ledger.prepare()

    def _receive(self) -> None:
        assert self._task is not None
        (chunk, future), self._task = self._task, None
        self._held |= {each.place: each for each in self._series.unpacked(chunk, result_of(future))}

    def _play_beyond(self, session: Session) -> bool:
        """Play one more of the days after the worker's, if there is one to guess."""
        assert self._task is not None
        series, (places, earlier) = self._series, self._task.chunk
        eve = series.days[places[-1]].date
        guess = series.guess(places.stop) or {n: Eve(e.state, eve) for n, e in earlier.items()}
        place, eves = self._first_unplayed(places.stop, guess)
        if len(self._held) >= self._room or series.goes_alone(place) or not self._is_open(place):
            return False
        self._held[place] = series.play_one(session, place, eves)
        return True

    def _first_unplayed(self, place: int, eves: Eves) -> tuple[int, Eves]:
        """The first day from this one on that is not held, and its likely start."""
        while (played := self._held.get(place)) is not None:
            place, eves = place + 1, played.left
        return place, eves

    def _is_open(self, place: int) -> bool:
        days, ledger = self._series.days, self._series.ledger
        unplayed = self._series.place <= place < len(days) and place not in self._held
        return unplayed and (self._renewing or not ledger.holds(days[place]))

    def _save(self, played: Played, session: Session) -> None:
        series = self._series
        self._misses = 0 if series.is_next(played) else self._misses + 1
        if self._misses > _MOST_MISSES:
            self._room, self._task, self._held = 0, None, {}
        elif self._misses:
            series.finish(series.play_one(session, series.place, series.eves))
        else:
            series.finish(played)
