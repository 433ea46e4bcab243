"""A report, the console and a notebook show what a case has, and nothing else."""

import re

import attrs
import pandas as pd
import pytest

from builders import bundled_data, write_case
from derbid.simulations import load_case, play, solve, verify, write_report
from derbid.simulations.cli.summaries import show_days
from derbid.simulations.report import figures, tables
from derbid.simulations.report.data import read
from reading import text_of

# A store of 2 kW and 2 kWh starts half full. It buys 1 kWh at 1, sells 2 at 3 and buys 1 back at 2.
KILOWATTS = """format = 1
name = "<b>home</b>"
currency = "EUR"
profiles = "prices.csv"
market = { energy_price = "price" }
[[ess]]
name = "<i>box</i>"
charge_max_mw = 0.002
discharge_max_mw = 0.002
energy_max_mwh = 0.002
charge_efficiency = 1
discharge_efficiency = 1
"""
PRICES = "time,price\n2025-06-02 00:00,1\n2025-06-02 08:00,3\n2025-06-02 16:00,2\n"
ABSENT = "reserve|scenario|feeder|reactive|secur|voltage|DSO|AC flow|sells more"


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    folder = tmp_path_factory.mktemp("home")
    (folder / "prices.csv").write_text(PRICES)
    (folder / "case.toml").write_text(KILOWATTS)
    return load_case(folder / "case.toml")


@pytest.fixture(scope="module")
def solved(home):
    return solve(home, workers=1)


def test_a_battery_on_given_prices_shows_its_bids_and_defaults_only(solved, tmp_path):
    said = text_of(write_report(solved.save(tmp_path)).read_text("utf-8"))
    assert re.findall(ABSENT, said, re.IGNORECASE) == []
    assert all(words in said for words in ("0.00300", "Storage", "energy_initial_mwh = 0.001"))
    assert re.search(r"The bids are\s+firm", said)
    bids = tables.bids(read(tmp_path), "energy")
    assert bids["Time"].tolist() == ["00:00", "08:00", "16:00"]
    assert bids["Award, MW"].tolist() == ["-0.000125", "0.000250", "-0.000125"]  # over 8 hours


def test_the_console_shows_the_bids_and_no_more_than_the_case_has(home, derbid):
    solving = derbid("solve", home.source, "--workers", 1)
    lines = [line.split() for line in solving.stdout.splitlines()]
    assert ["Profit", "0.00300", "EUR"] in lines
    assert ["Bids", "firm:"] in [line[:2] for line in lines]
    (sale,) = (line for line in lines if "08:00" in line)
    assert sale[-2:] == ["0.000250", "3.00"]
    playing = derbid("simulate", home.source, "--workers", 1)
    assert (solving.exit_code, playing.exit_code) == (0, 0)
    assert re.findall(ABSENT, solving.output + playing.output, re.IGNORECASE) == []


def test_the_console_sums_a_year_by_month_and_names_its_faulty_days(case, year, capsys):
    show_days(case, read(year).played, security=True)
    lines = capsys.readouterr().out.splitlines()
    assert len(lines) < 30
    assert ["2025-01", "496.00"] in [line.split() for line in lines]
    assert [line for line in lines if "not firm" in line and "2025-11-30" in line]


def test_a_clock_time_is_marked_where_its_period_begins(solved):
    axis = figures.bids(solved).axes[-1].xaxis
    marks = dict(
        zip((t.get_text() for t in axis.get_ticklabels()), axis.get_ticklocs(), strict=True)
    )
    assert marks == {"00:00": 0.5, "08:00": 1.5, "16:00": 2.5}


def test_the_picture_of_the_bids_has_the_saved_range_and_offer(day):
    bids = pd.read_csv(day / "bids.csv")
    energy, _, _, _, down, down_price = figures.bids(day).axes
    low, high, _ = (line.get_ydata()[::2] for line in energy.lines)
    assert low == pytest.approx(bids["flexible_min_mw"] + bids["inflexible_mw"])
    assert high == pytest.approx(bids["flexible_max_mw"] + bids["inflexible_mw"])
    assert down.lines[1].get_ydata()[::2] == pytest.approx(bids["down_max_mw"])
    assert down_price.lines[0].get_ydata()[::2] == pytest.approx(bids["down_offer"])


def test_notebooks_show_the_answer_and_keep_names_as_text(home, solved):
    played = play(attrs.evolve(home, currency="<u>"), "price-taker", workers=1)
    pages = [each._repr_html_() for each in (home, solved, played)]
    for page in pages:
        assert "<b>home</b>" in text_of(page)
        assert not re.search("<[biu]>", page)
        assert not re.search(ABSENT, text_of(page), re.IGNORECASE)
    assert all(words in text_of(pages[0]) for words in ("<i>box</i>", "Storage", "given prices"))
    assert all(words in text_of(pages[1]) for words in ("0.00300 EUR", "08:00", "firm"))
    assert "price-taker" in pages[2]


@pytest.mark.slow
@pytest.mark.parametrize("reserves", [(), ("up",), ("down",)], ids=str)
def test_a_feeder_has_and_pays_for_only_the_scenarios_of_traded_reserve(reserves, tmp_path):
    data = bundled_data("tiny")
    for product in {"up", "down"} - set(reserves):
        del data.settings["market"][f"{product}_requirement"]
    case = load_case(write_case(data, tmp_path))
    folder = solve(case, gap=0.05, workers=1).save(tmp_path / "out")
    assert verify(case, folder).passed

    rates = {unit["name"]: unit.get("reactive_cost", {}) for unit in data.units()}
    rows = pd.read_csv(folder / "schedule.csv")
    cost = sum(abs(r.q_mvar) * rates[r.unit].get(r.scenario, 0) for r in rows.itertuples())
    assert set(rows["scenario"]) == {"normal", *reserves}
    assert read(folder).summary["breakdown"]["total"]["reactive_cost"] == pytest.approx(cost)
    assert cost > 0

    said = text_of(write_report(folder).read_text("utf-8"))
    assert set(re.findall(r"\b(up|down) reserve", said.lower())) == set(reserves)
    assert all(words in said for words in ("Reactive cost", "AC flow", "Tap and banks"))
