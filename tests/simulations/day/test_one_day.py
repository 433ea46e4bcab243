"""Baselines, cuts and settlement, against hand calculations and the independent model."""

import json

import attrs
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from builders import as_case, bundled_data, data_of, random_case
from derbid.agents import Aggregator, PriceTaker, Strategy
from derbid.grid import InputError
from derbid.market import Award, Prices
from derbid.market.settlement import imbalance_charge
from derbid.simulations import InsecureError, compare, load_case, play, verify
from oracle.feeder import Feeder
from oracle.judge import faults, profit_of

ALONE = {"security": False, "workers": 1}


@attrs.frozen(kw_only=True, eq=False)
class Fixed(Strategy):
    terms: dict

    def bid(self, outlook):
        return outlook.bids(**self.terms)


def only(case, kind, **terms):
    return Fixed(units=[u for u in case.aggregator.units if u.kind == kind], terms=terms)


def test_price_taker_on_ieee30_has_the_reference_figures():
    played = play(load_case("ieee30-voltage"), "price-taker", **ALONE)
    assert played.planned_profit == pytest.approx(39_882, abs=0.5)
    assert played.profit == pytest.approx(36_912, abs=0.5)


def test_price_taker_follows_the_users_prices(tiny):
    prices = Prices(energy=np.array([100.0, 200.0]), up=np.zeros(2), down=np.zeros(2))
    strategy = PriceTaker(units=tiny.aggregator.units[:1], forecast=prices)
    played = play(tiny, strategy, **ALONE)
    assert played.award.energy_mw == pytest.approx([0, 3])  # its fuel costs 150
    assert played.planned_profit == pytest.approx(3 * (200 - 150))

    profiles = tiny.day().profiles.assign(energy_price=prices.energy, up_price=0, down_price=0)
    case = attrs.evolve(
        tiny,
        days=(attrs.evolve(tiny.day(), profiles=profiles),),
        aggregator=Aggregator(units=strategy.units),
    )
    assert play(case, "price-taker+profiles", **ALONE).planned_profit == pytest.approx(150)
    with pytest.raises(InputError, match=r"forecast\.up.*2 finite"):
        play(tiny, attrs.evolve(strategy, forecast=attrs.evolve(prices, up=np.ones(3))), **ALONE)


def test_marginal_cost_offers_the_generator_whole_at_its_cost(tiny):
    case = attrs.evolve(tiny, aggregator=Aggregator(units=tiny.aggregator.units[:1]))
    bids = play(case, "marginal-cost", **ALONE).bids.to_frame().set_index("period")
    assert bids.to_numpy() == pytest.approx(np.array([[0, 3, 0, 150, 3, 0, 3, 0]] * 2))
    wary = play(case, "marginal-cost", gap=0.02, workers=1)
    assert wary.bids.flexible_min_mw[1] > 0.1  # at the peak, the feeder needs the generator
    assert wary.cuts.empty


def test_storage_that_must_end_as_it_began_delivers_no_net_energy(tiny):
    played = play(tiny, only(tiny, "ess", flexible_min_mw=0.3, flexible_max_mw=0.3), **ALONE)
    # Any cycle loses energy, so the least cut is the whole sale, bought back at 1.5 times.
    assert played.delivered.energy_mw == pytest.approx([0, 0], abs=1e-6)
    assert played.profit == pytest.approx(-0.5 * 0.3 * played.prices.energy.sum(), abs=1e-4)
    assert played.cuts[["period", "product", "cause"]].to_numpy().tolist() == [
        [1, "energy", "units"],
        [2, "energy", "units"],
    ]
    assert played.cuts["charge"].to_numpy() == pytest.approx(0.45 * played.prices.energy)
    assert played.summary()["planned_profit"] is None


@pytest.fixture(scope="module")
def idle_at_peak(tiny):
    """The generator sells nothing, although the feeder cannot do without it at the peak."""
    return play(tiny, only(tiny, "cdg"), gap=1e-4, workers=1)


def test_the_feeder_forces_the_least_secure_surplus(idle_at_peak):
    data = bundled_data("tiny")
    del data.settings["ess"], data.settings["pv"]
    feeder, low, high = Feeder(data), 0.0, 3.0
    while high - low > 1e-4:
        middle = (low + high) / 2
        low, high = (low, middle) if feeder.reply(1, "normal", {"cdg1": middle}) else (middle, high)
    cut = idle_at_peak.cuts.iloc[-1]
    assert (cut["period"], cut["product"], cut["cause"]) == (2, "energy", "feeder")
    assert cut["delivered_mw"] == pytest.approx(high, abs=2e-4)
    assert cut["charge"] == pytest.approx(
        -0.5 * cut["delivered_mw"] * idle_at_peak.prices.energy[1]
    )
    assert "voltage_min at bus 4 in scenario normal" in cut["reason"]


def test_verify_reads_a_played_day_and_finds_tampering(tiny, idle_at_peak, tmp_path):
    case = attrs.evolve(tiny, aggregator=only(tiny, "cdg"))
    folder = idle_at_peak.save(tmp_path / "day")
    assert verify(case, folder).failures == verify(case, idle_at_peak).failures == ()
    dearer = verify(attrs.evolve(case, imbalance_premium=0.9), folder)
    assert "profit" in {failure.check for failure in dearer.failures}

    for file, column, check in (
        ("settlement", "congestion_rent", "files"),
        ("cuts", "charge", "files"),
        ("schedule", "p_mw", "units"),
        ("market", "energy_mw", "market"),
    ):
        table = pd.read_csv(path := idle_at_peak.save(folder) / f"{file}.csv")
        table.assign(**{column: table[column] + 5}).to_csv(path, index=False)
        assert check in {failure.check for failure in verify(case, folder).failures}


