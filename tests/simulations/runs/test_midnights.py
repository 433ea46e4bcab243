"""Days that follow one another: state, look-ahead and the site."""

import itertools
import json
import shutil
from concurrent.futures import ThreadPoolExecutor

import attrs
import numpy as np
import pytest
from scipy.optimize import LinearConstraint, milp
from uncertain import BATTERY, PRICES, by_hour, written
from weeks import ALONE, MARKETS, battery, date, drawn, on_prices

from derbid.agents import CDG, PV, EVFleet, GivenPrices, Strategy, Unit, UnitVariables
from derbid.market import Connection, PastDays, Revision
from derbid.simulations import (
    FailedDaysError,
    Horizon,
    InputError,
    MarketSimulation,
    play,
    simulate,
    solve,
    verify,
)
from derbid.simulations.day.strategies import enter

SOLE = "aggregator"
STRATEGIES = ("price-maker", "price-taker", "marginal-cost", "competitive", "price-taker+yesterday")


def days_of(case, name="price-maker"):
    strategy, results = enter(case, name).strategy, []
    with MarketSimulation(case, **ALONE) as market:
        outlooks = market.reset()
        while outlooks:
            step = market.step(market.bid({SOLE: strategy}))
            assert step.outcomes[SOLE].error is None
            results.append(step.results[SOLE])
            outlooks = step.outlooks
    return results


def total(case, strategy=None, **options):
    return simulate(case, strategy, **ALONE, **options)["profit"].sum()


def assert_energy_is_conserved(case, days):
    profiles = {n: np.concatenate([day.profile(n) for day in case.days]) for n in ("home", "heat")}
    output = dict(
        zip(
            (u.name for u in case.aggregator.units),
            np.hstack([d.schedule.p_mw[:, 0] for d in days]),
            strict=True,
        )
    )
    change = np.diff(np.r_[profiles["home"][0], profiles["home"]])
    gains = {
        "battery": np.where(output["battery"] < 0, -0.9, -1 / 0.95) * output["battery"],
        "vans": -output["vans"] + 4 * change.clip(0) + 6 * change.clip(max=0),
        "tank": -output["tank"] - 2 * profiles["heat"],
    }
    for name, gain in gains.items():
        stored = np.concatenate([day.schedule.stored_mwh[name] for day in days])
        first = days[0].start_state[name]["energy_mwh"]
        assert stored == pytest.approx(first + gain.cumsum(), abs=1e-5), name
    assert days[-1].end_state["battery"]["energy_mwh"] == pytest.approx(2)
    assert abs(np.diff(np.r_[0, output["engine"]])).max() <= 2 + 1e-5
    spells = [(on, len(list(own))) for on, own in itertools.groupby(output["engine"] > 1)]
    assert all(hours >= (3 if on else 2) for n, (on, hours) in enumerate(spells[:-1]) if n or on)


CASES = list(itertools.product(MARKETS, STRATEGIES, (0, 1)))


@pytest.mark.parametrize(
    ("seed", "kind", "strategy", "ahead"),
    [
        pytest.param(n, *case, marks=[pytest.mark.slow] * bool(n % 7))
        for n, case in enumerate(CASES)
    ],
)
def test_energy_times_and_ramps_hold_over_midnight(seed, kind, strategy, ahead):
    site = Connection(import_max_mw=7, export_max_mw=6, import_fee=3) if seed % 3 else Connection()
    case = drawn(seed, kind, ahead, connection=site)
    days = days_of(case, strategy)
    assert_energy_is_conserved(case, days)
    net = np.concatenate([day.delivered.energy_mw for day in days])
    assert not site.has_limits or (net.min() >= -7 - 1e-6 and net.max() <= 6 + 1e-6)
    assert all(a.end_state == b.start_state for a, b in itertools.pairwise(days))


