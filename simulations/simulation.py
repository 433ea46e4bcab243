"""`MarketSimulation`: a case's days, which a script steps through."""

import math
from collections.abc import Iterator, Mapping
from typing import Any, Self

import attrs
import numpy as np

from derbid.agents import Outcome, Outlook, Strategy, Tender
from derbid.grid.validation import InputError, Problem, listing, refuse
from derbid.market import Award, Bids, Prices
from derbid.market.ensemble import whole_number
from derbid.simulations.case import Case
from derbid.simulations.day.pipeline import Eve, MarketDay, Session
from derbid.simulations.day.reporting import unverified_outcome
from derbid.simulations.horizon import Days
from derbid.simulations.options import PlayOptions
from derbid.simulations.results.result import PlayedDay
from derbid.simulations.terms import FAILED


@attrs.frozen(kw_only=True, eq=False)
class Step:
    """A day that is over. Each mapping is by the names of the aggregators.

    Attributes:
        outcomes: What each was awarded and paid, and the state of its units.
        outlooks: Those on the next day; empty after the last.
        results: The whole verified days, which can be saved. One that has failed is left out.
    """

    outcomes: dict[str, Outcome]
    outlooks: dict[str, Outlook] = attrs.field(repr=False)
    results: dict[str, PlayedDay] = attrs.field(repr=False)


