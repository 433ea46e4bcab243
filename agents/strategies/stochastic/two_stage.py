"""The sample average approximation: one schedule of sales for all realisations, as a MILP.

The sales come first. Units that no realisation changes keep one schedule, so they cannot trade on
imbalance. The others are dispatched in each realisation, and what they miss is settled.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import attrs
import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from derbid.agents.agent import has_own_equations
from derbid.agents.aggregator import Aggregator
from derbid.agents.planner import NoPlanError
from derbid.agents.strategies.firm import free_offers, lowest_offers, with_offers
from derbid.agents.strategies.stochastic.sample import FittingSample
from derbid.agents.strategies.strategy import Outlook
from derbid.agents.trading.imbalance import add_imbalance
from derbid.algorithms.coordinator import Status
from derbid.algorithms.markets.single_level import Leader, under_bid_rules
from derbid.algorithms.milp.cvar import add_cvar
from derbid.algorithms.model.fragment import Follower
from derbid.algorithms.model.program import (
    Assembly,
    Floats,
    Indices,
    Mask,
    Program,
    Term,
    diagonal,
    numbered,
)
from derbid.algorithms.search.state import BilevelPoint
from derbid.market import Bids, Distribution
from derbid.market.bids import BID_TERMS
from derbid.market.curves import ResidualDemand
from derbid.market.settlement import imbalance_rates

_SEGMENTS = 60  # at most, for one sale
_MARGIN = 1e-4  # in per-unit, from a sale at which a price changes
_WORTHLESS = 1e-3  # in per-unit; reserve that is paid no more is withheld
_FEW_BINARIES = 150
_MOST_AVERSE = 0.999  # below 1, so that the realisations outside the tail are dispatched well too
_FRONTIER_POINTS = 6


class FittedSchedule(NamedTuple):
    """Bids that sell one schedule, and what the fit knows of them.

    Attributes:
        plan: Decisions that deliver them on the forecast, if the fit has any.
        decisions: Values for the plan's columns, which hold the bids and the award.
        marginal_cost: By sale, what one more unit would cost the units, in per-unit.
        gains: The fit's own estimate of the profit, in per-unit.
    """

    bids: Bids
    plan: BilevelPoint | None
    decisions: Floats
    marginal_cost: Floats
    gains: Distribution


def keeps_usual_rules(aggregator: Aggregator, outlook: Outlook) -> bool:
    """Whether no subclass has rules of its own for the size of bids or for their offers."""
    methods = ("constrain", "limit_bids", "size_bids", "allocate")
    return not has_own_equations(aggregator, *methods) and bool(free_offers(outlook.game).all())


class TwoStage:
    """The program for a sample. If `recourse` is off, the units are taken as forecast."""

    def __init__(self, outlook: Outlook, sample: FittingSample, recourse: bool) -> None:
        self._outlook, self._game, self._sample = outlook, outlook.game, sample
        game, market = outlook.game, outlook.game.auction.market
        self._assembly = assembly = Assembly()
        self._own = assembly.include(under_bid_rules(game.fleet.program, market))
        self._gains: list[Term] = []
        self._constant = np.full(len(sample.weights), -game.fleet.program.offset)
        self._choices: list[Indices] = []
        self._flexible: list[Indices] = []
        self._prices = sample.prices_at(sample.reference)

        reserve = np.arange(len(sample.demand)) >= game.day.periods
        best = sample.weights @ sample.prices_at(np.full(len(reserve), _MARGIN))
        most = np.where(reserve & (best <= _WORTHLESS), 0.0, sample.reach.upper)
        names = numbered("sale", len(most))
        self._sales = assembly.add_columns(names, sample.reach.lower, most)
        self._revenue_rows = np.array([self._add_revenue(place) for place in range(len(most))])
        self._varying = _varying_columns(outlook, sample) if recourse else None
        if self._varying is None:
            terms = [(market.sales, market.trade_links), (diagonal(-1, len(names)), self._sales)]
            assembly.add_rows(names, terms, 0.0, 0.0)
            self._gain(-game.fleet.program.cost, self._own)
        else:
            self._add_recourse(self._varying)
        self._program = assembly.program()

    def best(self, risk_weight: float, confidence: float, checked: bool) -> FittedSchedule:
        """The schedule for a weight. It passes the DSO's check on the forecast if `checked`, unless
        the units depend on the realisation."""
        assembly, weights = Assembly.starting_from(self._program), self._sample.weights
        for block, columns in self._gains:
            assembly.add_cost(columns, -(1 - risk_weight) * (block.T @ weights))
        if risk_weight:
            worth, columns = add_cvar(assembly, self._gains, self._constant, weights, confidence)
            assembly.add_cost(columns, -risk_weight * worth)
        program, planner = assembly.program(), self._outlook.planner
        relaxed = planner.workers.solver.solve(
            program.relaxed(), planner.workers.clock.deadline().effort(0.0)
        )
        if not relaxed.found:
            raise NoPlanError(
                Status.TIME_LIMIT if planner.workers.clock.expired else Status.INFEASIBLE
            )
        followers: Sequence[Follower] = (
            self._game.followers if checked and self._varying is None else ()
        )
        leader = Leader(program=self._near(program, relaxed.values))
        point = planner.best(leader, followers, share=0.4)
        values = point.values
        gains = self._constant + sum(block @ values[columns] for block, columns in self._gains)
        decisions = self._decisions(values)
        prices = self._game.auction.prices(weights @ self._sample.prices_at(values[self._sales]))
        return FittedSchedule(
            bids=with_offers(
                self._game, decisions, lowest_offers(self._outlook, decisions, prices)
            ),
            plan=attrs.evolve(point, values=decisions) if self._varying is None else None,
            decisions=decisions,
            marginal_cost=-relaxed.duals[self._revenue_rows] / self._game.day.period_hours,
            gains=Distribution(gains, weights),
        )

    def frontier(self, neutral: FittedSchedule, confidence: float) -> Iterator[FittedSchedule]:
        """Schedules that give up mean profit for CVaR, found by the dichotomic scheme of Aneja and
        Nair. They do not depend on anyone's own weight."""
        averse = self.best(_MOST_AVERSE, confidence, checked=False)
        yield averse
        pairs = [(neutral.gains, averse.gains)]
        for _ in range(_FRONTIER_POINTS - 1):
            if not pairs:
                return
            bold, safe = pairs.pop(0)
            lost, won = bold.mean - safe.mean, safe.cvar(confidence) - bold.cvar(confidence)
            if min(lost, won) <= (least := 1e-4 * abs(bold.mean) + 1e-9):
                continue
            weight = lost / (lost + won)  # at which both are equally good
            between = self.best(weight, confidence, checked=False)
            if between.gains.utility(weight, confidence) > bold.utility(weight, confidence) + least:
                yield between
                pairs += [(bold, between.gains), (between.gains, safe)]

    def _gain(self, coefficients: Floats, columns: Indices) -> None:
        """Add to each realisation's gain: the same, or by a row of coefficients for each."""
        block = np.broadcast_to(coefficients, (len(self._constant), len(columns)))
        used = block.any(axis=0)
        self._gains.append((block[:, used], columns[used]))

    def _add_revenue(self, place: int) -> int:
        """Split a sale into segments, of which one is chosen. Returns the row that adds them up.

        A segment runs out from zero and is paid the price at its far end, which no nearer sale
        falls short of.
        """
        assembly, sample, name = self._assembly, self._sample, f"sale[{place}]"
        low, high = sample.reach.lower[place], sample.reach.upper[place]
        ends, prices = _segments(sample.demand[place], low, high)
        parts = assembly.add_columns(
            numbered(f"{name}.part", len(ends)), ends.clip(max=0), ends.clip(0)
        )
        self._gain(self._game.day.period_hours * prices, parts)
        if (prices != prices[:, :1]).any():
            names = numbered(f"{name}.segment", len(ends))
            chosen = assembly.add_columns(names, upper=1.0, integer=True)
            terms: list[Term] = [(diagonal(np.sign(ends)), parts), (diagonal(-abs(ends)), chosen)]
            assembly.add_rows(names, terms, upper=0.0)
            assembly.add_rows([f"{name}.one_segment"], [(np.ones(len(ends)), chosen)], upper=1.0)
            self._choices.append(chosen)
        terms = [(np.ones(len(ends)), parts), (-np.ones(1), self._sales[[place]])]
        return int(assembly.add_rows([f"{name}.parts"], terms, 0.0, 0.0)[0])

    def _add_recourse(self, varying: Mask) -> None:
        """A copy of the varying columns for each realisation, and its imbalance at the reference
        prices."""
        game, assembly, market = self._game, self._assembly, self._game.auction.market
        shared, own = np.flatnonzero(~varying), np.flatnonzero(varying)
        order, count, hours = np.r_[shared, own], len(self._sales), game.day.period_hours
        self._gain(-game.fleet.program.cost[shared], shared)
        may_exceed = np.arange(count) < game.day.periods
        steady = self._sample.prices_at(self._sample.reach.upper) >= self._prices
        blocks, columns = [], []
        for number, (plan, prices) in enumerate(zip(self._sample.plans, self._prices, strict=True)):
            program, name = under_bid_rules(plan.program, market), f"realisation{number + 1}."
            copy = program.relaxed().select(np.flatnonzero(program.rows_with(own)), order)
            places = np.empty(len(order), dtype=np.intp)
            places[order] = assembly.include(copy, shared, name)
            delivered = [
                (market.sales, places[market.trade_links]),
                (diagonal(-1, count), self._sales),
            ]
            short, surplus, _ = add_imbalance(
                assembly, delivered, np.zeros(count), may_exceed, name
            )
            premium, given = self._outlook.imbalance_premium, self._sample.given[number]
            charge, worth = imbalance_rates(prices, premium, given)
            if given is None:
                # A surplus lowers the price of all that its period sells, which this cannot weigh.
                worth = np.where(steady[number], worth, worth.clip(max=0))
            charge = np.maximum(charge, worth.clip(0))
            blocks.append(np.r_[-program.cost[own], -hours * charge, hours * worth][None])
            columns.append(np.r_[places[own], short, surplus])
            self._flexible.append(places[game.fleet.award_columns.flexible_mw])
            self._constant[number] = -program.offset
        self._gains.append((sp.csr_array(sp.block_diag(blocks)), np.concatenate(columns)))

    def _near(self, program: Program, relaxed: Floats) -> Program:
        """The program with only the segments next to its relaxation's, and the outermost ones."""
        if sum(map(len, self._choices)) <= _FEW_BINARIES:
            return program
        closed = []
        for chosen in self._choices:
            kept = np.convolve(np.r_[0, relaxed[chosen] > 1e-7, 0], np.ones(3), "valid") > 0
            kept[[0, -1]] = True
            closed.append(chosen[~kept])
        return program.fixed(columns := np.concatenate(closed), np.zeros(len(columns)))

    def _decisions(self, values: Floats) -> Floats:
        """With recourse, the bids are those of the sales. Flexible units keep their mean part."""
        game, decisions = self._game, values[self._own]
        if self._varying is None:
            return decisions
        sold = game.auction.prices(values[self._sales]).to_array() / game.base.price
        energy, up, down = sold
        inflexible = (energy - self._sample.weights @ values[np.array(self._flexible)]).clip(0)
        inflexible *= not all(unit.flexible for unit in game.units)
        flexible, bids = energy - inflexible, dict(zip(BID_TERMS, game.fleet.bids, strict=True))
        decisions[game.fleet.award] = flexible, 0 * flexible, up, down
        for term, mw in (
            ("flexible_min_mw", flexible - down),
            ("flexible_max_mw", flexible + up),
            ("inflexible_mw", inflexible),
            ("up_max_mw", up),
            ("down_max_mw", down),
        ):
            decisions[bids[term]] = mw
        return decisions


