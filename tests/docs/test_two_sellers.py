"""The tables that docs/two-sellers.md works by hand, against derbid's clearing and settlement."""

import re
from pathlib import Path

import attrs
import pandas as pd
import pytest

from derbid.agents import CDG, Aggregator, Strategy, Zone
from derbid.market import Day, Offer
from derbid.simulations import Case, play, solve

PAGE = (Path(__file__).parents[2] / "docs" / "two-sellers.md").read_text(encoding="utf-8")
SALES, BIDS = (
    [[float(cell) for cell in row.strip("|").split("|")] for row in table.splitlines()]
    for table in re.findall(r"(?m)(?:^\|[\d |]+\n)+", PAGE.replace(",", ""))
)


@attrs.frozen(kw_only=True, eq=False)
class OneBid(Strategy):
    mw: float
    offer: float

    def bid(self, outlook):
        return outlook.bids(flexible_max_mw=self.mw, energy_offer=self.offer)


def market(demand_mw=100, dear=80):
    sellers = [Offer(p_max_mw=70, energy_price=30), Offer(p_max_mw=100, energy_price=dear)]
    return Case(
        name="two sellers",
        currency="EUR",
        days=[Day(profiles=pd.DataFrame({"demand": [demand_mw]}))],
        aggregator=Aggregator(units=[CDG(name="engine", p_max_mw=40, energy_cost=10)]),
        iso=Zone(offers=sellers, demand="demand", energy_price_cap=500, energy_price_floor=0),
    )


def played(case, mw, offer):
    return play(case, OneBid.like(case.aggregator, mw=mw, offer=offer), workers=1)


@pytest.mark.parametrize(("mw", "price", "profit"), SALES)
def test_each_sale_gets_its_price_and_profit(mw, price, profit):
    day = played(market(), mw, 10)
    assert (day.prices.energy[0], day.profit) == pytest.approx((price, profit))


def test_the_optimistic_price_maker_stops_at_the_step():
    result = solve(market(), optimistic=True, workers=1)
    assert (result.award.energy_mw[0], result.profit) == pytest.approx((30, 30 * 70))


@pytest.mark.parametrize("row", BIDS)
def test_each_bid_earns_its_row_under_three_demands(row):
    mw, offer, *profits, mean = row
    earned = [played(market(demand_mw), mw, offer).profit for demand_mw in (95, 100, 105)]
    assert earned == pytest.approx(profits)
    assert round(sum(earned) / 3) == mean


def test_the_high_offer_sells_nothing_if_the_dear_seller_undercuts_it():
    assert played(market(dear=78), 40, 79).award.energy_mw[0] == pytest.approx(0)
