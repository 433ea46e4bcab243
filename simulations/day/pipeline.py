"""The one way that a day takes: all bid, the market clears once, and each delivers and is paid."""

import datetime
import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import cached_property, partial
from typing import NamedTuple, Self

import attrs

from derbid.agents import DSO, Aggregator, Outcome, Strategy, Tender
from derbid.agents.game import Games, Models
from derbid.agents.planner import NoPlanError, Planner
from derbid.agents.strategies.competitive import plan_together
from derbid.agents.strategies.price_maker import firm_tender, optimistic_tender
from derbid.agents.trading.stages import Trade
from derbid.algorithms import SolverError, UnsupportedModelError
from derbid.algorithms.search.state import IterationRecord, relative_gap
from derbid.algorithms.solvers.processes import default_workers, end_unused_worker
from derbid.algorithms.solvers.runtime import Clock, OutOfTimeError, Workers, pick_solver
from derbid.grid.validation import InputError, Problem, refuse
from derbid.market import Bids, Clearing, Day, Prices, Realisation
from derbid.market.day import State
from derbid.market.rivals import Rival
from derbid.simulations.case import SOLE, Case
from derbid.simulations.day.ac_security import AcCorrection
from derbid.simulations.day.delivery import ac_cost_of, explaining_insecurity, rehearsed, traded
from derbid.simulations.day.desk import Bidder, Desk, Maker, cleared_alone, on_the_clock
from derbid.simulations.day.infeasibility import stopped
from derbid.simulations.day.regret import Regret, best_response, held_for_later
from derbid.simulations.day.reporting import Delivered, played_day, solved_day
from derbid.simulations.day.strategies import Entries, strategies_of
from derbid.simulations.errors import InsecureError, StoppedError, VerificationError
from derbid.simulations.horizon import A_DAY
from derbid.simulations.options import Options
from derbid.simulations.results.result import PlayedDay, Result

FAILURES = (
    InputError,
    InsecureError,
    SolverError,
    StoppedError,
    UnsupportedModelError,
    VerificationError,
)
"""The ways in which a day can fail, after which a run goes on."""

_PLAN_SHARE = 0.8  # of a played day's time; the rest is for a redispatch


@attrs.frozen(kw_only=True)
class Progress:
    """Where a run is.

    Attributes:
        phase: What it is doing.
        seconds: Since it began.
        profit, bound: The incumbent's profit and the bound, in the case's currency. They are minus
            and plus infinity until they are known.
    """

    phase: str
    seconds: float
    profit: float
    bound: float

    @property
    def gap(self) -> float:
        """(bound - profit) / |profit|."""
        return relative_gap(-self.profit, -self.bound, rounding=0.0)


class Session:
    """What outlasts a day: the workers, and each aggregator's models.

    Args:
        replays: Whether bids are played on realisations.
    """

    def __init__(self, case: Case, options: Options, replays: bool = False) -> None:
        # Built again, so that the market serves the feeder's load even after an edit in place.
        self.case = case if case.dso is None else attrs.evolve(case)
        self.options, self._models = options, dict[str, Models]()
        checked = options.security and any(own.dso for own in self.case.members.values())
        # Only a feeder's checks, a network's regions and realisations are worth starting workers.
        busy = checked or (replays and case.uncertainty is not None) or case.iso.kind == "network"
        count = (options.workers or default_workers()) if busy else 1
        self.workers = Workers(pick_solver(options.solver), count)
        end_unused_worker()

    def __enter__(self) -> Self:
        self.workers.__enter__()
        return self

    def __exit__(self, *_: object) -> None:
        self.workers.__exit__()

    def models(self, name: str, aggregator: Aggregator) -> Models:
        known = self._models.get(name)
        self._models[name] = Models(aggregator) if known is None else known.of(aggregator)
        return self._models[name]

    def planner(self, clock: Clock) -> Planner:
        options = self.options
        return Planner(
            workers=self.workers.against(clock),
            method=options.method,
            market=options.market,
            gap=options.gap,
            game_share=_PLAN_SHARE,
            patient=options.patient,
        )


class Eve(NamedTuple):
    """What an aggregator takes into a day from the last one that it delivered."""

    state: State
    date: datetime.date | None
    outcome: Outcome | None = None

    @classmethod
    def after(cls, outcome: Outcome) -> Self:
        return cls(outcome.state, outcome.day.date, outcome)


def taken_into(day: Day, eves: Mapping[str, Eve]) -> Mapping[str, Eve]:
    """Nothing is taken into the first day of a run."""
    return {} if day.midnights is not None and day.midnights.first else eves


