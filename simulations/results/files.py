"""A result's files: written whole or not at all, and never over a file that is not ours."""

import csv
import functools
import io
import json
import math
import os
import re
import shutil
import uuid
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from importlib import metadata
from itertools import chain
from pathlib import Path
from typing import Any, TextIO

import filelock
import numpy as np
import numpy.typing as npt
import pandas as pd

from derbid.grid.validation import InputError, bad_input
from derbid.market.tables import Tabular
from derbid.simulations.case import Case

RESTORE = "Restore the folder, or solve the case again"
"""The fix for a file of a result that is damaged."""

Key = tuple[str, ...]

_FORMULA_START = re.compile(r"\s*[=+\-@\uff1d\uff0b\uff0d\uff20]|['\t\r\n]")
_FEW_ROWS = 300
_AS_WRITTEN = "Restore it, or save it as UTF-8 with commas, decimal points and every digit"


@functools.lru_cache(maxsize=4096)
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


Table = Tabular | Iterator[Sequence[str]]
"""One that is too long to hold comes row by row, as the text of its cells."""


def _write(table: Table, path: Path) -> None:
    if isinstance(table, pd.DataFrame | dict):
        write_table(table, path)
        return
    with path.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file, lineterminator="\n").writerows(table)


def write_table(table: Tabular, path: Path | TextIO) -> None:
    columns = [np.asarray(column) for _, column in table.items()]
    writer = csv.writer(text := io.StringIO(), lineterminator="\n")
    writer.writerow(table)
    writer.writerows(zip(*map(_cells, columns if any(map(len, columns)) else ()), strict=True))
    if isinstance(path, Path):
        path.write_bytes(text.getvalue().encode())
    else:
        path.write(text.getvalue())


def _cell(value: Any) -> object:
    if isinstance(value, str):
        return as_text(value)
    if isinstance(value, float):
        return "" if math.isnan(value) else repr(float(value) + 0.0)
    return "" if value is pd.NA or value is pd.NaT else value


def _cells(column: npt.NDArray[Any]) -> list[object]:
    if column.dtype.kind in "iub":
        return list(column.tolist())
    if column.dtype.kind != "f":
        cells = column.tolist() if column.dtype.hasobject else pd.Series(column)
        return [as_text(each) if type(each) is str else _cell(each) for each in cells]
    if len(column) <= _FEW_ROWS:
        return [x if x == x else "" for x in (column + 0.0).tolist()]  # no negative zeros
    places, numbers = pd.factorize(column)  # a long column repeats itself; NaN has place -1
    return list(np.array([*map(_cell, numbers.tolist()), ""], dtype=object)[places])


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


def wrong_rows(found: Sequence[Key], wanted: Sequence[Key]) -> Iterator[tuple[Key, str]]:
    """The key of each row that a table should not have or lacks, and which of those it is."""
    counts, expected = Counter(found), set(wanted)
    yield from ((key, "this row is there twice") for key in counts if counts[key] > 1)
    yield from ((key, "this row does not belong there") for key in counts if key not in expected)
    yield from ((key, "this row is missing") for key in wanted if key not in counts)


def typed(cells: pd.DataFrame, kinds: Mapping[str, type], path: Path) -> pd.DataFrame:
    """These columns of a table of text, each as str, bool or float. A number may be missing."""
    columns: dict[str, Any] = {}
    for name, kind in kinds.items():
        text = cells[name]
        if kind is bool:
            columns[name] = text.str.lower() == "true"
            possible = text.str.lower().isin(["true", "false"])
        elif kind is float:
            columns[name] = text.map(as_number).astype(float)
            possible = np.isfinite(columns[name]) | (text == "")
        else:
            columns[name], possible = text.map(from_text), text != ""
        for row in text.index[~possible]:
            raise bad_input(path, f"row {row + 2}, {name}", f"{text[row]!r} is wrong here", RESTORE)
    return pd.DataFrame(columns)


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


@functools.cache
def version() -> str:
    try:
        return metadata.version("derbid")
    except metadata.PackageNotFoundError:
        return "not installed"


def read_summary(path: Path) -> dict[str, Any]:
    """The summary of a day or of a run."""
    try:
        summary = json.loads(path.read_text(encoding="utf-8-sig"))
    except (OSError, ValueError, RecursionError) as error:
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
    *(f"{t}.csv" for t in ("sales", "voltage_limits", "price_curves", "orders")),
)


SUPERSEDED = "superseded"
"""Where a run keeps the folders of an earlier one that are no part of it."""

_STAGE, _LOCK = ".derbid-", ".derbid.lock"
_MOST_BYTES = 255  # in a folder's name
_held: set[Path] = set()  # the locks of this process


