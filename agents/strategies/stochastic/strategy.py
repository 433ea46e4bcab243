"""The strategy for a day that is not known: one set of bids for all its realisations."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import ClassVar

import attrs
import pandas as pd

from derbid.agents.planner import NoPlanError
from derbid.agents.strategies.baselines import PriceTaker
from derbid.agents.strategies.lookahead import looks_beyond, plan_ahead, shadow_prices
from derbid.agents.strategies.price_maker import firm_tender, moving_prices, optimistic_tender
from derbid.agents.strategies.stochastic.sample import FittingSample
from derbid.agents.strategies.stochastic.stepped import SteppedBids
from derbid.agents.strategies.stochastic.two_stage import TwoStage, keeps_usual_rules
from derbid.agents.strategies.strategy import Outlook, Strategy
from derbid.agents.trading.assessment import Assessment, Payoffs
from derbid.agents.trading.evaluation import Replay
from derbid.agents.trading.tender import Tender
from derbid.algorithms.coordinator import Status
from derbid.algorithms.search.state import BilevelPoint
from derbid.algorithms.solvers.runtime import OutOfTimeError
from derbid.grid.validation import Problem, out_of_range
from derbid.market import Bids, Distribution, Ensemble
from derbid.market.curves import MOST_BID_STEPS
from derbid.market.day import State
from derbid.market.ensemble import Sample, whole_number
from derbid.market.risk import RISK, confidence_problems

_HELD_OUT = (20, 100)  # the fewest and the most draws; between them, as many as are fitted
_FRESH = (20, 200)
_FORESIGHT = 16  # realisations
_GAME_SHARE = 0.3  # of the time, for the price maker's search
_KEPT_FOR_DELIVERY = 0.1


@attrs.frozen(kw_only=True, eq=False, slots=False, getstate_setstate=True)
class Stochastic(Strategy):
    """Maximises (1 - risk_weight) x mean + risk_weight x CVaR of the settled profit.

    It fits bids to the outlook's realisations, and plays them beside the price maker's and the
    price taker's. Drawn realisations give it held-out ones to choose on, and fresh ones to report.
    The fits are heuristic, so the bids are the best of those candidates and not a proven optimum.
    The fitted candidates are these:

    - A schedule: one MILP chooses the sales with the best mean over the realisations' price curves,
      as if each were known at dawn. Units that depend on the realisation, such as wind, are
      dispatched in each. Unless there are such units, it passes the DSO's check on the forecast.
    - Curves for the units that do not couple periods, by dynamic programming, with storage on that
      schedule.
    - With several steps, curves for all units. Periods are fitted in turn, against cutting planes
      of what the awards cost to deliver, with the premium and the price that a deviation causes.
    - With a risk weight, up to six safer schedules. None depends on the weight's size, and one
      counts only if its CVaR is higher on both samples, so a higher weight never lowers that.

    Curves are fitted for the mean, without the feeder, and only where the schedule sells no
    reserve. The bound of perfect foresight in its summary is for 16 fresh realisations.

    Attributes:
        risk_weight: The share of the objective that is CVaR, the conditional value at risk.
        confidence: CVaR is the mean profit over the worst share `1 - confidence` of outcomes.
        bid_steps: The most steps in a period's energy bid.
    """

    uses_realisations: ClassVar[bool] = True

    risk_weight: float = RISK.risk_weight
    confidence: float = RISK.confidence
    bid_steps: int = RISK.bid_steps

    def bid(self, outlook: Outlook) -> Tender:
        ensemble = outlook.realisations
        if not ensemble:
            note = "No earlier day can stand in for this one, so nothing is bid."
            return Tender(bids=outlook.bids(), planned_profit=0.0, notes=(note,))
        outlook = outlook if self.respect_feeder else outlook.without_feeder()
        seen = attrs.evolve(_expected(outlook), ahead=tuple(map(_expected, outlook.ahead)))
        if looks_beyond(seen):
            seen = attrs.evolve(seen, game=seen.game.aiming_at(self._aim(seen)), ahead=())
        tender = attrs.evolve(
            _Fit(self, seen).tender(),
            aim=seen.game.aim,
            made_in=seen.game,
            respect_feeder=self.respect_feeder,
        )
        return attrs.evolve(tender, plan=None, expects=seen.day) if ensemble.blind else tender

    def _aim(self, outlook: Outlook) -> State:
        """Where the price maker would end the day, and how much of its budgets it would use."""
        planner = attrs.evolve(outlook.planner, game_share=_GAME_SHARE)
        planned = plan_ahead(
            attrs.evolve(outlook, planner=planner), optimistic_tender, moving_prices
        )
        assert planned.plan is not None
        end = outlook.game.fleet.end_state(planned.plan.values)
        aim = {unit: dict(stocks) for unit, stocks in planned.aim.items()}
        for each in shadow_prices(outlook.game):
            aim.setdefault(each.unit, {})[each.name] = end[each.unit][each.name]
        return aim

    def problems(self) -> Iterator[Problem]:
        yield from super().problems()
        yield from risk_problems(self.risk_weight, self.confidence, self.bid_steps)


def _expected(outlook: Outlook) -> Outlook:
    """Where the outlook's own day is the one that will happen, the mean takes its place."""
    if not outlook.realisations.blind:
        return outlook
    mean = outlook.realisations.mean()
    return outlook.imagining(mean.day, attrs.evolve(outlook.iso, offers=mean.offers))


