"""The aggregator, who leads the game: (1)-(7)."""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple, Self

import attrs
import gurobipy as gp
import numpy as np
from scipy.sparse.csgraph import connected_components

from derbid.agents.agent import Agent, repeated_names, wrong_kinds
from derbid.agents.per_unit import Base
from derbid.agents.units.unit import Unit
from derbid.algorithms.builder import ModelFactory, name_prefix
from derbid.algorithms.milp.intervals import implied_bounds
from derbid.algorithms.model.program import Floats, Indices, Mask, Program
from derbid.algorithms.model.scaling import Scales, scales_at
from derbid.grid.validation import Problem, several
from derbid.market import BidTerms, Day, Product, ReserveNeed, Scenario
from derbid.market.bids import BID_TERMS


@attrs.frozen(kw_only=True, eq=False)
class AwardVariables:
    """What the market takes from the aggregator, by period."""

    flexible_mw: gp.MVar
    curtailed_mw: gp.MVar
    up_mw: gp.MVar
    down_mw: gp.MVar

    @classmethod
    def add_to(cls, model: gp.Model, day: Day) -> "AwardVariables":
        return cls(
            flexible_mw=model.addMVar(day.periods, lb=-np.inf, name="award.flexible_mw"),
            curtailed_mw=model.addMVar(day.periods, name="award.curtailed_mw"),
            up_mw=model.addMVar(day.periods, name="award.up_mw"),
            down_mw=model.addMVar(day.periods, name="award.down_mw"),
        )

    def stacked(self) -> gp.MVar:
        return gp.vstack([self.flexible_mw, self.curtailed_mw, self.up_mw, self.down_mw])


@attrs.frozen(kw_only=True, eq=False)
class FleetVariables:
    """The units together.

    Attributes:
        output_mw: By unit, scenario and period.
        hourly_cost: By unit and period.
        lowest_mw, highest_mw: By period, the widest range that may be bid.
        stored_mwh: By period, for each unit that stores energy.
        without_range: The names of the flexible units that gave no range for the bid.
    """

    output_mw: gp.MVar
    hourly_cost: gp.MVar
    lowest_mw: gp.MLinExpr
    highest_mw: gp.MLinExpr
    stored_mwh: dict[str, gp.MVar]
    without_range: tuple[str, ...] = ()


class AwardColumns(NamedTuple):
    """Where the `AwardVariables` are in a plan."""

    flexible_mw: Indices
    curtailed_mw: Indices
    up_mw: Indices
    down_mw: Indices


@attrs.frozen(kw_only=True, eq=False)
class FleetModel:
    """The aggregator's problem without revenue, and the columns of its decisions.

    `bids` is by term and period and `award` as in `AwardVariables.stacked`; the others are as in
    `FleetVariables`. `column_scales` is what one unit of each column amounts to.
    """

    program: Program
    bids: Indices
    award: Indices
    output_mw: Indices
    hourly_cost: Indices
    stored_mwh: dict[str, Indices]
    without_range: tuple[str, ...] = ()
    column_scales: Floats | float = 1.0

    def notes(self) -> Iterator[str]:
        """What a result's reader should know of the units' equations."""
        for name in self.without_range:
            yield (
                f"The unit {name} adds nothing to the range of the bid, so it may stand idle. "
                "Give its UnitVariables a lowest_mw if it buys, and a highest_mw if it sells."
            )

    @property
    def award_columns(self) -> AwardColumns:
        return AwardColumns(*self.award)

    def reach(self) -> float:
        """The most that the units can inject or draw in any period, each way counted alike."""
        ends = abs(np.array(implied_bounds(self.program)))[:, self.output_mw]
        return float(np.where(np.isfinite(ends), ends, 0.0).max(axis=(0, 2)).sum(axis=0).max())

    def scales(self, base: Base) -> Scales:
        """What puts the program, as it was written, on a base."""
        count, power = self.program.columns, (self.award, self.output_mw, *self.stored_mwh.values())
        known = [
            scales_at(count, *((columns, base.mw) for columns in power)),
            scales_at(count, (self.bids, base.bid_terms), (self.hourly_cost, base.money)),
        ]
        return base.scales(self.program, known, scales_at(self.program.rows), base.money)

    def per_unit(self, base: Base) -> Self:
        scales = self.scales(base)
        return attrs.evolve(
            self, program=scales.applied_to(self.program), column_scales=scales.columns
        )

    @cached_property
    def couples_periods(self) -> Mask:
        """By unit, whether what it does in one period limits what it can do in another."""
        own = ~self.program.rows_with(np.r_[self.bids.ravel(), self.award.ravel()])
        rows = abs(self.program.matrix[np.flatnonzero(own)])
        parts = connected_components(rows.T @ rows, directed=False)[1][self.output_mw[:, 0]]
        return np.array([len(set(each)) < len(each) for each in parts])


