"""A day's market as the ISO wrote it: takes bids in, and gives tables and price curves out."""

import statistics
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any, Self, cast

import attrs
import numpy as np
import pandas as pd
import scipy.sparse as sp

from derbid.agents.per_unit import Base
from derbid.algorithms.markets.clearing import (
    NUDGE,
    ClearedMarket,
    Market,
    NoClearingError,
    Regret,
    audit,
    by_merit,
    clear,
)
from derbid.algorithms.markets.firmness import find_ties, least_margin
from derbid.algorithms.markets.pro_rata import share_ties
from derbid.algorithms.markets.regions import sorted_steps
from derbid.algorithms.milp.intervals import Interval
from derbid.algorithms.model.program import (
    Assembly,
    Floats,
    Indices,
    Mask,
    diagonal,
    numbered,
)
from derbid.algorithms.model.scaling import Scales, scales_at
from derbid.algorithms.solvers.interface import Solver
from derbid.grid.validation import Problem, listing, refuse
from derbid.market import Award, Bids, Clearing, Day, OfferBook, Prices, Product
from derbid.market.bids import BID_TERMS
from derbid.market.products import RESERVES
from derbid.market.rivals import ROWS_OF_A_RIVAL, Rival
from derbid.market.tables import ByPeriod

_BID_TOLERANCE = 1e-7
_AWARD_ROUNDING = 1e-7  # in per-unit, as is the next
_NO_SAVING = 1e-3
_ROWS = len(ROWS_OF_A_RIVAL)
_RESERVES = pd.Index([product.value for product in RESERVES])


