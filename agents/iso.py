"""The independent system operator, who clears energy and reserve together: (8)-(9)."""

import datetime
import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence, Set
from functools import cached_property
from typing import Any, ClassVar, Self, cast

import attrs
import gurobipy as gp
import numpy as np
import pandas as pd
import scipy.sparse as sp

from derbid.agents.agent import Agent, has_own_equations, repeated_names, unknown_bus, wrong_kinds
from derbid.agents.aggregator import AwardVariables
from derbid.agents.auction import Auction
from derbid.agents.per_unit import Base
from derbid.agents.units.unit import ProfileUse
from derbid.algorithms.builder import ModelFactory, open_factory
from derbid.algorithms.markets.clearing import Market
from derbid.algorithms.model.program import Indices, diagonal
from derbid.algorithms.solvers.runtime import pick_solver
from derbid.grid import DcFlow, Network
from derbid.grid.dc_flow import flow_limits_mw
from derbid.grid.network import Floats
from derbid.grid.validation import Default, Problem, out_of_range, several
from derbid.market import Bids, BidTerms, Clearing, Day, Offer, OfferBook, Product, ReserveNeed
from derbid.market.bids import BID_TERMS
from derbid.market.rivals import joint_need, with_rivals
from derbid.market.tables import ByPeriod

_SMALL_SHARE = 0.1  # of demand; it sets the per-unit base where nothing is bid

NARROWEST_LIMITS: Mapping[str, Any] = {
    "energy_price_cap": Default(1.0),
    "energy_price_floor": Default(0.0),
}
"""Limits that nobody gave, which a market widens just enough to hold its offers."""


