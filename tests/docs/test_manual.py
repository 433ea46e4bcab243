"""The manual's examples run as they are written, and what it names exists."""

import io
import json
import re
import shlex
import subprocess
import sys
from contextlib import redirect_stdout
from pathlib import Path
from types import SimpleNamespace

import pandas as pd
import pytest

from derbid.simulations import load_case

DOCS = Path(__file__).parents[2] / "docs"
BLOCK = re.compile(r'^```(\w+)(?: title="(.*?)")?\n(.*?)^```', re.DOTALL | re.MULTILINE)
PAGES = ["../README.md", "../CHANGELOG.md", *sorted(page.name for page in DOCS.glob("*.md"))]


@pytest.fixture(autouse=True)
def one_core(monkeypatch):
    """Starting a pool takes longer than solving the tiny case."""
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "1")
    monkeypatch.setattr(sys, "path", list(sys.path))  # a user's module adds its folder


def text(page):
    return (DOCS / page).read_text(encoding="utf-8")


def follow(page, derbid):
    """Do as a page says, in order, and return what each of its commands and scripts prints."""
    printed, names, before = [], {"__name__": "__main__"}, None
    for language, file, code in BLOCK.findall(text(page)):
        if file:
            Path(file).write_text(code, encoding="utf-8")
        elif language == "console":
            for line in code.splitlines():
                run = derbid(*shlex.split(line.removeprefix("derbid ")))
                assert run.exit_code == 0, f"{line}\n{run.output}"
                printed.append(run.stdout)
        elif language == "python":
            with redirect_stdout(io.StringIO()) as output:
                exec(code, names)
            printed.append(output.getvalue())
        elif (before, language) == ("python", "text"):
            assert printed[-1] == code
        before = language
    return printed


def summary_of(folder):
    return json.loads(Path(folder, "summary.json").read_text(encoding="utf-8"))


def listed_columns(passage):
    return dict(re.findall(r"^\| (\w+\.csv) \| `(.*?)`", passage, re.MULTILINE))


def saved_columns(folder, names):
    return {name: ", ".join(pd.read_csv(Path(folder, name))) for name in names}


def test_every_page_is_in_the_navigation():
    listed = re.findall(r"[\w-]+\.md", text("../mkdocs.yml"))
    missing = sorted({page.name for page in DOCS.glob("*.md")} - set(listed))
    assert not missing, f"Add {', '.join(missing)} to the nav of mkdocs.yml"


@pytest.mark.slow
def test_the_tutorial_works_and_its_folders_are_as_the_format_says(derbid, tmp_path):
    *_, linear, secure, _, study = follow("tutorial.md", derbid)
    results = tmp_path / "results"

    assert summary_of(results / "download")["profit"] == pytest.approx(
        10 * 60 - 20 * 20 + 10 * 140, abs=0.5
    )
    small, usual, large = pd.read_csv(results / "sizes" / "sweep.csv")["profit"]
    assert small < usual < large
    assert usual == pytest.approx(pd.read_csv(results / "battery" / "days.csv")["profit"].sum())
    orders = pd.read_csv(results / "tomorrow" / "orders.csv")
    assert set(orders["start"].str[:10]) == {"2025-06-09"}
    assert set(orders["side"]) == {"buy", "sell"}

    zone = pd.read_csv(results / "zone" / "comparison.csv").groupby("strategy")
    paid, planned = zone["profit"].sum(), zone["planned_profit"].sum()
    told = re.findall(r"(\d+),(\d00) EUR", text("tutorial.md").partition("price taker plans to")[2])
    taker_plans, maker_earns = (int(thousands + rest) for thousands, rest in told)
    assert planned["price-taker"] == pytest.approx(taker_plans, rel=0.01)
    assert paid["price-maker"] == pytest.approx(maker_earns, rel=0.01)
    assert paid["price-maker"] == pytest.approx(planned["price-maker"])
    assert paid["price-taker"] < paid["price-maker"]  # by how much rests on ties

    bids = pd.read_csv(results / "download" / "bids.csv")
    assert bids["flexible_min_mw"].tolist() == pytest.approx(bids["flexible_max_mw"].tolist())
    night, morning, afternoon, evening = bids["flexible_max_mw"]
    shown = re.findall(r"\| (-?\d\.\d\d)", text("bids.md").partition("## What a bid")[0])
    sold = [night, morning + afternoon, evening]
    assert list(map(float, shown)) == pytest.approx(sold, abs=0.005)

    assert "the AC flow breaks voltage_min" in linear
    assert "The AC flow keeps every" in secure
    assert "From no-check to voltage-limits, the profit found falls" in study

    described = text("result-format.md")
    summary = summary_of(results / "secure")
    assert [key for key in summary if f"`{key}`" not in described] == []
    of_a_day = described.partition("## Runs of several results")[0]
    assert listed_columns(of_a_day) == saved_columns(results / "secure", summary["files"])
    listed = re.findall(r"^\| `(.*?)` \|", described.partition("study.csv")[2], re.MULTILINE)
    assert ", ".join(listed) == ", ".join(pd.read_csv(results / "study" / "study.csv"))


