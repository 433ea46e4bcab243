"""Compiling the kernel. setup.py runs this file, so it imports only the standard library."""

import os
import shlex
import subprocess
import sys
import zlib
from pathlib import Path

LIBRARY = "compiled.library"
"""The file's name has no suffix of a Python module, so that no tool tries to import it."""

FALLBACK_COMPILER = "ziglang>=0.14"
"""A package that holds a C++ compiler, for machines that have none."""

_FOLDER = Path(__file__).parent
# Without fused multiply-adds, compilers and processors round alike.
_FLAGS = ("-std=c++20", "-O3", "-ffp-contract=off", "-fvisibility=hidden", "-shared", "-fPIC")
# Unlike gcc and clang, Zig builds for the very processor that it runs on, unless it is told.
_ZIG = (sys.executable, "-m", "ziglang", "c++", "-s", "-mcpu=baseline")


def fingerprint() -> int:
    """Of the sources, so that a library built from older ones is noticed."""
    sources = sorted(_FOLDER.glob("*.[ch]pp"))
    return zlib.crc32(b"".join(source.read_bytes() for source in sources)) >> 1


def own_compiler() -> list[str] | None:
    """The machine's compiler, if it knows C++20. Windows has none that takes these flags."""
    if sys.platform == "win32":
        return None
    command = shlex.split(os.environ.get("CXX", "c++"))
    probe = [*command, "-std=c++20", "-fsyntax-only", "-x", "c++", "-"]
    try:
        subprocess.run(probe, input=b"#include <span>\n", capture_output=True, check=True)
    except (OSError, subprocess.CalledProcessError):
        return None
    return command


def compile_library(target: Path, source: Path = _FOLDER / "exports.cpp") -> None:
    """Write a shared library, with any further flags from CXXFLAGS."""
    compiler = own_compiler() or _ZIG
    further = f"-DDERBID_FINGERPRINT={fingerprint()}", *shlex.split(os.environ.get("CXXFLAGS", ""))
    target.parent.mkdir(parents=True, exist_ok=True)
    subprocess.run([*compiler, *_FLAGS, *further, f"-I{_FOLDER}", source, "-o", target], check=True)