class _Stopwatch(Clock):
    """A clock that starts when it is first read, so that nobody's time runs while others bid."""

    def __init__(self, limit: float, already: float = 0.0) -> None:
        super().__init__(limit)
        self._already = already
        self._offset: float | None = None

    @property
    def elapsed(self) -> float:
        if self._offset is None:
            self._offset = super().elapsed - self._already
        return super().elapsed - self._offset


class MarketDay:
    """One day of a run, for all of a case's aggregators.

    Args:
        day: As the run has joined it to the others.
        eves: By name, what each takes over.
        aggregators: By name, those that play in place of the case's own.
        seed: Picks how an uncertain day turns out, as in `Case.happening`.
    """

    def __init__(
        self,
        session: Session,
        day: Day,
        eves: Mapping[str, Eve] | None = None,
        aggregators: Mapping[str, Aggregator] | None = None,
        seed: int | None = None,
    ) -> None:
        self.session, self.day, self._seed = session, day, seed
        self._case, self._options = session.case, session.options
        self.eves, self._aggregators = taken_into(day, eves or {}), aggregators or {}
        self.clearings: dict[str, Clearing] = {}
        self._rehearsed: dict[str, Delivered] = {}
        self._seen: dict[tuple[str, Bids | None], tuple[Rival, ...]] = {}
        self._used: dict[str, float] = {}  # seconds, by each one's own bidding
        last = {name: eve.outcome.bids for name, eve in self.eves.items() if eve.outcome}
        self.expected = {name: last.get(name) for name in self._case.members}
        self.desks = {name: self.desk(name, self.expected) for name in self._case.members}

    def desk(self, name: str, bids: Mapping[str, Bids | None], clock: Clock | None = None) -> Desk:
        """An aggregator's forecast, in which it expects these `bids` of its rivals."""
        case, day, eve = self._case.members[name], self.day, self.eves.get(name)
        if eve is not None:
            day = day.starting_from(eve.state, eve.date)
        if self._case.aggregators:
            day = attrs.evolve(day, terms=case.terms, rivals=self._rivals_of(name, bids))
        own = self._aggregators.get(name)
        models = self.session.models(name, own or case.aggregator)
        clock = clock or _Stopwatch(self._options.time_limit)
        return Desk(
            case=case,
            games=Games(models, case.iso.for_days([day]), day, clock=clock),
            planner=self.session.planner(clock),
            dso=case.dso if self._options.security else None,
            yesterday=self._yesterday(name) if getattr(own, "learns", True) else None,
        )

    def bid(self, name: str, bidder: Bidder) -> Tender:
        """A strategy's tender. For AC security it bids again, until the forecast is secure."""
        desk = self.desks[name]
        if not getattr(bidder, "learns", True):
            desk = attrs.evolve(desk, yesterday=partial(_no_past, bidder))
        with explaining_insecurity(desk):
            if desk.dso is None or not self._options.ac_secure:
                with desk.explaining_failure(desk.dso):
                    tender = desk.tender(bidder, desk.dso)
            else:
                self._rehearsed[name] = rehearsed(desk, desk.dso, bidder, self._options)
                tender = self._rehearsed[name].trade.tender
        self._used[name] = desk.clock.elapsed
        return tender

    def bids(self, strategies: Mapping[str, Strategy]) -> dict[str, Tender]:
        """The tenders of these strategies, by the name of each one's aggregator."""
        pool = {name: each for name, each in strategies.items() if each.pools}
        tenders = (
            self.pooled({n: s.respect_feeder for n, s in pool.items()}) if len(pool) > 1 else {}
        )
        return {name: tenders.get(name) or self.bid(name, s) for name, s in strategies.items()}

    def pooled(
        self, respecting: Mapping[str, bool], conduct: float = 0.0, clock: Clock | None = None
    ) -> dict[str, Tender]:
        """The tenders of aggregators that plan together, as in `plan_together`.

        Args:
            respecting: By name, whether each plans with its DSO's check.
        """
        expected, names = self.expected | dict.fromkeys(respecting), sorted(respecting)
        clock = clock or Clock(self._options.time_limit)
        desks = [self.desk(name, expected, clock) for name in names]
        outlooks = [
            d.outlook(d.dso if respecting[n] else None) for n, d in zip(names, desks, strict=True)
        ]
        try:
            tenders = plan_together(outlooks, conduct)
        except NoPlanError as error:
            for desk, outlook in zip(desks, outlooks, strict=True):  # one of them fails alone too
                with explaining_insecurity(desk), desk.explaining_failure(outlook.dso):
                    plan_together([outlook])
            raise SolverError(f"The aggregators have no plan together. {error}") from None
        except OutOfTimeError:
            raise stopped(clock) from None
        searches = tuple(outlooks[0].planner.searches)
        return {
            name: attrs.evolve(tender, respect_feeder=respecting[name], searches=searches)
            for name, tender in zip(names, tenders, strict=True)
        }

    def play_entries(self, entries: Entries) -> dict[str, PlayedDay | Exception]:
        """`play`, with what these strategies bid."""
        names = {name: entry.name for name, entry in entries.items()}
        return self.play(self.bids(strategies_of(entries)), names)

    def play(
        self, tenders: Mapping[str, Tender], strategies: Mapping[str, str]
    ) -> dict[str, PlayedDay | Exception]:
        """`trade`, and then verify. Each gets its result, or why it has none."""
        played: dict[str, PlayedDay | Exception] = {}
        for name, each in self.trade(tenders):
            if isinstance(each, Exception):
                played[name] = each
                continue
            desk, delivered = each
            try:
                regret = self._regret(desk, delivered.trade) if self._options.regret else None
                played[name] = played_day(
                    delivered,
                    desk,
                    self._options,
                    strategy=strategies[name],
                    aggregator=name if self._case.aggregators else None,
                    on_actual_data=self._actual is not None,
                    **(regret._asdict() if regret else {}),
                )
            except FAILURES as error:
                played[name] = error
        return played

    def trade(
        self, tenders: Mapping[str, Tender]
    ) -> Iterator[tuple[str, tuple[Desk, Delivered] | Exception]]:
        """Clear, and then deliver, check and settle for one aggregator after another.

        Raises:
            InputError: The market does not accept some bids.
        """
        try:
            desks = self._happening(tenders)
            games = {name: desk.games.against(None) for name, desk in desks.items()}
        except FAILURES as error:
            yield from dict.fromkeys(tenders, error).items()
            return
        for name, game in games.items():
            prefix = f"{name}: " * bool(self._case.aggregators)
            problems = game.auction.bid_problems(tenders[name].bids)
            refuse(attrs.evolve(each, field=prefix + each.field) for each in problems)
        try:
            self.clearings = self.clear(desks, {name: each.bids for name, each in tenders.items()})
        except FAILURES as error:
            yield from dict.fromkeys(tenders, error).items()
            return
        for name, desk in desks.items():
            try:
                desk.games.clock = desk.clock
                yield name, (desk, self.deliver(name, desk, tenders[name], self.clearings[name]))
            except FAILURES as error:
                yield name, error

    def clear(self, desks: Mapping[str, Desk], bids: Mapping[str, Bids]) -> dict[str, Clearing]:
        """The market's one clearing, as each sees it."""
        games, solver = [desks[name].games for name in sorted(desks)], self.session.workers.solver
        if not games[0].day.rivals:
            return {
                n: d.games.against(None).auction.clear(bids[n], solver) for n, d in desks.items()
            }
        day = attrs.evolve(games[0].day, rivals=self._case.rivals(games[0].day, bids))
        iso = self._case.market_on(self._actual) if self._actual else self._case.iso
        finest = min((each.against(None).base for each in games), key=lambda base: base.mw)
        auction = iso.auction_alone(day).per_unit(finest)
        joint = auction.clear(Bids.of(day), solver)
        return {name: auction.view_of(name, joint) for name in desks}

    def deliver(
        self, name: str, desk: Desk, tender: Tender, jointly: Clearing | None, hopeful: bool = False
    ) -> Delivered:
        """The trade under the DSO's check, whose limits are corrected if AC security is asked for.

        If `hopeful`, a tender that rests on ties gets the award and the prices that it hopes for.
        """
        known, last = self._rehearsed.get(name), None
        as_forecast = desk.games is self.desks[name].games and tender.expects is None
        if known and known.trade.tender.bids is tender.bids and as_forecast:
            return known

        expected = self.desks[name].games
        if tender.expects is not None:
            day = attrs.evolve(desk.day, profiles=tender.expects.profiles)
            expected = Games(expected.models, expected.iso, day, desk.games.against(None).base)
        expected.clock = desk.clock
        as_expected = desk.day.profiles is expected.day.profiles

        def step(dso: DSO | None) -> Trade:
            nonlocal last
            with desk.explaining_failure(dso):
                last = desk.games.against(dso, last)
                forecast = None if as_expected else expected.against(dso)
                return traded(desk, tender, last, jointly, hopeful, forecast)

        with explaining_insecurity(desk):
            if desk.dso is None or not self._options.ac_secure:
                return Delivered(step(desk.dso), None)
            tender = attrs.evolve(tender, bound=math.inf)  # it is not for the corrected limits
            correction = AcCorrection[Trade](desk.dso, desk.day, desk.clock)
            return Delivered(correction.settle(step), ac_cost_of(correction))

    def _rivals_of(self, name: str, bids: Mapping[str, Bids | None]) -> tuple[Rival, ...]:
        """Each is made once, for all who face it."""
        others = [(other, bids[other]) for other in sorted(bids) if other != name]
        for key in (key for key in others if key not in self._seen):
            self._seen[key] = self._case.rivals(self.day, dict([key]))
        return tuple(rival for key in others for rival in self._seen[key])

    def _regret(self, desk: Desk, trade: Trade) -> Regret:
        """The search has a time limit of its own. Without any answer in it, nothing is known."""
        desk = attrs.evolve(desk, planner=self.session.planner(Clock(self._options.time_limit)))
        game, excused = trade.game, FAILURES if trade.game.fleet.missed_mwh else (StoppedError,)
        if game.fleet.missed_mwh:  # one who knows the day misses no duty, if any can keep them all
            game = desk.games.against(game.dso)
        if game.fleet.missed_mwh:
            return Regret()
        with suppress(*excused):
            return best_response(desk, game, held_for_later(trade)).over(trade.profit)
        return Regret()

    @cached_property
    def _actual(self) -> Realisation | None:
        return self._case.happening(self.day, self._seed)

    def _happening(self, tenders: Mapping[str, Tender]) -> dict[str, Desk]:
        """The desks on the day as it happens, with the rivals' real bids and time to deliver."""
        desks, limit, actual = {}, self._options.time_limit, self._actual
        bids = {name: each.bids for name, each in tenders.items()}
        for name, desk in self.desks.items():
            used, made_in = self._used.get(name, desk.clock.elapsed), tenders[name].made_in
            clock = _Stopwatch(max(limit, used + (1 - _PLAN_SHARE) * limit), already=used)
            games, day = desk.games, desk.day
            if day.rivals:
                day = attrs.evolve(day, rivals=self._rivals_of(name, bids))
            if actual is not None:
                day = attrs.evolve(day, profiles=actual.day.profiles, gaps=actual.day.gaps)
                day = games.models.as_it_comes(day)
            if day is not desk.day:
                iso = desk.case.market_on(actual) if actual else games.iso
                # The forecast sets the base, so that later data cannot even change how ties fall.
                known = games.against(None) if actual else made_in
                games = Games(games.models, iso, day, known.base if known else None)
            desks[name] = attrs.evolve(desk, games=games, planner=self.session.planner(clock))
        return desks

    def _yesterday(self, name: str) -> Callable[[Day], Prices] | None:
        """As `Desk.yesterday`. It holds only what is past."""
        eve, today = self.eves.get(name), self.day.date
        if eve and eve.outcome and today and eve.date == today - A_DAY:
            return partial(on_the_clock, eve.outcome.day, eve.outcome.prices)
        if (past := self._case.day_before(self.day)) is None:
            return None
        own, others = self._case.members[name], dict.fromkeys(self._case.members.keys() - {name})
        then = attrs.evolve(past.day, rivals=self._case.rivals(past.day, others))
        solver = self._options.solver
        return partial(cleared_alone, own.market_on(past), own.aggregator, then, solver)