def test_the_reports_page_runs(derbid, tmp_path):
    follow("report.md", derbid)
    assert (tmp_path / "awards.png").read_bytes().startswith(b"\x89PNG")
    assert "not checked" in (tmp_path / "results" / "tiny" / "report.html").read_text("utf-8")


def test_the_examples_of_played_days_run(derbid):
    _, compared = follow("playing-days.md", derbid)
    profit = pd.read_csv("results/tiny/comparison.csv", index_col="strategy")["profit"]
    paid = f"{profit['price-taker']:,.2f}"
    assert (profit.idxmax(), paid in compared) == ("price-maker", True)
    assert f"| {paid} |" in text("benchmarks.md"), "Measure the table of played days again"


@pytest.mark.slow
def test_the_examples_of_uncertainty_run(derbid):
    _, stressed = follow("uncertainty.md", derbid)
    assert (
        summary_of("results/uncertain")["stress"]["mean"]
        < summary_of("results/uncertain")["profit"]
    )
    assert "20 fresh" in stressed
    assert f"`{', '.join(pd.read_csv('results/uncertain/stress.csv'))}`" in text("uncertainty.md")


def test_the_examples_of_security_run(derbid):
    (secure,) = follow("security.md", derbid)
    assert "The AC flow keeps every" in secure


@pytest.mark.slow
def test_a_reader_can_write_a_strategy_and_add_a_kind_of_unit(tmp_path, monkeypatch):
    """Each command has its own process, so that the page's classes stay out of this one."""
    monkeypatch.chdir(tmp_path)
    follow("extending.md", in_own_process)
    fixed, limited, maker = pd.read_csv("results/mine/comparison.csv")["profit"]
    assert 0 < fixed < limited < maker
    (bids,) = map(pd.read_csv, Path("results/mine").glob("*LittleReserve/bids.csv"))
    assert (bids["up_max_mw"] + bids["down_max_mw"]).max() == pytest.approx(0.5, abs=1e-3)
    river = pd.read_csv("results/river/days.csv")["profit"]
    assert river.tolist() == pytest.approx([0, 24 * 90], abs=0.5)


def in_own_process(*words):
    command = [sys.executable, "-m", "derbid.simulations", *words, "--no-report"]
    run = subprocess.run(command, capture_output=True, text=True)
    return SimpleNamespace(exit_code=run.returncode, stdout=run.stdout, output=run.stderr)


def test_extending_shows_its_examples_as_they_are_tested():
    page = text("extending.md")
    assert text("../examples/hydro.py") in page
    learner = re.search(r"(?s)(@attrs.*?)\n\n\n", text("../examples/learning_markup.py"))[1]
    assert learner in page


def test_the_example_of_look_ahead_runs(derbid):
    assert follow("days.md", derbid) == [f"[{-10 * 20}, {10 * 90}]\n"]


@pytest.mark.slow
def test_the_examples_of_orders_and_sizing_run(derbid):
    assert "orders of price-taker+yesterday for 2025-06-09" in follow("orders.md", derbid)[1]
    follow("sizing.md", derbid)
    assert pd.read_csv("results/battery-sweep/sweep.csv")["status"].tolist() == ["converged"] * 3


@pytest.mark.slow
def test_the_examples_of_rivals_run(derbid):
    _, played, settled = follow("rivals.md", derbid)
    assert "Regret bound" in played
    assert "These bids are an equilibrium" in settled
    saved = saved_columns(
        "results/rivals", ["aggregators.csv", "rounds.csv", "starts.csv", "conduct.csv"]
    )
    assert saved.items() <= listed_columns(text("result-format.md")).items()


def test_the_examples_in_python_run(derbid):
    *_, stepped = follow("python.md", derbid)
    prices = [day.profile("price") for day in load_case("battery").days]
    assert [float(line.split()[1]) for line in stepped.splitlines()] == pytest.approx(
        [5 * (0.92**2 * price.max() - price.min()) for price in prices], abs=0.01
    )


def test_the_two_sellers_print_what_their_page_says(derbid):
    assert len(follow("two-sellers.md", derbid)) == 1


@pytest.mark.slow
def test_the_example_of_a_network_runs(derbid):
    pytest.importorskip("pandapower")
    follow("your-own-network.md", derbid)
    assert summary_of("results/own")["ac_secure"]


@pytest.mark.slow
def test_the_readmes_first_command_and_routes_give_no_warning(derbid):
    first = re.search(r"\.venv/bin/derbid (.*)", text("../README.md"))[1]
    run = derbid(*first.split())
    assert (run.exit_code, summary_of("results/ieee30-congested")["ac_secure"]) == (0, True)
    for printed in (run.output, *follow("../README.md", derbid)):
        assert "warning" not in printed.lower()


@pytest.mark.parametrize("page", PAGES)
def test_links_and_named_source_files_exist(page):
    links = re.findall(r"\]\((?!https?:)([^)#]+)", text(page))
    sources = re.findall(
        r"`((?:agents|algorithms|grid|market|simulations|tests)/[\w/.]*)`", text(page)
    )
    paths = [*((DOCS / page).parent / link for link in links), *(DOCS.parent / s for s in sources)]
    assert [path for path in paths if not path.exists()] == []
