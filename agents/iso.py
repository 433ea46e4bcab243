"""The independent system operator, who clears energy and reserve together: (8)-(9)."""

from collections.abc import Iterator, Mapping
from typing import cast

import attrs
import gurobipy as gp
import numpy as np
import pandas as pd
import scipy.sparse as sp

from derbid.agents.agent import Agent, repeated_names, unknown_bus
from derbid.agents.aggregator import AwardVariables
from derbid.agents.auction import Auction
from derbid.algorithms.builder import ModelFactory, open_factory
from derbid.algorithms.markets.clearing import Market
from derbid.algorithms.model.program import Indices, diagonal
from derbid.algorithms.solvers.runtime import pick_solver
from derbid.grid import DcFlow, Network
from derbid.grid.errors import Problem, out_of_range
from derbid.grid.network import Floats
from derbid.market import Bids, BidTerms, Clearing, Day, Offer, ReserveNeed
from derbid.market.bids import BID_TERMS


@attrs.frozen(kw_only=True, eq=False)
class MarketVariables:
    """The ISO's decisions. The last axis of each is the period.

    Attributes:
        bids: The aggregator's decisions, which the ISO takes as given.
        energy_mw, up_mw, down_mw: By offer.
        flow_mw: By branch.
        shed_mw, spill_mw: By bus.
        shortfall_mw: Of up reserve, then of down reserve.
    """

    bids: BidTerms[gp.MVar]
    award: AwardVariables
    energy_mw: gp.MVar
    up_mw: gp.MVar
    down_mw: gp.MVar
    flow_mw: gp.MVar
    shed_mw: gp.MVar
    spill_mw: gp.MVar
    shortfall_mw: gp.MVar


