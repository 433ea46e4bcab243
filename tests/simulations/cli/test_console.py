"""No console can cost a run its result."""

import json
import os
import subprocess
import sys

import pytest
from typer.testing import CliRunner

from builders import bundled_data, write_case
from derbid.simulations.cli import app, day_commands

QUICK = ["--no-report", "--gap", "0.1", "--workers", "1", "--out", "out"]


@pytest.mark.parametrize(
    "words", [["solve"], ["simulate", "--no-security"], ["study"]], ids=lambda words: words[0]
)
def test_what_a_console_cannot_encode_is_escaped_there_and_saved_whole(
    words, tmp_path, monkeypatch
):
    data = bundled_data("tiny")
    data.settings |= {"name": "Łódź", "currency": "元"}
    monkeypatch.chdir(tmp_path)
    ran = CliRunner(charset="cp1252").invoke(app, [*words, str(write_case(data, tmp_path)), *QUICK])
    assert ran.exit_code == 0, ran.exception
    assert "\\u5143" in ran.stdout
    summary = json.loads((tmp_path / "out" / "summary.json").read_bytes())
    assert (summary["case"], summary["currency"]) == ("Łódź", "元")


@pytest.mark.skipif(os.name != "posix", reason="needs a pipe that breaks")
def test_a_pipe_that_nobody_reads_costs_nothing(tmp_path):
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "derbid.simulations", "solve", "tiny", "--no-security", *QUICK]
    with os.fdopen(writer, "wb") as pipe:
        assert subprocess.run(command, cwd=tmp_path, stdout=pipe, stderr=pipe).returncode == 0
    assert (tmp_path / "out" / "bids.csv").is_file()


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="needs a stream that is closed")
@pytest.mark.parametrize("stream", [1, 2])
def test_workers_start_although_a_stream_is_closed(tmp_path, stream):
    words = ["solve", "tiny", *QUICK, "--workers", "2"]
    command = [sys.executable, "-m", "derbid.simulations", *words]
    subprocess.run(command, cwd=tmp_path, preexec_fn=lambda: os.close(stream), check=True)
    assert (tmp_path / "out" / "bids.csv").is_file()


def test_the_result_is_saved_before_it_is_printed(derbid, tmp_path, monkeypatch):
    saved = []
    monkeypatch.setattr(
        day_commands, "show_result", lambda _: saved.append((tmp_path / "out/bids.csv").is_file())
    )
    derbid("solve", "tiny", "--no-security", *QUICK)
    assert saved == [True]
