"""The one place where a user's file becomes bytes or text."""

import codecs
from pathlib import Path

from derbid.grid import limits
from derbid.grid.errors import InputError, bad_input

# UTF-32 first, because its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


def read_bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(limits.FILE_BYTES + 1)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or str(error)
        raise bad_input(path, "", f"it cannot be read ({reason})", "Check the path") from error
    if len(data) > limits.FILE_BYTES:
        raise too_large(path)
    return data


def too_large(path: Path) -> InputError:
    fault = f"it holds more than the limit of {limits.FILE_BYTES // 10**6} MB"
    return bad_input(path, "", fault, "Cut it down to what the case needs")


def decode_unicode(data: bytes) -> str | None:
    """The text of a file in any form of Unicode, or None if it is in something else."""
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    if encoding is None and data.count(0) > len(data) / 8:
        # Unmarked UTF-16 shows in the zero half of each ASCII character.
        encoding = "utf-16-be" if data[::2].count(0) > data[1::2].count(0) else "utf-16-le"
    try:
        return data.decode(encoding or "utf-8").lstrip("\ufeff")
    except UnicodeDecodeError:
        return None


def plain_newlines(text: str) -> str:
    """`text` with the line ends of any system as "\\n", less the end-of-file mark of DOS."""
    return text.replace("\r\n", "\n").replace("\r", "\n").removesuffix("\x1a")
