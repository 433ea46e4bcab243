"""One day's Stackelberg game: the agents' fragments, linked, and the way back from them."""

from collections.abc import Callable, Hashable
from contextlib import AbstractContextManager, suppress
from functools import cached_property, partial
from typing import Self

import attrs
import numpy as np
import scipy.sparse as sp

from derbid.agents.agent import has_own_equations
from derbid.agents.aggregator import Aggregator
from derbid.agents.auction import Auction
from derbid.agents.dso import DSO
from derbid.agents.fleet_model import FleetModel, LaterDay
from derbid.agents.iso import ISO
from derbid.agents.per_unit import Base
from derbid.agents.schedule import Controls, Schedule
from derbid.agents.security.checks import SecuritySubproblems
from derbid.agents.units.unit import Unit
from derbid.algorithms.builder import ModelBuilder, ModelFactory, SketchFactory, open_factory
from derbid.algorithms.errors import UnsupportedModelError
from derbid.algorithms.markets.single_level import LinearForm
from derbid.algorithms.milp.intervals import Interval, extremes, implied_bounds
from derbid.algorithms.model.fragment import Follower
from derbid.algorithms.model.program import Floats, Mask
from derbid.algorithms.search.state import BilevelPoint
from derbid.algorithms.solvers.gurobi import environment
from derbid.algorithms.solvers.highs import Highs
from derbid.algorithms.solvers.runtime import Clock
from derbid.grid.validation import InputError
from derbid.market import Award, Bids, Day, Prices, ReserveNeed
from derbid.market.bids import BID_TERMS
from derbid.market.day import State
from derbid.market.tables import floats_of

_MOST_MODELS = 24
_VERIFYING_PER_BUILDING = 3.0  # both grow with the case, so one foretells the other
_NO_POWER = 1e-9  # per-unit


