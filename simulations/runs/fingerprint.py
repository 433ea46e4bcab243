"""A digest of everything that decides a day's result, to tell whether a saved day still stands.

A pickle will not do: it differs between runs, and it names a class without its code. A user's
code is followed through the names that it uses, so that other edits to a script cost no replay.
"""

import datetime
import functools
import hashlib
import os
import sys
import sysconfig
from collections.abc import Iterator, Mapping, Set
from importlib import metadata
from pathlib import Path
from types import CodeType, FunctionType, ModuleType

import attrs
import numpy as np
import pandas as pd

from derbid.agents.exchange import GivenPrices
from derbid.grid import Network
from derbid.market import Day
from derbid.market.terms import Terms

_PACKAGE = Path(__file__).parents[2]
_OURS = ("agents", "algorithms", "grid", "market", "simulations")
_SOURCES = (".py", ".cpp", ".hpp")  # the kernel is loaded only if it was built from these
_RECURRING = {pd.DataFrame, Day, Terms, Network, GivenPrices}
_MOST_PARTS = 64
_SOLVERS = ("gurobipy", "highspy")
_PLAIN = (str, bytes, int, float, complex, type(None), datetime.date)
_INSTALLED = tuple(sysconfig.get_path(key) for key in ("stdlib", "purelib", "platlib"))
_BOOKKEEPING = {
    *("__dict__", "__doc__", "__firstlineno__", "__module__", "__slotnames__", "__weakref__"),
    *("__annotations__", "__annotate_func__", "__annotations_cache__", "_abc_impl"),
}


class Fingerprints:
    """For things that are not edited meanwhile, so that a part which recurs is read only once."""

    def __init__(self) -> None:
        self._digests: dict[int, tuple[object, bytes]] = {}  # each part is kept, so its id is too

    def of(self, *things: object) -> str:
        (walk := _Walk(self)).visit(things)
        return hashlib.sha256(_own_code() + walk.digest()).hexdigest()

    def digest(self, part: object) -> bytes:
        if (known := self._digests.pop(id(part), None)) is None:
            self._digests[id(part)] = part, b"cycle"  # should anything in it lead back to it
            (walk := _Walk(self)).visit(_parts(part))
            known = part, walk.digest()
        self._digests[id(part)] = known
        if len(self._digests) > _MOST_PARTS:
            del self._digests[next(iter(self._digests))]
        return known[1]


def fingerprint(*things: object) -> str:
    return Fingerprints().of(*things)


class _Walk:
    def __init__(self, known: Fingerprints) -> None:
        self.tokens: list[bytes] = []
        self._known = known
        self._code: dict[int, int] = {}  # classes and functions that were met, by their order
        self._open: list[int] = []

    def digest(self) -> bytes:
        return hashlib.sha256(b"".join([len(x).to_bytes(8) + x for x in self.tokens])).digest()

    def visit(self, thing: object) -> None:
        if type(thing) is bytes:  # an array's, which may be long
            self.tokens.append(b"bytes " + hashlib.sha256(thing).digest())
        elif isinstance(thing, _PLAIN):
            self.tokens.append(repr(thing).encode())
        elif isinstance(thing, type) and _is_ours(thing):
            self.tokens.append(f"{thing.__module__}.{thing.__qualname__}".encode())
        elif type(thing) in _RECURRING or _are_times(thing):
            self.tokens.append(b"part " + self._known.digest(thing))
        elif id(thing) in self._code:
            self.tokens.append(b"code %d" % self._code[id(thing)])
        elif id(thing) in self._open:
            self.tokens.append(b"cycle %d" % self._open.index(id(thing)))
        else:
            if isinstance(thing, type | FunctionType):
                self._code[id(thing)] = len(self._code)
            self._open.append(id(thing))
            self.tokens.append(b"(" + type(thing).__name__.encode())
            for part in _parts(thing):
                self.visit(part)
            self.tokens.append(b")")
            self._open.pop()


def _are_times(thing: object) -> bool:
    return type(thing) is tuple and set(map(type, thing)) == {datetime.datetime}


def _is_ours(kind: type) -> bool:
    """Whether derbid's source defines the class, so that `_own_code` covers it."""
    return kind.__module__.startswith("derbid.") and (
        getattr(sys.modules.get(kind.__module__), kind.__qualname__, None) is kind
    )