@attrs.frozen(kw_only=True, eq=False)
class Aggregator(Agent):
    """Bids its units into the market as one seller, and shares the award out among them.

    Its methods write equations into the gurobipy `model` of one `day`. They share the variables of
    the `bids`, of the `award`, and of the `fleet`, which is all units together.

    Attributes:
        units: The fleet, each with a name of its own.
    """

    units: tuple[Unit, ...] = attrs.field(converter=several)

    def constrain(
        self, model: gp.Model, day: Day, bids: BidTerms[gp.MVar], award: AwardVariables
    ) -> FleetVariables:
        """Write all of its equations. A subclass extends this to add a rule."""
        fleet = self.add_units(model, day)  # (5)-(7), (11)
        self.limit_bids(model, bids, fleet)  # (2a)-(2b)
        self.size_bids(model, bids, award)  # (2c), (3a)-(3b)
        self.allocate(model, bids, award, fleet)  # (4)
        return fleet

    def add_units(self, model: gp.Model, day: Day) -> FleetVariables:
        """Let each unit write its equations, and gather their outputs and costs."""
        shape = (len(self.units), len(Scenario), day.periods)
        output = model.addMVar(shape, lb=-np.inf, name="output_mw")
        cost = model.addMVar((len(self.units), day.periods), lb=-np.inf, name="hourly_cost")
        lowest, highest, stored = gp.MLinExpr.zeros(day.periods), gp.MLinExpr.zeros(day.periods), {}
        without_range = []
        for index, unit in enumerate(self.units):
            with name_prefix(model, unit.name):
                own = unit.constrain(model, day)
                for scenario, mw in zip(
                    Scenario, (own.normal_mw, own.up_mw, own.down_mw), strict=True
                ):
                    model.addConstr(output[index, scenario.value] == mw, name=scenario.label)
                model.addConstr(cost[index] == own.hourly_cost, name="cost")
            lowest, highest = lowest + own.lowest_mw, highest + own.highest_mw
            if unit.flexible and not own.has_range:
                without_range.append(unit.name)
            if own.stored_mwh is not None:
                stored[unit.name] = own.stored_mwh
        return FleetVariables(
            output_mw=output,
            hourly_cost=cost,
            lowest_mw=lowest,
            highest_mw=highest,
            stored_mwh=stored,
            without_range=tuple(without_range),
        )

    def limit_bids(self, model: gp.Model, bids: BidTerms[gp.MVar], fleet: FleetVariables) -> None:
        """The flexible range lies within what the units can do in their present modes."""
        model.addConstr(bids.flexible_max_mw <= fleet.highest_mw, name="highest_bid")
        model.addConstr(bids.flexible_min_mw >= fleet.lowest_mw, name="lowest_bid")

    def size_bids(self, model: gp.Model, bids: BidTerms[gp.MVar], award: AwardVariables) -> None:
        """Bid no more than is meant to be sold.

        This loses nothing: an award that is best for the ISO stays best when the bid shrinks to
        it. It also keeps the bids within (2c) and (3a)-(3b), as the units must cover the award.
        """
        model.addConstr(bids.flexible_max_mw == award.flexible_mw + award.up_mw, name="top")
        model.addConstr(bids.flexible_min_mw == award.flexible_mw - award.down_mw, name="bottom")
        model.addConstr(bids.up_max_mw == award.up_mw, name="up_size")
        model.addConstr(bids.down_max_mw == award.down_mw, name="down_size")
        model.addConstr(award.curtailed_mw == 0, name="inflexible_size")

    def allocate(
        self, model: gp.Model, bids: BidTerms[gp.MVar], award: AwardVariables, fleet: FleetVariables
    ) -> None:
        """The units together deliver the award."""
        flexible = np.array([unit.flexible for unit in self.units], dtype=float)
        normal, up, down = (fleet.output_mw[:, scenario.value] for scenario in Scenario)
        inflexible_sale = bids.inflexible_mw - award.curtailed_mw
        model.addConstr(award.flexible_mw == flexible @ normal, name="flexible_share")
        model.addConstr(inflexible_sale == (1 - flexible) @ normal, name="inflexible_share")
        model.addConstr(award.up_mw == flexible @ up - flexible @ normal, name="up_share")
        model.addConstr(award.down_mw == flexible @ normal - flexible @ down, name="down_share")

    def reserve_need(self, day: Day) -> ReserveNeed:
        """(3c)-(3d), over all units."""
        needs = [unit.reserve_need(day) for unit in self.units]
        return ReserveNeed(
            up_mw=np.sum([need.up_mw for need in needs], axis=0),
            down_mw=np.sum([need.down_mw for need in needs], axis=0),
        )

    def plan(self, book: ModelFactory, day: Day) -> FleetModel:
        """The aggregator's fragment. The coordinator adds revenue and reactive cost, (1b)-(1d).

        Args:
            book: Opens the model that the equations are written into.
        """
        with book.builder("the aggregator") as builder:
            model = builder.model
            bids = BidTerms(
                **{
                    term: model.addMVar(day.periods, lb=-np.inf, name=f"bid.{term}")
                    for term in BID_TERMS
                }
            )
            award = AwardVariables.add_to(model, day)
            for product, sold in ((Product.UP, award.up_mw), (Product.DOWN, award.down_mw)):
                sold.UB = np.inf if product in day.products else 0.0
            fleet = self.constrain(model, day, bids, award)
            builder.minimise(day.period_hours * fleet.hourly_cost.sum(), "hourly_cost")
            return FleetModel(
                program=builder.read_linear(),
                bids=builder.positions(gp.vstack(list(bids.terms().values()))),
                award=builder.positions(award.stacked()),
                output_mw=builder.positions(fleet.output_mw),
                hourly_cost=builder.positions(fleet.hourly_cost),
                stored_mwh={name: builder.positions(mwh) for name, mwh in fleet.stored_mwh.items()},
                without_range=fleet.without_range,
            )

    def problems(self) -> Iterator[Problem]:
        if not self.units:
            yield Problem(field="units", fault="there are none", fix="Add a unit, such as an ess")
        wrong = list(wrong_kinds("units", self.units, Unit))
        yield from wrong or repeated_names("name", (unit.name for unit in self.units))
