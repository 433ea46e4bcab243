"""Dispatch at cost, and all conduct from there to a cartel's.

Fleets are planned together for θ x revenue + (1 - θ) x the cost that they save the rest of the
market, less their own costs. θ is the conduct parameter: 0 is competition, and 1 a cartel.
"""

from collections.abc import Sequence
from typing import ClassVar, Self

import attrs
import numpy as np

from derbid.agents.fleet_model import Carried, FleetModel, LaterDay
from derbid.agents.game import Game
from derbid.agents.strategies.firm import firmness, lowest_offers, with_offers
from derbid.agents.strategies.lookahead import shadow_prices, within_limits
from derbid.agents.strategies.strategy import Outlook, Strategy
from derbid.agents.trading.tender import Tender
from derbid.algorithms.errors import UnsupportedModelError
from derbid.algorithms.markets.single_level import (
    Leader,
    absorb_firmly,
    market_parts,
    under_bid_rules,
)
from derbid.algorithms.model.fragment import Follower
from derbid.algorithms.model.program import Assembly, Floats, Indices, Program, diagonal, numbered
from derbid.algorithms.search.projection import add_distance
from derbid.algorithms.search.state import BilevelPoint
from derbid.market import Prices
from derbid.market.bids import BID_TERMS

_GAP = 1e-3

# All in per-unit.
_SLIVER = 1e-3  # of power, which is offered beyond the plan to set the price
_ABOVE = 1e-4  # how far above the price, so that it is not taken
_LEAST_WORTH = 2e-3  # of reserve that is held
_MARGIN = 1e-3  # from a sale at which a price changes
_EVENNESS = 1e-3  # what it is worth to share a sale in proportion to the fleets


class Competitive(Strategy):
    """Sells what the ISO would dispatch if it ran the units at cost, at the prices that this sets.

    It is the baseline for market power. All aggregators that play it are dispatched together.
    """

    pools: ClassVar[bool] = True

    def bid(self, outlook: Outlook) -> Tender:
        (tender,) = plan_together([outlook if self.respect_feeder else outlook.without_feeder()])
        return attrs.evolve(tender, respect_feeder=self.respect_feeder)


def plan_together(outlooks: Sequence[Outlook], conduct: float = 0.0) -> list[Tender]:
    """The tenders of aggregators who expect no bids of one another.

    With a `conduct` above 0, they must all sell at one price.

    Raises:
        UnsupportedModelError: That needs critical regions, which the market does not have.
    """
    today, planner = _Pool.of(outlooks), outlooks[0].planner
    ahead = [_Pool.of(day, limited=True) for day in zip(*(o.ahead for o in outlooks), strict=True)]
    later = [
        LaterDay(each.fleet, each.valued(each.fleet.program, conduct)[0], each.money / today.money)
        for each in ahead
    ]
    if conduct:  # with regions to choose among, the last hundredths of a percent take long
        planner = attrs.evolve(planner, gap=min(planner.gap, _GAP), exact_gap=True)
    program = today.fleet.followed_by(later, today.shadow_prices()).program
    leader = Leader(program=today.valued(program, conduct)[0])
    values = planner.best(leader, today.followers(), share=0.8).values[: program.columns]
    prices = today.prices(program, values, as_planned=bool(conduct or today.followers()))
    if len(outlooks) > 1 and not today.followers():
        values = today.evened(program, values)
    return [
        _tender(outlook, values[columns], paid, sets_price=not conduct)
        for outlook, columns, paid in zip(outlooks, today.columns, prices, strict=True)
    ]


def _tender(outlook: Outlook, decisions: Floats, prices: Prices, sets_price: bool) -> Tender:
    """A schedule alone would leave the price to the next offer, even where the units set it."""
    game, iso, base = outlook.game, outlook.iso, outlook.game.base
    offers = lowest_offers(outlook, decisions, prices)
    if sets_price:
        asked = (prices.energy + _ABOVE * base.price).clip(iso.lowest_offer, iso.energy_price_cap)
        offers = attrs.evolve(offers, energy=asked)
    bids = with_offers(game, decisions, offers)
    if sets_price and not iso.price_profiles:
        idle = bids.energy_offer > prices.energy
        bids = attrs.evolve(bids, flexible_max_mw=bids.flexible_max_mw + _SLIVER * base.mw * idle)
    plan = BilevelPoint(values=decisions, responses=(), objective=0.0)
    plan = attrs.evolve(plan, objective=game.objective(plan, prices))
    return Tender(
        bids=bids,
        plan=plan,
        planned_profit=game.profit(plan.objective),
        aim=game.fleet.end_state(decisions, stocks_only=True) if outlook.ahead else {},
        made_in=game,
    )


