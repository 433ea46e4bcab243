"""The aggregator, who leads the game: (1)-(7)."""

from collections.abc import Iterator

import attrs
import gurobipy as gp
import numpy as np

from derbid.agents.agent import Agent, repeated_names, wrong_kinds
from derbid.agents.fleet_model import Carried, FleetModel
from derbid.agents.units.leeway import falling_short, leeway_in
from derbid.agents.units.unit import Unit, carried_in
from derbid.algorithms.builder import ModelFactory, name_prefix
from derbid.grid.validation import Problem, several
from derbid.market import BidTerms, Day, Prices, Product, ReserveNeed, Scenario
from derbid.market.bids import BID_TERMS
from derbid.market.day import State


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
        lowest = highest = 0 * cost[0]
        stored, leeway = {}, leeway_in(model)
        without_range = []
        for index, unit in enumerate(self.units):
            with name_prefix(model, unit.name):
                own = unit.constrain(model, day)
                if day.dispatched is not None and unit.name not in leeway and own.has_range:
                    own = falling_short(model, unit.name, own, day)
                for scenario, mw in zip(
                    Scenario, (own.normal_mw, own.up_mw, own.down_mw), strict=True
                ):
                    model.addConstr(output[index, scenario.value] == mw, name=scenario.label)
                model.addConstr(cost[index] == own.hourly_cost, name="cost")
            lowest, highest = lowest + own.lowest_mw, highest + own.highest_mw
            if unit.flexible and not own.has_range:
                without_range.append(unit.name)
            if own.stored_mwh is not None:
                level = leeway[unit.name].level_mwh if unit.name in leeway else None
                stored[unit.name] = own.stored_mwh if level is None else level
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

    def connect(self, model: gp.Model, day: Day, fleet: FleetVariables) -> tuple[gp.MVar, gp.MVar]:
        """(S1)-(S2): the net output in each scenario fits the connection, and pays its fees.

        Returns:
            The net output by scenario and period, and the hourly fees by period. Each is empty if
            the connection has no use for it.
        """
        site = day.terms.connection
        scenarios = day.scenarios if site.has_limits else [Scenario.NORMAL] * site.has_fees
        most_in, most_out = (
            np.inf if limit is None else day.amounts(limit)
            for limit in (site.import_max_mw, site.export_max_mw)
        )
        net = model.addMVar((len(scenarios), day.periods), -most_in, most_out, name="net_mw")
        for place, scenario in enumerate(scenarios):
            together = fleet.output_mw[:, scenario.value].sum(axis=0)
            model.addConstr(net[place] == together, name=f"connection_{scenario.label}")
        fees = model.addMVar(day.periods * site.has_fees, name="hourly_fees")
        if site.has_fees:
            model.addConstr(fees >= day.amounts(site.export_fee) * net[0], name="export_fee")
            model.addConstr(fees >= -day.amounts(site.import_fee) * net[0], name="import_fee")
        return net, fees

    def reserve_need(self, day: Day) -> ReserveNeed:
        """(3c)-(3d), over all units."""
        needs = [unit.reserve_need(day) for unit in self.units]
        return ReserveNeed(
            up_mw=np.sum([need.up_mw for need in needs], axis=0),
            down_mw=np.sum([need.down_mw for need in needs], axis=0),
        )

    def with_shadow_prices(self, day: Day, end: State, prices: Prices) -> State:
        """The state at the `end` of a day, with what the units charge their next plans.

        Args:
            end: As in `Outcome.state`.
            prices: What that day paid.
        """
        return {
            unit.name: {**own, **unit.shadow_prices(day, own, prices)}
            for unit in self.units
            if (own := end.get(unit.name)) is not None
        }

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
            net, fees = self.connect(model, day, fleet)
            cost = fleet.hourly_cost.sum() + fees.sum() if fees.size else fleet.hourly_cost.sum()
            builder.minimise(day.period_hours * cost, "hourly_cost")
            carried = []
            for each in carried_in(model):
                first, last = (builder.positions(x).item() for x in (each.start, each.end))
                carried.append(Carried(each.unit, each.name, first, last, each.initial, each.stock))
                if day.midnights is not None:
                    each.start.LB, each.start.UB = each.bounds
            awarded = attrs.astuple(award, recurse=False)
            leeway = leeway_in(model)
            return FleetModel(
                program=builder.read_linear(),
                bids=np.array([builder.positions(term) for term in bids.terms().values()]),
                award=np.array([builder.positions(mw) for mw in awarded]),
                output_mw=builder.positions(fleet.output_mw),
                hourly_cost=builder.positions(fleet.hourly_cost),
                stored_mwh={name: builder.positions(mwh) for name, mwh in fleet.stored_mwh.items()},
                without_range=fleet.without_range,
                net_mw=builder.positions(net),
                hourly_fees=builder.positions(fees),
                carried=tuple(carried),
                missed_mwh={
                    name: np.array([builder.positions(x) for x in (own.short_mwh, own.excess_mwh)])
                    for name, own in leeway.items()
                },
                by_output=tuple(name for name, own in leeway.items() if own.level_mwh is None),
            )

    def problems(self) -> Iterator[Problem]:
        if not self.units:
            yield Problem(field="units", fault="there are none", fix="Add a unit, such as an ess")
        wrong = list(wrong_kinds("units", self.units, Unit))
        yield from wrong or repeated_names("name", (unit.name for unit in self.units))
