"""Firm bids: those that leave the ISO one best award, and the market one price for it.

A bid that is no larger than its sale can only be cut: by less up reserve, with or without more
energy; by less down reserve, with or without less energy; or by curtailing inflexible energy. Each
cut must cost the ISO something. So reserve is offered for nothing, and what the ISO could refuse
even then is withheld. Sales keep a margin from those at which a price changes.
"""

from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import attrs
import numpy as np
import scipy.sparse as sp

from derbid.agents.game import Game
from derbid.agents.per_unit import PRICE
from derbid.agents.strategies.strategy import Outlook
from derbid.agents.trading.imbalance import SAME_SALE
from derbid.algorithms.coordinator import SearchResult
from derbid.algorithms.markets.firmness import Firmness
from derbid.algorithms.markets.single_level import (
    Leader,
    absorb_firmly,
    market_parts,
    under_bid_rules,
)
from derbid.algorithms.model.program import (
    Assembly,
    Floats,
    Indices,
    Mask,
    Program,
    diagonal,
    numbered,
)
from derbid.algorithms.search.projection import add_distance, project
from derbid.algorithms.search.state import BilevelPoint
from derbid.market import Bids, BidTerms, Prices, Product
from derbid.market.bids import BID_TERMS

_LEAST_PRICE = 1e-3  # in per-unit; below it, a solver cannot tell a price from an offer of zero
_STEEP = 40 * PRICE  # for each per-unit by which a unit's output moves from the optimum's
_STEEPER = 100 * _STEEP  # the same for a sale that misses its target


class FirmPlan(NamedTuple):
    """Bids, and the decisions that deliver what the ISO awards them, at the prices it then sets."""

    bids: Bids
    point: BilevelPoint
    tied: bool


def firmness(outlook: Outlook, margin: float = 0.0) -> Firmness:
    """The margin, and the prices without which something is not sold."""
    game, iso = outlook.game, outlook.iso
    award = game.fleet.award_columns
    rules = [
        (award.up_mw, [Product.UP], 0.0),
        (award.down_mw, [Product.DOWN], 0.0),
        (award.down_mw, [Product.DOWN, Product.ENERGY], iso.lowest_offer),
        (_columns(game).inflexible_mw, [Product.ENERGY], -iso.curtailment_penalty),
    ]
    columns, summed, least = zip(*(r for r in rules if r[1][0] in game.day.products), strict=True)
    weights = tuple(tuple(product in own for product in game.day.products) for own in summed)
    return Firmness(
        margin=margin,
        columns=np.concatenate(columns),
        worth=_in_each_period(weights, game.day.periods),
        least=np.repeat(least, game.day.periods) / game.base.price + _LEAST_PRICE,
    )


@lru_cache(maxsize=16)
def _in_each_period(weights: tuple[tuple[bool, ...], ...], periods: int) -> sp.csr_array:
    return sp.csr_array(sp.kron(np.array(weights, dtype=float), sp.eye_array(periods), "csr"))


def lowest_offers(outlook: Outlook, decisions: Floats, prices: Prices) -> Prices:
    """The lowest offers at which the ISO takes a plan as it is, at these prices and near them.

    Only up reserve needs an energy offer above the floor. Below the price of energy less that of
    up reserve, the ISO would take energy instead, so the offer stays halfway from there to the
    price of energy, which leaves room for errors in the forecast.
    """
    floor, least = outlook.iso.lowest_offer, _LEAST_PRICE * outlook.game.base.price
    holds_up = decisions[outlook.game.fleet.award_columns.up_mw] > SAME_SALE
    # Up reserve that is worth nothing can be kept only by an offer that down reserve makes up for.
    offer = prices.energy + np.where(prices.up > least, -prices.up, prices.down) / 2
    kept = holds_up & (prices.up + prices.down > least)
    return Prices.of({Product.ENERGY: np.where(kept, offer.clip(floor), floor)})


def with_offers(game: Game, decisions: Floats, offers: Prices) -> Bids:
    """The planned bids with these offers, except where a subclass has its own rule."""
    columns, free, decisions = _offers(game), free_offers(game), decisions.copy()
    decisions[columns[free]] = offers.to_array()[free] / game.base.price
    return game.bids(decisions)


