"""Running the `derbid` command as a user would, with its wall time and its peak memory."""

import json
import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import dataclass
from pathlib import Path

import pandas as pd
import psutil

_SAMPLE_SECONDS = 0.25


@dataclass(frozen=True)
class Run:
    """A finished `derbid solve`. Seconds and megabytes cover the whole process and its workers."""

    summary: dict
    iterations: pd.DataFrame
    seconds: float
    megabytes: float

    def row(self) -> dict:
        found = self.summary
        return {
            "status": found["status"],
            "profit": round(found["profit"], 3),
            "bound": found["bound"] and round(found["bound"], 3),
            "gap %": found["gap"] and round(100 * found["gap"], 3),
            "verified at, s": round(found["seconds"], 1),
            "whole process, s": round(self.seconds, 1),
            "MB": round(self.megabytes),
        }


def run_solve(case: str | Path, *flags: object, python: Path | None = None) -> Run:
    with tempfile.TemporaryDirectory() as scratch:
        out = Path(scratch, "result")
        words = "solve", case, "--solver", "highs", "--out", out, *flags
        seconds, megabytes = run_derbid(*words, python=python)
        summary = json.loads((out / "summary.json").read_text(encoding="utf-8"))
        return Run(summary, pd.read_csv(out / "iterations.csv"), seconds, megabytes)


def run_derbid(*words: object, python: Path | None = None) -> tuple[float, float]:
    """The seconds and the peak megabytes of a command, here or in another environment."""
    return run_python("-m", "derbid.simulations", *words, python=python)


def run_python(*words: object, python: Path | None = None) -> tuple[float, float]:
    environment = {k: v for k, v in os.environ.items() if not (python and k == "PYTHONPATH")}
    with tempfile.TemporaryFile("w+") as messages, ThreadPoolExecutor(1) as waiter:
        began, peak = time.monotonic(), 0
        process = subprocess.Popen(
            [python or sys.executable, "-P", *map(str, words)],
            stdout=subprocess.DEVNULL,
            stderr=messages,
            env=environment,
        )
        watched, ended = psutil.Process(process.pid), waiter.submit(process.wait)
        while wait([ended], _SAMPLE_SECONDS).not_done:
            peak = max(peak, _memory(watched))
        seconds = time.monotonic() - began
        if status := ended.result():
            messages.seek(0)
            raise RuntimeError(f"{words} ended with status {status}:\n{messages.read()[-2000:]}")
        return seconds, peak / 1e6


def _memory(process: psutil.Process) -> int:
    """Resident sizes added up, which counts shared libraries more than once."""
    try:
        return sum(each.memory_info().rss for each in (process, *process.children(True)))
    except psutil.NoSuchProcess:
        return 0


def print_rows(rows) -> None:
    """Print each row of a Markdown table as soon as it is measured."""
    for number, row in enumerate(rows):
        if not number:
            print("| " + " | ".join(row) + " |\n|" + " --- |" * len(row))
        print("| " + " | ".join(map(str, row.values())) + " |", flush=True)