class MarketSimulation:
    """Plays a case's days one by one, with the bids that a script hands in.

    It owns the workers, the models and the units' state. A call that raises an `InputError`
    leaves it as it was.

    Args:
        case: What to play, as from `load_case`.
        days: A date, "FIRST:LAST", or several of those; by default all of the case's.
        options: Those of `solve`, but for `optimistic`, and `regret` as in `play`. The time limit
            is for each day.

    Example:
        >>> from derbid.agents import PriceMaker
        >>> from derbid.simulations import load_case, simulate
        >>> case = load_case("zone")
        >>> strategy, profits = PriceMaker.like(case.aggregator), []
        >>> with MarketSimulation(case, gap=0.01) as market:
        ...     outlooks = market.reset(seed=0)
        ...     while outlooks:
        ...         step = market.step({name: strategy.bid(own) for name, own in outlooks.items()})
        ...         profits.append(step.outcomes["aggregator"].profit)
        ...         outlooks = step.outlooks
        >>> profits == simulate(case, gap=0.01, workers=1)["profit"].tolist()
        True
    """

    def __init__(self, case: Case, *, days: Days = None, **options: Any) -> None:
        known = [name for name in attrs.fields_dict(PlayOptions) if name != "optimistic"]
        if not options.get("optimistic"):
            options.pop("optimistic", None)
        for name in options.keys() - known:
            raise _misuse(
                name, "a simulation has no such option", f"Name one of {listing(known, 9)}"
            )
        self.case, self.options = case, PlayOptions(**options)
        self.days = case.run_of(case.select(days))
        self._session: Session | None = None
        self._today: MarketDay | None = None
        self._outlooks: dict[str, Outlook] = {}
        self._eves: dict[str, Eve] = {}
        self._place = -1
        self._seed: int | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """End every worker. A later `reset` starts new ones."""
        if self._session is not None:
            self._session.__exit__()
        self._session, self._today, self._place = None, None, -1

    def reset(self, seed: int | None = None) -> dict[str, Outlook]:
        """Go back to the first day and the units' initial state, and give each one's outlook.

        Args:
            seed: In a case with uncertainty and no actual data, it draws how the days turn out.
                Without it, they happen as forecast.
        """
        refuse([] if seed is None else whole_number("seed", seed, 0))
        self._session = self._session or Session(self.case, self.options, True).__enter__()
        self._eves, self._seed = {}, seed
        return self._begin(0)

    def bid(self, strategies: Mapping[str, Strategy]) -> dict[str, Tender]:
        """Today's tenders of some `strategies`, by aggregator, as `simulate` would take them.

        Beyond each one's `bid`, it bids again for AC security, dispatches competitive aggregators
        together, and says why there is no plan if there is none.
        """
        today = self._running("bid")
        refuse(self._name_problems(strategies, "strategies", complete=False))
        for name, strategy in strategies.items():
            if strategy.units != self.case.members[name].aggregator.units:
                fix = "Build it with like(aggregator), or give the case its units"
                raise _misuse(f"strategies[{name!r}]", "its units are not the case's", fix)
        return today.bids(strategies)

    def step(self, bids: Mapping[str, Bids | Tender], *, verify: bool = True) -> Step:
        """Clear, deliver, check, settle and verify today's `bids`, one for each aggregator.

        A day that cannot be delivered is an outcome with the status "failed".

        Args:
            verify: Without it, a step is quicker and has the same outcomes, but no results.

        Raises:
            InputError: No day is open, or the bids are not one valid set for each aggregator.
        """
        today = self._running("step")
        refuse(self._name_problems(bids, "bids", complete=True))
        tenders = {
            name: desk.handed_in(bids[name], self._outlooks[name], f"bids[{name!r}]")
            for name, desk in today.desks.items()
        }
        results: dict[str, PlayedDay] = {}
        outcomes: dict[str, Outcome] = {}
        labels = dict.fromkeys(tenders, "own bids")
        for name, each in today.play(tenders, labels).items() if verify else today.trade(tenders):
            if isinstance(each, Exception):
                outcomes[name] = _failure(today, name, tenders[name], each)
            elif isinstance(each, PlayedDay):
                results[name], outcomes[name] = each, each.outcome
            else:
                outcomes[name] = unverified_outcome(each[1], each[0], self.options)
        delivered = {name: Eve.after(each) for name, each in outcomes.items() if not each.error}
        self._eves = {**today.eves} | delivered
        return Step(outcomes=outcomes, outlooks=self._begin(self._place + 1), results=results)

    def skip(self) -> dict[str, Outlook]:
        """Leave today unplayed, as when it has no data to bid on, and give the next outlooks."""
        self._eves = {**self._running("skip").eves}
        return self._begin(self._place + 1)

    def _begin(self, place: int) -> dict[str, Outlook]:
        assert self._session is not None
        self._place, self._today, self._outlooks = place, None, {}
        if place < len(self.days):
            self._today = MarketDay(self._session, self.days[place], self._eves, seed=self._seed)
            self._outlooks = {n: desk.outlook(desk.dso) for n, desk in self._today.desks.items()}
        return dict(self._outlooks)

    def _running(self, action: str) -> MarketDay:
        if self._today is None:
            fault = "no day is open" if self._place < 0 else "the last day has been played"
            raise _misuse(action, fault, "Call reset first")
        return self._today

    def _name_problems(self, given: object, field: str, complete: bool) -> Iterator[Problem]:
        names = self.case.members
        fix = f"Give a mapping with an entry for each of {listing(map(repr, names))}"
        if not isinstance(given, Mapping):
            yield Problem(field=field, fault=f"{type(given).__name__} is not possible", fix=fix)
            return
        for name in (name for name in given if name not in names):
            yield Problem(field=field, fault=f"there is no aggregator {name!r}", fix=fix)
        for name in (name for name in names if complete and name not in given):
            yield Problem(field=field, fault=f"those of {name!r} are missing", fix=fix)


def _failure(today: MarketDay, name: str, tender: Tender, error: Exception) -> Outcome:
    day, cleared = today.desks[name].day, today.clearings.get(name)
    unknown = np.full((3, day.periods), np.nan)
    return Outcome(
        day=day,
        bids=tender.bids,
        award=cleared.award if cleared else Award.from_array(unknown),
        prices=cleared.prices if cleared else Prices.from_array(unknown),
        delivered=Award.from_array(unknown),
        profit=math.nan,
        planned_profit=tender.planned_profit,
        state=day.state,
        status=FAILED,
        error=error,
    )


def _misuse(field: str, fault: str, fix: str) -> InputError:
    return InputError(Problem(field=field, fault=fault, fix=fix))