def default_directory(case_name: str) -> Path:
    """results/<case name>, with the name made safe for a single folder."""
    name = re.sub(r'[\\/:*?"<>|\x00-\x1f]', "_", case_name).strip(". ")[:100]
    fitting = name.encode(errors="ignore")[:_MOST_BYTES].decode(errors="ignore").rstrip(". ")
    return Path("results") / (fitting or "case")


def check_writable(directory: Path, names: Iterable[str] = RESULT_FILES) -> None:
    """Refuse a folder where these files cannot go. Call it before a long run as well."""
    nearest = next(filter(os.path.lexists, chain([directory], directory.absolute().parents)))
    if not nearest.is_dir() or not os.access(nearest, os.W_OK | os.X_OK):
        raise bad_input(nearest, "--out", "this is no folder to write in", "Choose another")
    if any(len(os.fsencode(part)) > _MOST_BYTES for part in directory.parts):
        fault = f"a folder's name cannot have more than {_MOST_BYTES} bytes"
        raise bad_input(directory, "--out", fault, "Choose a shorter one")
    if nearest is not directory:
        return
    if (directory / _LOCK).exists() and (directory / _LOCK).resolve() not in _held:
        with _locked(directory):
            pass  # a killed run has left it
    ours = _written_by_us(directory)
    for name in names:
        path = directory / name
        if os.path.lexists(path) and (name not in ours or not path.is_file()):
            fault = "derbid did not write this file, and will not replace it"
            raise bad_input(path, "--out", fault, "Move it, or choose another folder")


@contextmanager
def exclusive(directory: Path | None) -> Iterator[None]:
    """Keep other runs out of a folder. One that is made for this, and stays empty, is removed."""
    if directory is None:
        yield
        return
    check_writable(directory, ())
    made = [path for path in (directory, *directory.parents) if not path.exists()]
    try:
        with _locked(directory):
            yield
    finally:
        with suppress(OSError):
            for path in made:
                path.rmdir()


@contextmanager
def _locked(directory: Path) -> Iterator[None]:
    """The system holds the lock for the process, so it ends with a run that is killed."""
    path = (directory / _LOCK).resolve()
    lock = filelock.FileLock(path, timeout=0)
    try:
        directory.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except filelock.Timeout:
        fault, fix = "another run is writing here", "Wait for it, or choose another folder"
        raise bad_input(directory, "--out", fault, fix) from None
    except NotImplementedError:
        warnings.warn(f"{directory} cannot be locked. Start no other run in it.", stacklevel=2)
    except OSError as error:
        raise _unwritable(directory, error) from error
    _held.add(path)
    try:
        yield
    finally:
        _held.discard(path)
        with suppress(OSError):
            path.unlink()
        lock.release()


def _unwritable(directory: Path, error: OSError) -> InputError:
    fault = f"it cannot be written ({error.strerror})"
    return bad_input(directory, "--out", fault, "Choose another folder")


def write_folder(directory: Path, summary: Mapping[str, Any], tables: Mapping[str, Table]) -> Path:
    """Write summary.json and a CSV for each table. The summary lists them as ours, in `files`.

    The folders of an earlier run that are no part of this result are set aside.
    """
    names = [f"{name}.csv" for name in tables]
    check_writable(directory, [SUMMARY, *names])
    exists = directory.is_dir()
    stage = (directory if exists else directory.parent) / f"{_STAGE}{uuid.uuid4().hex}"
    try:
        stage.mkdir(parents=True)
        for name, table in zip(names, tables.values(), strict=True):
            _write(table, stage / name)
        text = json.dumps({**summary, "files": names}, indent=2, allow_nan=False)
        (stage / SUMMARY).write_text(text + "\n", encoding="utf-8")
        if exists:
            dated = dated_folders(directory) if summary.get("kind") == "days" else []
            for name in {*parts_of(directory), *dated}.difference(parts_of(stage)):
                _set_aside(directory / name)
            _replace_result(directory, stage, names)
        else:
            stage.rename(directory)
    except OSError as error:
        raise _unwritable(directory, error) from error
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
    summary = {"format": RESULT_FORMAT, "kind": name, **run_heading(case)}
    write_folder(
        directory, summary | more | {"version": version()}, {name: table, **(others or {})}
    )


def run_heading(case: Case) -> dict[str, object]:
    """What the summary of any run says of its case."""
    return {
        "case": case.name,
        "currency": case.currency,
        "market_kind": case.iso.kind,
        "products": [product.value for product in case.iso.products],
        "has_feeder": any(own.dso for own in case.members.values()),
        "defaults": list(case.defaults),
    }