def one_problem(prices, mw=10, mwh=20, efficiency=0.9, drawn_mwh=np.inf):
    """A battery that starts and ends half full, as one MILP of charge, discharge and mode."""
    count, eye = len(prices), np.eye(len(prices))
    level = np.hstack([efficiency * np.tri(count), -np.tri(count) / efficiency, 0 * eye])
    swing = np.r_[np.full(count - 1, mwh / 2), 0]
    rows = [
        LinearConstraint(level, -swing, swing),
        LinearConstraint(np.hstack([eye, 0 * eye, -mw * eye]), ub=0),
        LinearConstraint(np.hstack([0 * eye, eye, mw * eye]), ub=mw),
        LinearConstraint(np.repeat([0, 1 / efficiency, 0], count), ub=drawn_mwh),
    ]
    cost, modes = np.r_[prices, -prices, 0 * prices], np.repeat([0, 0, 1], count)
    return -milp(cost, constraints=rows, integrality=modes, options={"mip_rel_gap": 0}).fun


@pytest.mark.parametrize("seed", range(3))
def test_no_run_beats_one_problem_and_a_whole_horizon_reaches_it(seed):
    prices = np.random.default_rng(seed).uniform(-40, 100, (3, 4)).round()
    unit = battery(charge_efficiency=0.9, discharge_efficiency=0.9)
    alone, rolling, whole = (total(on_prices([unit], *prices, ahead=days)) for days in range(3))
    assert alone == pytest.approx(sum(map(one_problem, prices)))
    assert whole == pytest.approx(one_problem(prices.ravel()))
    assert rolling <= whole + 1e-6


@pytest.mark.parametrize("ahead", [0, 1])
def test_a_budget_of_cycles_is_kept_and_nearly_used(ahead):
    prices = np.random.default_rng(0).uniform(0, 100, (12, 4)).round()
    unit = battery(charge_efficiency=0.9, discharge_efficiency=0.9, max_cycles_per_year=146)
    days = days_of(on_prices([unit], *prices, ahead=ahead))
    drawn_mwh = sum(day.delivered.energy_mw.clip(0).sum() for day in days) / 0.9
    assert 0.85 * 96 <= drawn_mwh <= 96 + 1e-5  # 146 x 12 / 365 cycles of 20 MWh
    assert sum(day.profit for day in days) <= one_problem(prices.ravel(), drawn_mwh=96) + 1e-6


def test_each_cycle_takes_capacity_away():
    """A full cycle takes a tenth of the first 20 MWh."""
    unit = battery(mw=20, energy_initial_mwh=0, fade_per_cycle=0.1)
    profits = simulate(on_prices([unit], *[[0, 10]] * 3), **ALONE)["profit"]
    assert profits.tolist() == pytest.approx([200, 180, 162])


def test_a_connection_limits_the_net_output_and_sun_in_the_battery_pays_no_fee():
    """Of 10 MW of sun, 4 are sold at 20 and 4 more at 50, each less a fee of 1."""
    units = [PV(name="sun", capacity_mw=10, profile="sun"), battery(energy_initial_mwh=0)]
    site = Connection(export_max_mw=4, export_fee=1, import_fee=100)
    result = solve(on_prices(units, {"price": [20, 50], "sun": [1, 0]}, connection=site), **ALONE)
    assert result.profit == pytest.approx(4 * 19 + 4 * 49)
    assert result.breakdown.loc["fees", "profit"] == pytest.approx(-8)


def test_a_day_ends_where_tomorrows_duties_fit_the_connection():
    """The vans leave after tomorrow's first hour with 6 MWh, and only 1 MW gets in each hour."""
    vans = EVFleet(
        name="v",
        profile="home",
        charge_max_mw=9,
        energy_max_mwh=6,
        trip_mwh=2,
        energy_initial_mwh=3,
    )
    days = {"price": [10, 10], "home": [1, 1]}, {"price": [5, 5], "home": [1, 0]}
    case = on_prices([vans], *days, connection=Connection(import_max_mw=1))
    assert simulate(case, **ALONE)["profit"].tolist() == pytest.approx([-20, -5])


