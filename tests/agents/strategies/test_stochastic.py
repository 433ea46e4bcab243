import itertools

import attrs
import numpy as np
import pytest
from uncertain import (
    BATTERY,
    GENERATOR,
    OFFERS,
    PRICES,
    ZONE,
    by_hour,
    drawn_zone,
    newsvendor,
    written,
)

from derbid.agents import Stochastic
from derbid.agents.strategies.stochastic.stepped import Staircase, best_staircase
from derbid.agents.strategies.stochastic.strategy import efficient_chain
from derbid.market import Distribution, ForecastErrors
from derbid.market.curves import ResidualDemand
from derbid.simulations import InputError, load_case, play, simulate, verify

TABLE = '[uncertainty]\nprofiles = "days.csv"\n'


@pytest.mark.parametrize(
    ("risk_weight", "sale", "mean", "cvar"),
    [(0.0, 5, 470, 50), (0.35, 5, 470, 50), (0.4, 2, 380, 200), (1.0, 2, 380, 200)],
)
def test_the_newsvendor(tmp_path, risk_weight, sale, mean, cvar):
    """One more MW gains 50 if it blows and loses 50 if not, so the best bid is the median.

    From 2 to 5 MW, the mean rises by 30 for each MW and the worst fifth falls by 50. So from a
    weight of 3/8 the bid is 2 MW.
    """
    case = newsvendor(tmp_path)
    played = play(case, "stochastic", risk_weight=risk_weight, confidence=0.8, workers=1)
    figures = played.summary()["uncertainty"]["fitted"]
    assert played.bids.inflexible_mw == pytest.approx([sale], abs=1e-4)
    assert (played.planned_profit, figures["cvar"]) == pytest.approx((mean, cvar), abs=0.01)
    assert figures["foresight"]["mean"] == pytest.approx(0.2 * 200 + 0.5 * 500 + 0.3 * 900)


@pytest.mark.parametrize(("risk_weight", "mean"), [(0.3, 200), (0.5, 0)])
def test_a_battery_gives_up_a_risky_spread(tmp_path, risk_weight, mean):
    """Cycling 10 MWh gains 700 or loses 300. That is worth 200 (1 - w) - 300 w."""
    case = written(
        tmp_path,
        PRICES + BATTERY + TABLE,
        profiles="period,price\n1,50\n2,70\n",
        days="realisation,period,price\n1,1,50\n1,2,120\n2,1,50\n2,2,20\n",
    )
    played = play(case, "stochastic", risk_weight=risk_weight, confidence=0.5, workers=1)
    assert played.planned_profit == pytest.approx(mean, abs=0.01)


def test_steps_take_what_foresight_would(tmp_path):
    """At demands of 104, 156 and 170, it sells 4 MW at 50, 6 at 200 and 10 at 200, for 30 each."""
    case = written(
        tmp_path,
        ZONE + GENERATOR + TABLE,
        profiles="period,demand\n1,140\n",
        offers=OFFERS,
        days="realisation,period,demand\n1,1,104\n2,1,156\n3,1,170\n",
    )
    played = play(case, "stochastic", bid_steps=2, workers=1)
    profits = played.assessment.samples["fitted"].table["profit"]
    assert profits.tolist() == pytest.approx([4 * 20, 6 * 170, 10 * 170], rel=2e-3)
    assert verify(case, played.save(tmp_path / "out")).passed


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_the_best_staircase_is_that_of_enumeration(seed):
    random = np.random.default_rng(seed)
    curves = [
        (-np.sort(-random.uniform(0, 10, 3)), np.sort(random.uniform(-2, 3, 2))) for _ in range(4)
    ]
    weights, costs = random.dirichlet(np.ones(4)), random.uniform(2, 6, (4, 1))
    grid = Staircase(np.linspace(-2, 3, 5), np.linspace(1, 9, 5))

    def worth(sales, offers):
        """Each crossing by bisection on the sale."""
        total = 0.0
        for (prices, ends), weight, (cost,) in zip(curves, weights, costs, strict=True):

            def asked(sale):
                return offers[np.searchsorted(sales[1:-1], sale)]

            low, high = sales[0], sales[-1]
            for _ in range(35):
                middle = (low + high) / 2
                wanted = prices[np.searchsorted(ends, middle)] > asked(middle)
                low, high = (middle, high) if wanted else (low, middle)
            price = (
                asked(low) if abs(ends - low).min() < 1e-7 else prices[np.searchsorted(ends, low)]
            )
            total += weight * (price - cost) * low
        return total

    steps, choose = 1 + seed % 2, itertools.combinations_with_replacement
    best = max(
        worth(s, o) for s in choose(grid.sales, steps + 1) for o in choose(grid.offers, steps)
    )
    found = best_staircase(ResidualDemand.of(curves), weights, grid, steps, lambda mw: costs * mw)
    assert worth(*found) == pytest.approx(best, abs=1e-5)


