"""A case written in other units of power and money has the same result in those units."""

import copy

import attrs
import numpy as np
import pytest

from builders import MARKETS, as_case, bundled_data, random_data
from derbid.agents import ISO, Aggregator, Unit, UnitVariables, Zone
from derbid.algorithms import UnsupportedModelError
from derbid.market import Day, Offer
from derbid.simulations import play, solve, verify
from oracle.rival import best_profit

MONEY_KEYS = ("_cost", "_price", "_cap", "_floor", "_penalty")
POWER_KEYS = ("_mw", "_mwh", "_mvar", "mva")


def rescaled(data, power, money):
    def factor(key):
        return power if key.endswith(POWER_KEYS) else money if key.endswith(MONEY_KEYS) else 1

    def scaled(value, by):
        if isinstance(value, dict):
            return {key: scaled(each, by * factor(key)) for key, each in value.items()}
        if isinstance(value, list):
            return [scaled(each, by) for each in value]
        return value if by == 1 else value * by

    data = copy.deepcopy(data)
    data.settings = scaled(data.settings, 1)
    for table in (data.offers, data.profiles):
        for column in table:
            table[column] = scaled(table[column], factor(column))
    for network in (data.grid, data.feeder):
        network["baseMVA"] *= power
        network["bus"][:, 2:6] *= power
        network["branch"][:, 5] *= power
    return data


def drawn_units(seed):
    """The corners of the range first, and then anywhere in it."""
    corners = [(1e-3, 1e-2), (1e3, 1e5), (1e-3, 1e5), (1e3, 1e-2)]
    rng = np.random.default_rng(seed)
    return corners[seed] if seed < 4 else (10 ** rng.uniform(-3, 3), 10 ** rng.uniform(-2, 5))


def seeds(quick, most):
    return [pytest.param(n, marks=[pytest.mark.slow] * (n >= quick)) for n in range(most)]


@pytest.mark.slow
@pytest.mark.parametrize("market", ["regions", "kkt"])
@pytest.mark.parametrize("seed", seeds(5, 25))
def test_the_optimum_and_its_firm_bids_scale(seed, market, tmp_path):
    data = random_data(seed, market="negative" if seed % 2 else MARKETS[seed % 5])
    (power, money), best = drawn_units(seed), best_profit(data)
    case = as_case(rescaled(data, power, money))
    result = solve(case, security=False, market=market, gap=1e-5, workers=1)
    assert result.optimistic_profit / (power * money) == pytest.approx(best, rel=2e-5)
    assert result.bound / (power * money) >= best - 1e-7 * abs(best)
    assert result.firm
    plain = solve(as_case(data), security=False, gap=1e-5, workers=1)
    assert result.profit / (power * money) == pytest.approx(plain.profit, rel=5e-5)
    assert verify(case, result.save(tmp_path / "result")).failures == ()


@pytest.mark.parametrize("seed", seeds(4, 16))
def test_profit_and_bound_with_the_check_scale(seed, tmp_path):
    data = random_data(seed, market="negative" if seed % 2 else "plain", plain_feeder=seed < 8)
    (power, money), options = drawn_units(seed), {"gap": 0.01, "workers": 1, "optimistic": True}
    case = as_case(rescaled(data, power, money))
    result = solve(case, market=("regions", "kkt")[seed // 2 % 2], **options)
    plain, unit = solve(as_case(data), **options), power * money
    slack = 1e-6 * abs(plain.profit)
    assert (result.status, plain.status) == ("converged", "converged")
    assert result.profit / unit <= plain.bound + slack
    assert plain.profit <= result.bound / unit + slack
    assert verify(case, result.save(tmp_path / "result")).failures == ()


@pytest.mark.slow
@pytest.mark.parametrize("strategy", ["price-taker+ignore-feeder", "marginal-cost"])
@pytest.mark.parametrize("seed", [0, 1])
def test_a_played_day_and_its_imbalance_scale(seed, strategy, tmp_path):
    (power, money), data = drawn_units(seed), bundled_data("tiny")
    data.settings["feeder"]["line_limits"] = [{"from": 3, "to": 4, "mva": 1.5}]
    case = as_case(rescaled(data, power, money))
    played, plain = (play(each, strategy, gap=0.01, workers=1) for each in (case, as_case(data)))
    assert played.profit / (power * money) == pytest.approx(plain.profit, rel=0.01)
    assert played.cuts["reason"].tolist() == plain.cuts["reason"].tolist()
    assert verify(case, played.save(tmp_path / "result")).failures == ()


def test_verification_is_as_strict_for_kilowatts():
    case = as_case(rescaled(bundled_data("tiny"), 1e-3, 1e-2))
    result = solve(case, security=False, workers=1)
    assert not verify(case, attrs.evolve(result, profit=1.0001 * result.profit))
    p_mw = result.schedule.p_mw + 5e-7
    assert not verify(case, attrs.evolve(result, schedule=attrs.evolve(result.schedule, p_mw=p_mw)))


@pytest.mark.parametrize("power", [1e-6, 1e-3, 1e3])
def test_a_users_own_variables_are_scaled_too(tiny, power):
    """It draws 0.7 of its rating in the cheaper hour: 20 for each MWh, or 14 for each MW."""

    @attrs.frozen(kw_only=True)
    class Pump(Unit):
        def constrain(self, model, day):
            watts = model.addMVar(day.periods, ub=1e6 * power)
            model.addConstr(watts.sum() == 0.7e6 * power)
            mw = -watts / 1e6
            return UnitVariables(
                normal_mw=mw, up_mw=mw, down_mw=mw, hourly_cost=0 * mw, lowest_mw=-power
            )

    steps = [Offer(p_max_mw=9e3, energy_price=20), Offer(p_max_mw=9e3, energy_price=50)]
    zone = Zone(offers=steps, demand="mw", energy_price_cap=100, energy_price_floor=0)
    day = Day(profiles=tiny.day().profiles.assign(mw=[5e3, 12e3]))
    fleet = Aggregator(units=[Pump(name="pump")])
    result = solve(attrs.evolve(tiny, days=[day], iso=zone, dso=None, aggregator=fleet))
    assert result.profit == pytest.approx(-14 * power, rel=1e-6)
    assert result.firm


@pytest.mark.parametrize("run", [solve, play, lambda case, **o: play(case, "price-taker", **o)])
@pytest.mark.parametrize("required_mw", [10.0, 50.0])
def test_a_market_that_cannot_clear_says_so(tiny, run, required_mw):
    """The others offer 8 MW of up reserve. With the aggregator's help, 10 would have no price."""

    class NoShortfall(ISO):
        def constrain(self, model, market, day):
            super().constrain(model, market, day)
            model.addConstr(market.shortfall_mw == 0)

    day = Day(profiles=tiny.day().profiles.assign(up_mw=[2.5, required_mw]))
    case = attrs.evolve(tiny, days=[day], iso=NoShortfall.like(tiny.iso))
    with pytest.raises(UnsupportedModelError, match="cannot clear in period 2:"):
        run(case, workers=1, time_limit=3600)
