"""The object that a script steps."""

import attrs
import numpy as np
import psutil
import pytest
from weeks import ALONE, battery, drawn, on_prices

from derbid.agents import PriceMaker, PriceTaker, Strategy
from derbid.agents.aggregator import Aggregator
from derbid.market import Bids, Connection, ForecastErrors
from derbid.simulations import InputError, MarketSimulation, load_case, simulate

SOLE = "aggregator"


def profits_of(market, strategy, seed=None):
    outlooks, profits = market.reset(seed), []
    while outlooks:
        step = market.step({SOLE: strategy.bid(outlooks[SOLE])})
        profits.append(step.outcomes[SOLE].profit)
        outlooks = step.outlooks
    return profits


@pytest.mark.parametrize("forecast", ["market", "yesterday"])
def test_the_loop_earns_what_simulate_does_and_again_after_a_reset(forecast):
    case = drawn(1, "zone", ahead=1, units=[battery()])
    strategy = PriceTaker.like(case.aggregator, forecast=forecast)
    expected = simulate(case, strategy, **ALONE)["profit"].tolist()
    with MarketSimulation(case, **ALONE) as market:
        assert profits_of(market, strategy) == expected
        assert profits_of(market, strategy) == expected


def test_misuse_is_named_and_changes_nothing():
    case = on_prices([battery()], [10, 50], [50, 10])
    strategy = PriceMaker.like(case.aggregator)
    with MarketSimulation(case, **ALONE) as market:
        with pytest.raises(InputError, match="Call reset first"):
            market.step({})
        outlook = market.reset()[SOLE]
        good, other_day = strategy.bid(outlook), on_prices([battery()], [1, 2, 3]).day()
        for bids, words in (
            ({}, "'aggregator' are missing"),
            ({SOLE: good, "north": good}, "no aggregator 'north'"),
            (good, "Give a mapping"),
            ({SOLE: 3.0}, "no bids"),
            ({SOLE: Bids.of(other_day)}, "2 periods, but for 3"),
            ({SOLE: outlook.bids(flexible_min_mw=1)}, "above flexible_max_mw"),
            ({SOLE: outlook.bids(energy_offer=1e9)}, "does not accept"),
        ):
            with pytest.raises(InputError, match=words):
                market.step(bids)
        for wrong in (np.nan, "much", [1, 2, 3]):
            with pytest.raises(InputError, match="flexible_max_mw"):
                outlook.bids(flexible_max_mw=wrong)
        step = market.step({SOLE: good})
        assert step.outcomes[SOLE].profit == pytest.approx(400)
        assert market.step(market.bid({SOLE: strategy})).outlooks == {}
        with pytest.raises(InputError, match="the last day has been played"):
            market.step({SOLE: good})
    with pytest.raises(InputError, match="no such option"):
        MarketSimulation(case, gapp=0.1)


def test_an_outlook_writes_no_equation_until_it_is_asked():
    written = []

    class Counting(Aggregator):
        def constrain(self, model, day, bids, award):
            written.append(day.date)
            return super().constrain(model, day, bids, award)

    case = on_prices([battery()], [10, 50], [50, 10], ahead=1)
    with MarketSimulation(attrs.evolve(case, aggregator=Counting.like(case.aggregator))) as market:
        outlook = market.reset()[SOLE]
        outlook.bids(flexible_max_mw=1)
        assert not written
        assert outlook.game.fleet_mw == 10
        assert written == [outlook.day.date]


def test_a_day_that_cannot_be_delivered_is_an_outcome_and_the_run_goes_on():
    """It must gain 4 MWh, and the first day's connection lets in only 2."""
    days = [{"price": [10, 10], "room": [mw, mw]} for mw in (1, 5)]
    unit = battery(energy_initial_mwh=0, energy_final_mwh=4)
    case = on_prices([unit], *days, connection=Connection(import_max_mw="room"))
    with MarketSimulation(case, **ALONE) as market:
        step = market.step({SOLE: market.reset()[SOLE].bids()})
        failed = step.outcomes[SOLE]
        assert (failed.status, np.isnan(failed.profit), step.results) == ("failed", True, {})
        assert "connection.import_max_mw" in str(failed.error)
        step = market.step(market.bid({SOLE: PriceMaker.like(case.aggregator)}))
    assert step.outcomes[SOLE].profit == pytest.approx(-40)
    assert "go on from the initial state" in " ".join(step.results[SOLE].notes)


def test_a_seed_draws_how_uncertain_days_turn_out():
    errors = ForecastErrors(profile_error={"price": 0.3})
    case = on_prices([battery()], [10, 50], [50, 10], uncertainty=errors)
    strategy = PriceTaker.like(case.aggregator)
    with MarketSimulation(case, **ALONE) as market:
        as_forecast, first, other, again = (
            profits_of(market, strategy, s) for s in (None, 1, 2, 1)
        )
    assert as_forecast == pytest.approx([400, 400])
    assert first == again != other


def test_leaving_the_block_ends_every_worker():
    before = set(psutil.Process().children(recursive=True))
    with MarketSimulation(load_case("tiny"), workers=2, gap=0.05) as market:
        market.step({SOLE: market.reset()[SOLE].bids()})
        new = set(psutil.Process().children(recursive=True)) - before
        workers = [each for each in new if "tracker" not in " ".join(each.cmdline())]
        assert workers
    assert not psutil.wait_procs(workers, timeout=20)[1]


def test_simulate_gives_back_what_a_strategy_has_learnt():
    @attrs.frozen(kw_only=True, eq=False)
    class Counting(Strategy):
        days: int = 0

        def bid(self, outlook):
            return outlook.bids()

        def observe(self, outcome):
            return attrs.evolve(self, days=self.days + 1)

    case = on_prices([battery()], [10, 50], [50, 10])
    table, learnt = simulate(case, Counting, return_strategy=True, **ALONE)
    assert (len(table), learnt.days) == (2, 2)
