"""`verify` on whole runs, comparisons, markets and studies."""

import csv
import json
import re
import shutil
from pathlib import Path

import attrs
import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner
from weeks import ALONE, MARKETS, battery, date, drawn, on_prices

from derbid.agents import CDG, Aggregator, Strategy, Zone
from derbid.market import ForecastErrors, Offer
from derbid.simulations import (
    FailedDaysError,
    Horizon,
    InputError,
    Participant,
    bid,
    compare,
    equilibrium,
    load_case,
    play,
    simulate,
    solve,
    stress,
    study,
    sweep,
    verify,
)
from derbid.simulations.cli import app
from derbid.simulations.day.pipeline import MarketDay
from derbid.simulations.runs.auditing import days, findings

DOCS = Path(__file__).parents[3] / "docs" / "result-format.md"
RELEASED = Path(__file__).parents[1] / "saved_2c9c362"
FIRST, SECOND, THIRD = (str(date(n)) for n in range(3))


def summary_of(folder):
    return json.loads((folder / "summary.json").read_text(encoding="utf-8"))


def rewrite(folder, **entries):
    (folder / "summary.json").write_text(json.dumps(summary_of(folder) | entries), encoding="utf-8")


def faults(case, folder):
    try:
        return "\n".join(map(str, verify(case, folder, solver="highs").failures))
    except InputError as error:
        return str(error)


def rising(**keys):
    """With look-ahead, the battery fills up on the first day for the second."""
    return on_prices([battery(**keys)], [10, 20], [90, 80], [30, 60], ahead=1)


def rivals(sizes, demands, **fields):
    """Engines that cost 30 beside 10 MW at 20, and other offers at 30 and 80."""
    offers = [
        Offer(p_max_mw=mw, energy_price=x)
        for mw, x in ((10, 20), (sizes.pop("rest", 0), 30), (50, 80))
        if mw
    ]
    iso = Zone(offers=offers, demand="demand", energy_price_cap=900, energy_price_floor=0)
    firms = [
        Participant(
            name=name, aggregator=Aggregator(units=[CDG(name="engine", p_max_mw=mw, energy_cost=5)])
        )
        for name, mw in sizes.items()
    ]
    case = on_prices([battery()], *({"demand": each} for each in demands), iso=iso, **fields)
    return attrs.evolve(case, aggregator=None, aggregators=firms)


def asking(price, share=1.0):
    class Asking(Strategy):
        def bid(self, outlook):
            return outlook.bids(flexible_max_mw=share * self.units[0].p_max_mw, energy_offer=price)

    return Asking


@pytest.mark.parametrize(
    "kind", [pytest.param(k, marks=[pytest.mark.slow] * (k != "prices")) for k in MARKETS]
)
def test_a_run_of_every_kind_of_unit_verifies(kind, tmp_path):
    case = drawn(3, kind, ahead=1)
    table = simulate(case, "price-taker", out=tmp_path, **ALONE)
    found = verify(case, tmp_path)
    assert (found.failures, found.days) == ((), 3)
    assert found.profit_by_unit["profit"].sum() == pytest.approx(table["profit"].sum())


def test_a_day_that_is_true_alone_must_also_start_as_the_last_ended(tmp_path):
    """The other run's first day was dear, so it left the battery empty and not full."""
    case = rising()
    other = on_prices([battery()], [200, 210], [90, 80], [30, 60], ahead=1)
    simulate(case, out=tmp_path / "run", **ALONE)
    simulate(other, out=tmp_path / "other", **ALONE)
    shutil.copytree(tmp_path / "other" / SECOND, tmp_path / "run" / SECOND, dirs_exist_ok=True)
    assert faults(case, tmp_path / "run" / SECOND) == ""
    said = f"{SECOND}: it does not start as {FIRST} ended: state.start.battery.energy_mwh is given "
    assert said + "as 0.0, but comes to 20.0" in faults(case, tmp_path / "run")


def test_a_day_of_a_run_cannot_start_afresh(tmp_path):
    case = rising()
    simulate(case, out=tmp_path, **ALONE)
    play(case, day=THIRD, **ALONE).save(tmp_path / THIRD)
    assert f"{THIRD}: horizon.first is given as True" in faults(case, tmp_path)


