"""pandapower's JSON files, read without the seconds that importing all of pandapower takes.

Its packages import plotting, estimation and control as they load. A file of plain tables in the
installed format needs none of that, and pandapower itself reads any other.
"""

import importlib
import importlib.util
import json
import sys
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from derbid.grid.validation import bad_input, decode_unicode, read_bytes

_PACKAGES = ("pandapower", "pandapower.converter.pypower")
_CONVERTER = "pandapower.converter.pypower.to_ppc"
_MODULES = ("pandapower._version", "pandapower.network_structure", _CONVERTER)
_PLAIN = {"_class": "DataFrame", "orient": "split", "is_multiindex": False, "is_multicolumn": False}
_FURTHER = {"_module", "_object", "dtype", "index_name"}
_NUMBERS: set[type] = {int, float, type(None)}
_HOLDS: dict[str, set[type]] = {"b": {bool}, "i": {int}, "u": {int}, "f": _NUMBERS}  # by kind


def load_net(path: Path) -> Any:
    text = decode_unicode(read_bytes(path))
    if text is None:
        raise bad_input(path, "", "it is not Unicode text", "Save it with pandapower's to_json")
    try:
        _import_little()
    except ImportError:
        fault = "reading this kind of network needs pandapower"
        raise bad_input(path, "", fault, "Run pip install pandapower") from None
    try:
        return plain_net(text)
    except (ValueError, LookupError, TypeError, AttributeError, OverflowError, ImportError):
        from pandapower import from_json_string

        return from_json_string(text, convert=True, ignore_unknown_objects=True)


def to_ppc(net: Any, **options: Any) -> Any:
    """pandapower's function of this name."""
    return importlib.import_module(_CONVERTER).to_ppc(net, **options)


def plain_net(text: str) -> Any:
    """The network, as pandapower reads it but for its coordinates, which stay text.

    Raises an error if the file needs converting, or holds any object but a plain table.
    """
    from pandapower._version import __format_version__
    from pandapower.auxiliary import pandapowerNet
    from pandapower.network_structure import get_structure_dict

    saved, empty = json.loads(text), get_structure_dict()
    given = saved["_object"]
    read, written, writer = (
        tuple(map(int, each.split(".")))
        for each in (__format_version__, given["format_version"], given["version"])
    )
    if not read == written <= writer or saved["_class"] != "pandapowerNet":
        raise ValueError("another format")
    parts = {}
    for key, value in empty.items():
        if not key.startswith("_"):
            parts[key] = _part(given.pop(key))
        else:
            parts[key] = _table([], list(value), [], value) if isinstance(value, dict) else value
    net = pandapowerNet(parts)
    net.update({key: _part(value) for key, value in given.items()})
    return net


def _part(saved: Any) -> Any:
    if not (isinstance(saved, dict) and "_class" in saved):
        if "_module" in json.dumps(saved):
            raise ValueError("an object")
        return saved
    if {k: saved[k] for k in saved.keys() - _FURTHER} != _PLAIN or "_module" in saved["_object"]:
        raise ValueError("no plain table")
    table = json.loads(saved["_object"])
    frame = _table(table["index"], table["columns"], table["data"], saved.get("dtype", {}))
    frame.index.name = saved.get("index_name")
    return frame


def _table(
    index: list[Any], names: list[str], rows: list[list[Any]], types: Mapping[str, Any]
) -> pd.DataFrame:
    columns = zip(names, zip(*rows, strict=True) if rows else [()] * len(names), strict=True)
    table = {name: _column(values, types[name]) for name, values in columns}
    labels = pd.Index(index) if index else pd.Index([], dtype=np.int64)
    return pd.DataFrame(table, labels, names or pd.Index([]))


def _column(values: tuple[Any, ...], named: Any) -> Any:
    kind, found = pd.api.types.pandas_dtype(named), set(map(type, values))
    if kind == np.dtype(object):
        if {int} < found <= _NUMBERS:  # as pandas reads whole numbers among floats and gaps
            values = tuple(None if value is None else float(value) for value in values)
        return np.fromiter(values, object, len(values))
    if not isinstance(kind, np.dtype):
        return pd.Series(values, dtype=kind).array
    if values and not found <= _HOLDS[kind.kind]:
        raise ValueError("a value of another type")
    return np.array(values, kind)


def _import_little() -> None:
    """Import the converter, and leave its packages' own code until someone else uses them."""
    if _PACKAGES[0] in sys.modules:
        importlib.import_module(_PACKAGES[0])  # which raises if it is barred
        return
    packages = []
    try:
        for name in _PACKAGES:
            if (spec := importlib.util.find_spec(name)) is None:
                raise ImportError(name)
            packages.append(sys.modules.setdefault(name, importlib.util.module_from_spec(spec)))
        with suppress(ImportError):  # another version may need its packages to run first
            for name in _MODULES:
                importlib.import_module(name)
    finally:
        for package in packages:
            _run_when_used(package)


def _run_when_used(package: ModuleType) -> None:
    """Hide its contents, its path included, so that any use or import of them runs it first."""
    names = vars(package)
    hidden = {n: names.pop(n) for n in list(names) if n == "__path__" or not n.startswith("__")}
    parent, _, own_name = package.__name__.rpartition(".")
    if parent:
        setattr(sys.modules[parent], own_name, package)

    def run() -> ModuleType:
        del names["__getattr__"], names["__dir__"]
        names.update(hidden)
        names["__loader__"].exec_module(package)
        return package

    names["__getattr__"] = lambda name: getattr(run(), name)
    names["__dir__"] = lambda: dir(run())
