"""Tasks as bytes that carry the user's code, for workers that have only installed packages."""

import datetime
import functools
import io
import pickle
import sys
import threading
from collections.abc import Callable
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any

import cloudpickle
import numpy as np

from derbid.simulations.runs.fingerprint import is_installed

_registry_lock = threading.Lock()  # cloudpickle keeps one list of modules for all threads
_DATA = {datetime.datetime, np.ndarray}  # they need no care, and are most of what is sent
_IMPORT_MACHINERY = ("__builtins__", "__loader__", "__spec__")


def pickled(task: object) -> bytes:
    """The task, with the code that it uses from the user's script and modules.

    A module may hold something that cannot travel, such as an open file. Then all modules are
    named instead, and a worker that lacks one fails with that module's name.
    """
    try:
        return _dumped(task, _is_users)
    except (pickle.PicklingError, TypeError):
        return _dumped(task, lambda module: False)


def _dumped(task: object, travels: Callable[[str], bool]) -> bytes:
    file = io.BytesIO()
    pickler = _Pickler(file, travels)
    with _registry_lock:
        try:
            pickler.dump(task)
        finally:
            for module in pickler.registered:
                cloudpickle.unregister_pickle_by_value(module)
    return file.getvalue()


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    """Sends by value the modules that `travels` picks, as it meets them."""

    def __init__(self, file: io.BytesIO, travels: Callable[[str], bool]) -> None:
        super().__init__(file)
        self.registered: list[ModuleType] = []
        self._travels = travels

    def reducer_override(self, thing: Any) -> Any:
        if type(thing) in _DATA:
            return NotImplemented
        if isinstance(thing, type | FunctionType):
            self._register(thing.__module__)
        elif isinstance(thing, ModuleType) and self._travels(thing.__name__):
            # Its names are filled in afterwards, so that modules may import each other.
            names = {k: v for k, v in vars(thing).items() if k not in _IMPORT_MACHINERY}
            return _empty_module, (thing.__name__,), names
        elif isinstance(thing, functools.cached_property):
            return functools.cached_property, (thing.func,), {"attrname": thing.attrname}
        elif isinstance(thing, functools._lru_cache_wrapper) and (
            thing.__module__ not in sys.modules
            or thing.__module__ == "__main__"
            or self._travels(thing.__module__)
        ):
            return _cached, (thing.__wrapped__, thing.cache_parameters())
        return super().reducer_override(thing)

    def _register(self, name: str) -> None:
        if name not in cloudpickle.list_registry_pickle_by_value() and self._travels(name):
            cloudpickle.register_pickle_by_value(sys.modules[name])
            self.registered.append(sys.modules[name])


def _is_users(module: str | None) -> bool:
    """Whether this is a Python file that no installer put in place."""
    path = Path(getattr(sys.modules.get(module or ""), "__file__", None) or "")
    packaged = {"site-packages", "dist-packages"} & set(path.parts)
    return path.suffix == ".py" and not packaged and not is_installed(module or "")


def _empty_module(name: str) -> ModuleType:
    return ModuleType(name)


def _cached(function: Callable[..., Any], parameters: dict[str, Any]) -> Any:
    return functools.lru_cache(**parameters)(function)