def test_picked_days_and_a_failed_one_verify(tmp_path):
    case = on_prices([battery()], [10, 20], [float("nan"), 80], [30, 60], [5, 9], [40, 20], ahead=1)
    with pytest.raises(FailedDaysError):
        simulate(case, days=[f"{FIRST}:{THIRD}", date(4)], out=tmp_path, **ALONE)
    found = verify(case, tmp_path)
    assert (found.failures, found.days) == ((), 3)
    assert found.warnings == (f"{SECOND} has no result, as it failed",)


def test_a_run_is_not_that_of_a_case_with_another_horizon(tmp_path):
    simulate(case := rising(), out=tmp_path, **ALONE)
    for horizon in (Horizon(), Horizon(lookahead_days=2), Horizon(carry=False)):
        assert "horizon" in faults(attrs.evolve(case, horizon=horizon), tmp_path)


def test_a_dropped_day_is_found(tmp_path):
    case = on_prices([battery()], [10, 20], [90, 80], [30, 60])
    simulate(case, out=tmp_path, **ALONE)
    pd.read_csv(tmp_path / "days.csv")[:2].to_csv(tmp_path / "days.csv", index=False)
    assert f"{THIRD} holds a result that is no part of this run" in faults(case, tmp_path)


def test_a_result_in_memory_is_held_against_the_cases_profiles():
    result = solve(on_prices([battery()], [10, 90]), **ALONE)
    assert not verify(on_prices([battery()], [10, 70]), result)


@pytest.mark.parametrize("name", ["days-emptied", "days-generator", "comparison"])
def test_a_run_of_the_last_release_verifies_as_independent_days(name):
    folder = RELEASED / "results" / name
    found = verify(load_case(RELEASED / "cases" / f"{summary_of(folder)['case']}.toml"), folder)
    saved = pd.read_csv(folder / f"{summary_of(folder)['kind']}.csv")["profit"].sum()
    assert found.failures == ()
    assert sum(found.profits.values()) == pytest.approx(saved)


@pytest.mark.slow
def test_a_study_verifies_with_the_case_that_was_studied(tmp_path):
    study(load_case("tiny"), gap=0.05, out=tmp_path, **ALONE)
    done = CliRunner().invoke(app, ["verify", "tiny", str(tmp_path)])
    assert (done.exit_code, "The profit of voltage-limits is" in done.output) == (0, True)
    table = pd.read_csv(tmp_path / "study.csv")
    table.assign(down_mwh=table["down_mwh"] + 1).to_csv(tmp_path / "study.csv", index=False)
    assert "down_mwh is given as" in faults(load_case("tiny"), tmp_path)


def test_a_market_of_several_verifies_on_disk_and_in_memory(tmp_path):
    case = rivals({"a": 9, "b": 3, "rest": 6}, [[16, 40], [12, 19]])
    simulate(case, asking(30), out=tmp_path, **ALONE)
    found = verify(case, tmp_path)
    assert (found.failures, list(found.profits), found.days) == ((), ["a", "b"], 4)
    assert verify(case, play(case, asking(30), day=FIRST, **ALONE))


def test_a_folder_from_a_market_with_other_bids_is_found(tmp_path):
    case = rivals({"a": 9, "b": 3}, [[16]])
    play(case, asking(30), **ALONE).save(tmp_path / "one")
    play(case, {"a": asking(30), "b": asking(25)}, **ALONE)["b"].save(tmp_path / "one" / "b")
    assert "the bids of b in the folder of a are not its own" in faults(case, tmp_path / "one")