@pytest.mark.parametrize("seed", range(5))
def test_settlement_balances_and_profit_recomputes(seed):
    case = random_case(seed, periods=2, period_hours=(1.0, 0.25)[seed % 2])
    sale, up, down = np.random.default_rng(seed).uniform(0, [[5], [2], [2]], (3, 2))
    terms = {"flexible_min_mw": sale - down, "flexible_max_mw": sale + up}
    strategy = Fixed.like(case.aggregator, terms=terms | {"up_max_mw": up, "down_max_mw": down})
    played = play(case, strategy, **ALONE)
    money, clearing, hours, iso = (
        played.settlement,
        played.clearing,
        played.day.period_hours,
        case.iso,
    )
    received = money[["other_sellers", "aggregator", "congestion_rent", "penalties"]].sum(axis=1)
    assert money["load"].to_numpy() == pytest.approx(received.to_numpy(), abs=1e-6)
    at_caps = (
        iso.energy_price_cap * clearing.shed_mw.to_numpy().sum()
        - iso.energy_price_floor * clearing.spill_mw.to_numpy().sum()
        + iso.reserve_price_cap * clearing.shortfall_mw.to_numpy().sum()
    )
    charges = played.cuts["charge"].sum()
    assert money["penalties"].sum() == pytest.approx(hours * at_caps + charges, abs=1e-3)
    as_awarded = profit_of(data_of(case), played.tables())
    assert played.profit == pytest.approx(as_awarded - charges, abs=1e-3)


@settings(max_examples=50, derandomize=True, deadline=None)
@given(st.floats(-9, 9), st.floats(-9, 9), st.floats(-500, 500), st.floats(0, 2))
def test_a_cut_is_settled_as_the_format_says(sold, delivered, price, premium):
    award, met = (Award.from_array(np.array([mw, 0.0, 0.0])) for mw in (sold, delivered))
    prices = Prices(energy=np.array([price]), up=np.ones(1), down=np.ones(1))
    bought_back = max(sold - delivered, 0) * (price + premium * abs(price))
    earned = max(delivered - sold, 0) * (price - premium * abs(price))
    charge = imbalance_charge(award, met, prices, premium)
    assert charge.sum() == pytest.approx(bought_back - earned, abs=1e-9)


def test_with_the_check_no_baseline_beats_the_price_maker(tiny, tmp_path):
    names = ["price-maker", "price-taker", "marginal-cost", "price-taker+ignore-feeder"]
    table = compare(tiny, names, gap=0.03, workers=1, out=tmp_path).set_index("strategy")
    summary = json.loads((tmp_path / "price-maker" / "summary.json").read_text())
    assert table["profit"].max() <= summary["bound"]
    assert table["profit"]["price-maker"] > table["profit"]["price-taker"] + 100
    assert table["cut_mwh"]["price-taker+ignore-feeder"] > 0.1 > table["cut_mwh"]["price-taker"]
    files = {path.stem: pd.read_csv(path) for path in (tmp_path / "price-maker").glob("*.csv")}
    assert faults(bundled_data("tiny"), files, summary["profit"]) == []


@pytest.mark.parametrize("name", ["price-maker", "price-taker+ignore-feeder"])
def test_ac_secure_days_keep_the_limits_under_another_ac_flow(tiny, name):
    played, feeder = (
        play(tiny, name, ac_secure=True, gap=0.03, workers=1),
        Feeder(bundled_data("tiny")),
    )
    assert played.ac_cost.rounds > 1
    names, controls = [unit.name for unit in tiny.aggregator.units], played.controls
    for scenario, period in np.ndindex(3, 2):
        p_mw, q_mvar = (
            dict(zip(names, values[:, scenario, period], strict=True))
            for values in (played.schedule.p_mw, controls.q_mvar)
        )
        steps = [controls.bank_steps["cb1"][scenario, period]]
        injection = feeder.injection_mva(period, p_mw, q_mvar, steps)
        voltages = feeder.ac_voltages(controls.tap[scenario, period], injection)
        assert abs(voltages - 1).max() <= 0.04 + 1e-4


def test_a_feeder_that_nothing_secures_gives_no_result():
    data = bundled_data("tiny")
    data.profiles["feeder_load"] = 3.0
    with pytest.raises(InsecureError) as caught:
        play(as_case(data), "price-taker+ignore-feeder", workers=1)
    assert "voltage_min" in set(caught.value.violations["limit"])


@pytest.mark.parametrize(
    ("strategy", "message"),
    [
        ("price-makr", "nearest, 'price-maker'"),
        ("price-maker+yesterday", "has no forecast"),
        ("price-taker+ignore", "ignore-feeder"),
        ("price-taker+yesterday+profiles", "overlap"),
        ("no_such_module:Mine", "cannot be imported"),
        ("mine.py:Mine", "give mine:Mine"),
        ("derbid.agents:ISO", "not a strategy"),
        (Strategy, "give it a method bid"),
    ],
)
def test_bad_strategies_are_explained(tiny, strategy, message):
    with pytest.raises(InputError, match=message):
        play(tiny, strategy, **ALONE)


def test_rules_of_the_cases_aggregator_are_never_dropped(tiny):
    class Cautious(Aggregator):
        pass

    with pytest.raises(InputError, match=r"class Mine\(PriceMaker, Cautious\)"):
        play(attrs.evolve(tiny, aggregator=Cautious.like(tiny.aggregator)), **ALONE)
