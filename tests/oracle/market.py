"""The ISO's problem, (8)-(9), with bus angles. Costs are for an hour."""

import math
from collections import defaultdict
from dataclasses import dataclass, field
from itertools import pairwise

from pypower.idx_brch import BR_STATUS, BR_X, F_BUS, RATE_A, SHIFT, T_BUS, TAP
from pypower.idx_bus import BUS_I, GS, PD

from oracle.algebra import Model, total

PRODUCTS = ("energy", "up", "down")
NO_BID = dict.fromkeys(
    (
        *("flexible_min_mw", "flexible_max_mw", "inflexible_mw", "up_max_mw", "down_max_mw"),
        *("energy_offer", "up_offer", "down_offer"),
    ),
    0.0,
)


@dataclass
class Rivals:
    """The market without the aggregator's own rows. Every variable is free; bounds are rows.

    `needs` is demand less supply, by (period, bus) and (period, "up" or "down").
    """

    costs: list = field(default_factory=list)
    equalities: list = field(default_factory=list)
    inequalities: list = field(default_factory=list)
    needs: dict = field(default_factory=lambda: defaultdict(float))
    outputs: dict = field(default_factory=lambda: defaultdict(list))

    def buy(self, model, price, limit=None):
        amount = model.free()
        self.inequalities += [amount >= 0] if limit is None else [amount >= 0, amount <= limit]
        self.costs.append(price * amount)
        return amount

    def close(self, sales):
        """Take what the aggregator sells off the needs, and make rows of them."""
        for key, need in self.needs.items():
            rows = self.inequalities if key[1] in PRODUCTS else self.equalities
            rows.append(need - sales.get(key, 0.0))

    def impose(self, model):
        model.require(*self.inequalities)
        for row in self.equalities:
            model.equate(row, 0.0)


def add_rivals(model, data, ramp_mw=None):
    rivals = Rivals()
    for period in data.periods:
        _add_demand(model, rivals, data, period)
        _add_lines(model, rivals, data.grid, period)
        for offer in data.offers.itertuples():
            energy = rivals.buy(model, offer.energy_price)
            up = rivals.buy(model, offer.up_price, offer.up_max_mw)
            down = rivals.buy(model, offer.down_price, offer.down_max_mw)
            rivals.inequalities += [down <= energy, energy + up <= offer.p_max_mw]
            for place, amount in ((offer.bus, energy), ("up", up), ("down", down)):
                rivals.needs[period, place] -= amount
            rivals.outputs[offer.name].append(energy)
    if ramp_mw is not None:
        for outputs in rivals.outputs.values():
            for before, after in pairwise(outputs):
                rivals.inequalities += [after - before <= ramp_mw, before - after <= ramp_mw]
    return rivals


def _add_demand(model, rivals, data, period):
    market, needs = data.settings["market"], rivals.needs
    for bus in data.grid["bus"]:
        shed = rivals.buy(model, market["energy_price_cap"])
        spilt = rivals.buy(model, -market["energy_price_floor"])
        load = bus[PD] * data.profile("market", "load_profile", period) + bus[GS]
        needs[period, int(bus[BUS_I])] += load - shed + spilt
    feeder_load = data.feeder["bus"][:, PD].sum() * data.profile("feeder", "load_profile", period)
    needs[where(data, period, "energy")] += feeder_load
    for index, product in enumerate(("up", "down"), start=1):
        needs[period, product] += (
            data.profile("market", f"{product}_requirement", period)
            + sum(data.sunshine(pv, period)[index] for pv in data.units("pv"))
            - rivals.buy(model, market["reserve_price_cap"])
        )


def _add_lines(model, rivals, grid, period):
    first, *others = grid["bus"][:, BUS_I]
    angle = {first: 0.0} | {bus: model.free() for bus in others}  # radians times the base
    for line in grid["branch"][grid["branch"][:, BR_STATUS] > 0]:
        shift = math.radians(line[SHIFT]) * grid["baseMVA"]
        susceptance = 1 / (line[BR_X] * (line[TAP] or 1))
        flow = susceptance * (angle[line[F_BUS]] - angle[line[T_BUS]] - shift)
        rivals.needs[period, int(line[F_BUS])] += flow
        rivals.needs[period, int(line[T_BUS])] -= flow
        if line[RATE_A]:
            rivals.inequalities += [flow <= line[RATE_A], flow >= -line[RATE_A]]


def where(data, period, product):
    """The key of the need that the aggregator's sale of a product meets."""
    return period, data.settings["feeder"]["connects_at"] if product == "energy" else product


def bid_rows(bid, award):
    """(9g)-(9j)."""
    return [
        bid["flexible_min_mw"] + award["down"] - award["flexible"],
        award["flexible"] + award["up"] - bid["flexible_max_mw"],
        *(-award[part] for part in ("up", "down", "curtailed")),
        award["up"] - bid["up_max_mw"],
        award["down"] - bid["down_max_mw"],
        award["curtailed"] - bid["inflexible_mw"],
    ]


def offer_prices(data, bid):
    return {
        "flexible": bid["energy_offer"],
        "up": bid["up_offer"],
        "down": bid["down_offer"],
        "curtailed": data.settings["market"]["curtailment_penalty"],
    }


def sales_of(bid, award):
    energy = award["flexible"] + bid["inflexible_mw"] - award["curtailed"]
    return {"energy": energy, "up": award["up"], "down": award["down"]}


class Auction:
    """The ISO's problem for fixed bids, one a period. `extra` is added demand, keyed as needs."""

    def __init__(self, data, bids, ramp_mw=None, extra=None, model=None):
        self.model = model = model or Model()
        rivals = add_rivals(model, data, ramp_mw)
        self.awards, sales = [], {}
        for period, bid in enumerate(bids):
            offers = offer_prices(data, bid)
            award = {part: model.free() for part in offers}
            model.require(*bid_rows(bid, award))
            rivals.costs += [offers[part] * award[part] for part in award]
            sales |= {where(data, period, p): q for p, q in sales_of(bid, award).items()}
            self.awards.append(award)
        for key, amount in (extra or {}).items():
            rivals.needs[key] += amount
        rivals.close(sales)
        rivals.impose(model)
        self.cost = total(rivals.costs)

    def clear(self):
        return self.model.minimise(self.cost)


def price_error(data, bids, prices, ramp_mw=None, extra=None):
    """How much is gained by buying or selling up to 1 MW more at `prices`, keyed as needs.

    This is zero exactly when the prices are a slope of the ISO's least cost.
    """
    model = Model()
    traded = {key: model.variable(-1, 1) for key in prices}
    demand = {key: traded.get(key, 0.0) + (extra or {}).get(key, 0.0) for key in prices}
    auction = Auction(data, bids, ramp_mw, (extra or {}) | demand, model)
    trading = model.minimise(auction.cost - total(prices[key] * traded[key] for key in prices))
    return Auction(data, bids, ramp_mw, extra).clear().cost - trading.cost