def free_offers(game: Game) -> Mask:
    """By product and period, whether the aggregator's own model leaves the offer open."""
    program = game.fleet.program
    ruled = np.isfinite([program.lower, program.upper]).any(axis=0) | (program.cost != 0)
    ruled[program.matrix.indices] = True
    return np.asarray(~ruled[_offers(game)])


class FirmSearch:
    """Looks for firm plans next to the game's incumbent, or anywhere."""

    def __init__(self, outlook: Outlook, game_leader: Leader) -> None:
        self._outlook, self._game, self._planner = outlook, outlook.game, outlook.planner
        self._market, self._parts = outlook.game.auction.market, game_leader.parts
        if self._planner.market == "kkt":
            own, workers = self._game.fleet.program, self._planner.workers
            self._parts = market_parts(own, self._market, workers, regions=True, timed=False)

    def near(self, search: SearchResult, margin: float) -> FirmPlan | None:
        """The plan that moves the units least from a search's incumbent. It takes no time limit."""
        game, point = self._game, search.incumbent
        assert point is not None
        prices, leader = point.values[search.leader.prices], self._leader(margin)
        plan = game.fleet.program
        choices, outputs = np.flatnonzero(plan.integer), game.fleet.output_mw.ravel()
        for program in self._restrictions(leader, point, prices, margin):
            assembly = Assembly.starting_from(program.fixed(choices, point.values[choices].round()))
            if game.followers:  # a small step leaves the DSO's responses much as they are
                add_distance(assembly, outputs, point.values[outputs], _STEEP)
            found = project(assembly.program(), game.followers, point, self._planner.workers)
            if found is not None:
                expected = prices if leader is None else found.values[leader.prices]
                return as_cleared(self._outlook, found, game.auction.prices(expected))
        return None

    def anywhere(self, margin: float) -> FirmPlan | None:
        """The best firm plan, by a search of its own; None where the market has no regions."""
        if (leader := self._leader(margin)) is None:
            return None
        point = self._planner.best(leader, self._game.followers, share=0.8)
        prices = self._game.auction.prices(point.values[leader.prices])
        return as_cleared(self._outlook, point, prices)

    def _leader(self, margin: float) -> Leader | None:
        rules = firmness(self._outlook, margin)
        return absorb_firmly(self._game.fleet.program, self._market, self._parts, rules)

    def _restrictions(
        self, leader: Leader | None, point: BilevelPoint, prices: Floats, margin: float
    ) -> Iterator[Program]:
        if leader is not None:
            yield leader.in_regions_of(prices)
            yield leader.program
            return
        # Without regions, all sales shrink alike. The others' cost is convex, so just short of a
        # sale the prices are those that pay most for it.
        market, decisions = self._market, point.values.copy()
        decisions[withheld := firmness(self._outlook).withheld(prices)] = 0.0
        target = market.sales @ decisions[market.trade_links]
        target *= 1 - margin / np.max(abs(target), initial=margin)
        program = under_bid_rules(self._game.fleet.program, market)
        assembly = Assembly.starting_from(program.fixed(withheld, decisions[withheld]))
        sales = assembly.add_columns(names := numbered("sale", len(target)), lower=-np.inf)
        terms = [(market.sales, market.trade_links), (diagonal(-1, len(sales)), sales)]
        assembly.add_rows(names, terms, 0.0, 0.0)
        add_distance(assembly, sales, target, _STEEPER)
        yield assembly.program()


def as_cleared(outlook: Outlook, point: BilevelPoint, expected: Prices) -> FirmPlan | None:
    """The plan as the ISO really clears it; None if its award is another."""
    game, offers = outlook.game, lowest_offers(outlook, point.values, expected)
    clearing = outlook.clear(bids := with_offers(game, point.values, offers))
    missed = game.auction.by_row(clearing.award) - game.auction.by_row(game.award(point.values))
    if abs(missed).max() > SAME_SALE:
        return None
    objective = game.objective(point, clearing.prices)
    if abs(objective - point.objective) > 1e-9 * abs(objective):
        point = attrs.evolve(point, objective=objective)
    tied = game.auction.tied_periods(bids, outlook.planner.workers.solver)
    return FirmPlan(bids, point, bool(tied))


def _offers(game: Game) -> Indices:
    bids = _columns(game)
    return np.array([bids.energy_offer, bids.up_offer, bids.down_offer])


def _columns(game: Game) -> BidTerms[Indices]:
    return BidTerms(**dict(zip(BID_TERMS, game.fleet.bids, strict=True)))
