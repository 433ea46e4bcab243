"""One day's Stackelberg game: the agents' fragments, linked, and the way back from them."""

from collections.abc import Hashable
from types import FunctionType
from typing import Self

import attrs
import numpy as np
import scipy.sparse as sp

from derbid.agents.agent import is_our_own
from derbid.agents.aggregator import Aggregator, FleetModel
from derbid.agents.auction import Auction
from derbid.agents.dso import DSO
from derbid.agents.iso import ISO
from derbid.agents.per_unit import Base
from derbid.agents.schedule import Controls, Schedule
from derbid.agents.security.checks import SecuritySubproblems
from derbid.agents.units.unit import Unit
from derbid.algorithms.builder import ModelFactory, open_factory
from derbid.algorithms.errors import UnsupportedModelError
from derbid.algorithms.markets.single_level import LinearForm
from derbid.algorithms.milp.intervals import Interval, extremes, implied_bounds
from derbid.algorithms.model.fragment import Follower
from derbid.algorithms.model.program import Floats, Mask
from derbid.algorithms.search.state import BilevelPoint
from derbid.algorithms.solvers.highs import Highs
from derbid.market import Award, Bids, Day, Prices, ReserveNeed
from derbid.market.bids import BID_TERMS

_latest_plan: dict[Hashable, FleetModel] = {}
_NO_POWER = 1e-9  # per-unit


@attrs.frozen(kw_only=True, eq=False)
class Game:
    """The aggregator's plan, the ISO's auction and, with a security check, the DSO's checks.

    Programs and their solutions are in per-unit. What the methods give is in the user's units.

    Attributes:
        fleet_mw: The most that the units can inject or draw together.
    """

    day: Day
    units: tuple[Unit, ...]
    reserve_need: ReserveNeed
    fleet_mw: float
    fleet: FleetModel
    auction: Auction
    inspection: SecuritySubproblems | None

    @classmethod
    def between(
        cls, aggregator: Aggregator, iso: ISO, dso: DSO | None, day: Day, base: Base | None = None
    ) -> Self:
        """Each agent writes its equations, which are put on `base` or on one that suits them."""
        day = day.trading(iso.products)
        need = aggregator.reserve_need(day)
        with open_factory() as book:
            plan = _plan_of(aggregator, book, day)
            auction = iso.auction(book, day, need, (plan.bids, plan.award))
            fleet_mw = plan.reach()
            base = base or Base.of(fleet_mw, auction.typical_price)
            game = cls(
                day=day,
                units=aggregator.units,
                reserve_need=need,
                fleet_mw=fleet_mw,
                fleet=plan.per_unit(base),
                auction=auction.per_unit(base),
                inspection=None,
            )
            return game if dso is None else game.checked_by(dso, book)

    def checked_by(self, dso: DSO, book: ModelFactory) -> Self:
        """The game with this DSO's checks."""
        reach, links = implied_bounds(self.fleet.program), self.fleet.output_mw
        inspection = dso.inspection_of(book, self.day, self.units, self._negative(reach), links)
        return attrs.evolve(self, inspection=inspection.per_unit(self.base).within(reach))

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
            sales = market.sales[place * periods : (place + 1) * periods]
            paid = market.revenue_weight * (sales.T @ prices[product]) / self.base.price
            terms[product] = LinearForm(paid, market.trade_links)
        return terms

    def objective(self, point: BilevelPoint, prices: Prices) -> float:
        """Minus the per-unit profit of a point whose sales are paid these prices."""
        gains = sum(term.at(point.values) for term in self.profit_terms(prices).values())
        return sum(response.leader_cost for response in point.responses) - gains

    def schedule(self, decisions: Floats) -> Schedule:
        return Schedule(
            day=self.day,
            units=self.units,
            p_mw=self.day.in_all_scenarios(decisions[self.fleet.output_mw] * self.base.mw),
            stored_mwh={
                name: decisions[mwh] * self.base.mw for name, mwh in self.fleet.stored_mwh.items()
            },
        )


def _plan_of(aggregator: Aggregator, book: ModelFactory, day: Day) -> FleetModel:
    """The aggregator's fragment. Day after day it is often the same, and is then written once.

    What a user's class reads is not known, so its fragment is always written anew.
    """
    if not is_our_own(aggregator, *aggregator.units):
        return aggregator.plan(book, day)
    kinds = [kind for each in (aggregator, *aggregator.units) for kind in type(each).__mro__]
    methods = tuple(m for kind in kinds for m in vars(kind).values() if isinstance(m, FunctionType))
    used = (use.column for unit in aggregator.units for use in unit.profile_uses())
    profiles = tuple(day.profile(column).tobytes() for column in used)
    key = repr(aggregator.units), methods, profiles, day.periods, day.period_hours, day.products
    if (plan := _latest_plan.get(key)) is None:
        _latest_plan.clear()
        _latest_plan[key] = plan = aggregator.plan(book, day)
    return plan
