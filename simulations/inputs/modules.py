"""The user's own modules, which are imported only when the user names them, never by a case."""

import importlib
import sys
from pathlib import Path
from types import ModuleType

from derbid.grid.validation import InputError, Problem


def import_users(name: str, field: str) -> ModuleType:
    """A module by its name, which may be in the working directory, or by the path of its file.

    Args:
        field: Where the user gave the name, for messages.
    """
    file = Path(name).absolute() if name.endswith(".py") else None
    folder, module_name = (file.parent, file.stem) if file else (Path.cwd(), name)
    if str(folder) not in sys.path:
        sys.path.append(str(folder))
    importlib.invalidate_caches()
    try:
        module = importlib.import_module(module_name)
    except (Exception, SystemExit) as error:
        fault = f"{name} cannot be imported ({type(error).__name__}: {error})"
        fix = "Mend it, or run from the folder that holds it"
        raise InputError(Problem(field=field, fault=fault, fix=fix)) from error
    if file and Path(getattr(module, "__file__", None) or "").resolve() != file.resolve():
        fault = f"{module_name} is another module than {name}"
        raise InputError(
            Problem(field=field, fault=fault, fix="Check the path, or rename the file")
        )
    return module