def add_file(directory: Path, summary: Mapping[str, Any], name: str, text: str) -> Path:
    """Add a file to the result with this summary. It is listed as ours, so it goes with it."""
    path, stage = directory / name, directory / f"{_STAGE}{uuid.uuid4().hex}"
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


def drop_file(directory: Path, name: str, entry: str) -> None:
    """Take a file that was added to a result away again, with its `entry` in the summary."""
    if name not in _written_by_us(directory):
        return
    summary, stage = read_summary(directory / SUMMARY), directory / f"{_STAGE}{uuid.uuid4().hex}"
    summary.pop(entry, None)
    for outdated in {name, REPORT}.intersection(summary["files"]):
        (directory / outdated).unlink(missing_ok=True)
        summary["files"].remove(outdated)
    stage.write_text(json.dumps(summary, indent=2) + "\n", encoding="utf-8")
    stage.replace(directory / SUMMARY)


def is_folder_name(name: object) -> bool:
    return isinstance(name, str) and name not in ("", "..") and Path(name).name == name


def parts_of(directory: Path) -> list[str]:
    """The names of the folders that belong to the run in a directory; none if it holds no run."""
    with suppress(InputError, KeyError, TypeError, AttributeError):
        summary = read_summary(directory / SUMMARY)
        if (kind := summary["kind"]) == "comparison":
            names = summary["strategies"].values()
        else:
            key = {"days": "day", "study": "case", "aggregators": "aggregator"}[kind]
            names = map(from_text, read_cells(directory / f"{kind}.csv", [key])[key])
        return [name for name in names if is_folder_name(name)]
    return []


def dated_folders(directory: Path) -> list[str]:
    """The names of the folders here that are named like the days of a run."""
    return sorted(path.name for path in directory.glob("[0-9]" * 4 + "-[0-9][0-9]" * 2))


def withdraw(folder: Path) -> None:
    """Set aside an earlier result where a part of a run has failed, lest it pass for that part."""
    if _written_by_us(folder) and folder.name in parts_of(folder.parent):
        _set_aside(folder)


def reinstate(folder: Path) -> None:
    """Bring back a folder that was set aside, now that a run has use for it again."""
    if not os.path.lexists(folder):
        with suppress(OSError):
            (folder.parent / SUPERSEDED / folder.name).rename(folder)
            (folder.parent / SUPERSEDED).rmdir()


def _set_aside(folder: Path) -> None:
    if folder.name == SUPERSEDED or not _written_by_us(folder):
        return
    _remove(target := folder.parent / SUPERSEDED / folder.name)
    target.parent.mkdir(exist_ok=True)
    folder.rename(target.with_name(uuid.uuid4().hex) if os.path.lexists(target) else target)


def _remove(folder: Path) -> None:
    """Delete a result. Whatever else is in its folder stays."""
    if folder.is_symlink():
        return
    for name in parts_of(folder):
        _remove(folder / name)
    for name in reversed(_written_by_us(folder)):
        (folder / name).unlink(missing_ok=True)
    with suppress(OSError):
        folder.rmdir()


def _replace_result(directory: Path, stage: Path, names: list[str]) -> None:
    """The folder may hold the user's files or be their working directory, so it stays in place.

    Without its summary it is no result, so the summary goes first and comes back last.
    """
    earlier = stage / "earlier"
    moves = [(directory / name, earlier / name) for name in _written_by_us(directory)]
    moves = [move for move in moves if move[0].is_file()]
    moves += [(stage / name, directory / name) for name in (*names, SUMMARY)]
    earlier.mkdir()
    done: list[tuple[Path, Path]] = []
    try:
        for source, target in moves:
            source.rename(target)
            done.append((source, target))
    except BaseException:
        for source, target in reversed(done):
            target.rename(source)
        raise
    for left in directory.glob(f"{_STAGE}*"):
        if left.is_dir():
            shutil.rmtree(left, ignore_errors=True)
        else:
            left.unlink(missing_ok=True)


def _written_by_us(directory: Path) -> list[str]:
    """A run that was killed while it replaced a result has left both summaries in its stage."""
    if os.path.lexists(directory / SUMMARY) or not os.access(directory, os.R_OK):
        return _listed_in(directory)
    left = (each for old in directory.glob(f"{_STAGE}*/earlier") for each in (old, old.parent))
    return list(dict.fromkeys(name for each in left for name in _listed_in(each)))


def _listed_in(directory: Path) -> list[str]:
    with suppress(InputError, KeyError, TypeError):
        if {"case", "version"} <= (summary := read_summary(directory / SUMMARY)).keys():
            return [SUMMARY, *filter(is_folder_name, summary["files"])]
    return []