def _parts(thing: object) -> list[object]:
    match thing:
        case tuple() if _are_times(thing):
            return [" ".join(each.isoformat() for each in thing)]
        case list() | tuple():
            return list(thing)
        case Mapping():
            return list(thing.items())
        case Set():
            return [sorted(map(fingerprint, thing))]
        case np.ndarray():
            plain = thing.tolist() if thing.dtype.hasobject else thing.tobytes()
            return [thing.shape, thing.dtype.descr if thing.dtype.names else thing.dtype.str, plain]
        case pd.DataFrame() if (values := thing.to_numpy()).dtype == float:
            return [thing.columns.tolist(), thing.index.to_numpy(), values]
        case pd.DataFrame():
            return [(name, column) for name, column in thing.items()]
        case pd.Series():
            return [thing.index.to_numpy(), thing.to_numpy()]
        case ModuleType() if is_installed(thing.__name__):
            return [thing.__name__, _file_of(thing.__name__)]
        case ModuleType():
            return [item for item in vars(thing).items() if not item[0].startswith("__")]
        case type() | FunctionType():
            return _definition(thing)
        case CodeType():
            return [thing.co_code, thing.co_consts, thing.co_names]
        case property():
            return [thing.fget]
        case functools.cached_property():
            return [thing.func]
    if attrs.has(kind := type(thing)):
        # A network's source is only a path for messages, and a case may move.
        names = [f.name for f in attrs.fields(kind) if (kind, f.name) != (Network, "source")]
        return [type(thing), *(getattr(thing, name, None) for name in names)]
    if hasattr(thing, "__wrapped__"):  # class methods, and functions behind a cache
        return [thing.__wrapped__]
    try:
        recipe = thing.__reduce_ex__(4)
    except TypeError:  # locks, open files and the like hold nothing that decides a result
        return [type(thing)]
    return [list(part) if isinstance(part, Iterator) else part for part in recipe]


def _definition(thing: type | FunctionType) -> list[object]:
    module = thing.__module__ or ""
    if is_installed(module):
        inherited = thing.__bases__ if isinstance(thing, type) else _enclosed(thing)
        return [module, thing.__qualname__, _file_of(module), inherited]
    if isinstance(thing, type):
        members = {key: value for key, value in vars(thing).items() if _is_written(key, value)}
        return [thing.__name__, thing.__bases__, dict(sorted(members.items()))]
    used = {n: thing.__globals__[n] for n in _names(thing.__code__) if n in thing.__globals__}
    return [thing.__code__, thing.__defaults__, thing.__kwdefaults__, _enclosed(thing), used]


def _is_written(key: str, member: object) -> bool:
    """Whether the user wrote this member of a class. What attrs adds follows from the fields."""
    made = isinstance(member, FunctionType) and "<attrs generated" in member.__code__.co_filename
    by_attrs = key.startswith("__attrs_") and not callable(member)
    # On a class with slots, attrs keeps the user's cached properties in __getattr__.
    return key == "__getattr__" or not (made or by_attrs or key in _BOOKKEEPING)


def _enclosed(function: FunctionType) -> list[object]:
    return [cell.cell_contents for cell in function.__closure__ or ()]


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


def is_installed(module: str) -> bool:
    """Whether the module of this name is derbid's, Python's or an installed package's."""
    if module.startswith("derbid.") or module.partition(".")[0] in sys.stdlib_module_names:
        return True
    return str(getattr(sys.modules.get(module), "__file__", "")).startswith(_INSTALLED)


def _file_of(module: str) -> bytes:
    file = getattr(sys.modules.get(module), "__file__", None) or ""
    if module.startswith("derbid.") or not file.endswith(".py"):
        return b""
    try:
        return _digest_of(file, Path(file).stat().st_mtime_ns)
    except OSError:  # as in a zip archive
        return b""


@functools.cache
def _digest_of(file: str, modified: int) -> bytes:
    """`modified` renews the cache for a module that is edited and loaded again."""
    return hashlib.sha256(Path(file).read_bytes()).digest()


@functools.cache
def _own_code() -> bytes:
    """derbid's source and its solvers' versions, since a version number outlives many changes."""
    digest = hashlib.sha256(" ".join(map(metadata.version, _SOLVERS)).encode())
    for top in _OURS:
        for folder, _, names in sorted(os.walk(_PACKAGE / top)):
            for name in sorted(names):
                if name.endswith(_SOURCES):
                    digest.update(Path(folder, name).read_bytes())
    return digest.digest()
