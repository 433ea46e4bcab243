"""What a deviation is paid, and what the units know when they are dispatched."""

import attrs
import numpy as np
import pandas as pd
import pytest
from weeks import ALONE, PRICES

from derbid.agents import (
    CDG,
    ESS,
    PV,
    Aggregator,
    EVFleet,
    FlexibleLoad,
    GivenPrices,
    PriceTaker,
    Stochastic,
    Strategy,
    Wind,
    Zone,
)
from derbid.agents.auction import Auction
from derbid.market import (
    ByScenario,
    Connection,
    Day,
    ForecastErrors,
    GivenRealisations,
    ImbalancePrice,
    Offer,
    Revision,
)
from derbid.simulations import (
    Case,
    Horizon,
    InputError,
    MarketSimulation,
    Participant,
    load_case,
    play,
    simulate,
    stress,
    verify,
)

ENGINE = CDG(name="engine", p_max_mw=4)
SUN = PV(name="sun", capacity_mw=20, profile="sun")
COSTLY = ByScenario(normal=80.0, up=0.0, down=0.0)
WIND = Wind(name="wind", capacity_mw=10, profile="wind")
BATTERY = ESS(
    name="battery",
    charge_max_mw=10,
    discharge_max_mw=10,
    energy_max_mwh=20,
    charge_efficiency=0.9,
    discharge_efficiency=0.9,
)


def table(columns):
    return pd.DataFrame(columns, dtype=float)


def case_of(units, iso, profiles, actual=None, **more):
    return Case(
        name="x",
        currency="EUR",
        days=[Day(profiles=table(profiles))],
        aggregator=Aggregator(units=units) if units else None,
        iso=iso,
        actual=[Revision(profiles=table(actual))] if actual else [],
        **more,
    )


def zone(*prices):
    offers = [Offer(p_max_mw=100, energy_price=price) for price in prices]
    return Zone(offers=offers, demand="demand", energy_price_cap=3000, energy_price_floor=-100)


def bidding(**terms):
    class Fixed(Strategy):
        def bid(self, outlook):
            return outlook.bids(**terms)

    return Fixed


def selling(mw):
    return bidding(flexible_min_mw=mw, flexible_max_mw=mw)


def test_a_shortage_is_bought_back_at_the_price_that_it_would_have_caused(tmp_path):
    """10 MW bring the price down to 20, but the 4 that come leave it at 100."""
    case = case_of([ENGINE], zone(20, 100), {"demand": [107]})
    played = play(case, selling(10), **ALONE)
    assert played.profit == pytest.approx(10 * 20 - 6 * 150)
    assert played.cuts["charge"].tolist() == pytest.approx([900])
    assert verify(case, played.save(tmp_path)).passed
    as_it_was = attrs.evolve(played, profit=10 * 20 - 6 * 30)
    assert not verify(case, as_it_was).passed
    assert verify(attrs.evolve(case, rules=1), as_it_was).passed


def test_a_deviation_is_paid_no_more_than_its_injection_would_clear_for():
    """A generator that cannot run below 4 MW sells 3 at 100, and its fourth ends that price."""
    engine = CDG(name="engine", p_min_mw=4, p_max_mw=4)
    played = play(case_of([engine], zone(20, 100), {"demand": [103.5]}), selling(3), **ALONE)
    assert played.prices.energy.tolist() == pytest.approx([100])
    assert played.profit == pytest.approx(4 * 20)


def test_a_day_without_a_deviation_is_not_cleared_again(monkeypatch):
    monkeypatch.setattr(Auction, "prices_for", None)
    assert (
        play(case_of([ENGINE], zone(20, 100), {"demand": [107]}), selling(4), **ALONE).profit == 400
    )


def test_each_rival_is_settled_apart_and_the_market_balances(tmp_path):
    """Both sell 5 and give 4. With the other's 5, either's 4 would have left the price at 100."""
    both = [Participant(name=name, aggregator=selling(5)(units=[ENGINE])) for name in "ab"]
    case = case_of(None, zone(20, 100), {"demand": [109.5]}, aggregators=both)
    market = play(case, **ALONE)
    assert [day.profit for day in market.values()] == pytest.approx([5 * 20 - 150] * 2)
    (money,) = market.settlement.to_dict("records")
    assert (money["load"], money["penalties"]) == pytest.approx((109.5 * 20, 300))
    assert money["other_sellers"] + money["aggregator"] + 300 == pytest.approx(money["load"])
    assert verify(case, market.save(tmp_path) / "a").passed


