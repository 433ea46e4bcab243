"""MATPOWER case files, as text or as MATLAB's binary format."""

import io
from os import PathLike
from pathlib import Path

import numpy as np

from derbid.grid.errors import bad_input
from derbid.grid.files import decode_unicode, plain_newlines, read_bytes
from derbid.grid.matlab import NotUnderstoodError, Value, evaluate_script
from derbid.grid.matpower_tables import network_from_fields
from derbid.grid.network import Network


def read_matpower(path: str | PathLike[str]) -> Network:
    """Read a `.m` or `.mat` case of version 1 or 2.

    A `.m` file is never run. Its arithmetic is evaluated, such as the conversion from ohms and kW
    that follows the tables of many feeders.

    Raises:
        InputError: The tables are faulty, or a statement that changes them is not understood.
    """
    path = Path(path)
    data = read_bytes(path)
    try:
        if path.suffix.lower() == ".mat":
            return network_from_fields(_binary_fields(data, path), str(path))
        # Only comments and names go beyond ASCII, so the code page does not matter.
        text = decode_unicode(data) or data.decode("ascii", errors="replace")
        return network_from_fields(evaluate_script(plain_newlines(text)), str(path))
    except NotUnderstoodError as error:
        fix = "Mend it, or load the case in MATPOWER and write plain tables with savecase"
        raise bad_input(path, f"line {error.line}", error.reason, fix) from None


def _binary_fields(data: bytes, path: Path) -> dict[str, Value]:
    from scipy.io import loadmat

    try:
        variables = loadmat(io.BytesIO(data))  # type: ignore[arg-type]  # It takes open files too.
    except Exception as error:  # A damaged file can raise nearly any kind.
        fault = f"it cannot be read as a MAT-file of version 7 or below ({error})"
        raise bad_input(path, "", fault, "Save it in MATLAB with the option -v7") from error
    arrays = {name: value for name, value in variables.items() if isinstance(value, np.ndarray)}
    cases = [name for name, value in arrays.items() if "bus" in (value.dtype.names or ())]
    if cases:
        if (count := sum(arrays[name].size for name in cases)) != 1:
            raise bad_input(path, ", ".join(cases), f"it holds {count} cases", "Save one alone")
        case = max((arrays[name] for name in cases), key=np.size)
        arrays = dict(zip(case.dtype.names or (), case.item(), strict=True))
    return {
        name: value.astype(float) if _is_real_matrix(value) else "something else"
        for name, value in arrays.items()
    }


def _is_real_matrix(value: object) -> bool:
    return isinstance(value, np.ndarray) and value.ndim == 2 and value.dtype.kind in "fiub"
