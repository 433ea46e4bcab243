"""A case file's own text, found, parsed and checked."""

import re
import tomllib
from os import PathLike
from pathlib import Path
from typing import Any

from derbid.grid.errors import bad_input
from derbid.simulations.inputs.bundled import BUNDLED_CASES
from derbid.simulations.inputs.findings import Findings
from derbid.simulations.inputs.schema import FORMAT
from derbid.simulations.inputs.text import read_text


def find_case(case: str | PathLike[str]) -> Path:
    """A bundled name always means the bundled case, whatever the working folder holds."""
    if isinstance(case, str) and case in BUNDLED_CASES:
        return BUNDLED_CASES[case]
    path = Path(case)
    try:
        if path.is_dir():
            return path / "case.toml"
        if path.exists():
            return path
    except OSError as error:
        fault = f"it cannot be read ({error.strerror})"
        raise bad_input(path, "", fault, "Check the path") from error
    fix = f"Give the path of a case file, or one of {', '.join(BUNDLED_CASES)}"
    raise bad_input(path, "", "there is no such file or bundled case", fix)


def read_document(path: Path, findings: Findings) -> dict[str, Any]:
    text = read_text(path, findings)
    try:
        document = tomllib.loads(text)
    except RecursionError:
        raise bad_input(path, "", "it is nested too deeply", "Give a case file") from None
    except ValueError as error:
        line = re.search(r"at line (\d+)", str(error))
        shown = text.split("\n")[int(line[1]) - 1][:60] if line else ""
        fix = "Write paths with /" if "\\" in shown else "Mend it"
        fault = f"it is not valid TOML: {error}" + (f", in {shown!r}" if shown else "")
        raise bad_input(path, "", fault, fix) from None
    if not document:
        raise bad_input(path, "", "it is empty", "Start from a copy made by derbid new")
    if type(version := document.get("format")) is int and version != FORMAT:
        fault = f"this version of derbid reads format {FORMAT}, not {version}"
        raise bad_input(path, "format", fault, "Correct it, or upgrade derbid")
    return document
