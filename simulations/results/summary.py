"""What every summary.json has, and reading one back."""

import json
from collections.abc import Mapping
from importlib import metadata
from pathlib import Path
from typing import Any

from derbid.grid.errors import bad_input
from derbid.simulations.results.tables import RESTORE, reason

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
