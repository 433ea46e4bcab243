"""Markets without a network: one price zone, and prices that are given."""

import math
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any, ClassVar, Self

import attrs
import gurobipy as gp
import numpy as np
import pandas as pd

from derbid.agents.agent import has_own_equations
from derbid.agents.auction import Auction
from derbid.agents.iso import ISO, MarketVariables
from derbid.algorithms.builder import ModelFactory
from derbid.algorithms.model.program import Indices
from derbid.grid import Network
from derbid.grid.network import Floats
from derbid.grid.validation import Default, Problem
from derbid.market import BidTerms, Day, Offer, OfferBook, Product, ReserveNeed
from derbid.market.products import PRODUCTS
from derbid.market.tables import floats_of

_BUS = 1
_MOST_WRITTEN = 8
_WRITTEN: dict[Hashable, Auction] = {}  # by all that decides the rest of a zone's model
_LEAST_LIMIT = 1e5  # beyond any exchange's prices in the major currencies
_LIMIT_IN_PRICES = 5


def _one_bus() -> Network:
    bus = dict.fromkeys(("load_mw", "load_mvar", "shunt_mw", "shunt_mvar", "base_kv"), 0.0)
    ends = {"from_bus": int, "to_bus": int}
    line = ("resistance_pu", "reactance_pu", "charging_pu", "rating_mva", "ratio", "shift_deg")
    columns = ends | dict.fromkeys(line, float)
    return Network(
        source="the zone",
        base_mva=1.0,
        buses=pd.DataFrame(bus | {"slack": True, "area": 1}, pd.Index([_BUS], name="bus")),
        branches=pd.DataFrame(columns=list(columns)).astype(columns),
        generators=pd.DataFrame(columns=["bus", "p_min_mw", "p_max_mw", "cost"]),
    )


@attrs.frozen(kw_only=True, eq=False)
class Zone(ISO):
    """One price zone, in which an exchange crosses the supply curve with the demand curve.

    The aggregator may offer down to the price floor. Unless `curtailment_penalty` is given, its
    inflexible energy is offered at that floor too, and so is always taken.

    Attributes:
        demand: The profile of demand that does not respond to the price, in MW. Buyers among the
            offers come on top of it. It is taken to include the feeder's load.

    Example:
        >>> from derbid.market import Bids
        >>> steps = [Offer(p_max_mw=60, energy_price=-5), Offer(p_max_mw=50, energy_price=40)]
        >>> zone = Zone(offers=steps, demand="mw", energy_price_cap=500, energy_price_floor=-100)
        >>> day = Day(profiles=pd.DataFrame({"mw": [50, 80]}))
        >>> zone.clear(Bids.of(day)).prices.energy.tolist()
        [-5.0, 40.0]
    """

    kind: ClassVar[str] = "zone"

    network: Network = attrs.field(factory=_one_bus, repr=False)
    load_profile: str = attrs.field(default="", repr=False)
    connects_at: int = attrs.field(default=_BUS, repr=False)
    curtailment_penalty: float = Default(0.0)
    demand: str | None = None

    @property
    def lowest_offer(self) -> float:
        return self.energy_price_floor if self.offer_floor is None else self.offer_floor

    @property
    def demand_profiles(self) -> tuple[str, ...]:
        return () if self.demand is None else (self.demand,)

    def offer_book(self, day: Day) -> OfferBook:
        book = super().offer_book(day)
        return attrs.evolve(book, buses=[_BUS] * len(book.names))

    def relate_flows(self, model: gp.Model, market: MarketVariables, day: Day) -> None:
        """A zone has no lines."""

    def demand_mw(self, day: Day) -> Floats:
        return (np.zeros(day.periods) if self.demand is None else day.profile(self.demand))[None]

    def _written(
        self, book: ModelFactory, day: Day, need: ReserveNeed, links: tuple[Indices, Indices]
    ) -> Auction:
        """Without required reserve, days differ only in their offers and their demand."""
        if self._requirements or has_own_equations(self) or len(self.network.branches):
            return super()._written(book, day, need, links)
        offers, count = self.offer_book(day), day.periods
        penalties = self.curtailment_penalty, self.energy_price_cap, self.energy_price_floor
        rules = self.kind, day.products, *penalties, self.reserve_price_cap, self.lowest_offer
        key = rules, len(offers.names), count, day.period_hours, *(x.tobytes() for x in links)
        blank = _WRITTEN.pop(key, None) or super()._written(book, day, need, links).emptied()
        _WRITTEN[key] = blank
        for stale in list(_WRITTEN)[:-_MOST_WRITTEN]:
            _WRITTEN.pop(stale, None)
        return blank.refilled(day, offers, self.demand_mw(day))

    def _widened_limits(self) -> dict[str, float]:
        limits = super()._widened_limits()
        if isinstance(self.curtailment_penalty, Default):
            floor = limits.get("energy_price_floor", self.energy_price_floor)
            limits["curtailment_penalty"] = 0.0 - floor
        return limits

    def _place_problems(self) -> Iterator[Problem]:
        buses = self.network.buses
        given = {
            "network": list(buses.index) != [_BUS] or buses["load_mw"].any(),
            "load_profile": self.load_profile,
            "connects_at": self.connects_at != _BUS,
            "feeder_load_mw": self.feeder_load_mw != self._from_feeder[0],
            "feeder_load_profile": self.feeder_load_profile != self._from_feeder[1],
        }
        for field in filter(given.get, given):
            fault, fix = "it has no effect without a network", "Remove it, or use an ISO"
            yield Problem(field=field, fault=fault, fix=fix)
        yield from self._trade_problems()

    def _trade_problems(self) -> Iterator[Problem]:
        if self.demand is None and not any(offer.side == "buy" for offer in self.offers):
            fix = "Name a column of demand in MW, or give offers whose side is buy"
            yield Problem(field="demand", fault="nobody buys in this zone", fix=fix)


