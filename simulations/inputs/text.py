"""A user's text file in whatever encoding it was saved."""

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
    if text is None and b"\0" not in data and (page := _code_page(data, expected)):
        text = data.decode(page)
        findings.warn(path, f"not Unicode, so read as {page}; save it as UTF-8 if names look wrong")
    if text is None or "\0" in text:
        raise bad_input(path, "", "it is not text in a known encoding", "Save it as UTF-8")
    return unicodedata.normalize("NFC", plain_newlines(text))


def _code_page(data: bytes, expected: Collection[str]) -> str | None:
    from charset_normalizer import from_bytes

    telling = b"\n".join(line for line in data.splitlines() if not line.isascii())
    pages = [page for page in _CODE_PAGES if "\ufffd" not in telling.decode(page, "replace")]
    for page in pages:
        text = telling.decode(page).casefold()
        if any(name.casefold() in text for name in expected if not name.isascii()):
            return page
    best = from_bytes(telling, cp_isolation=pages).best() if pages else None
    return best.encoding if best else next(iter(pages), None)