@pytest.mark.parametrize("seed", range(20))
def test_no_higher_weight_picks_a_lower_cvar_from_the_chain(seed):
    random = np.random.default_rng(seed)
    judged, fitted = (
        [Distribution(random.normal(0, size, 10), np.ones(10)) for size in random.uniform(1, 3, 8)]
        for _ in range(2)
    )
    chain = efficient_chain(judged, fitted, max(range(3), key=lambda at: judged[at].mean), 0.8)
    picks = [max(chain, key=lambda at: judged[at].utility(w, 0.8)) for w in np.linspace(0.1, 1, 10)]
    for sample in (judged, fitted):
        assert (np.diff([sample[pick].cvar(0.8) for pick in [chain[0], *picks]]) >= 0).all()


@pytest.mark.slow
def test_a_higher_weight_never_lowers_the_fitted_cvar(tmp_path):
    case = drawn_zone(tmp_path, BATTERY, "profile_error = { demand = 0.08 }")
    days = (play(case, "stochastic", risk_weight=w, workers=1) for w in (0, 0.3, 1))
    cvars = [day.summary()["uncertainty"]["fitted"]["cvar"] for day in days]
    assert cvars == sorted(cvars)
    assert cvars[0] < cvars[-1]


@pytest.mark.slow
def test_without_error_it_is_the_price_maker(tmp_path):
    case = drawn_zone(tmp_path, GENERATOR + BATTERY, errors="", count=1)
    maker, played = (play(case, name, workers=1) for name in ("price-maker", "stochastic"))
    assert (played.profit, played.planned_profit) == pytest.approx([maker.profit] * 2, rel=0.005)


@pytest.mark.slow
def test_with_a_feeder_and_no_error_it_is_the_price_maker():
    case = attrs.evolve(load_case("tiny"), uncertainty=ForecastErrors(realisations=1))
    maker, played = (play(case, name, workers=1) for name in ("price-maker", "stochastic"))
    assert (played.profit, played.planned_profit) == pytest.approx([maker.profit] * 2, rel=0.005)


def test_past_days_that_stand_in_hide_the_day_itself(tmp_path):
    """Both earlier days were dear in the second hour, and this one is dear in the first."""
    prices = by_hour("price", [10, 30], [10, 50], [90, 20])
    case = written(tmp_path, PRICES + BATTERY + "[uncertainty]\npast_days = 2\n", profiles=prices)
    days = simulate(case, "stochastic", workers=1)
    assert days["planned_profit"].tolist() == pytest.approx([0, 200, 300])
    assert days["profit"].tolist() == pytest.approx([0, 400, -700])


def test_settings_are_checked(tmp_path):
    case = newsvendor(tmp_path)
    for key, value in (
        ("risk_weight", 1.5),
        ("confidence", 1),
        ("bid_steps", 0),
        ("bid_steps", 21),
    ):
        with pytest.raises(InputError, match=key):
            Stochastic.like(case.aggregator, **{key: value})
    with pytest.raises(InputError, match="only the strategy stochastic"):
        play(case, "price-taker", bid_steps=3)