@pytest.mark.parametrize(
    ("demand", "price", "paid"),
    [
        (150, 100, 10 * 100 + 10 * 50),
        (115, 100, 10 * 100 + 5 * 50),  # more would bring the price down to 20
        (50, -20, 10 * -20),
    ],
)
def test_spare_sun_is_sold_as_far_as_that_pays(demand, price, paid):
    profiles = {"demand": [demand], "sun": [0.5]}
    case = case_of([SUN], zone(min(price, 20), 100), profiles, {"sun": [1]})
    assert play(case, bidding(inflexible_mw=10), **ALONE).profit == pytest.approx(paid, abs=1)


@pytest.mark.parametrize("iso", [PRICES, zone(-5, 100)], ids=["prices", "zone"])
def test_spare_sun_is_sold_at_a_loss_where_curtailing_it_costs_more(iso):
    sun = attrs.evolve(SUN, curtailment_cost=COSTLY)
    case = case_of([sun], iso, {"price": [-5], "demand": [50], "sun": [0.5]}, {"sun": [1]})
    assert play(case, bidding(inflexible_mw=10), **ALONE).profit == pytest.approx(-50 - 10 * 7.5)


def test_a_generator_does_not_join_the_surplus():
    case = case_of([SUN, ENGINE], PRICES, {"price": [100], "sun": [0.5]}, {"sun": [0.6]})
    assert play(case, bidding(inflexible_mw=10), **ALONE).profit == pytest.approx(1000 + 2 * 50)


def test_a_cases_own_imbalance_prices_are_paid_as_given(tmp_path):
    profiles = {"price": [50, 50], "sun": [0.5, 0.5], "dear": [60, 60], "cheap": [40, 40]}
    actual = {"sun": [0.25, 1.0], "dear": [70, 0], "cheap": [0, 90]}
    for name, columns in (("p", profiles), ("a", actual)):
        table(columns).assign(period=[1, 2]).to_csv(tmp_path / f"{name}.csv", index=False)
    text = (
        'format = 1\ncurrency = "EUR"\nprofiles = "p.csv"\nperiod_hours = 1\n'
        '[market]\nenergy_price = "price"\n[actual]\nprofiles = "a.csv"\n'
        '[[pv]]\nname = "sun"\ncapacity_mw = 20\nprofile = "sun"\n[settlement]\nimbalance_price = '
    )

    def loaded(given):
        (tmp_path / "case.toml").write_text(text + given)
        return load_case(tmp_path)

    case = loaded('{ short = "dear", surplus = "cheap" }')
    assert case.imbalance_price == ImbalancePrice(short="dear", surplus="cheap")
    played = play(case, "price-taker", **ALONE)
    assert played.profit == pytest.approx(1000 - 5 * 70 + 10 * 90)
    assert any("only bids that are delivered in full" in note for note in played.notes)
    assert verify(case, played.save(tmp_path / "day")).passed
    likely = attrs.evolve(case, uncertainty=GivenRealisations(revisions=case.actual))
    assert stress(likely, played, **ALONE).mean == pytest.approx(played.profit)
    assert play(likely, "stochastic", **ALONE).profit >= played.profit - 1e-6
    for each, paid in ((case, played.profit), (loaded('"dear"'), 1000 - 5 * 70)):
        days = simulate(each, "price-taker", out=tmp_path / "run", **ALONE)
        assert days["profit"].item() == pytest.approx(paid)
    with pytest.raises(InputError, match="nowhere"):
        loaded('"nowhere"')
    with pytest.raises(InputError, match=r"imbalance_price\.surplus"):
        loaded('{ short = "dear" }')


VANS = EVFleet(
    name="vans", profile="home", charge_max_mw=8, discharge_max_mw=4, energy_max_mwh=10, trip_mwh=3
)
PUMP = FlexibleLoad(name="pump", capacity_mw=6, profile="use", shift_hours=1)
LUMPY = CDG(name="lumpy", p_min_mw=3, p_max_mw=6, energy_cost=30, start_cost=20)


LOW_PRICES = {"curtailment_penalty": 10.0, "offer_floor": 0.0}


