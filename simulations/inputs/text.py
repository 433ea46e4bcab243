"""A user's text file in whatever encoding it was saved."""

import codecs
import unicodedata
from collections.abc import Collection
from pathlib import Path

from derbid.grid.errors import bad_input
from derbid.grid.files import decode_unicode, plain_newlines, read_bytes
from derbid.simulations.inputs.findings import Findings

# In none of these can a digit or a separator be part of another character. So a wrong choice
# among them may garble a name, but never a number.
_CODE_PAGES = ("cp1252", "gbk", "cp1250", "cp1251", "cp950", "cp932", "cp949")


def read_text(path: Path, findings: Findings, expected: Collection[str] = ()) -> str:
    """The text of `path`. The `expected` names help to tell one code page from another."""
    data = read_bytes(path)
    text = decode_unicode(data)
    if text is None and b"\0" not in data:
        telling = b"\n".join(line for line in data.splitlines() if not line.isascii())
        _refuse_damaged_utf8(data, telling, path)
        if page := _code_page(telling, expected):
            text = data.decode(page)
            sample = telling.decode(page).partition("\n")[0][:40]
            findings.warn(path, f"read as {page}, which gives {sample!r}; if wrong, save as UTF-8")
    if text is None or "\0" in text:
        raise bad_input(path, "", "it is not plain text in a known encoding", "Save it as UTF-8")
    return unicodedata.normalize("NFC", plain_newlines(text))


def _refuse_damaged_utf8(data: bytes, telling: bytes, path: Path) -> None:
    beyond_ascii = [char for char in telling.decode(errors="replace") if not char.isascii()]
    if data.startswith(codecs.BOM_UTF8) or beyond_ascii.count("\ufffd") < len(beyond_ascii) / 3:
        line = data.decode(errors="replace").partition("\ufffd")[0].count("\n") + 1
        fault = "it holds a byte that is not UTF-8, unlike the rest"
        raise bad_input(path, f"line {line}", fault, "Type the line again, and save as UTF-8")


def _code_page(telling: bytes, expected: Collection[str]) -> str | None:
    from charset_normalizer import from_bytes

    pages = [page for page in _CODE_PAGES if _decodes(telling, page)]
    for page in pages:
        text = telling.decode(page).casefold()
        if any(name.casefold() in text for name in expected if not name.isascii()):
            return page
    if not pages:
        return None
    best = from_bytes(telling, cp_isolation=pages).best()
    guess = next((page for page in pages if best and telling.decode(page) == str(best)), pages[0])
    # A few Chinese words are valid in all East Asian pages, and statistics cannot part them.
    return "gbk" if not guess.startswith("cp125") and _decodes(telling, "gb2312") else guess


def _decodes(data: bytes, encoding: str) -> bool:
    return "\ufffd" not in data.decode(encoding, errors="replace")