@attrs.frozen(kw_only=True, eq=False)
class MarketVariables:
    """The ISO's decisions. The last axis of each is the period.

    Attributes:
        bids: The aggregator's decisions, which the ISO takes as given.
        award: What the market takes from the aggregator.
        energy_mw, up_mw, down_mw: By offer. A purchase is negative, and reserve that is not
            traded has no rows.
        flow_mw: By branch.
        shed_mw, spill_mw: By bus.
        shortfall_mw: Of up reserve, then of down reserve.
        offers: The day's offers, in the order of the variables.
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
    offers: OfferBook | None = None

    @property
    def book(self) -> OfferBook:
        """`offers`, which the ISO fills in before it writes any equation."""
        assert self.offers is not None
        return self.offers


@attrs.frozen(kw_only=True, eq=False)
class ISO(Agent):
    """Clears the day-ahead market at least cost, on a DC network.

    A subclass adds a rule by extending `constrain` with linear constraints.

    Its methods write equations into the gurobipy `model` of one `day`, whose variables are in
    `market`. They take the aggregator's `bids` as given, and its `need` adds to the required
    reserve.

    Attributes:
        network: The transmission network.
        offers: Those of all other participants.
        load_profile: The profile that multiplies every bus's load, or one for each area.
        up_requirement, down_requirement: The profiles of required reserve, in MW. Reserve that
            has none is not traded.
        energy_price_cap, energy_price_floor: For each MWh, the prices at which load is shed and
            energy is spilled.
        reserve_price_cap: For each MW and hour, the price at which reserve falls short.
        curtailment_penalty: Inflexible energy is refused when the price for a MWh is below minus
            this.
        offer_floor: The lowest energy offer that the aggregator may make, for each MWh; by default
            zero.
        lot_mw, price_tick: If given, the steps of an order's size, and of its price for each MWh.
        connects_at: The bus of the aggregator and its feeder.
        feeder_load_mw, feeder_load_profile: The feeder's total load and its multiplier. Unless
            they are given, a case takes them from its feeder.
    """

    kind: ClassVar[str] = "network"

    network: Network = attrs.field(repr=False)
    offers: tuple[Offer, ...] = attrs.field(converter=several, repr=False)
    load_profile: str | Mapping[int, str]
    up_requirement: str | None = None
    down_requirement: str | None = None
    energy_price_cap: float
    energy_price_floor: float
    reserve_price_cap: float = 0.0
    curtailment_penalty: float = 0.0
    offer_floor: float | None = None
    lot_mw: float | None = None
    price_tick: float | None = None
    connects_at: int
    feeder_load_mw: float = 0.0
    feeder_load_profile: str | None = None
    _from_feeder: tuple[float, str | None] = attrs.field(default=(0.0, None), repr=False)

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        for field, value in self._widened_limits().items():
            object.__setattr__(self, field, Default(value))

    @property
    def products(self) -> tuple[Product, ...]:
        """Energy, and each reserve that has a requirement."""
        return (Product.ENERGY, *self._requirements)

    @property
    def lowest_offer(self) -> float:
        """`offer_floor`, or its default."""
        return self.offer_floor or 0.0

    @property
    def demand_profiles(self) -> tuple[str, ...]:
        """The profiles that `demand_mw` reads."""
        loads = self.load_profile
        named = [self.feeder_load_profile, *([loads] if isinstance(loads, str) else loads.values())]
        return tuple(filter(None, named))

    @property
    def price_profiles(self) -> Mapping[Product, str]:
        """The profile of each product whose price is given, and not found by clearing."""
        return {}

    def profile_uses(self) -> Iterator[ProfileUse]:
        """The profiles that it reads. A subclass that reads others extends this."""
        yield from (ProfileUse(name, "demand") for name in self.demand_profiles)
        yield from (ProfileUse(name, "a price") for name in self.price_profiles.values())
        yield from (ProfileUse(name, "reserve", 0) for name in self._requirements.values())
        multipliers = dict.fromkeys(offer.profile for offer in self.offers)
        yield from (ProfileUse(name, "an offer's multiplier", 0) for name in multipliers if name)

    def moves_only_demand(self, profiles: Set[str]) -> bool:
        """Whether a change in these `profiles` leaves all but the demand as it is."""
        return all(use.role == "demand" for use in self.profile_uses() if use.column in profiles)

    def price_range(self) -> tuple[float, float]:
        """The least and the most that another's offer may ask. A default limit is none."""
        floor, cap = self.energy_price_floor, self.energy_price_cap
        return (
            -math.inf if isinstance(floor, Default) else floor,
            math.inf if isinstance(cap, Default) else cap,
        )

    def serving(self, load_mw: float, profile: str | None) -> Self:
        """The market with a feeder of `load_mw` times a `profile`, unless the caller set those."""
        if (load_mw, profile) == self._from_feeder:
            return self
        mw_before, profile_before = self._from_feeder
        own_mw, own_profile = self.feeder_load_mw, self.feeder_load_profile
        keeps_mw = own_mw != mw_before or (profile_before is None and own_profile is not None)
        return attrs.evolve(
            self,
            feeder_load_mw=own_mw if keeps_mw else load_mw,
            feeder_load_profile=own_profile if own_profile != profile_before else profile,
            from_feeder=(load_mw, profile),
        )

    def with_defaults(self, days: Sequence[Day]) -> Self:
        """The market with any values that follow from a case's `days` filled in."""
        return self

    def for_days(self, days: Sequence[Day]) -> Self:
        """The market of these `days`: without other dates' offers, or limits that those set."""
        dates = {None, *(day.date for day in days)}
        if dates.issuperset(self._offers_by_date):
            return self
        kept = sorted(n for date in dates for n in self._offers_by_date.get(date, ()))
        limits = {
            f: x for f, x in NARROWEST_LIMITS.items() if isinstance(getattr(self, f), Default)
        }
        return attrs.evolve(self, offers=[self.offers[n] for n in kept], **limits)

    def with_former_limits(self, days: Sequence[Day]) -> Self:
        """The market of results up to version 0.2, whose default limits all `days` set together."""
        limits: dict[str, Any] = {field: float(getattr(self, field)) for field in NARROWEST_LIMITS}
        return attrs.evolve(self, **limits)

    def offer_book(self, day: Day) -> OfferBook:
        """The offers that hold on a day, and its rivals' bids, as arrays by offer and period."""
        own = self.for_days([day])
        return with_rivals(OfferBook.of(own.offers, day), day.rivals, own.curtailment_penalty)

    def clear(self, bids: Bids, solver: str = "auto") -> Clearing:
        """Clear the market for these bids.

        Where several prices clear it, those of one more unit of demand are taken. Where several
        awards do, as when an offer equals the price, the solver picks one.

        Args:
            bids: The aggregator's, for one day.
            solver: "highs", "gurobi" or "auto".
        """
        auction = self.auction_alone(bids.day, bids.reserve_need)
        sizes = [abs(values).max() for term, values in bids.terms().items() if term.endswith("_mw")]
        size = max(sizes) or _SMALL_SHARE * abs(self.demand_mw(bids.day)).sum(axis=0).max()
        return auction.per_unit(Base.of(size, auction.typical_price)).clear(
            bids, pick_solver(solver)
        )

    def auction_alone(self, day: Day, need: ReserveNeed | None = None) -> Auction:
        """The `auction` of a `day`, outside any game."""
        with open_factory() as book:
            return self.auction(book, day, need or ReserveNeed.none(day))

    def constrain(self, model: gp.Model, market: MarketVariables, day: Day) -> None:
        """Write its limits, (9d)-(9k). A subclass extends this to add a rule."""
        self.limit_generators(model, market, day)  # (9d)
        self.limit_award(model, market)  # (9g)-(9j)
        self.relate_flows(model, market, day)  # (9k)

    def add_variables(self, model: gp.Model, day: Day, bids: BidTerms[gp.MVar]) -> MarketVariables:
        """The variables, with the bounds (9e)-(9f) and the line limits of (9k)."""
        book, by_bus = self.offer_book(day), (len(self.network.buses), day.periods)
        least, most = (limit[:, None] for limit in flow_limits_mw(self.network))
        up, down = (
            mw if product in self.products else mw[:0]
            for product, mw in ((Product.UP, book.up_max_mw), (Product.DOWN, book.down_max_mw))
        )
        return MarketVariables(
            bids=bids,
            award=AwardVariables.add_to(model, day),
            energy_mw=model.addMVar(book.lowest_mw.shape, book.lowest_mw, name="energy_mw"),
            up_mw=model.addMVar(up.shape, ub=up, name="up_mw"),
            down_mw=model.addMVar(down.shape, ub=down, name="down_mw"),
            flow_mw=model.addMVar((len(most), day.periods), least, most, name="flow_mw"),
            shed_mw=model.addMVar(by_bus, name="shed_mw"),
            spill_mw=model.addMVar(by_bus, name="spill_mw"),
            shortfall_mw=model.addMVar((2, day.periods), name="shortfall_mw"),
            offers=book,
        )

    def limit_generators(self, model: gp.Model, market: MarketVariables, day: Day) -> None:
        """An offer's energy leaves room for its reserve, both ways."""
        book, shape = market.book, market.energy_mw.shape
        # Flattened, as gurobipy adds two-dimensional constraints one by one.
        energy, up, down = (
            mw.reshape(-1) for mw in (market.energy_mw, market.up_mw, market.down_mw)
        )
        if up.size:
            _name(model.addConstr(energy + up <= book.highest_mw.ravel()), "headroom", shape)
        else:
            market.energy_mw.setAttr("UB", book.highest_mw)
        if down.size:
            _name(model.addConstr(energy - down >= book.lowest_mw.ravel()), "footroom", shape)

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
        if not market.flow_mw.size:
            return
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
            _each_period(
                network.placement(b for b in market.book.buses if b is not None), market.energy_mw
            )
            + _each_period(network.placement([self.connects_at] * 3) @ diagonal([1, 1, -1]), sale)
            - _each_period(sp.csr_array(network.incidence().T), market.flow_mw)
        )
        served = supply + market.shed_mw.reshape(-1) - market.spill_mw.reshape(-1)
        return model.addConstr(served == self.demand_mw(day).ravel(), name="balance")

    def require_reserve(
        self, model: gp.Model, market: MarketVariables, day: Day, need: ReserveNeed
    ) -> tuple[gp.MConstr | None, gp.MConstr | None]:
        """(9b)-(9c), as "at least". The duals are the reserve prices. None if it is not traded."""
        award, rows = market.award, {}
        sources = {
            Product.UP: (award.up_mw, market.up_mw, market.shortfall_mw[0], need.up_mw),
            Product.DOWN: (award.down_mw, market.down_mw, market.shortfall_mw[1], need.down_mw),
        }
        for product, profile in self._requirements.items():
            sold, offered, shortfall, needed = sources[product]
            held, required = sold + offered.sum(axis=0) + shortfall, day.share(profile) + needed
            if (idle := required == 0).any():
                # Else one more MW, which nobody asks for, would set a price.
                held += model.addMVar(day.periods, ub=np.where(idle, np.inf, 0.0), name="waived")
            rows[product] = model.addConstr(held >= required, name=product)
        return rows.get(Product.UP), rows.get(Product.DOWN)

    def hourly_cost(self, market: MarketVariables) -> gp.MQuadExpr:
        """(8) and the penalties. It leaves out the hours, so that duals are prices."""
        bids, award = market.bids, market.award
        others = sum(
            prices[: mw.shape[0]].ravel() @ mw.reshape(-1)
            for prices, mw in (
                (market.book.energy_price, market.energy_mw),
                (market.book.up_price, market.up_mw),
                (market.book.down_price, market.down_mw),
            )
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
        return aggregator + others + penalties

    def limit_bids(self, bids: BidTerms[gp.MVar]) -> None:
        """(2d), (3e): what the market accepts. Offers lie between their floor and the cap."""
        for term in (bids.inflexible_mw, bids.up_max_mw, bids.down_max_mw):
            term.LB = 0.0
        bids.energy_offer.LB, bids.energy_offer.UB = self.lowest_offer, self.energy_price_cap
        for offer in (bids.up_offer, bids.down_offer):
            offer.LB, offer.UB = 0.0, self.reserve_price_cap
        for product, size in ((Product.UP, bids.up_max_mw), (Product.DOWN, bids.down_max_mw)):
            if product not in self.products:
                size.UB = 0.0

    def demand_mw(self, day: Day) -> Floats:
        """By bus and period: load, shunts less fixed generators, and the feeders' load."""
        buses, profiles = self.network.buses, self.load_profile
        demand = np.repeat(self.network.fixed_demand_mw()[:, None], day.periods, axis=1)
        for area in set(buses["area"][buses["load_mw"] != 0]):
            profile = day.profile(profiles if isinstance(profiles, str) else profiles[area])
            demand += np.outer(buses["load_mw"].where(buses["area"] == area, 0.0), profile)
        feeders = [(self.connects_at, self.feeder_load_mw, self.feeder_load_profile)]
        feeders += [(rival.bus, rival.load_mw, rival.load_profile) for rival in day.rivals]
        for bus, load_mw, name in feeders:
            share = 1.0 if name is None else day.profile(name)
            demand[self.network.positions([bus])] += load_mw * share
        return demand

    def auction(
        self,
        book: ModelFactory,
        day: Day,
        need: ReserveNeed,
        links: tuple[Indices, Indices] | None = None,
    ) -> Auction:
        """The ISO's fragment. In a game, `links` are the leader's columns of bids and award.

        Args:
            book: Opens the model that the equations are written into.
        """
        if (iso := self.for_days([day]).with_defaults([day])) is not self:
            return iso.auction(book, day, need, links)
        day = day.trading(self.products)
        unlinked = (np.zeros((n, day.periods), dtype=np.intp) for n in (len(BID_TERMS), 4))
        bid_links, award_links = links or unlinked
        return self._written(book, day, need, (bid_links, award_links)).with_rivals_steps()

    def _written(
        self, book: ModelFactory, day: Day, need: ReserveNeed, links: tuple[Indices, Indices]
    ) -> Auction:
        bid_links, award_links = links
        with book.builder("the ISO") as builder:
            model = builder.model
            terms = zip(BID_TERMS, bid_links, strict=True)
            bids = BidTerms(**{term: builder.linking(link, f"bid.{term}") for term, link in terms})
            self.limit_bids(bids)
            market = self.add_variables(model, day, bids)
            market = attrs.evolve(market, offers=market.offers or self.offer_book(day))
            self.constrain(model, market, day)
            balance = builder.positions(self.balance_energy(model, market, day)).reshape(
                -1, day.periods
            )
            required = self.require_reserve(model, market, day, joint_need(day, need))
            reserves = [builder.positions(rows) for rows in required if rows is not None]
            builder.minimise(self.hourly_cost(market), "hourly_cost")
            (own_bus,) = self.network.positions([self.connects_at])
            offers = pd.Index(market.book.names, name="offer")
            tables = {
                "energy_mw": offers,
                "up_mw": offers[: market.up_mw.shape[0]],
                "down_mw": offers[: market.down_mw.shape[0]],
                "flow_mw": pd.Index(self.network.branch_names(), name="branch"),
                "shed_mw": self.network.buses.index,
                "spill_mw": self.network.buses.index,
                "shortfall_mw": pd.Index(["up", "down"]),
            }
            return Auction(
                day=day,
                own_rules=has_own_equations(self),
                offers=market.book,
                market=Market(
                    fragment=builder.read(),
                    award=builder.positions(market.award.stacked()).ravel(),
                    award_links=award_links.ravel(),
                    price_rows=np.concatenate([balance[own_bus], *reserves]),
                    revenue_weight=day.period_hours,
                ),
                balance_rows=ByPeriod(balance.T, self.network.buses.index),
                columns={
                    name: ByPeriod(
                        builder.positions(getattr(market, name)).reshape(-1, day.periods).T, labels
                    )
                    for name, labels in tables.items()
                },
            )

    def problems(self) -> Iterator[Problem]:
        if wrong := [*wrong_kinds("offers", self.offers, Offer)]:
            yield from wrong
            return
        cap, floor = self.energy_price_cap, self.energy_price_floor
        limits = out_of_range("energy_price_cap", cap, 0, above=True)
        limits += out_of_range("energy_price_floor", floor, high=0)
        limits += out_of_range("reserve_price_cap", self.reserve_price_cap, 0)
        yield from limits or self._price_problems()
        yield from out_of_range("curtailment_penalty", self.curtailment_penalty, 0)
        yield from out_of_range("feeder_load_mw", self.feeder_load_mw)
        for key in ("lot_mw", "price_tick"):
            if (step := getattr(self, key)) is not None:
                yield from out_of_range(key, step, 0, above=True)
        yield from self._name_problems()
        yield from self._place_problems()

    def _widened_limits(self) -> dict[str, float]:
        prices = [offer.energy_price for offer in self.offers]
        prices += [self.energy_price_floor, self.energy_price_cap, self.offer_floor or 0.0]
        limits = {"energy_price_floor": min(prices), "energy_price_cap": max(prices)}
        return {f: x for f, x in limits.items() if isinstance(getattr(self, f), Default)}

    def _price_problems(self) -> Iterator[Problem]:
        energy, reserve = self.price_range(), self.reserve_price_cap
        if self.offer_floor is not None:
            yield from out_of_range("offer_floor", self.offer_floor, *energy)
        ranges = {"energy_price": energy}
        if reserve:
            ranges |= {f"{product}_price": (0.0, reserve) for product in self._requirements}
        for price, (low, high) in ranges.items():
            for index, offer in enumerate(self.offers, start=1):
                if not low <= (value := getattr(offer, price)) <= high:
                    yield from out_of_range(f"offers[{index}].{price}", value, low, high)

    def _name_problems(self) -> Iterator[Problem]:
        """A name may come again only at another time."""
        times = Counter((o.name, o.date, o.period) for o in self.offers if o.name)
        clashes: Counter[str] = Counter()
        for (name, date, period), count in times.items():
            wider = {(name, None, period), (name, date, None), (name, None, None)}
            overlap = sum(times.get(key, 0) for key in wider - {(name, date, period)})
            clashes[name] = max(clashes[name], count + overlap)
        yield from repeated_names("offers", clashes.elements())

    def _place_problems(self) -> Iterator[Problem]:
        yield from unknown_bus("connects_at", self.connects_at, self.network)
        known = set(self.network.buses.index)
        for index, offer in enumerate(self.offers, start=1):
            if offer.bus is None:
                fix = "Give each offer a bus of the network"
                yield Problem(field=f"offers[{index}].bus", fault="it is missing", fix=fix)
            elif offer.bus not in known:
                yield from unknown_bus(f"offers[{index}].bus", offer.bus, self.network)
        if not isinstance(self.load_profile, str):
            buses = self.network.buses
            for area in sorted(set(buses["area"][buses["load_mw"] != 0]) - set(self.load_profile)):
                fault = f"area {area} has load but no profile"
                yield Problem(field="load_profile", fault=fault, fix="Name a column for it")

    @property
    def _requirements(self) -> dict[Product, str]:
        named = {Product.UP: self.up_requirement, Product.DOWN: self.down_requirement}
        return {product: profile for product, profile in named.items() if profile is not None}

    @cached_property
    def _offers_by_date(self) -> dict[datetime.date | None, list[int]]:
        positions: dict[datetime.date | None, list[int]] = {}
        for position, offer in enumerate(self.offers):
            positions.setdefault(offer.date, []).append(position)
        return positions


def _name(rows: gp.MConstr, stem: str, shape: tuple[int, ...]) -> None:
    """Name flattened rows by their offer and period."""
    offers, periods = map(range, shape)
    names = [f"{stem}[{offer},{period}]" for offer in offers for period in periods]
    # gurobipy 14 takes an array of one name for a number.
    rows.setAttr("ConstrName", names[0] if len(names) == 1 else np.array(names, dtype=object))


def _each_period(matrix: sp.csr_array, variables: gp.MVar) -> gp.MLinExpr:
    """`matrix @ variables`, flattened; gurobipy is slow to multiply two-dimensional variables."""
    blocks = sp.kron(matrix, sp.eye_array(variables.shape[1]), format="csr")
    return cast(gp.MLinExpr, blocks @ variables.reshape(-1))  # type: ignore[operator]