@pytest.mark.parametrize(
    ("a", "b", "fault"),
    [
        (4.5, 1.5, ""),
        (1.5, 0.5, ""),
        (0.0, 0.0, ""),
        (3.0, 3.0, "a is awarded 3 MW of energy, but its share of the tie is 4.5"),
        (6.0, 2.0, "the awards together are no best clearing"),
    ],
)
def test_a_tie_is_shared_pro_rata_however_it_is_broken_with_others(
    a, b, fault, tmp_path, monkeypatch
):
    """6 MW are left for 9 MW of a, 3 MW of b and 6 MW of another seller, all at 30."""
    case, clear = rivals({"a": 9, "b": 3, "rest": 6}, [[16]]), MarketDay.clear

    def as_another_solver(self, desks, bids):
        views, sold = clear(self, desks, bids), {"a": a, "b": b}
        for name, view in views.items():
            theirs = min(sold["b" if name == "a" else "a"], 6 - sold[name])
            mw = view.energy_mw.copy()
            mw.iloc[0] = [10, 6 - sold[name] - theirs, 0, theirs, 0]
            award = attrs.evolve(view.award, energy_mw=np.array([sold[name]]))
            views[name] = attrs.evolve(view, award=award, energy_mw=mw)
        return views

    monkeypatch.setattr(MarketDay, "clear", as_another_solver)
    play(case, asking(30), **ALONE).save(tmp_path)
    assert (faults(case, tmp_path / "a"), faults(case, tmp_path / "b")) == ("", "")
    found = faults(case, tmp_path)
    assert fault in found
    assert bool(found) == bool(fault)


def test_an_equilibrium_must_keep_its_tolerance(tmp_path):
    case = rivals({"a": 9, "b": 3}, [[16, 40]])
    assert equilibrium(case, out=tmp_path, **ALONE).settled
    assert faults(case, tmp_path) == ""
    rewrite(tmp_path / "a", regret_bound=0.1 * summary_of(tmp_path / "a")["profit"])
    assert "but an equilibrium allows" in faults(case, tmp_path)


def unchecked():
    """By file, the entries and columns that the manual lists, or "*" for all."""
    section = DOCS.read_text(encoding="utf-8").split("### What it does not check")[1]
    rows = [line.split("|") for line in section.splitlines() if line.startswith("|")]
    listed = {}
    for _, files, names, *_ in rows:
        for file in re.findall(r"\w+\.(?:csv|json)", files):
            listed.setdefault(file, []).extend(re.findall(r"`(.+?)`", names) or ["*"])
    return listed


def changed(value):
    if isinstance(value, bool):
        return not value
    return (
        "other"
        if isinstance(value, str)
        else (value or 0) + (7 if isinstance(value, int) else 0.37)
    )


def changed_entries(value, key=""):
    if not isinstance(value, dict | list):
        yield key, changed(value)
        return
    for name, own in value.items() if isinstance(value, dict) else enumerate(value):
        for place, other in changed_entries(own, f"{key}.{name}".lstrip(".")):
            copy = value.copy()
            copy[name] = other
            yield place, copy


def changed_files(path):
    """Each entry, or cell of the first two rows, and the file's text with only that changed."""
    text = path.read_text(encoding="utf-8")
    if path.suffix == ".json":
        yield from ((key, json.dumps(each)) for key, each in changed_entries(json.loads(text)))
        return
    header, *rows = csv.reader(text.splitlines())
    for number, row in enumerate(rows[:2]):
        for column, cell in enumerate(row):
            try:
                value = json.loads(cell.lower() or "null")
            except ValueError:
                value = cell
            table = pd.DataFrame(rows, columns=header)
            table.iloc[number, column] = str(changed(value))
            yield header[column], table.to_csv(index=False)


def undocumented(case, folder):
    """What can be changed among a folder's files unnoticed, though the manual does not say so."""
    assert faults(case, folder) == ""
    listed, missed = unchecked(), set()
    for path in sorted(each for each in folder.iterdir() if each.is_file()):
        original, names = path.read_bytes(), listed.get(path.name, [])
        for key, text in list(changed_files(path)):
            if not any(name == "*" or f".{name}." in f".{key}." for name in names):
                path.write_text(text, encoding="utf-8")
                if not faults(case, folder):
                    missed.add(f"{path.name} {key}")
        path.write_bytes(original)
    return missed


