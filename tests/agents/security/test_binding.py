"""The profit of easing a limit, against solving the game again with that limit eased."""

import pytest

import feeders
from feeders import solved, two_buses, with_limits
from oracle.rival import best_profit, obedient_dso


def rate(result, limit, element):
    return result.binding.set_index(["limit", "element"]).loc[(limit, element), "profit_per_unit"]


def test_more_room_for_pv_is_worth_its_price_and_the_curtailment_saved():
    """1 p.u. more admits 50 MW. Each saves 100 + 12.5 + 12.5 of curtailment, over the scenarios."""
    result = solved(feeders.sunny(), gap=1e-6)
    assert result.binding[["element", "checks", "periods"]].to_numpy().tolist() == [
        ["every bus", 3, "1"],
        ["bus 2", 3, "1"],
    ]
    price = result.prices.energy[0]
    assert rate(result, "voltage_max", "bus 2") == pytest.approx(50 * (price + 125))


@pytest.mark.slow
def test_a_line_limit_against_the_oracle():
    """With free reactive power, the aggregator does not mind which controls the DSO takes."""
    data = feeders.congested()
    for unit in data.units("cdg", "pv"):
        unit["reactive_cost"] = dict.fromkeys(unit["reactive_cost"], 0.0)
    data.settings["feeder"] |= {"voltage_min": 0.9}
    eased = with_limits(data, line_limits=[{"from": 2, "to": 3, "mva": 2.21}])
    gain = best_profit(eased, dso=obedient_dso) - best_profit(data, dso=obedient_dso)
    assert gain > 0
    assert rate(solved(data, gap=1e-6), "current", "line 2-3") == pytest.approx(gain / 0.01, 1e-3)


@pytest.mark.slow
def test_a_voltage_limit_against_the_exact_game():
    data = feeders.peak_hour()
    before, after = (
        solved(with_limits(data, voltage_min=pu), gap=1e-5, method="a-rbrd")
        for pu in (0.96, 0.9595)
    )
    gain = (after.profit - before.profit) / 0.0005
    assert gain > 0
    assert rate(before, "voltage_min", "every bus") == pytest.approx(gain, rel=0.02)


def test_nothing_binds_on_a_strong_feeder():
    assert solved(two_buses([1.0], resistance=0.01, kind="cdg")).binding.empty