@attrs.frozen(kw_only=True, eq=False)
class _Pool:
    """One day's fleets as one, on the first one's base. Its bids and award are the sums of theirs.

    Attributes:
        columns: Where each fleet's own are.
    """

    outlooks: Sequence[Outlook]
    fleet: FleetModel
    columns: list[Indices]

    @classmethod
    def of(cls, outlooks: Sequence[Outlook], limited: bool = False) -> Self:
        """If `limited`, each keeps its feeder's limits as on a later day."""
        games, assembly = [each.game for each in outlooks], Assembly()
        first, sizes = games[0].fleet, [term.endswith("_mw") for term in BID_TERMS]
        assembly.add_columns(first.program.column_names[: first.award.max() + 1], lower=-np.inf)
        sums = np.r_[first.bids[sizes].ravel(), first.award.ravel()]
        terms, scales = [(diagonal(-1, len(sums)), sums)], [np.ones(assembly.columns)]
        columns, carried = [], []
        for number, game in enumerate(games):
            fleet, base = game.fleet, games[0].base
            program = under_bid_rules(fleet.program, game.auction.market)
            program = within_limits(program, game) if limited else program
            own = assembly.include(program, prefix=f"fleet{number + 1}.")
            assembly.add_cost(own, game.base.money / base.money * program.cost)
            reserve = own[fleet.award[2:].ravel()]
            assembly.add_cost(reserve, np.full(len(reserve), _LEAST_WORTH * game.day.period_hours))
            terms.append((diagonal(game.base.mw / base.mw, len(sums)), own[sums]))
            scales += [fleet.column_scales, np.ones(program.columns - fleet.program.columns)]
            columns.append(own[: fleet.program.columns])
            carried += [_moved(each, number, own) for each in fleet.carried]
        assembly.add_rows(numbered("together", len(sums)), terms, 0.0, 0.0)
        pooled = attrs.evolve(
            first,
            program=assembly.program(),
            carried=tuple(carried),
            column_scales=np.concatenate(scales),
        )
        return cls(outlooks=outlooks, fleet=pooled, columns=columns)

    @property
    def games(self) -> list[Game]:
        return [each.game for each in self.outlooks]

    @property
    def money(self) -> float:
        return self.games[0].base.money

    def shadow_prices(self) -> dict[Carried, float]:
        return {
            _moved(each, number, columns): price / self.money
            for number, (game, columns) in enumerate(zip(self.games, self.columns, strict=True))
            for each, price in shadow_prices(game).items()
        }

    def followers(self) -> list[Follower]:
        return [
            attrs.evolve(
                each,
                links=columns[each.links],
                leader_cost=game.base.money / self.money * each.leader_cost,
                subproblem=each.subproblem * len(self.games) + number,
            )
            for number, (game, columns) in enumerate(zip(self.games, self.columns, strict=True))
            for each in game.followers
        ]

    def valued(self, own: Program, conduct: float) -> tuple[Program, list[Indices]]:
        """The program with what the sales are worth, and for each fleet the rows of its prices."""
        outlook, auction = self.outlooks[0], self.games[0].auction
        market, workers, periods = auction.market, outlook.planner.workers, auction.day.periods
        assembly = Assembly.starting_from(own)
        if conduct:
            parts = market_parts(own, market, workers, regions=True)
            leader = absorb_firmly(own, market, parts, firmness(outlook, _MARGIN))
            if leader is None:
                raise UnsupportedModelError("This market has no critical regions.")
            assembly, revenue = Assembly.starting_from(leader.program), leader.terms["revenue"]
            assembly.add_cost(revenue.columns, (1 - conduct) * revenue.coefficients)
        if conduct == 1:
            return assembly.program(), []
        (rest, price_rows), first = market.rest(), assembly.rows
        weight = (1 - conduct) * market.revenue_weight
        assembly.add_cost(assembly.include(rest, prefix="rest."), weight * rest.cost)
        if (alone := workers.solver.solve(rest)).found:  # so that a gap is one of the saving
            assembly.offset -= weight * alone.objective
        rows = []
        for each, columns in zip(self.outlooks, self.columns, strict=True):
            balances, buses = auction.balance_rows
            at_bus = balances[:, buses.get_loc(each.iso.connects_at)]
            rows.append(
                first + np.r_[np.searchsorted(market.rest_rows, at_bus), price_rows[periods:]]
            )
            theirs = each.game.auction.market
            sales = theirs.sales * (each.game.base.mw / auction.base.mw)
            assembly.extend_rows(rows[-1], (sales, columns[theirs.trade_links]))
        return assembly.program(), rows

    def prices(self, own: Program, values: Floats, as_planned: bool) -> list[Prices]:
        """For each fleet, the duals of the dispatch. Unless the decisions are held `as_planned`,
        the units' own costs may set them."""
        auction, solver = self.games[0].auction, self.outlooks[0].planner.workers.solver
        held = np.flatnonzero(own.integer | as_planned)
        program, rows = self.valued(own, 0.0)
        found = solver.solve(program.fixed(held, values[held])).require_optimal("The dispatch")
        relaxed = None if as_planned or not len(held) else solver.solve(program.relaxed())
        if relaxed is not None and np.isclose(relaxed.objective, found.objective, atol=_ABOVE):
            found = relaxed  # a mode that is held would keep an idle store from setting a price
        return [auction.prices(found.duals[each] / auction.market.revenue_weight) for each in rows]

    def evened(self, own: Program, values: Floats) -> Floats:
        """Of equally good ways to share the sales at one bus, the nearest to the fleets' sizes."""
        if len({each.iso.connects_at for each in self.outlooks}) > 1:
            return values
        award, sizes = self.fleet.award.ravel(), np.array([game.fleet_mw for game in self.games])
        sold = np.r_[award, self.fleet.bids[BID_TERMS.index("inflexible_mw")]]
        assembly = Assembly.starting_from(own.fixed(sold, values[sold]))
        for game, columns, share in zip(
            self.games, self.columns, sizes / (sizes.sum() or 1), strict=True
        ):
            fair = share * values[award] * self.games[0].base.mw / game.base.mw
            add_distance(assembly, columns[award], fair, _EVENNESS)
        even = (
            self.outlooks[0].planner.best(Leader(program=assembly.program())).values[: own.columns]
        )
        return even if own.objective(even) <= own.objective(values) + _MARGIN else values


def _moved(carried: Carried, number: int, columns: Indices) -> Carried:
    start, end = columns[[carried.start, carried.end]].tolist()
    return carried._replace(unit=f"{number}.{carried.unit}", start=start, end=end)
