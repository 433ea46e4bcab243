"""The manual's examples run as they are written, and what it names exists."""

import json
import re
import shlex
import sys
from pathlib import Path

import pandas as pd
import pytest

from derbid.simulations.report import figures

DOCS = Path(__file__).parents[2] / "docs"
PAGES = ["../README.md", *sorted(page.name for page in DOCS.glob("*.md"))]


@pytest.fixture(autouse=True)
def one_core(monkeypatch):
    """Starting a pool takes longer than solving the tiny case."""
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "1")


def text(page):
    return (DOCS / page).read_text(encoding="utf-8")


def follow(page, derbid):
    """Run a page's commands and scripts in order, and return what the commands print."""
    printed = []
    for language, code in re.findall(r"```(console|python)\n(.*?)```", text(page), re.DOTALL):
        if language == "console":
            for line in code.splitlines():
                run = derbid(*shlex.split(line.removeprefix("derbid ")))
                assert run.exit_code == 0, f"{line}\n{run.output}"
                printed.append(run.stdout)
        elif file := re.match(r"# (\w+\.py)\n", code):
            Path(file[1]).write_text(code, encoding="utf-8")
        else:
            exec(code, {"__name__": "__main__"})
    return printed


def test_the_tutorial_works_and_its_folders_are_as_the_format_says(derbid, monkeypatch, tmp_path):
    monkeypatch.setattr(sys, "path", list(sys.path))  # a strategy's module adds its folder
    first, _, secure, _, study, *_ = follow("tutorial.md", derbid)
    results = tmp_path / "results"

    assert "the AC flow breaks voltage_min" in first
    assert "The AC flow keeps every" in secure
    assert "From no-check to voltage-limits, the profit found falls" in study
    assert (tmp_path / "voltages.pdf").stat().st_size
    taker = pd.read_csv(results / "strategies" / "comparison.csv").iloc[1]
    assert (taker["strategy"], taker["profit"] < taker["planned_profit"]) == ("price-taker", True)
    mine, maker = pd.read_csv(results / "mine" / "comparison.csv")["profit"]
    assert 0 < mine < maker

    described = text("result-format.md")
    summary = json.loads((results / "secure" / "summary.json").read_text())
    assert [key for key in summary if f"`{key}`" not in described] == []
    columns = dict(re.findall(r"^\| (\w+\.csv) \| `(.*?)`", described, re.MULTILINE))
    assert columns == {
        name: ", ".join(pd.read_csv(results / "secure" / name)) for name in summary["files"]
    }
    listed = re.findall(r"^\| `(.*?)` \|", described.partition("study.csv")[2], re.MULTILINE)
    assert ", ".join(listed) == ", ".join(pd.read_csv(results / "study" / "study.csv"))


def test_the_reports_page_runs_and_lists_every_figure(derbid, tmp_path):
    follow("report.md", derbid)
    assert (tmp_path / "awards.png").read_bytes().startswith(b"\x89PNG")
    assert "not checked" in (tmp_path / "results" / "tiny" / "report.html").read_text("utf-8")
    cells = re.findall(r"^\| (`.*?`) \|", text("report.md"), re.MULTILINE)
    assert set(re.findall(r"`(\w+)`", " ".join(cells))) == set(figures.__all__)


def test_the_examples_of_played_days_run(derbid):
    _, compared = follow("playing-days.md", derbid)
    assert "1,397.20" in compared
    assert "| 1,397.20 |" in text("benchmarks.md")


def test_the_examples_of_security_run(derbid, capsys):
    (secure,) = follow("security.md", derbid)
    assert "The AC flow keeps every" in secure
    assert "line 2-5" in capsys.readouterr().out


def test_the_strategy_in_extending_runs(capsys):
    exec(re.search(r"## A strategy\n\n```python\n(.*?)```", text("extending.md"), re.DOTALL)[1], {})
    assert "converged" in capsys.readouterr().out


@pytest.mark.parametrize("page", PAGES)
def test_links_and_named_source_files_exist(page):
    links = re.findall(r"\]\((?!https?:)([^)#]+)", text(page))
    sources = re.findall(
        r"`((?:agents|algorithms|grid|market|simulations|tests)/[\w/.]*)`", text(page)
    )
    paths = [*((DOCS / page).parent / link for link in links), *(DOCS.parent / s for s in sources)]
    assert [path for path in paths if not path.exists()] == []


def test_the_example_of_a_bilevel_problem_runs(derbid):
    """Its own assertion holds the optimum, which listing the six values of x confirms."""
    assert "assert" in text("algorithms.md").partition("```python")[2]
    follow("algorithms.md", derbid)