@attrs.frozen(kw_only=True, eq=False)
class Auction:
    """The ISO's fragment, with the positions of what a `Clearing` reports.

    The market's price rows are by product, for those that are traded, and then by period. Its
    program is on `base`, and all that goes in or comes out is in the user's units.

    Attributes:
        blank: If it is known to be one zone with no rule but each offer's own limits, the auction
            that it was `refilled` from.
        own_rules: Whether a user's class wrote it.
    """

    day: Day
    offers: OfferBook
    market: Market
    balance_rows: ByPeriod
    columns: dict[str, ByPeriod]
    base: Base = attrs.Factory(Base)
    step_columns: Indices = attrs.field(factory=lambda: np.empty(0, dtype=np.intp))
    blank: "Auction | None" = None
    own_rules: bool = False

    @property
    def plain(self) -> bool:
        return self.blank is not None

    def refilled(self, day: Day, offers: OfferBook, demand_mw: Floats) -> Self:
        """A `plain` auction, as the ISO wrote it, with another day's offers and demand."""
        fragment, tables = self.market.fragment, self.columns
        energy = tables["energy_mw"].values.T
        program = fragment.program.bounded(energy, offers.lowest_mw + 0.0, offers.highest_mw + 0.0)
        cost, sides = program.cost.copy(), np.array([program.row_lower, program.row_upper])
        for product in day.products:
            cost[tables[f"{product}_mw"].values.T] = getattr(offers, f"{product}_price")
        sides[:, self.balance_rows.values.T] = demand_mw + 0.0
        program = attrs.evolve(program, cost=cost + 0.0, row_lower=sides[0], row_upper=sides[1])
        if offers.names != self.offers.names:
            names = pd.Index(offers.names, name="offer")
            tables = tables | {
                f"{p}_mw": tables[f"{p}_mw"]._replace(labels=names) for p in day.products
            }
        market = self.market.with_others(program)
        return attrs.evolve(self, day=day, offers=offers, market=market, columns=tables, blank=self)

    def emptied(self) -> Self:
        """A `blank`. It holds nothing of its day, which may lie in the future of another."""
        day, book = self.day, self.offers
        rows = pd.DataFrame(index=range(day.periods))
        nothing = Day(profiles=rows, period_hours=day.period_hours, products=day.products)
        zeros: dict[str, Any] = {
            name: np.zeros_like(values)
            for name, values in attrs.asdict(book, recurse=False).items()
            if isinstance(values, np.ndarray)
        }
        filled = self.refilled(nothing, attrs.evolve(book, **zeros), np.zeros((1, day.periods)))
        return attrs.evolve(filled, blank=None)

    @property
    def given_prices(self) -> Prices | None:
        """Those at which another party trades any amount, if it is known to."""
        book = self.offers
        endless = len(book.names) == 1 and np.isinf([book.lowest_mw, book.highest_mw]).all()
        if not (self.plain and endless):
            return None
        return Prices.of({p: getattr(book, f"{p}_price")[0] + 0.0 for p in self.day.products})

    @property
    def typical_price(self) -> float:
        """The median size of the others' energy prices."""
        others = len(self.offers.names) - _ROWS * len(self.rival_rows)
        columns = self.columns["energy_mw"].values[:, :others]
        prices = self.market.fragment.program.cost[columns]
        for each in (prices, self.market.fragment.program.cost):
            if sizes := abs(each[each != 0]).tolist():
                return float(statistics.median(sizes)) * self.base.price
        return 0.0

    def per_unit(self, base: Base) -> Self:
        """The auction, which must be as the ISO wrote it, on a base."""
        if self.blank is None or len(self.step_columns):
            return attrs.evolve(self, market=self._scaled(base)[1], base=base)
        if base not in (known := self.blank._by_base):
            known[base] = self.blank._scaled(base)
        scales, market = known[base]
        program = scales.applied_to(self.market.fragment.program, market.fragment.program.matrix)
        return attrs.evolve(self, market=market.with_others(program), base=base)

    @cached_property
    def _by_base(self) -> dict[Base, tuple[Scales, Market]]:
        return {}

    def _scaled(self, base: Base) -> tuple[Scales, Market]:
        market, fragment, program = self.market, self.market.fragment, self.market.fragment.program
        tables = (table.values for table in self.columns.values())
        power = market.award, self.step_columns, *tables
        bids = fragment.linking.reshape(-1, self.day.periods)
        known = [
            scales_at(program.columns, *((columns, base.mw) for columns in power)),
            scales_at(program.columns, (bids, base.bid_terms)),
        ]
        priced = np.r_[market.price_rows, self.balance_rows.values.ravel()]
        scales = base.scales(program, known, scales_at(program.rows, (priced, base.mw)), base.money)
        on_both = diagonal(scales.columns / base.money) @ fragment.bilinear_cost
        fragment = attrs.evolve(
            fragment,
            program=scales.applied_to(program),
            bilinear_cost=on_both @ diagonal(scales.columns[fragment.linking]),
        )
        return scales, attrs.evolve(market, fragment=fragment)

    @contextmanager
    def naming_periods(self) -> Iterator[None]:
        """Say where and why the market cannot clear, if it cannot."""
        try:
            yield
        except NoClearingError as error:
            periods = listing(np.unique(error.prices % self.day.periods) + 1)
            raise NoClearingError(
                f"The market cannot clear in period {periods or 'any'}: "
                f"{str(error).replace('leader', 'aggregator')}. Let the ISO's rules shed load, "
                "spill energy or fall short of reserve at a price, or add offers.",
                error.prices,
            ) from None

    def clear(self, bids: Bids, solver: Solver) -> Clearing:
        if (key := ("clearing", bids.to_bytes())) not in self._latest:
            refuse(self.bid_problems(bids))
            self._latest.clear()
            self._latest[key] = self._clearing(self._sorted(bids) or self._solved(bids, solver))
        return cast(Clearing, self._latest[key])

    def _follows_from_given_prices(self, bids: Bids, sales: Floats, prices: Floats) -> bool:
        """Whether these are the prices of energy, and each part of the bid is at the end of its
        range that they call for. Any other claim takes an LP to judge."""
        given, (_, curtailed, *_) = self.given_prices, self.market.award.reshape(4, -1)
        if given is None or len(self.day.products) > 1 or bids.steps is not None:
            return False
        penalty = self.market.fragment.program.cost[curtailed] * self.base.price
        above = given.energy > bids.energy_offer
        due = np.where(above, bids.flexible_max_mw, bids.flexible_min_mw)
        due += np.where(given.energy > -penalty, bids.inflexible_mw, 0.0)
        exact = np.array_equal(prices, self.by_row(given))
        met = abs(sales - due / self.base.mw).max() <= self.market.tolerance
        return bool(exact and met)

    def _solved(self, bids: Bids, solver: Solver) -> ClearedMarket:
        demand_rows = np.union1d(self.balance_rows.values, self.market.price_rows)
        market = self._taking(bids)
        with self.naming_periods():
            cleared = clear(market, self._linking(bids), demand_rows, solver)
        if self.rival_rows:
            return attrs.evolve(cleared, values=self._shared(market, bids, cleared, solver))
        return cleared

    def _sorted(self, bids: Bids) -> ClearedMarket | None:
        """The clearing by merit order, for energy alone. None if anything comes near a tie between
        aggregators or between prices, so that the LP settles each of those."""
        if not self.plain or len(self.day.products) > 1 or len(self.step_columns):
            return None
        market, periods = self.market, self.day.periods
        program, linking = market.fragment.at(self._linking(bids)), market.fragment.linking
        terms = dict(zip(BID_TERMS, program.lower[linking].reshape(-1, periods), strict=True))
        flexible, curtailed = market.award.reshape(-1, periods)[:2]
        spill, shed, offered = (
            self.columns[name].values for name in ("spill_mw", "shed_mw", "energy_mw")
        )
        columns = np.column_stack([curtailed, spill, flexible, shed, offered])
        signs = np.where(np.arange(columns.shape[1]) < 2, -1.0, 1.0)  # the first two take energy
        program = program.bounded(flexible, terms["flexible_min_mw"], terms["flexible_max_mw"])
        program = program.bounded(curtailed, np.zeros(periods), terms["inflexible_mw"])
        ends = signs * np.array([program.lower[columns], program.upper[columns]])
        lowest, highest, cost = ends.min(axis=0), ends.max(axis=0), signs * program.cost[columns]
        width = columns.shape[1]
        if bids.steps is not None:  # each further step is an offer of its own, after the others
            starts, rises = bids.steps.from_mw / self.base.mw, bids.steps.rises(bids.energy_offer)
            sizes = np.diff(starts, axis=0, append=highest[None, :, 2]).clip(0).T
            dearer = cost[:, [2]] + rises.cumsum(axis=0).T / self.base.price
            highest[:, 2] = starts[0].clip(lowest[:, 2], highest[:, 2])
            lowest, highest = np.c_[lowest, 0 * sizes], np.c_[highest, sizes]
            cost = np.c_[cost, dearer]
        demand = program.row_lower[market.price_rows] - terms["inflexible_mw"]
        amounts, marginal = by_merit(cost, lowest, highest, demand)
        at, near = (np.arange(periods), marginal), least_margin(market) / 4
        room = np.minimum(amounts - lowest, highest - amounts)[at]
        # Where the price is one aggregator's own offer, only that offer may be near it.
        tied = (abs(cost - cost[at][:, None]) <= 2 * NUDGE) & (highest > lowest)
        tied[:, 2] |= tied[:, width:].any(axis=1)
        tied, theirs = tied[:, :width], np.r_[0, 2, width - _ROWS * len(self.rival_rows) : width]
        if (room <= near).any() or (tied[:, theirs].any(axis=1) & (tied.sum(axis=1) > 1)).any():
            return None
        values, duals = np.zeros(program.columns), np.zeros(program.rows)
        values[linking], values[columns] = program.lower[linking], signs * amounts[:, :width] + 0.0
        paid = program.objective(values) + np.vdot(cost[:, width:], amounts[:, width:])
        values[flexible] += amounts[:, width:].sum(axis=1)
        duals[market.price_rows] = cost[at] + 0.0
        self._latest["ties", bids.to_bytes()] = np.zeros(periods, dtype=bool)
        return ClearedMarket(float(paid), values, duals)

    def clear_near(self, awards: Sequence[Award], solver: Solver) -> Clearing | None:
        """Clear among the rivals alone, with ties against other sellers broken as in these
        `awards`, one for each rival that bids. None if no best clearing has those awards."""
        best = self._solved(bids := Bids.of(self.day), solver)
        program = self.market.fragment.at(self._linking(bids))
        sales = sp.csr_array(sp.vstack(self._rivals_sales(program.columns)))
        assembly = Assembly.starting_from(program)
        claimed = np.concatenate([self.by_row(award) for award in awards])
        ends = claimed - _AWARD_ROUNDING, claimed + _AWARD_ROUNDING
        terms = [(sales, np.arange(program.columns))]
        assembly.add_rows(numbered("claimed", len(claimed)), terms, *ends)
        held = solver.solve(assembly.program())
        if not held.found or program.cost @ (held.values - best.values) > _NO_SAVING:
            return None
        near = attrs.evolve(best, values=held.values)
        shared = self._shared(self.market, bids, near, solver)
        return self._clearing(attrs.evolve(near, values=shared))

    def _rivals_sales(self, columns: int) -> list[sp.csr_array]:
        """For each rival that bids, what a market's columns add to its sales, by price row."""
        chosen = sp.eye_array(columns, format="csr")
        offered = [self.columns[f"{each}_mw"].values for each in self.day.products]
        return [
            sp.csr_array(sp.vstack([chosen[at[:, row]] + chosen[at[:, row + 1]] for at in offered]))
            for _, row in self.rival_rows
        ]

    def prices_for(self, sales: Award, periods: Mask, solver: Solver) -> Prices:
        """The prices if the aggregator sold just this, whatever it had bid.

        They are found for these `periods` and any that clear together with them, and else are NaN.
        """
        if (given := self.given_prices) is not None:
            return self.prices(
                np.where(np.tile(periods, len(self.day.products)), self.by_row(given), np.nan)
            )
        market, sold = self.market, self.by_row(sales)
        blocks = market.labels[0][market.price_rows].reshape(-1, len(periods))
        joined = np.isin(blocks, blocks[:, periods]).any(axis=0)
        places, duals = np.flatnonzero(np.tile(joined, len(blocks))), np.full(len(sold), np.nan)
        just_below = Interval(sold[places] - _AWARD_ROUNDING, sold[places])
        if orders := sorted_steps(market, places, just_below):
            duals[places] = [prices[0] for _, prices in orders]
            return self.prices(duals)
        fragment = market.fragment
        relieved = attrs.evolve(
            fragment, program=fragment.program.shifted(market.price_rows, -sold)
        )
        rows = np.union1d(self.balance_rows.values, market.price_rows)
        nothing = np.zeros(len(fragment.links))
        with self.naming_periods():
            cleared = clear(market.changed(relieved), nothing, rows, solver)
        duals[places] = cleared.duals[market.price_rows[places]]
        return self.prices(duals)

    def view_of(self, name: str, clearing: Clearing) -> Clearing:
        """A clearing as the rival of this name sees it, with its own award and prices."""
        rival, row = next(each for each in self.rival_rows if each[0].name == name)
        tables = {f"{product}_mw": clearing.table(f"{product}_mw") for product in Product}
        own = {key: table.values[:, row : row + _ROWS] for key, table in tables.items()}
        rest: dict[str, Any] = {}
        for key, (mw, names) in tables.items():
            others = ~np.isin(np.arange(len(names)), range(row, row + _ROWS))
            rest[key] = ByPeriod(mw[:, others], names[others] if len(names) else names)
        nodal, buses = clearing.table("nodal_prices")
        paid = nodal[:, buses.get_loc(rival.bus)]
        return attrs.evolve(
            clearing,
            award=Award(**{key: mw.sum(axis=1) for key, mw in own.items()}),
            prices=attrs.evolve(clearing.prices, energy=paid),
            **rest,
        )

    def audit(
        self, bids: Bids, award: Award, prices: Prices, solver: Solver
    ) -> tuple[Clearing, list[Regret]]:
        """Clear again, to see whether this award and these prices are a best response."""
        claim = self.by_row(award), self.by_row(prices)
        if self._follows_from_given_prices(bids, *claim) and not self.tied_periods(bids, solver):
            return self.clear(bids, solver), []
        with self.naming_periods():
            cleared, regrets = audit(self._taking(bids), self._linking(bids), *claim, solver)
        return self._clearing(cleared), regrets

    def tied_periods(self, bids: Bids, solver: Solver) -> list[int]:
        """The periods, from 1, in which another award or another price for it clears as well."""
        if (key := ("ties", bids.to_bytes())) not in self._latest and not self._sorted(bids):
            self._latest[key] = find_ties(self._taking(bids), self._linking(bids), solver)
        tied = self._latest[key].reshape(-1, self.day.periods)
        return [int(period) + 1 for period in np.flatnonzero(tied.any(axis=0))]

    def bid_problems(self, bids: Bids) -> Iterator[Problem]:
        """What the market would not accept in these bids."""
        program, inputs = self.market.fragment.program, self.market.fragment.linking
        lower, upper = (
            b[inputs].reshape(-1, self.day.periods) * self.base.bid_terms
            for b in (program.lower, program.upper)
        )
        values = bids.to_array()
        outside = np.maximum(lower - values, values - upper) > _BID_TOLERANCE * self.base.bid_terms
        for at in zip(*outside.nonzero(), strict=True):
            yield Problem(
                field=f"{BID_TERMS[at[0]]}, period {at[1] + 1}",
                fault=f"the market does not accept {values[at]:g}",
                fix=f"Bid from {lower[at]:g} to {upper[at]:g}",
            )
        if bids.steps is not None:
            cap = upper[BID_TERMS.index("energy_offer")]
            for period in np.flatnonzero(bids.steps.price[-1] > cap):
                yield Problem(
                    field=f"steps, period {period + 1}",
                    fault=f"the market does not accept a price of {bids.steps.price[-1, period]:g}",
                    fix=f"Ask at most {cap[period]:g}",
                )
        for period in np.flatnonzero(
            bids.flexible_min_mw > bids.flexible_max_mw + _BID_TOLERANCE * self.base.mw
        ):
            yield Problem(
                field=f"flexible_min_mw, period {period + 1}",
                fault="it is above flexible_max_mw",
                fix="Bid a range that is not empty",
            )

    def by_row(self, values: Award | Prices) -> Floats:
        """A value for each of the market's price rows, in per-unit."""
        base = self.base.mw if isinstance(values, Award) else self.base.price
        return np.concatenate([values[product] for product in self.day.products]) / base

    def _by_product(self, values: Floats) -> dict[Product, Floats]:
        return dict(zip(self.day.products, values.reshape(-1, self.day.periods), strict=True))

    def prices(self, duals: Floats) -> Prices:
        """The prices that the duals of the price rows amount to."""
        return Prices.of(self._by_product(duals * self.base.price))

    def award(self, trade: Floats) -> Award:
        """The award that values of the market's `trade` columns amount to."""
        return Award.of(self._by_product(self.market.sales @ trade * self.base.mw))

    @cached_property
    def _latest(self) -> dict[tuple[str, bytes], Any]:
        """What was found for the latest bids, which a strategy and then the day both ask for."""
        return {}

    def _taking(self, bids: Bids) -> Market:
        return self._stepped(self.market, bids, self.market.award)

    def _stepped(self, market: Market, bids: Bids, flexible: Indices) -> Market:
        """The market, in which the flexible award beyond each further step costs that much more."""
        if bids.steps is None:
            return market
        fragment, rises = market.fragment, bids.steps.rises(bids.energy_offer)
        step, period = np.nonzero(rises)
        assembly, count = Assembly.starting_from(fragment.program), len(step)
        beyond = assembly.add_columns(names := numbered("beyond_step", count))
        assembly.add_cost(beyond, rises[step, period] / self.base.price)
        terms = [(diagonal(1, count), flexible[period]), (diagonal(-1, count), beyond)]
        assembly.add_rows(names, terms, upper=bids.steps.from_mw[step, period] / self.base.mw)
        padding = sp.eye_array(assembly.columns, fragment.program.columns, format="csr")
        bilinear = sp.csr_array(padding @ fragment.bilinear_cost)
        fragment = attrs.evolve(fragment, program=assembly.program(), bilinear_cost=bilinear)
        return market.changed(fragment, market.labels[1][flexible[period]])

    @cached_property
    def rival_rows(self) -> list[tuple[Rival, int]]:
        """Each rival that bids, and the first of its two rows among the offers."""
        bidding = [rival for rival in self.day.rivals if rival.bids is not None]
        first = len(self.offers.names) - _ROWS * len(bidding)
        return [(rival, first + _ROWS * place) for place, rival in enumerate(bidding)]

    def with_rivals_steps(self) -> Self:
        """The auction in which the rivals' curves have all of their steps."""
        market, flexible = self.market, self.columns["energy_mw"].values
        for rival, row in self.rival_rows:
            assert rival.bids is not None
            market = self._stepped(market, rival.bids, flexible[:, row])
        steps = np.arange(self.market.fragment.program.columns, market.fragment.program.columns)
        return attrs.evolve(self, market=market, step_columns=steps) if len(steps) else self

    def _shared(self, market: Market, bids: Bids, cleared: ClearedMarket, solver: Solver) -> Floats:
        """The clearing's values, with ties between aggregators shared pro rata."""
        program, periods = market.fragment.at(self._linking(bids)), self.day.periods
        tables = {name: table.values for name, table in self.columns.items()}
        offered = [tables[f"{product}_mw"] for product in self.day.products]
        chosen, first = sp.eye_array(program.columns, format="csr"), self.rival_rows[0][1]
        sales = [market.sales @ chosen[market.trade], *self._rivals_sales(program.columns)]
        by_product = [
            sp.csr_array(sp.vstack([sp.csr_array(own)[at : at + periods] for own in sales]))
            for at in range(0, len(offered) * periods, periods)
        ]
        steps = np.arange(self.market.fragment.program.columns, program.columns)
        theirs = market.trade, self.step_columns, steps, *(each[:, first:] for each in offered)
        last_resorts = (tables[name] for name in ("shed_mw", "spill_mw", "shortfall_mw"))
        held = *(each[:, :first] for each in offered), *last_resorts
        parties, others = (np.concatenate(each, axis=None) for each in (theirs, held))
        return share_ties(program, cleared, by_product, periods, parties, others, solver)

    def with_more_demand(self, day: Day, more_mw: Floats) -> Self:
        """The auction of a day that differs only in its demand, by bus and period."""
        fragment, rows = self.market.fragment, self.balance_rows.values.T.ravel()
        program = fragment.program.shifted(rows, more_mw.ravel() / self.base.mw)
        if self.plain:
            return attrs.evolve(self, day=day, market=self.market.with_others(program))
        market = self.market.changed(attrs.evolve(fragment, program=program))
        return attrs.evolve(self, day=day, market=market)

    def _linking(self, bids: Bids) -> Floats:
        return np.asarray(bids.to_array() / self.base.bid_terms).ravel()

    def _clearing(self, cleared: ClearedMarket) -> Clearing:
        base = self.base
        sides, values = self.market.fragment.program.row_lower * base.mw, cleared.values * base.mw
        required = Award.of(self._by_product(sides[self.market.price_rows]))
        return Clearing(
            award=self.award(cleared.values[self.market.trade]),
            prices=self.prices(cleared.duals[self.market.price_rows]),
            cost=cleared.cost * base.money * self.day.period_hours,
            nodal_prices=self.balance_rows.looked_up(cleared.duals * base.price),
            demand_mw=self.balance_rows.looked_up(sides),
            required_mw=ByPeriod(np.array([required.up_mw, required.down_mw]).T, _RESERVES),
            **{name: table.looked_up(values) for name, table in self.columns.items()},
        )