@pytest.mark.parametrize("iso", [PRICES, zone(-30, 100)], ids=["prices", "zone"])
def test_sun_is_not_passed_off_as_flexible_energy(iso, tmp_path):
    """At -30, selling 4 MW would cost less than curtailing them at 80. The market refuses sun
    there, so the engine must run, and all 10 MW are curtailed."""
    units = [attrs.evolve(SUN, curtailment_cost=COSTLY), attrs.evolve(ENGINE, energy_cost=5)]
    profiles = {"price": [-30], "demand": [50], "sun": [0.5]}
    case = case_of(units, attrs.evolve(iso, **LOW_PRICES), profiles)
    played = play(case, selling(4), **ALONE)
    assert played.profit == pytest.approx(4 * (-30 - 5) - 800)
    assert play(case, "price-maker", **ALONE).bound == pytest.approx(-800)
    assert verify(case, played.save(tmp_path)).passed
    swapped = attrs.evolve(played.schedule, p_mw=played.schedule.p_mw[::-1])
    as_it_was = attrs.evolve(played, schedule=swapped, profit=4 * -30 - 6 * 80)
    assert "refuses energy from PV" in str(verify(case, as_it_was).failures)
    assert verify(attrs.evolve(case, rules=2), as_it_was).passed


@pytest.mark.parametrize("actual", [None, {"sun": [0.6, 0.5]}], ids=["forecast", "actual"])
def test_nor_is_it_sold_where_a_surplus_brings_the_price_that_low(actual):
    """Nothing is bid, so the price is 100. The first MW of spare sun would bring it to -30."""
    units = [attrs.evolve(SUN, curtailment_cost=COSTLY), attrs.evolve(BATTERY, charge_max_mw=0)]
    profiles = {"demand": [100.5, 100.5], "sun": [0.5, 0.5]}
    iso = attrs.evolve(zone(-30, 100), **LOW_PRICES)
    surplus = ImbalancePrice(short="demand", surplus="demand")
    case = case_of(units, iso, profiles, actual, imbalance_price=surplus)
    assert play(case, selling(0), **ALONE).delivered.energy_mw == pytest.approx([0, 0])


def test_a_connection_that_needs_refused_sun_gets_no_more_than_that():
    pump = FlexibleLoad(name="pump", capacity_mw=10, profile="use")
    units = [attrs.evolve(SUN, curtailment_cost=COSTLY), pump]
    profiles = {"price": [-30], "sun": [1], "use": [1]}
    iso = attrs.evolve(PRICES, **LOW_PRICES)
    case = case_of(units, iso, profiles, connection=Connection(import_max_mw=6))
    assert play(case, selling(10), **ALONE).schedule.p_mw[:, 0, 0] == pytest.approx([4, -10])


def test_a_surplus_keeps_an_isos_own_limit_on_the_award():
    class Capped(Zone):
        def constrain(self, model, market, day):
            super().constrain(model, market, day)
            model.addConstr(market.bids.inflexible_mw <= 3)

    case = case_of([SUN], Capped.like(zone(20, 100)), {"demand": [150], "sun": [0.5]})
    played = play(attrs.evolve(case, imbalance_premium=0.0), bidding(inflexible_mw=1), **ALONE)
    assert played.profit == pytest.approx(300)