@pytest.mark.parametrize(
    ("rule", "keys", "profit"),
    [
        (None, {}, 400),
        ("paper", {}, 200),
        (None, {"up_max_mw": 3, "down_max_mw": 1}, 80),
        (None, {"reserve_hours": 4}, 100),
    ],
)
def test_what_reserve_an_idle_battery_holds(rule, keys, profit):
    """For two hours at 10 each way. It holds 10 MWh and has room for 10."""
    iso = GivenPrices(energy_price="price", up_price="paid", down_price="paid")
    unit, day = battery(discharge_cost=500, **keys), {"price": [50, 50], "paid": [10, 10]}
    assert solve(
        on_prices([unit], day, iso=iso, reserve_rule=rule), **ALONE
    ).profit == pytest.approx(profit)


def test_the_papers_rule_says_when_reserve_cannot_be_delivered():
    iso, day = GivenPrices(energy_price="price", up_price="up"), {"price": [100, 20], "up": [30, 0]}
    case = on_prices([battery(mwh=5, energy_initial_mwh=5)], day, iso=iso, reserve_rule="paper")
    result = solve(case, **ALONE)
    assert result.profit == pytest.approx(550)
    assert "period 1 that it could not deliver" in " ".join(result.notes)


@pytest.mark.parametrize("strategy", ["price-taker+yesterday", "stochastic", "price-maker"])
def test_what_a_strategy_may_not_see_changes_none_of_its_bids(strategy):
    """The price maker sees every forecast, so for it the scrambled prices are the actual ones."""
    known = np.random.default_rng(2).uniform(-20, 100, (4, 3)).round()

    def third_bids(unseen):
        prices = np.r_[known[:2], unseen]
        case = on_prices([battery(charge_efficiency=0.9)], *prices, ahead=1)
        if strategy == "price-maker":
            actual = [Revision(date=day.date, profiles=day.profiles) for day in case.days]
            case = on_prices(case.aggregator.units, *known, ahead=1, actual=actual)
        elif strategy == "stochastic":
            case = attrs.evolve(case, uncertainty=PastDays(days=2))
        return days_of(case, strategy)[2].bids.to_array()

    assert np.array_equal(third_bids(known[2:]), third_bids(-30 * known[2:, ::-1]))


@attrs.frozen(kw_only=True)
class Reservoir(Unit):
    """It is never refilled."""

    def constrain(self, model, day):
        output, water = model.addMVar(day.periods, ub=2), model.addMVar(day.periods + 1)
        model.addConstr(water[1:] == water[:-1] - day.period_hours * output)
        self.carry(model, "water_mwh", start=water[0], end=water[-1], initial=5)
        return UnitVariables(
            normal_mw=output, up_mw=output, down_mw=output, hourly_cost=0 * output, highest_mw=2
        )


@pytest.mark.parametrize(("ahead", "profits"), [(0, [60, 50]), (1, [20, 180])])
def test_a_users_unit_declares_its_state(ahead, profits):
    case = on_prices([Reservoir(name="lake")], [10, 20], [40, 50], ahead=ahead)
    assert simulate(case, **ALONE)["profit"].tolist() == pytest.approx(profits)


def test_skipped_days_start_afresh_and_a_gap_in_the_data_goes_on():
    unit = battery(energy_initial_mwh=20, energy_final_mwh=0)
    case, lines = on_prices([unit], *[[50, 50]] * 3), []
    assert total(case, days=[date(0), date(2)]) == pytest.approx(2000)
    assert total(attrs.evolve(case, days=case.days[::2]), progress=lines.append) == pytest.approx(
        1000
    )
    assert f"go on from the state that {date(0)} left" in lines[1]


def test_independent_days_say_that_they_create_energy():
    unit = battery(energy_initial_mwh=20, energy_final_mwh=0)
    case = on_prices([unit], *[[50, 50]] * 3, horizon=Horizon(carry=False))
    assert total(case) == pytest.approx(3000)
    assert "creates energy" in " ".join(play(case, day=date(1), **ALONE).notes)