@pytest.fixture
def days_checked_once(monkeypatch):
    """For tests that change only a run's own files."""
    found, check, read = {}, findings.verify_saved, days.SavedResult

    def once(make, key, *arguments):
        if (make, key) not in found:
            found[make, key] = make(*arguments)
        return found[make, key]

    monkeypatch.setattr(findings, "verify_saved", lambda day, *more: once(check, day, day, *more))
    monkeypatch.setattr(days, "SavedResult", lambda case, folder: once(read, folder, case, folder))


ERRORS = ForecastErrors(realisations=2, profile_error={"price": 0.2})


@pytest.fixture(scope="module")
def stressed_run(tmp_path_factory):
    unit, folder = battery(max_cycles_per_year=100), tmp_path_factory.mktemp("run")
    case = on_prices([unit], [10, 70], [90, 20], ahead=1, uncertainty=ERRORS)
    simulate(case, regret=True, out=folder, **ALONE)
    stress(case, folder, foresight=2, **ALONE).save(folder)
    return case, folder


@pytest.mark.slow
def test_all_of_a_day_is_checked_or_listed(stressed_run):
    case, folder = stressed_run
    missed = undocumented(case, folder / FIRST)
    assert [key for key in missed if "horizon." not in key] == []  # only its run can tell those


@pytest.mark.slow
@pytest.mark.parametrize("key", ["first", "lookahead_days", "run_years", "days_left"])
def test_a_run_knows_each_days_horizon(stressed_run, key, tmp_path):
    folder = shutil.copytree(stressed_run[1], tmp_path / "run")
    horizon = summary_of(folder / FIRST)["horizon"]
    rewrite(
        folder / FIRST,
        horizon=horizon | {key: 0 if key == "lookahead_days" else changed(horizon[key])},
    )
    assert f"horizon.{key} is given as" in faults(stressed_run[0], folder)


@pytest.mark.slow
@pytest.mark.usefixtures("days_checked_once")
def test_all_of_a_run_is_checked_or_listed(stressed_run):
    assert undocumented(*stressed_run) == set()


@pytest.mark.slow
@pytest.mark.usefixtures("days_checked_once")
def test_all_of_a_comparison_is_checked_or_listed(tmp_path):
    case = on_prices([battery()], [10, 70], uncertainty=ERRORS)
    compare(case, ["price-maker", "marginal-cost"], out=tmp_path, **ALONE)
    assert undocumented(case, tmp_path) == set()


@pytest.mark.slow
@pytest.mark.usefixtures("days_checked_once")
def test_all_of_an_equilibrium_is_checked_or_listed(tmp_path):
    case = rivals({"a": 9, "b": 3}, [[40]])
    equilibrium(case, out=tmp_path, **ALONE)
    assert undocumented(case, tmp_path) == set()


@pytest.mark.slow
@pytest.mark.usefixtures("days_checked_once")
def test_all_of_a_sweep_is_checked_or_listed(tmp_path):
    case = on_prices([battery()], [10, 70])
    sweep(case, {"connection.export_max_mw": [None, 4]}, out=tmp_path, **ALONE)
    assert undocumented(case, tmp_path) == set()


def test_all_of_tomorrows_orders_is_checked_but_their_state(tmp_path):
    case = rising()
    case = attrs.evolve(case, iso=attrs.evolve(case.iso, lot_mw=0.3))
    simulate(case, out=tmp_path / "run", **ALONE)
    bid(case, "price-taker+yesterday", after=tmp_path / "run", out=tmp_path / "next", **ALONE)
    assert undocumented(case, tmp_path / "next") == {"summary.json state.battery.energy_mwh"}
    assert "fleet" in faults(rising(mwh=30), tmp_path / "next")
    rewrite(tmp_path / "next", state={"battery": {"energy_mwh": 21}})
    assert "cannot start with 21" in faults(case, tmp_path / "next")


def test_the_orders_of_several_aggregators_verify_together(tmp_path):
    case = rivals({"a": 9, "b": 3}, [[16, 40]])
    bid(case, out=tmp_path, **ALONE)
    assert faults(case, tmp_path) == ""
    shutil.copy(tmp_path / "a" / "orders.csv", tmp_path / "b")
    assert faults(case, tmp_path).startswith("files: b: orders.csv")