def risk_problems(risk_weight: float, confidence: float, bid_steps: int) -> Iterator[Problem]:
    yield from out_of_range("risk_weight", risk_weight, 0, 1)
    yield from confidence_problems(confidence)
    yield from whole_number("bid_steps", bid_steps, 1, MOST_BID_STEPS)


def efficient_chain(
    judged: Sequence[Distribution], fitted: Sequence[Distribution], first: int, confidence: float
) -> list[int]:
    """The candidates among which a risk weight chooses: from `first` on, each has a higher CVaR
    than the one before on both samples. So a higher weight lowers neither."""
    chain = [first]
    cvars = [(a.cvar(confidence), b.cvar(confidence)) for a, b in zip(judged, fitted, strict=True)]
    for index in sorted(range(len(judged)), key=lambda index: -judged[index].mean):
        if cvars[index][0] > cvars[chain[-1]][0] and cvars[index][1] >= cvars[chain[-1]][1]:
            chain.append(index)
    return chain


class _Fit:
    """One day's candidates, their trial and the choice."""

    def __init__(self, strategy: Stochastic, outlook: Outlook) -> None:
        self._strategy, self._ensemble = strategy, outlook.realisations
        self._outlook, self._planner = outlook, outlook.planner
        self._workers = outlook.planner.workers
        self._replay = Replay(
            iso=outlook.iso.for_days([outlook.day]),
            game=outlook.game,
            premium=outlook.imbalance_premium,
            method=self._planner.method,
            market=self._planner.market,
            gap=self._planner.gap,
        )
        self._candidates: dict[str, Tender] = {}
        self._cut_short = False
        self._neutral = 0  # how many of them come first, and are the same at any risk weight
        self._notes = list(self._replay.notes())
        self._spare = _KEPT_FOR_DELIVERY * min(self._workers.clock.remaining, 1e9)

    def tender(self) -> Tender:
        self._propose()
        names, samples = list(self._candidates), dict[str, Payoffs]()
        chosen, table = "schedule" if "schedule" in names else names[-1], pd.DataFrame()
        with self._unless_late("the candidates could not be compared"):
            chosen, samples, table = self._choose()
        submission = self._candidates[chosen]
        if samples:
            with self._unless_late("some figures of the chosen bids are missing"):
                self._assess(submission, samples)
        reported = samples.get(Sample.FRESH if self._ensemble.drawn else Sample.FITTED)
        strategy = self._strategy
        return Tender(
            bids=submission.bids,
            plan=submission.plan,
            planned_profit=math.nan if reported is None else reported.profit.mean,
            cut_short=self._cut_short,
            notes=(*self._notes, *self._account(chosen, samples)),
            assessment=Assessment(
                risk_weight=strategy.risk_weight,
                confidence=strategy.confidence,
                samples=samples,
                candidates=table,
            )
            if samples
            else None,
        )

    def _propose(self) -> None:
        strategy, outlook, planner = self._strategy, self._outlook, self._planner
        hurried = attrs.evolve(planner, game_share=_GAME_SHARE)
        maker = firm_tender(strategy, attrs.evolve(outlook, planner=hurried))
        self._add("price maker", maker.bids, maker.plan)
        self._neutral = 1
        with self._unless_late("not all candidates were fitted"):
            taker = PriceTaker.like(strategy).bid(outlook)
            self._add("price taker", taker.bids, taker.plan)
            self._neutral = len(self._candidates)
            reference = outlook.game.auction.by_row(outlook.clear(maker.bids).award)
            sample = FittingSample.of(self._replay, self._ensemble, reference, self._workers)
            usual = keeps_usual_rules(strategy, outlook)
            program = TwoStage(outlook, sample, recourse=usual)
            schedule = program.best(0.0, strategy.confidence, checked=True)
            self._add("schedule", schedule.bids, schedule.plan)
            self._neutral = len(self._candidates)
            if usual:
                stepped = SteppedBids(outlook, sample, schedule, strategy.bid_steps)
                for name, bids in stepped.candidates():
                    self._add(name, bids)
                    self._neutral = len(self._candidates)
            else:
                self._notes.append(
                    "The aggregator has its own rules for bids, so they were fitted as one "
                    "schedule, with the units as forecast."
                )
            if strategy.risk_weight:
                for number, safer in enumerate(program.frontier(schedule, strategy.confidence), 1):
                    self._add(f"safer schedule {number}", safer.bids, safer.plan)

    def _add(self, name: str, bids: Bids, plan: BilevelPoint | None = None) -> None:
        known = (each.bids.to_bytes() for each in self._candidates.values())
        if bids.to_bytes() not in known:
            self._candidates[name] = self._replay.submitted(bids, plan)

    def _choose(self) -> tuple[str, dict[str, Payoffs], pd.DataFrame]:
        strategy, names, everyone = (
            self._strategy,
            list(self._candidates),
            [*self._candidates.values()],
        )
        judged = self._play(everyone, self._others(Sample.HELD_OUT, _HELD_OUT))
        profits = [each.profit for each in judged]
        chosen = max(range(self._neutral), key=lambda index: profits[index].mean)
        samples = {}
        if strategy.risk_weight:
            fitted = self._play(everyone, self._ensemble) if self._ensemble.drawn else judged
            chain = efficient_chain(
                profits, [f.profit for f in fitted], chosen, strategy.confidence
            )
            chosen = max(
                chain, key=lambda at: profits[at].utility(strategy.risk_weight, strategy.confidence)
            )
            samples[Sample.FITTED.value] = fitted[chosen]
        table = pd.DataFrame(
            {
                "candidate": names,
                "sample": judged[0].sample,
                "mean": [each.mean for each in profits],
                "standard_error": [each.standard_error for each in profits],
                "cvar": [each.cvar(strategy.confidence) for each in profits],
                "chosen": [name == names[chosen] for name in names],
            }
        )
        return names[chosen], samples | {judged[chosen].sample: judged[chosen]}, table

    def _assess(self, submission: Tender, samples: dict[str, Payoffs]) -> None:
        reported = self._others(Sample.FRESH, _FRESH)
        for ensemble in (reported, self._ensemble):
            if ensemble.sample not in samples:
                (samples[ensemble.sample.value],) = self._play([submission], ensemble)
        deadline = self._workers.clock.deadline(self._spare)
        bounds = self._replay.foresight(reported[:_FORESIGHT], self._workers, deadline)
        samples[reported.sample] = samples[reported.sample].with_foresight(bounds)

    def _others(self, sample: Sample, limits: tuple[int, int]) -> Ensemble:
        return self._ensemble.others(sample, min(max(len(self._ensemble), limits[0]), limits[1]))

    def _play(self, submissions: list[Tender], ensemble: Ensemble) -> list[Payoffs]:
        deadline = self._workers.clock.deadline(self._spare)
        return self._replay.payoffs(submissions, ensemble, self._workers, deadline)

    def _account(self, chosen: str, samples: dict[str, Payoffs]) -> Iterator[str]:
        means = [
            f"{each.profit.mean:,.2f} on {len(each.table)} {name.replace('_', '-')}"
            for name in Sample
            if (each := samples.get(name))
        ]
        if means:
            yield (
                f"The bids are the candidate {chosen!r}. Their mean profit is "
                f"{', '.join(means)} realisations."
            )
        if not self._ensemble.drawn:
            yield "There are no other realisations than the fitted ones, which flatter the bids."
        if left_out := sum(len(each.insecure) for each in samples.values()):
            yield f"No schedule is secure in {left_out} realisations, which the figures leave out."

    @contextmanager
    def _unless_late(self, outcome: str) -> Iterator[None]:
        try:
            yield
        except (OutOfTimeError, NoPlanError) as error:
            if isinstance(error, NoPlanError) and error.status is Status.INFEASIBLE:
                self._notes.append(f"A fit had no solution, so {outcome}.")
            else:
                self._notes.append(f"Time ran out, so {outcome}. Raise the time limit.")
                self._cut_short = True
