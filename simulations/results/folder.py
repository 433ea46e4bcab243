"""Writing a result folder: whole or not at all, and never over a file that is not ours."""

import json
import os
import re
import shutil
import uuid
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import pandas as pd

from derbid.grid.errors import bad_input
from derbid.simulations.case import Case
from derbid.simulations.results.summary import RESULT_FORMAT, SUMMARY, version
from derbid.simulations.results.tables import write_table

REPORT = "report.html"
RESULT_FILES = (
    SUMMARY,
    *(f"{t}.csv" for t in ("market", "bids", "schedule", "controls", "voltages", "iterations")),
    *(f"{t}.csv" for t in ("currents", "violations", "corrections", "binding")),
    *(f"{t}.csv" for t in ("sales", "voltage_limits", "price_curves")),
)


def default_directory(case_name: str) -> Path:
    """results/<case name>, with the name made safe for a single folder."""
    return Path("results") / (
        re.sub(r'[\\/:*?"<>|\x00-\x1f]', "_", case_name).strip(". ")[:100] or "case"
    )


def check_writable(directory: Path, names: Iterable[str] = RESULT_FILES) -> None:
    """Refuse a folder where these files cannot go. Call it before a long run as well."""
    nearest = next(
        path for path in (directory, *directory.absolute().parents) if os.path.lexists(path)
    )
    if not nearest.is_dir() or not os.access(nearest, os.W_OK | os.X_OK):
        raise bad_input(nearest, "--out", "this is no folder to write in", "Choose another")
    ours = _written_by_us(directory)
    for name in names:
        path = directory / name
        if os.path.lexists(path) and (name not in ours or not path.is_file()):
            fault = "derbid did not write this file, and will not replace it"
            raise bad_input(path, "--out", fault, "Move it, or choose another folder")


def write_folder(
    directory: Path, summary: Mapping[str, Any], tables: Mapping[str, pd.DataFrame]
) -> Path:
    """Write summary.json and a CSV for each table. The summary lists them as ours, in `files`."""
    names = [f"{name}.csv" for name in tables]
    check_writable(directory, [SUMMARY, *names])
    exists = directory.is_dir()
    stage = (directory if exists else directory.parent) / f".derbid-{uuid.uuid4().hex}"
    try:
        stage.mkdir(parents=True)
        for name, table in zip(names, tables.values(), strict=True):
            write_table(table, stage / name)
        text = json.dumps({**summary, "files": names}, indent=2, allow_nan=False)
        (stage / SUMMARY).write_text(text + "\n", encoding="utf-8")
        if exists:
            _replace_result(directory, stage, names)
        else:
            stage.rename(directory)
    except OSError as error:
        fault = f"it cannot be written ({error.strerror})"
        raise bad_input(directory, "--out", fault, "Choose another folder") from error
    finally:
        shutil.rmtree(stage, ignore_errors=True)
    return directory


def write_run(case: Case, directory: Path, name: str, table: pd.DataFrame, **more: object) -> None:
    """Write the table of a whole run, with a summary that marks it as ours."""
    summary = {"format": RESULT_FORMAT, "kind": name, "case": case.name, "currency": case.currency}
    write_folder(directory, summary | more | {"version": version()}, {name: table})


def add_file(directory: Path, summary: Mapping[str, Any], name: str, text: str) -> Path:
    """Add a file to the result with this summary. It is listed as ours, so it goes with it."""
    path, stage = directory / name, directory / f".derbid-{uuid.uuid4().hex}"
    if os.path.lexists(path) and (name not in _written_by_us(directory) or not path.is_file()):
        fault = "derbid did not write this file, and will not replace it"
        raise bad_input(path, "", fault, "Move or rename it")
    listed = {**summary, "files": list(dict.fromkeys([*summary.get("files", ()), name]))}
    try:
        # The list goes first: a file that is listed but missing does no harm.
        for target, content in ((SUMMARY, json.dumps(listed, indent=2) + "\n"), (name, text)):
            stage.write_text(content, encoding="utf-8", errors="replace")
            stage.replace(directory / target)
    except OSError as error:
        fault = f"it cannot be written ({error.strerror})"
        raise bad_input(path, "", fault, "Copy the folder to where you may write") from error
    finally:
        with suppress(OSError):
            stage.unlink()
    return path


def _replace_result(directory: Path, stage: Path, names: list[str]) -> None:
    """The folder may hold the user's files or be their working directory, so it stays in place.

    Without its summary it is no result, so the summary goes first and comes back last.
    """
    earlier = stage / "earlier"
    earlier.mkdir()
    moves = [(directory / name, earlier / name) for name in _written_by_us(directory)]
    moves = [move for move in moves if move[0].is_file()]
    moves += [(stage / name, directory / name) for name in (*names, SUMMARY)]
    done: list[tuple[Path, Path]] = []
    try:
        for source, target in moves:
            source.rename(target)
            done.append((source, target))
    except BaseException:
        for source, target in reversed(done):
            target.rename(source)
        raise


def _written_by_us(directory: Path) -> list[str]:
    try:
        summary = json.loads((directory / SUMMARY).read_text(encoding="utf-8"))
        listed = list(summary["files"]) if {"format", "case", "version"} <= summary.keys() else None
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        return []
    if listed is None:
        return []
    return [
        SUMMARY,
        *(name for name in listed if isinstance(name, str) and Path(name).name == name),
    ]