@attrs.frozen(kw_only=True, eq=False)
class ISO(Agent):
    """Clears the day-ahead market at least cost, on a DC network.

    A subclass adds a rule by extending `constrain` with linear constraints.

    Attributes:
        load_profile: The profile that multiplies every bus's load, or one for each area.
        up_requirement, down_requirement: The profiles of required reserve, in MW.
        connects_at: The bus of the feeder, and so of the aggregator.
        feeder_load_mw, feeder_load_profile: The feeder's total load and its multiplier.
    """

    network: Network = attrs.field(repr=False)
    offers: tuple[Offer, ...] = attrs.field(converter=tuple[Offer, ...], repr=False)
    load_profile: str | Mapping[int, str]
    up_requirement: str
    down_requirement: str
    energy_price_cap: float
    energy_price_floor: float
    reserve_price_cap: float
    curtailment_penalty: float
    connects_at: int
    feeder_load_mw: float
    feeder_load_profile: str

    def clear(self, bids: Bids, solver: str = "auto") -> Clearing:
        """Clear the market for these bids.

        Where several prices clear it, those of one more unit of demand are taken. Where several
        awards do, as when an offer equals the price, the solver picks one.
        """
        with open_factory() as book:
            auction = self.auction(book, bids.day, bids.reserve_need)
        return auction.clear(bids, pick_solver(solver))

    def constrain(self, model: gp.Model, market: MarketVariables, day: Day) -> None:
        self.limit_generators(model, market, day)  # (9d)
        self.limit_award(model, market)  # (9g)-(9j)
        self.relate_flows(model, market, day)  # (9k)

    def add_variables(self, model: gp.Model, day: Day, bids: BidTerms[gp.MVar]) -> MarketVariables:
        """The variables, with the bounds (9e)-(9f) and the line ratings of (9k)."""
        by_offer, by_bus = (len(self.offers), day.periods), (len(self.network.buses), day.periods)
        rating = self.network.branches[["rating_mva"]].to_numpy(float)
        return MarketVariables(
            bids=bids,
            award=AwardVariables.add_to(model, day),
            energy_mw=model.addMVar(by_offer, name="energy_mw"),
            up_mw=model.addMVar(by_offer, ub=self._offered("up_max_mw")[:, None], name="up_mw"),
            down_mw=model.addMVar(
                by_offer, ub=self._offered("down_max_mw")[:, None], name="down_mw"
            ),
            flow_mw=model.addMVar((len(rating), day.periods), -rating, rating, name="flow_mw"),
            shed_mw=model.addMVar(by_bus, name="shed_mw"),
            spill_mw=model.addMVar(by_bus, name="spill_mw"),
            shortfall_mw=model.addMVar((2, day.periods), name="shortfall_mw"),
        )

    def limit_generators(self, model: gp.Model, market: MarketVariables, day: Day) -> None:
        """An offer's energy leaves room for its reserve, both ways."""
        available = np.reshape([o.available_mw(day) for o in self.offers], (-1, day.periods))
        model.addConstr(market.energy_mw + market.up_mw <= available, name="headroom")
        model.addConstr(market.energy_mw >= market.down_mw, name="footroom")

    def limit_award(self, model: gp.Model, market: MarketVariables) -> None:
        """The aggregator is held to its bids."""
        bids, award = market.bids, market.award
        model.addConstr(award.flexible_mw + award.up_mw <= bids.flexible_max_mw, name="award_top")
        model.addConstr(
            award.flexible_mw - award.down_mw >= bids.flexible_min_mw, name="award_bottom"
        )
        model.addConstr(award.up_mw <= bids.up_max_mw, name="award_up")
        model.addConstr(award.down_mw <= bids.down_max_mw, name="award_down")
        model.addConstr(award.curtailed_mw <= bids.inflexible_mw, name="award_curtailed")

    def relate_flows(self, model: gp.Model, market: MarketVariables, day: Day) -> None:
        """Flows follow from bus angles, which keeps the rows sparse where a PTDF would not."""
        flow = DcFlow.of(self.network)
        swing = np.full((len(self.network.buses), 1), np.inf)
        swing[flow.references] = 0.0
        angle = model.addMVar((len(swing), day.periods), -swing, swing, name="angle")
        drop = _each_period(diagonal(flow.reactance_pu), market.flow_mw)
        shift = np.repeat(flow.shift, day.periods)
        model.addConstr(drop == _each_period(flow.incidence, angle) - shift, name="dc_flow")

    def balance_energy(self, model: gp.Model, market: MarketVariables, day: Day) -> gp.MConstr:
        """(9a) at each bus, by bus and period. The duals are the nodal prices."""
        network, award = self.network, market.award
        sale = gp.vstack([award.flexible_mw, market.bids.inflexible_mw, award.curtailed_mw])
        supply = (
            _each_period(network.placement(offer.bus for offer in self.offers), market.energy_mw)
            + _each_period(network.placement([self.connects_at] * 3) @ diagonal([1, 1, -1]), sale)
            - _each_period(sp.csr_array(network.incidence().T), market.flow_mw)
        )
        served = supply + market.shed_mw.reshape(-1) - market.spill_mw.reshape(-1)
        return model.addConstr(served == self.demand_mw(day).ravel(), name="balance")

    def require_reserve(
        self, model: gp.Model, market: MarketVariables, day: Day, need: ReserveNeed
    ) -> tuple[gp.MConstr, gp.MConstr]:
        """(9b)-(9c), as "at least". The duals are the reserve prices."""
        up = market.award.up_mw + market.up_mw.sum(axis=0) + market.shortfall_mw[0]
        down = market.award.down_mw + market.down_mw.sum(axis=0) + market.shortfall_mw[1]
        return (
            model.addConstr(up >= day.profile(self.up_requirement) + need.up_mw, name="up"),
            model.addConstr(down >= day.profile(self.down_requirement) + need.down_mw, name="down"),
        )

    def hourly_cost(self, market: MarketVariables) -> gp.MQuadExpr:
        """(8) and the penalties. It leaves out the hours, so that duals are prices."""
        bids, award = market.bids, market.award
        others = (
            self._offered("energy_price") @ market.energy_mw
            + self._offered("up_price") @ market.up_mw
            + self._offered("down_price") @ market.down_mw
        )
        penalties = (
            self.curtailment_penalty * award.curtailed_mw.sum()
            + self.energy_price_cap * market.shed_mw.sum()
            - self.energy_price_floor * market.spill_mw.sum()
            + self.reserve_price_cap * market.shortfall_mw.sum()
        )
        aggregator = (
            bids.energy_offer @ award.flexible_mw
            + bids.up_offer @ award.up_mw
            + bids.down_offer @ award.down_mw
        )
        return aggregator + others.sum() + penalties

    def limit_bids(self, bids: BidTerms[gp.MVar]) -> None:
        """(2d), (3e): what the market accepts. Offers lie between zero and the cap."""
        for term in (bids.inflexible_mw, bids.up_max_mw, bids.down_max_mw):
            term.LB = 0.0
        bids.energy_offer.LB, bids.energy_offer.UB = 0.0, self.energy_price_cap
        for offer in (bids.up_offer, bids.down_offer):
            offer.LB, offer.UB = 0.0, self.reserve_price_cap

    def demand_mw(self, day: Day) -> Floats:
        """By bus and period: load, what the shunts draw, and the feeder's load."""
        buses, profiles = self.network.buses, self.load_profile
        demand = np.repeat(buses[["shunt_mw"]].to_numpy(float), day.periods, axis=1)
        for area in set(buses["area"][buses["load_mw"] != 0]):
            profile = day.profile(profiles if isinstance(profiles, str) else profiles[area])
            demand += np.outer(buses["load_mw"].where(buses["area"] == area, 0.0), profile)
        feeder_load = self.feeder_load_mw * day.profile(self.feeder_load_profile)
        demand[self.network.positions([self.connects_at])] += feeder_load
        return demand

    def auction(
        self,
        book: ModelFactory,
        day: Day,
        need: ReserveNeed,
        links: tuple[Indices, Indices] | None = None,
    ) -> Auction:
        """The ISO's fragment. In a game, `links` are the leader's columns of bids and award."""
        bid_links, award_links = links or (
            np.zeros((len(BID_TERMS), day.periods), dtype=np.intp),
            np.zeros((4, day.periods), dtype=np.intp),
        )
        with book.builder("the ISO") as builder:
            model = builder.model
            terms = zip(BID_TERMS, bid_links, strict=True)
            bids = BidTerms(**{term: builder.linking(link, f"bid.{term}") for term, link in terms})
            self.limit_bids(bids)
            market = self.add_variables(model, day, bids)
            self.constrain(model, market, day)
            balance = builder.positions(self.balance_energy(model, market, day)).reshape(
                -1, day.periods
            )
            up, down = map(builder.positions, self.require_reserve(model, market, day, need))
            model.setObjective(self.hourly_cost(market))
            (own_bus,) = self.network.positions([self.connects_at])
            offers = pd.Index([offer.name for offer in self.offers], name="offer")
            tables = {
                "energy_mw": offers,
                "up_mw": offers,
                "down_mw": offers,
                "flow_mw": pd.Index(self.network.branch_names(), name="branch"),
                "shed_mw": self.network.buses.index,
                "spill_mw": self.network.buses.index,
                "shortfall_mw": pd.Index(["up", "down"]),
            }
            return Auction(
                day=day,
                market=Market(
                    fragment=builder.read(),
                    award=builder.positions(market.award.stacked()).ravel(),
                    award_links=award_links.ravel(),
                    price_rows=np.concatenate([balance[own_bus], up, down]),
                    revenue_weight=day.period_hours,
                ),
                balance_rows=pd.DataFrame(balance.T, day.period_numbers, self.network.buses.index),
                columns={
                    name: pd.DataFrame(
                        builder.positions(getattr(market, name)).T, day.period_numbers, labels
                    )
                    for name, labels in tables.items()
                },
            )

    def problems(self) -> Iterator[Problem]:
        yield from out_of_range("energy_price_cap", self.energy_price_cap, 0, above=True)
        yield from out_of_range("energy_price_floor", self.energy_price_floor, high=0)
        yield from out_of_range("reserve_price_cap", self.reserve_price_cap, 0)
        yield from out_of_range("curtailment_penalty", self.curtailment_penalty, 0)
        yield from out_of_range("feeder_load_mw", self.feeder_load_mw)
        yield from unknown_bus("connects_at", self.connects_at, self.network)
        yield from repeated_names("offers", (offer.name for offer in self.offers))
        caps = {
            "energy_price": self.energy_price_cap,
            "up_price": self.reserve_price_cap,
            "down_price": self.reserve_price_cap,
        }
        for index, offer in enumerate(self.offers, start=1):
            yield from unknown_bus(f"offers[{index}].bus", offer.bus, self.network)
            for price, cap in caps.items():
                if cap > 0:
                    yield from out_of_range(
                        f"offers[{index}].{price}", getattr(offer, price), 0, cap
                    )
        if not isinstance(self.load_profile, str):
            buses = self.network.buses
            for area in sorted(set(buses["area"][buses["load_mw"] != 0]) - set(self.load_profile)):
                fault = f"area {area} has load but no profile"
                yield Problem(field="load_profile", fault=fault, fix="Name a column for it")

    def _offered(self, field: str) -> Floats:
        return np.array([getattr(offer, field) for offer in self.offers], dtype=float)


def _each_period(matrix: sp.csr_array, variables: gp.MVar) -> gp.MLinExpr:
    """`matrix @ variables`, flattened; gurobipy is slow to multiply two-dimensional variables."""
    blocks = sp.kron(matrix, sp.eye_array(variables.shape[1]), format="csr")
    return cast(gp.MLinExpr, blocks @ variables.reshape(-1))  # type: ignore[operator]
