"""Builds the compiled kernel. Everything else is in setup.cfg."""

import runpy
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

building = runpy.run_path("algorithms/kernel/building.py")


class BuildKernel(build_ext):
    """The kernel is a plain shared library, which has none of a Python module's needs."""

    def get_ext_filename(self, fullname: str) -> str:
        return str(Path(*fullname.split(".")).with_name(building["LIBRARY"]))

    def build_extensions(self) -> None:
        for extension in self.extensions:
            building["compile_library"](Path(self.get_ext_fullpath(extension.name)))


setup(
    ext_modules=[Extension("derbid.algorithms.kernel.compiled", ["algorithms/kernel/exports.cpp"])],
    cmdclass={"build_ext": BuildKernel},
    setup_requires=[] if building["own_compiler"]() else [building["FALLBACK_COMPILER"]],
)