@attrs.frozen(kw_only=True, eq=False)
class Game:
    """The aggregator's plan, the ISO's auction and, with a security check, the DSO's checks.

    Programs and their solutions are in per-unit. What the methods give is in the user's units.

    Attributes:
        fleet_mw: The most that the units can inject or draw together.
        aim: The state that they are to end in, if one was planned.
    """

    day: Day
    aggregator: Aggregator
    reserve_need: ReserveNeed
    fleet_mw: float
    fleet: FleetModel
    auction: Auction
    dso: DSO | None = None
    inspection: SecuritySubproblems | None = None
    aim: State = attrs.field(factory=dict)

    @classmethod
    def between(
        cls, aggregator: Aggregator, iso: ISO, dso: DSO | None, day: Day, base: Base | None = None
    ) -> "Game":
        """Each agent writes its equations, which are put on `base` or on one that suits them."""
        return Games(Models(aggregator), iso, day, base).against(dso)

    @property
    def units(self) -> tuple[Unit, ...]:
        return self.aggregator.units

    def aiming_at(self, aim: State) -> Self:
        """The game in which the units end in this state, as in `FleetModel.ending_near`."""
        if not aim or aim is self.aim:
            return self
        return attrs.evolve(
            self, fleet=(self.fleet.unaimed or self.fleet).ending_near(aim), aim=aim
        )

    def checked_by(self, dso: DSO, book: ModelFactory) -> Self:
        """The game with this DSO's checks."""
        reach, links = implied_bounds(self.fleet.program), self.fleet.output_mw
        inspection = dso.inspection_of(book, self.day, self.units, self._negative(reach), links)
        return attrs.evolve(self, dso=dso, inspection=inspection.per_unit(self.base).within(reach))

    def unchecked(self) -> Self:
        return attrs.evolve(self, dso=None, inspection=None)

    def _negative(self, reach: Interval) -> Mask:
        """By unit, scenario and period: whether a unit with reactive power draws.

        Raises:
            UnsupportedModelError: It may do either, so its reactive range is not convex.
        """
        links, program = self.fleet.output_mw, self.fleet.program
        lowest, highest = reach.pick(links)
        reactive = np.array([unit.mvar_per_mw() != 0 for unit in self.units])[:, None, None]
        if (unsure := reactive & (lowest < -_NO_POWER) & (highest > _NO_POWER)).any():
            forms = sp.csr_array(sp.eye_array(program.columns, format="csr")[links[unsure]])
            lowest[unsure], highest[unsure] = extremes(program, forms, Highs())
        negative = reactive & (lowest < -_NO_POWER)
        for unit, _, period in np.argwhere(negative & (highest > _NO_POWER))[:1]:
            raise UnsupportedModelError(
                f"{self.units[unit].name} has reactive power in proportion to its output, but in "
                f"period {period + 1} it may both draw and inject. Let its mvar_per_mw be 0, or "
                "write it as one unit that draws and one that injects."
            )
        return np.asarray(negative)

    def checks_like(self, other: "Game") -> bool:
        """Whether the DSO's checks are the same as in the `other`."""
        if self.inspection is other.inspection:
            return True
        return len(self.followers) == len(other.followers) and all(
            a.program.equals(b.program) and np.array_equal(a.leader_cost, b.leader_cost)
            for a, b in zip(self.followers, other.followers, strict=True)
        )

    @property
    def base(self) -> Base:
        return self.auction.base

    def profit(self, objective: float) -> float:
        """What a search's objective, or its bound, comes to in the user's money."""
        return -objective * self.base.money + 0.0

    @property
    def followers(self) -> tuple[Follower, ...]:
        return () if self.inspection is None else self.inspection.followers

    def bids(self, decisions: Floats) -> Bids:
        """The bids among values for the plan's columns, cleared of a solver's rounding."""
        program, inputs = self.auction.market.fragment.program, self.auction.market.fragment.linking
        values = np.clip(
            decisions[self.fleet.bids].ravel(), program.lower[inputs], program.upper[inputs]
        )
        terms = dict(
            zip(BID_TERMS, values.reshape(self.fleet.bids.shape) * self.base.bid_terms, strict=True)
        )
        terms["flexible_min_mw"] = np.minimum(terms["flexible_min_mw"], terms["flexible_max_mw"])
        return Bids(day=self.day, reserve_need=self.reserve_need, **terms)

    def award(self, decisions: Floats) -> Award:
        return self.auction.award(decisions[self.auction.market.trade_links])

    def controls(self, point: BilevelPoint) -> Controls | None:
        """What the DSO sets at a point; None without a security check."""
        return self.inspection.answer(point.responses).controls if self.inspection else None

    def profit_terms(self, prices: Prices) -> dict[str, LinearForm]:
        """(1) at fixed prices and in per-unit: each product's revenue, and the running cost."""
        market, periods = self.auction.market, self.day.periods
        terms = {"running_cost": LinearForm.gain_of(self.fleet.program)}
        for place, product in enumerate(self.day.products):
            own = np.zeros(len(market.price_rows))
            own[place * periods : (place + 1) * periods] = prices[product]
            paid = market.revenue_weight * (market.valuation @ own) / self.base.price
            terms[product] = LinearForm(paid, market.trade_links)
        return terms

    def objective(self, point: BilevelPoint, prices: Prices) -> float:
        """Minus the per-unit profit of a point whose sales are paid these prices."""
        gains = sum(term.at(point.values) for term in self.profit_terms(prices).values())
        return sum(response.leader_cost for response in point.responses) - gains

    def schedule(self, decisions: Floats) -> Schedule:
        missed = {
            name: (decisions[short] - decisions[excess]) * self.base.mw
            for name, (short, excess) in self.fleet.missed_mwh.items()
        }
        return Schedule(
            day=self.day,
            missed_mwh=missed,
            units=self.units,
            p_mw=self.day.in_all_scenarios(decisions[self.fleet.output_mw] * self.base.mw),
            stored_mwh={
                name: decisions[mwh] * self.base.mw for name, mwh in self.fleet.stored_mwh.items()
            },
        )


