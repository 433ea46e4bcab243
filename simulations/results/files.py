"""A result's files: written whole or not at all, and never over a file that is not ours."""

import csv
import functools
import json
import math
import os
import re
import shutil
import uuid
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from importlib import metadata
from pathlib import Path
from typing import Any, TextIO

import numpy as np
import numpy.typing as npt
import pandas as pd

from derbid.grid.validation import bad_input
from derbid.simulations.case import Case

RESTORE = "Restore the folder, or solve the case again"
"""The fix for a file of a result that is damaged."""

_FORMULA_START = re.compile(r"\s*[=+\-@\uff1d\uff0b\uff0d\uff20]|['\t\r\n]")
_AS_WRITTEN = "Restore it, or save it as UTF-8 with commas, decimal points and every digit"


def as_text(name: str) -> str:
    """A name as a CSV holds it: with an apostrophe first, if a spreadsheet would run it."""
    return f"'{name}" if _FORMULA_START.match(name) else name


def from_text(cell: str) -> str:
    """The name that `as_text` was given."""
    return cell.removeprefix("'")


def as_number(cell: str) -> float:
    try:
        return float(cell)
    except ValueError:
        return math.nan


Table = pd.DataFrame | Iterator[Sequence[str]]
"""One that is too long to hold comes row by row, as the text of its cells."""


def _write(table: Table, path: Path) -> None:
    if isinstance(table, pd.DataFrame):
        write_table(table, path)
        return
    with path.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file, lineterminator="\n").writerows(table)


def write_table(table: pd.DataFrame, path: Path | TextIO) -> None:
    columns = {name: _cells(column.to_numpy()) for name, column in table.items()}
    pd.DataFrame(columns).to_csv(path, index=False, encoding="utf-8", lineterminator="\n")


def _cells(column: npt.NDArray[Any]) -> npt.NDArray[Any]:
    """A column as it is written. Long ones repeat themselves, so each value is spelled once."""
    if column.dtype.kind == "f":
        places, numbers = pd.factorize(column + 0.0)  # no negative zeros, and NaN has place -1
        return np.asarray(np.array([*map(repr, numbers.tolist()), ""], dtype=object)[places])
    if column.dtype.kind == "O":
        text = functools.cache(as_text)
        return np.array([text(x) if isinstance(x, str) else x for x in column], dtype=object)
    return column


def read_cells(path: Path, columns: Sequence[str]) -> pd.DataFrame:
    """A result's table as text. It must have these columns."""
    try:
        with path.open(encoding="utf-8-sig") as file:
            header = file.readline()
        if "," not in header and re.search(r"[;\t]", header):
            raise bad_input(path, "row 1", "its columns are not parted by commas", _AS_WRITTEN)
        table = pd.read_csv(path, dtype=str, keep_default_na=False, encoding="utf-8-sig")
    except UnicodeError as error:
        raise bad_input(path, "", "it is not UTF-8", _AS_WRITTEN) from error
    except (OSError, pd.errors.ParserError, pd.errors.EmptyDataError) as error:
        raise bad_input(path, "", f"it cannot be read ({reason(error)})", RESTORE) from error
    for column in columns:
        if column not in table:
            raise bad_input(path, column, "this column is missing", RESTORE)
    return table


def reason(error: Exception) -> str:
    return (error.strerror if isinstance(error, OSError) else None) or str(error).strip()


SUMMARY = "summary.json"
RESULT_FORMAT = 1

Kinds = Mapping[str, tuple[type, ...]]
NUMBER = (int, float)
NUMBER_OR_NULL = (*NUMBER, type(None))
DAY_KINDS: Kinds = {
    "security_check": (bool,),
    "profit": NUMBER,
    "bound": NUMBER_OR_NULL,
    "gap": NUMBER_OR_NULL,
}


def version() -> str:
    try:
        return metadata.version("derbid")
    except metadata.PackageNotFoundError:
        return "not installed"


def read_summary(path: Path) -> dict[str, Any]:
    """The summary of a day or of a run."""
    try:
        summary = json.loads(path.read_text(encoding="utf-8-sig"))
    except (OSError, ValueError) as error:
        fault = f"it cannot be read ({reason(error)})"
        raise bad_input(path, "", fault, "Name a folder that derbid wrote") from error
    if not isinstance(summary, dict) or summary.get("format") != RESULT_FORMAT:
        fault = f"this is not a result of format {RESULT_FORMAT}"
        raise bad_input(path, "format", fault, "Name a result folder, or upgrade derbid")
    return summary


def require_keys(summary: Mapping[str, Any], kinds: Kinds, path: Path) -> None:
    for key, allowed in kinds.items():
        if key not in summary or type(summary[key]) not in allowed:
            raise bad_input(path, key, "it is missing or of the wrong kind", RESTORE)


REPORT = "report.html"
RESULT_FILES = (
    SUMMARY,
    *(f"{t}.csv" for t in ("market", "bids", "schedule", "controls", "voltages", "iterations")),
    *(f"{t}.csv" for t in ("currents", "violations", "corrections", "binding")),
    *(f"{t}.csv" for t in ("sales", "voltage_limits", "price_curves")),
)


def default_directory(case_name: str) -> Path:
    """results/<case name>, with the name made safe for a single folder."""
    name = re.sub(r'[\\/:*?"<>|\x00-\x1f]', "_", case_name).strip(". ")[:100]
    fitting = name.encode(errors="ignore")[:255].decode(errors="ignore")  # a name's most bytes
    return Path("results") / (fitting or "case")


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


def write_folder(directory: Path, summary: Mapping[str, Any], tables: Mapping[str, Table]) -> Path:
    """Write summary.json and a CSV for each table. The summary lists them as ours, in `files`."""
    names = [f"{name}.csv" for name in tables]
    check_writable(directory, [SUMMARY, *names])
    exists = directory.is_dir()
    stage = (directory if exists else directory.parent) / f".derbid-{uuid.uuid4().hex}"
    try:
        stage.mkdir(parents=True)
        for name, table in zip(names, tables.values(), strict=True):
            _write(table, stage / name)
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


def write_run(
    case: Case,
    directory: Path,
    name: str,
    table: pd.DataFrame,
    others: Mapping[str, Table] | None = None,
    **more: object,
) -> None:
    """Write the table of a whole run, with a summary that marks it as ours."""
    summary = {"format": RESULT_FORMAT, "kind": name, "case": case.name, "currency": case.currency}
    summary |= {
        "market_kind": case.iso.kind,
        "products": [product.value for product in case.iso.products],
        "has_feeder": any(own.dso for own in case.members.values()),
        "defaults": list(case.defaults),
    }
    write_folder(
        directory, summary | more | {"version": version()}, {name: table, **(others or {})}
    )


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