class FailsFirst(Strategy):
    def bid(self, outlook):
        if outlook.day.date == date(0):
            raise ZeroDivisionError
        return outlook.bids()


def test_days_that_were_played_from_a_wrong_guess_are_played_again():
    """Each day ends empty, unless it fails. So the second must give up what the first kept."""
    case = on_prices([battery(energy_initial_mwh=6, energy_final_mwh=0)], *[[10, 10]] * 3)
    with ThreadPoolExecutor(2) as pool, pytest.raises(FailedDaysError) as failure:
        simulate(case, FailsFirst, executor=pool, **ALONE)
    assert failure.value.table["cut_mwh"].tolist()[1:] == pytest.approx([6, 0])


def test_a_resumed_or_remote_run_gives_the_same_numbers(tmp_path):
    case, lines = drawn(5, "zone", ahead=1), []
    expected = simulate(case, out=tmp_path, **ALONE)["profit"].tolist()
    shutil.rmtree(tmp_path / str(date(1)))
    assert (
        simulate(case, out=tmp_path, progress=lines.append, **ALONE)["profit"].tolist() == expected
    )
    assert ["kept" in line for line in lines] == [True, False, True]
    with ThreadPoolExecutor(2) as pool:
        assert simulate(case, executor=pool, **ALONE)["profit"].tolist() == expected


@pytest.mark.parametrize("which", ["start", "end"])
def test_a_day_is_verified_from_its_state(tmp_path, which):
    engine = CDG(name="engine", p_min_mw=1, p_max_mw=2, start_cost=5)
    case = on_prices([battery(), engine], [10, 20], [90, 30], [5, 60], ahead=1)
    simulate(case, out=tmp_path, **ALONE)
    folder = tmp_path / str(date(1))
    assert verify(case, folder).passed
    summary = json.loads((folder / "summary.json").read_text())
    level = summary["state"][which]["battery"]
    level["energy_mwh"] = abs(level["energy_mwh"] - 1)
    (folder / "summary.json").write_text(json.dumps(summary))
    assert not verify(case, folder).passed


@pytest.mark.parametrize(
    ("build", "field"),
    [
        (lambda: Connection(import_max_mw=-1), "import_max_mw"),
        (lambda: Connection(export_fee=float("nan")), "export_fee"),
        (lambda: Horizon(lookahead_days=-1), "lookahead_days"),
        (lambda: Horizon(carry=False, lookahead_days=1), "lookahead_days"),
        (lambda: battery(fade_per_cycle=2), "fade_per_cycle"),
        (lambda: battery(reserve_hours=0), "reserve_hours"),
        (lambda: on_prices([battery()], [1], reserve_rule="any"), "reserve_rule"),
    ],
)
def test_a_value_that_makes_no_sense_is_named(build, field):
    with pytest.raises(InputError, match=field):
        build()


def test_a_later_day_that_cannot_be_met_fails_alone():
    """On the second day the vans come home for one hour, and gain only 1 of their trip's 2 MWh."""
    vans = EVFleet(
        name="v",
        profile="home",
        charge_max_mw=1,
        energy_max_mwh=6,
        trip_mwh=2,
        energy_initial_mwh=6,
    )
    days = ({"price": [10] * 4, "home": home} for home in ([1, 1, 1, 1], [0, 1, 0, 0]))
    with pytest.raises(FailedDaysError, match="v, at the end of period 2") as failure:
        simulate(on_prices([vans], *days, ahead=1), **ALONE)
    assert failure.value.table["status"].tolist() == ["converged", "failed"]


def test_a_case_file_warns_of_independent_days_that_create_energy(tmp_path):
    tables = PRICES + BATTERY + "energy_final_mwh = 5\n[horizon]\ncarry = false\n"
    case = written(tmp_path, tables, profiles=by_hour("price", [1] * 24, [2] * 24))
    assert "creates or destroys energy" in " ".join(case.warnings)
