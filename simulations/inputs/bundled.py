"""The reference cases that come with the package."""

import shutil
import tomllib
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from types import MappingProxyType

from derbid.grid.errors import Problem, bad_input, refuse
from derbid.simulations.inputs.findings import suggestion

_FOLDER = Path(__file__).parent.parent / "cases"

BUNDLED_CASES: Mapping[str, Path] = MappingProxyType(
    {
        "tiny": _FOLDER / "tiny" / "case.toml",
        "ieee30-voltage": _FOLDER / "ieee30" / "voltage.toml",
        "ieee30-congested": _FOLDER / "ieee30" / "congested.toml",
        "grid500-voltage": _FOLDER / "grid500" / "voltage.toml",
    }
)
"""Each bundled case's file, by its name."""


def copy_case(name: str, directory: str | PathLike[str]) -> Path:
    """Write a bundled case as `directory/case.toml` and the files it names, and return that path.

    Raises:
        InputError: One of the files exists already, in which case none is written.
    """
    if name not in BUNDLED_CASES:
        raise bad_input(name, "", "no bundled case has this name", suggestion(name, BUNDLED_CASES))
    source, directory = BUNDLED_CASES[name], Path(directory)
    case = tomllib.loads(source.read_text(encoding="utf-8"))
    market, feeder = case["market"], case["feeder"]
    files = [case["profiles"], market["network"], market["offers"], feeder["network"]]
    copies = {directory / file: source.parent / file for file in files}
    copies[directory / "case.toml"] = source
    try:
        refuse(
            Problem(file=str(copy), field="", fault="it exists already", fix="Choose a new folder")
            for copy in copies
            if copy.exists() or copy.is_symlink()
        )
        directory.mkdir(parents=True, exist_ok=True)
        for copy, original in copies.items():
            shutil.copyfile(original, copy)
    except OSError as error:
        fault = f"it cannot be written ({error.strerror})"
        raise bad_input(directory, "", fault, "Choose another folder") from error
    return directory / "case.toml"