def random_market(kind, fleet, random, low):
    """With `low` prices, the market refuses sun and down reserve in some periods."""
    if kind == "network":
        tiny = load_case("tiny")
        if low:
            offers = [attrs.evolve(o, energy_price=o.energy_price - 500) for o in tiny.iso.offers]
            iso = attrs.evolve(tiny.iso, offers=offers, energy_price_floor=-1000, **LOW_PRICES)
            *others, sun = tiny.aggregator.units
            units = [*others, attrs.evolve(sun, curtailment_cost=attrs.evolve(COSTLY, normal=900))]
            tiny = attrs.evolve(tiny, iso=iso, aggregator=Aggregator(units=units))
        return attrs.evolve(tiny, imbalance_premium=0.0)
    profiles = {
        "demand": 100 * random.integers(1, 3 - low, 3) + random.uniform(-8, 8, 3),
        "price": random.uniform(-60, 40, 3) if low else random.uniform(-30, 200, 3),
        "sun": random.random(3) / 2,
        "wind": random.random(3),
        "use": random.random(3) / 2,
        "home": [1, 0.5, 1],
        "up": random.uniform(5, 15, 3),
    }
    offers = [
        Offer(
            p_max_mw=100,
            energy_price=price,
            up_max_mw=5,
            up_price=abs(price) / 10,
            down_max_mw=20 * low,
            down_price=5,
        )
        for price in ((-40, 5, 900) if low else (10, 80, 900))
    ]
    reserves = {"up_requirement": "up", "down_requirement": "up" if low else None}
    iso = {
        "prices": attrs.evolve(PRICES, up_price="up", down_price=reserves["down_requirement"]),
        "zone": zone(-40, -5, 900) if low else zone(-10, 80, 900),
        "reserve": attrs.evolve(zone(), offers=offers, reserve_price_cap=500, **reserves),
    }[kind]
    if low:
        iso = attrs.evolve(iso, **LOW_PRICES)
        source = attrs.evolve(random.choice([SUN, WIND]), name="more", curtailment_cost=COSTLY)
        fleet = [*fleet, source]
    return case_of(fleet, iso, profiles, imbalance_premium=float(random.choice([0.0, 0.5])))


FLEETS = [[BATTERY], [BATTERY, SUN], [LUMPY, WIND], [VANS, PUMP]]
SEARCHES = [("zone", 1, False), ("zone", 0, True)] + [
    pytest.param(kind, seed, seed % 3 > 0, marks=pytest.mark.slow)
    for kind in ("prices", "zone", "reserve", "network")
    for seed in ((0, 1) if kind == "network" else range(3, 8))
]


@pytest.mark.parametrize(("kind", "seed", "low"), SEARCHES)
def test_a_search_finds_no_bids_that_beat_the_bound(kind, seed, low):
    """Each try changes a part of the best bids so far."""
    random = np.random.default_rng(seed)
    case = random_market(kind, FLEETS[seed % 4], random, low)
    bound = play(case, "price-maker", security=False, **ALONE).bound
    size = 4.0 if kind == "network" else 12.0
    best, most, deviations = np.zeros((5, case.day().periods)), -np.inf, 0
    with MarketSimulation(case, security=False, **ALONE) as market:
        for _ in range(10):
            drawn = random.uniform(-size, size, best.shape) * (random.random(best.shape) < 0.7)
            terms = np.where(random.random(best.shape) < 0.5, drawn, best)
            mw, width, inflexible, up, down = terms[0], *terms[1:].clip(0)
            (outlook,) = market.reset().values()
            bids = outlook.bids(
                flexible_min_mw=mw,
                flexible_max_mw=mw + width,
                inflexible_mw=inflexible,
                up_max_mw=up * ("up" in outlook.day.products),
                down_max_mw=down * ("down" in outlook.day.products),
            )
            (outcome,) = market.step({"aggregator": bids}).outcomes.values()
            assert outcome.profit <= bound + 1e-3
            deviations += not np.allclose(outcome.award.energy_mw, outcome.delivered.energy_mw)
            if outcome.profit > most:
                best, most = terms, outcome.profit
    assert deviations


def test_storage_does_not_know_that_the_wind_will_fail():
    """Knowing it, a full battery would be held back. Instead 10 MWh are bought back at 150."""
    empty = ESS(
        name="b", charge_max_mw=10, discharge_max_mw=10, energy_max_mwh=10, energy_initial_mwh=0
    )
    case = case_of([empty, WIND], PRICES, {"price": [20, 100], "wind": [1, 1]}, {"wind": [1, 0]})
    assert play(case, bidding(inflexible_mw=10), **ALONE).profit == pytest.approx(1200 - 1500)


SITES = {
    "wind": ([BATTERY, WIND], Connection()),
    "generator": ([BATTERY, WIND, LUMPY], Connection(export_max_mw="room", import_fee=2)),
    "load": ([BATTERY, WIND, attrs.evolve(PUMP, shift_hours=0)], Connection(export_fee="room")),
}