@attrs.frozen(kw_only=True, eq=False)
class GivenPrices(Zone):
    """A market so deep that no sale moves it: the rest of it trades any amount at given prices.

    Attributes:
        energy_price: The profile of the price for each MWh.
        up_price, down_price: The profiles of the price for each MW of reserve and hour. Reserve
            that has none is not traded.
        energy_price_cap, energy_price_floor, reserve_price_cap: They limit only the aggregator's
            offers. By default they lie far beyond the prices: see `with_defaults`.
    """

    kind: ClassVar[str] = "prices"

    offers: tuple[Offer, ...] = attrs.field(default=(), converter=tuple[Offer, ...], repr=False)
    energy_price_cap: float = math.inf
    energy_price_floor: float = -math.inf
    reserve_price_cap: float = math.inf
    curtailment_penalty: float = math.inf
    energy_price: str
    up_price: str | None = None
    down_price: str | None = None

    @property
    def products(self) -> tuple[Product, ...]:
        return tuple(self.price_profiles)

    @property
    def price_profiles(self) -> Mapping[Product, str]:
        named = zip(PRODUCTS, (self.energy_price, self.up_price, self.down_price), strict=True)
        return {product: column for product, column in named if column is not None}

    def with_defaults(self, days: Sequence[Day]) -> Self:
        """The market with its default limits at 100,000, or at the next power of ten that is five
        times the prices of the earliest day.

        They never narrow, so bids on a forecast stay valid on the day as it happens. In most
        currencies they tell a strategy nothing of the prices.
        """
        largest = self._largest_price(min(days, key=lambda day: str(day.date)))
        limit = 10.0 ** math.ceil(math.log10(max(_LIMIT_IN_PRICES * largest, _LEAST_LIMIT)))
        wider: dict[str, Any] = {
            field: Default(sign * limit)
            for field, sign in self._default_limits().items()
            if not limit <= abs(getattr(self, field)) < math.inf
        }
        return attrs.evolve(self, **wider) if wider else self

    def for_days(self, days: Sequence[Day]) -> Self:
        return self.with_defaults(days)

    def with_former_limits(self, days: Sequence[Day]) -> Self:
        limit = 10.0 ** math.ceil(math.log10(2 * max(map(self._largest_price, days)) or 1.0))
        limits: dict[str, Any] = {f: sign * limit for f, sign in self._default_limits().items()}
        return attrs.evolve(self, **limits)

    def offer_book(self, day: Day) -> OfferBook:
        endless, none = np.full((1, day.periods), np.inf), np.zeros((1, day.periods))
        prices = {product: day.profile(name)[None] for product, name in self.price_profiles.items()}
        return OfferBook(
            names=["the rest of the market"],
            buses=[_BUS],
            lowest_mw=-endless,
            highest_mw=endless,
            energy_price=prices[Product.ENERGY],
            up_max_mw=endless,
            up_price=prices.get(Product.UP, none),
            down_max_mw=endless,
            down_price=prices.get(Product.DOWN, none),
        )

    def add_variables(self, model: gp.Model, day: Day, bids: BidTerms[gp.MVar]) -> MarketVariables:
        market = super().add_variables(model, day, bids)
        market.up_mw.LB = market.down_mw.LB = -np.inf
        market.shed_mw.UB = market.spill_mw.UB = market.shortfall_mw.UB = 0.0
        return market

    def limit_generators(self, model: gp.Model, market: MarketVariables, day: Day) -> None:
        """The rest of the market has no limits."""

    def require_reserve(
        self, model: gp.Model, market: MarketVariables, day: Day, need: ReserveNeed
    ) -> tuple[gp.MConstr | None, gp.MConstr | None]:
        """The rest of the market buys whatever reserve the aggregator sells."""
        up, down = (
            model.addConstr(sold + rest[0] == 0, name=product) if product in self.products else None
            for product, sold, rest in (
                (Product.UP, market.award.up_mw, market.up_mw),
                (Product.DOWN, market.award.down_mw, market.down_mw),
            )
        )
        return up, down

    def problems(self) -> Iterator[Problem]:
        unset = [field for field in self._default_limits() if math.isinf(getattr(self, field))]
        yield from (problem for problem in super().problems() if problem.field not in unset)

    def _widened_limits(self) -> dict[str, float]:
        return {}

    def _trade_problems(self) -> Iterator[Problem]:
        for field in ("offers", "demand", "up_requirement", "down_requirement"):
            if getattr(self, field):
                fault = "it has no effect where prices are given"
                yield Problem(field=field, fault=fault, fix="Remove it, or remove energy_price")

    def _default_limits(self) -> dict[str, float]:
        """The sign of each limit that nobody gave."""
        caps = ("energy_price_cap", "reserve_price_cap", "curtailment_penalty")
        signs = dict.fromkeys(caps, 1.0) | {"energy_price_floor": -1.0}
        return {
            field: sign
            for field, sign in signs.items()
            if isinstance(value := getattr(self, field), Default) or value == sign * math.inf
        }

    def _largest_price(self, day: Day) -> float:
        columns = (floats_of(day.profiles, name) for name in self.price_profiles.values())
        prices = np.array([each for each in columns if each is not None])
        return float(abs(prices[np.isfinite(prices)]).max(initial=0.0))
