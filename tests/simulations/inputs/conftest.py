from pathlib import Path

import attrs
import pytest

from derbid.grid import InputError
from derbid.simulations.inputs.load import load_case
from derbid.simulations.inputs.schema import copy_case


@attrs.frozen
class EditableCase:
    """A copy of the case "tiny"."""

    path: Path

    def replace(self, old: str, new: str, file: str = "case.toml") -> None:
        text = (self.path.parent / file).read_text(encoding="utf-8")
        assert old in text
        self.write(file, text.replace(old, new, 1))

    def write(self, file: str, text: str, encoding: str = "utf-8") -> None:
        (self.path.parent / file).write_bytes(text.encode(encoding))

    def load(self, **given):
        return load_case(self.path, **given)

    def faults(self, **given) -> list[str]:
        """Each problem's message, with paths from the case's folder."""
        with pytest.raises(InputError) as raised:
            self.load(**given)
        return [self._short(str(problem)) for problem in raised.value.problems]

    def warnings(self, **given) -> list[str]:
        return [self._short(warning) for warning in self.load(**given).warnings]

    def _short(self, message: str) -> str:
        return message.replace(str(self.path)[: -len(self.path.name)], "")


@pytest.fixture
def tiny(tmp_path) -> EditableCase:
    return EditableCase(copy_case("tiny", tmp_path))