@pytest.mark.parametrize("site", SITES)
def test_later_actual_data_change_no_earlier_dispatch(site):
    random, (units, connection), seen = np.random.default_rng(3), SITES[site], 4

    def drawn():
        return table(
            {"wind": random.random(8), "use": random.random(8), "room": 9 + random.random(8)}
        )

    forecast, actual = drawn().assign(price=random.uniform(10, 90, 8)), drawn()
    scrambled = pd.concat([actual[:seen], drawn()[seen:]])
    first, second = (
        play(
            case_of(units, PRICES, forecast, each.to_dict("list"), connection=connection),
            "price-taker",
            **ALONE,
        ).schedule.p_mw[:, 0]
        for each in (actual, scrambled)
    )
    assert first[:, :seen] == pytest.approx(second[:, :seen], abs=1e-6)
    assert first[:, seen:] != pytest.approx(second[:, seen:], abs=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("first", [1.0, 0.7])
def test_nor_do_they_on_a_feeder(first):
    tiny = load_case("tiny")
    columns = [tiny.aggregator.units[2].profile, tiny.dso.load_profile]

    def dispatched(later):
        profiles = tiny.day().profiles[columns].mul([first, later], axis=0)
        case = attrs.evolve(tiny, iso=GivenPrices(energy_price="price"), days=[priced])
        case = attrs.evolve(case, actual=[Revision(date=priced.date, profiles=profiles)])
        return play(case, "price-taker", gap=0.05, **ALONE).schedule.p_mw[:, 0]

    priced = attrs.evolve(tiny.day(), profiles=tiny.day().profiles.assign(price=[300.0, 900.0]))
    usual, dull = dispatched(1.0), dispatched(0.3)
    assert usual[:, 0] == pytest.approx(dull[:, 0], abs=1e-6)
    assert usual[:, 1] != pytest.approx(dull[:, 1], abs=1e-3)


def test_nor_do_they_move_the_state_that_was_planned_for_midnight():
    """The battery starts the day empty, and should end it full for a dear tomorrow."""
    dates = [each.date() for each in pd.date_range("2024-05-01", periods=2)]
    prices = [10, 20, 30], [200, 200, 200]
    days = [
        Day(profiles=table({"price": price, "wind": [1, 1, 1]}), date=date)
        for price, date in zip(prices, dates, strict=True)
    ]

    def first_day(last_wind):
        actual = [Revision(date=d, profiles=table({"wind": [0.5, 1, last_wind]})) for d in dates]
        units = [attrs.evolve(BATTERY, energy_initial_mwh=0), WIND]
        case = attrs.evolve(
            case_of(units, PRICES, {"price": [0], "wind": [0]}),
            days=days,
            actual=actual,
            horizon=Horizon(lookahead_days=1),
        )
        with MarketSimulation(case, **ALONE) as market:
            (outlook,) = market.reset().values()
            tender = PriceTaker(units=units).bid(outlook)
            return market.step({"aggregator": tender}).outcomes["aggregator"]

    windy, calm = first_day(1.0), first_day(0.0)
    assert windy.delivered.energy_mw[:2] == pytest.approx(calm.delivered.energy_mw[:2], abs=1e-6)
    assert windy.delivered.energy_mw[2] > calm.delivered.energy_mw[2] + 1
    assert [day.state["battery"]["energy_mwh"] for day in (windy, calm)] == pytest.approx([20, 20])


@pytest.mark.slow
def test_stepped_bids_look_ahead_behind_a_connection():
    profiles = table({"demand": [95, 205, 102], "wind": [0.8, 0.2, 0.5]})
    days = [
        Day(profiles=profiles, date=each.date()) for each in pd.date_range("2024-05-01", periods=2)
    ]
    case = Case(
        name="x",
        currency="EUR",
        days=days,
        aggregator=Aggregator(units=[BATTERY, WIND]),
        iso=zone(10, 80, 300),
        connection=Connection(export_max_mw=8, import_max_mw=4, import_fee=1),
        horizon=Horizon(lookahead_days=1),
        uncertainty=ForecastErrors(realisations=4, profile_error={"demand": 0.03, "wind": 0.2}),
    )
    with MarketSimulation(case, **ALONE) as market:
        (outlook,) = market.reset().values()
        tender = Stochastic(units=case.aggregator.units, bid_steps=3).bid(outlook)
        (outcome,) = market.step({"aggregator": tender}).outcomes.values()
    net = outcome.delivered.energy_mw
    assert -4 - 1e-6 <= net.min() <= net.max() <= 8 + 1e-6
    assert tender.assessment.candidates["candidate"].str.startswith("curves").any()
    assert outcome.state["battery"] == pytest.approx(tender.aim["battery"])