class Models:
    """One aggregator's models. Day after day they are often the same, and are then written once.

    What a user's own equations read is not known, so those are always written anew.
    """

    def __init__(self, aggregator: Aggregator) -> None:
        self.aggregator, units = aggregator, aggregator.units
        self.known = not any(map(has_own_equations, (aggregator, *units)))
        self._columns = sorted({use.column for unit in units for use in unit.profile_uses()})
        self._readers = [unit.name for unit in units if unit.reads_state]
        self._kept: dict[Hashable, FleetModel] = {}

    def of(self, aggregator: Aggregator) -> "Models":
        """The models of an aggregator that may have learnt something since."""
        same = self.known and not has_own_equations(aggregator)
        if aggregator is self.aggregator or (same and aggregator.units == self.aggregator.units):
            return self
        return Models(aggregator)

    def reads(self, day: Day) -> list[str]:
        """The profiles that the units and their connection declare."""
        return [*self._columns, *day.terms.connection.columns().values()]

    def as_it_comes(self, day: Day) -> Day:
        """An actual day, with leeway if not even foresight would have met its duties."""
        try:
            self.written(day)
        except InputError:
            return day.with_leeway()
        return day

    def written(self, day: Day) -> FleetModel:
        """In the user's units, and with an open start unless the day stands alone."""

        def write() -> FleetModel:
            if self.known:
                with suppress(AttributeError, TypeError):  # a patched method may need gurobipy
                    return self.aggregator.plan(SketchFactory(), day)
            with open_factory() as book:
                return self.aggregator.plan(book, day)

        return self._keep(self._key(day), write) if self.known else write()

    def fleet(self, day: Day, base: Base, written: FleetModel | None = None) -> FleetModel:
        """On a base, and from the day's state unless the day before is planned too."""
        fleet, joined = self._scaled(written or self.written(day), base), day.midnights
        if joined is None or (joined.before is not None and joined.owed_after):
            return fleet
        if joined.before is None:
            fleet = fleet.starting(joined.state)
        return self._kept_viable(fleet, day, base) if day.terms.connection.has_limits else fleet

    def _kept_viable(self, fleet: FleetModel, day: Day, base: Base) -> FleetModel:
        """Each unit ends where it could meet its later duties alone. Behind a connection they must
        be able to meet them together, so the later days are added at no cost.

        Duties that nothing can meet are the fault of their own day, and are left out here.
        """
        later, last = list[LaterDay](), fleet
        with suppress(InputError):
            for each in (*day.days_ahead(), day.morrow(self.reads(day))):
                if last.fixed_end is not None:
                    break
                last = self._scaled(self.written(each), base)
                later.append(LaterDay(last, last.program.relaxed(), 0.0))
        viable = fleet.followed_by(later) if later else fleet
        return (
            viable if later and Highs().solve(viable.program.relaxed().aimless()).found else fleet
        )

    def _scaled(self, written: FleetModel, base: Base) -> FleetModel:
        scale = partial(written.per_unit, base)
        return self._keep((written, base), scale) if self.known else scale()

    def _key(self, day: Day) -> Hashable:
        names, joined = self.reads(day), day.midnights

        def seen(each: Day | None) -> Hashable:
            if each is None:
                return None
            given = (floats_of(each.profiles, name) for name in names)
            return each.periods, *(None if x is None else x.tobytes() for x in given)

        key = seen(day), day.period_hours, day.products, day.terms, day.dispatched
        if joined is None:
            return key, day.years
        states = [sorted(joined.state.get(name, {}).items()) for name in self._readers]
        others = tuple(map(seen, (joined.before, *joined.later)))
        return key, others, joined.owed_after, joined.run_years, repr(states)

    def _keep(self, key: Hashable, make: Callable[[], FleetModel]) -> FleetModel:
        self._kept[key] = fleet = self._kept.pop(key, None) or make()
        if len(self._kept) > _MOST_MODELS:
            del self._kept[next(iter(self._kept))]
        return fleet


class Games:
    """One day's games, against no DSO and against each, built when they are first asked for.

    Attributes:
        price: A typical one, for the per-unit base; by default the market's own.
        clock: If it has run out, no check is begun. It keeps time for verifying the game.
    """

    def __init__(
        self,
        models: Models,
        iso: ISO,
        day: Day,
        base: Base | None = None,
        *,
        price: float | None = None,
        clock: Clock | None = None,
    ) -> None:
        self.models, self.iso, self.day = models, iso, day.trading(iso.products)
        self.price, self.clock = price, clock or Clock()
        self._base, self._games = base, dict[DSO | None, Game]()

    @cached_property
    def reserve_need(self) -> ReserveNeed:
        return self.models.aggregator.reserve_need(self.day)

    def against(self, dso: DSO | None, like: Game | None = None) -> Game:
        """The game against a DSO. `like` is that against the same one with other corrections."""
        if dso not in self._games:
            alone = None if dso is None else self.against(None)
            began, book = self.clock.elapsed, _TimedFactory(self.clock)
            if alone is None or dso is None:
                game = self._unchecked()
            elif like is not None and like.inspection is not None:
                game = attrs.evolve(
                    alone, dso=dso, inspection=dso.reinspection(book, like.inspection)
                )
            else:
                game = alone.checked_by(dso, book)
            if len(self._games) < 2:  # only one DSO's game is verified
                self.clock.hold_back(_VERIFYING_PER_BUILDING * (self.clock.elapsed - began))
            self._games[dso] = game
        return self._games[dso]

    def _unchecked(self) -> Game:
        day, written = self.day, self.models.written(self.day)
        with open_factory() as book:
            auction = self.iso.auction(book, day, self.reserve_need, (written.bids, written.award))
        price = auction.typical_price if self.price is None else self.price
        reach = written.reach()
        base = self._base or Base.of(reach, price)
        return Game(
            day=day,
            aggregator=self.models.aggregator,
            reserve_need=self.reserve_need,
            fleet_mw=reach,
            fleet=self.models.fleet(day, base, written),
            auction=auction.per_unit(base),
        )


class _TimedFactory(ModelFactory):
    """Begins no model once time has run out."""

    def __init__(self, clock: Clock) -> None:
        super().__init__(environment())
        self._clock = clock

    def builder(self, name: str) -> AbstractContextManager[ModelBuilder]:  # type: ignore[override]
        self._clock.check()
        return super().builder(name)