def _segments(demand: ResidualDemand, low: float, high: float) -> tuple[Floats, Floats]:
    """The segments' far ends in rising order, and their prices by realisation and segment."""
    changes = np.unique(demand.ends[(low - _MARGIN < demand.ends) & (demand.ends < high + _MARGIN)])
    if len(changes) > _SEGMENTS:
        changes = np.linspace(low, high, _SEGMENTS + 1)[1:-1]
    else:
        changes = (changes - _MARGIN * np.sign(changes))[abs(changes) > 2 * _MARGIN]
    ends = np.unique(np.r_[min(low, 0.0), changes, max(high, 0.0)])
    ends = ends[ends != 0] if ends.any() else ends
    prices = demand.price_at(ends)
    alike = (prices[:, 1:] == prices[:, :-1]).all(axis=0)
    covered = np.r_[alike & (ends[:-1] > 0), False] | np.r_[False, alike & (ends[1:] < 0)]
    return ends[~covered], prices[:, ~covered]


def _varying_columns(outlook: Outlook, sample: FittingSample) -> Mask | None:
    """The columns that depend on the realisation, with the bids and award; None if none do."""
    known = outlook.game.fleet
    program, others = known.program, [plan for plan in sample.plans if plan is not known]
    if not others or any(plan.program.matrix.shape != program.matrix.shape for plan in others):
        return None
    columns, rows = np.zeros(program.columns, dtype=bool), np.zeros(program.rows, dtype=bool)
    for plan in others:
        other = plan.program
        columns |= (other.lower != program.lower) | (other.upper != program.upper)
        columns |= (other.cost != program.cost) | (plan.column_scales != known.column_scales)
        rows |= (other.row_lower != program.row_lower) | (other.row_upper != program.row_upper)
        rows |= abs(other.matrix - program.matrix).sum(axis=1) > 0
    trade = known.joint_columns
    of_units = ~program.rows_with(trade)
    columns[program.matrix[np.flatnonzero(rows & of_units)].indices] = columns[trade] = True
    links = abs(program.matrix[np.flatnonzero(of_units)])
    parts = connected_components(links.T @ links, directed=False)[1]
    return np.isin(parts, parts[columns])