def succeeded(played: Mapping[str, PlayedDay | Exception]) -> dict[str, PlayedDay]:
    """The results, unless any aggregator's day has failed."""
    for result in played.values():
        if isinstance(result, Exception):
            raise result
    return {name: each for name, each in played.items() if isinstance(each, PlayedDay)}


def _no_past(bidder: Bidder, _: Day) -> None:
    fault = "it asks for yesterday's prices, though its days are played side by side"
    fix = "Give the class `learns = True`, or a method observe"
    raise InputError(Problem(field=f"{type(bidder).__name__}.bid", fault=fault, fix=fix))


def solve_day(
    case: Case,
    day: Day,
    options: Options,
    clock: Clock,
    progress: Callable[[Progress], None] | None = None,
) -> Result:
    """`solve`, against a clock that may have been running already. The day is as forecast."""

    def enter(phase: str, profit: float = -math.inf, bound: float = math.inf) -> None:
        if progress is not None:
            progress(Progress(phase=phase, seconds=clock.elapsed, profit=profit, bound=bound))

    def report(now: IterationRecord) -> None:
        game = desk.games.against(None)
        enter(now.phase, game.profit(now.objective), game.profit(now.bound))

    case = case.sole()
    bid = optimistic_tender if options.optimistic else partial(firm_tender, case.aggregator)
    with clock.catching_interrupt(), Session(case, options) as session:
        enter("model")
        market = MarketDay(session, session.case.run_of([session.case.day(day.date)])[0])
        desk = market.desk(SOLE, {}, clock)
        planner = attrs.evolve(desk.planner, exact_gap=True, game_share=None, progress=report)
        desk = market.desks[SOLE] = attrs.evolve(desk, planner=planner)
        tender = market.bid(SOLE, Maker(bid))
        delivered = market.deliver(SOLE, desk, tender, None, hopeful=True)
        enter("verifying", tender.planned_profit, tender.bound)
        return solved_day(delivered, desk, options)
