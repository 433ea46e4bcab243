"""What a download holds, told by its bytes and not by its name, and unpacked within a limit."""

import gzip
import io
import re
import zipfile
import zlib
from enum import Enum, auto
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import pandas as pd

from derbid.grid import limits
from derbid.grid.validation import InputError, bad_input, read_bytes, too_large, too_many

_GZIP, _ZIP, _PARQUET = b"\x1f\x8b", b"PK\x03\x04", b"PAR1"
_BYTES_A_CELL = 8
_SAVE = "Save it as .csv or .xlsx"
_REPACK = "Unpack it, or pack it with gzip or zip"
_MARK = rb"(?:\xef\xbb\xbf)?\s*"
# How each format that is not read begins, and what to do about it.
_FOREIGN = {
    "JSON": (_MARK + rb'(?:\{\s*"[^"]*"\s*:|\[\s*[\[{])', "Download it as CSV instead"),
    "XML or a web page": (_MARK + rb"<(?i:\?xml|!doctype|html|table|\w+ xmlns)", _SAVE),
    "an old or a locked kind of workbook": (rb"\xd0\xcf\x11\xe0", f"{_SAVE}, with no password"),
    "a PDF document": (rb"%PDF-", "Download it as CSV instead"),
    "packed with bzip2, xz, zstd, 7z or rar": (
        rb"BZh\d1AY|\xfd7zXZ|\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!\x1a",
        _REPACK,
    ),
    "a tar archive": (rb"(?s:.{257})ustar[\0 ]", _REPACK),
}


class Format(Enum):
    TEXT = auto()
    WORKBOOK = auto()
    PARQUET = auto()


class Member(NamedTuple):
    """A file's content. `name` is its name within a zip archive, if it came from one."""

    source: str
    data: bytes
    name: str = ""

    def format(self) -> Format:
        """Raises an `InputError` that names the format, if it is none that is read."""
        if self.data.startswith(_PARQUET):
            return Format.PARQUET
        if self.data.startswith(_ZIP):
            if _is_workbook(_archive(self.data, self.source), self.source):
                return Format.WORKBOOK
            raise bad_input(self.source, "", "it is an archive within an archive", "Unpack it")
        for name, (start, fix) in _FOREIGN.items():
            if re.match(start, self.data):
                raise bad_input(self.source, "", f"it is {name}, which is not read", fix)
        return Format.TEXT


def unpack(path: Path) -> list[Member]:
    """The file itself, what gzip packed in it, or the files of a zip archive by name."""
    data = _gunzipped(read_bytes(path), path, limits.FILE_BYTES)
    if not data.startswith(_ZIP) or _is_workbook(archive := _archive(data, path), path):
        return [Member(str(path), data)]
    parts = [part for part in archive.infolist() if not _is_clutter(part.filename)]
    if not parts:
        raise bad_input(path, "", "the archive holds no file", "Download it again")
    if len(parts) > limits.DAYS:
        raise too_many(path, len(parts), "files", limits.DAYS)
    members, room = [], limits.FILE_BYTES
    for part in sorted(parts, key=lambda part: part.filename):
        try:
            with archive.open(part) as file:
                data = file.read(room + 1)
        except Exception as error:  # Each method of packing raises its own kinds.
            raise _damaged(path, error) from error
        data = _gunzipped(data, path, room)
        room -= len(data)
        members.append(Member(f"{path}, file {part.filename}", data, part.filename))
    return members


def read_parquet(member: Member) -> pd.DataFrame:
    try:
        import pyarrow.parquet as pq
    except ImportError:
        fix = "Run pip install pyarrow, or save it as .csv"
        raise bad_input(member.source, "", "reading Parquet needs pyarrow", fix) from None
    try:
        layout = pq.read_metadata(io.BytesIO(member.data))
        groups = [layout.row_group(n) for n in range(layout.num_row_groups)]
        cells = sum(g.column(n).num_values for g in groups for n in range(g.num_columns))
        if max(_BYTES_A_CELL * cells, sum(g.total_byte_size for g in groups)) > limits.FILE_BYTES:
            raise too_large(member.source)
        if layout.num_rows > limits.TABLE_ROWS:
            raise too_many(member.source, layout.num_rows, "rows", limits.TABLE_ROWS)
        # As dictionaries, texts that are repeated take their room only once.
        file = pq.ParquetFile(io.BytesIO(member.data), read_dictionary=layout.schema.names)
        frame: pd.DataFrame = file.read(use_threads=False).to_pandas(use_threads=False)
    except InputError:
        raise
    except Exception as error:  # A damaged file can raise nearly any kind.
        fault = f"it cannot be read as Parquet ({str(error)[:200]})"
        raise bad_input(member.source, "", fault, "Download it again") from error
    return frame


def _gunzipped(data: bytes, path: Path, room: int) -> bytes:
    if len(data) <= room and data.startswith(_GZIP):
        try:
            with gzip.open(io.BytesIO(data)) as file:
                data = file.read(room + 1)
        except (OSError, EOFError, zlib.error) as error:
            raise _damaged(path, error) from error
    if len(data) > room:
        raise too_large(path)
    return data


def _archive(data: bytes, source: object) -> zipfile.ZipFile:
    try:
        return zipfile.ZipFile(io.BytesIO(data))
    except (zipfile.BadZipFile, ValueError, NotImplementedError) as error:
        raise _damaged(source, error) from error


def _is_workbook(archive: zipfile.ZipFile, source: object) -> bool:
    names = set(archive.namelist())
    if "xl/workbook.bin" in names or {"mimetype", "content.xml"} <= names:
        raise bad_input(source, "", "this kind of workbook is not read", _SAVE)
    return "[Content_Types].xml" in names


def _is_clutter(name: str) -> bool:
    """Folders, and what an operating system adds to an archive."""
    hidden = PurePosixPath(name).name.startswith(".") or name.startswith("__MACOSX/")
    return hidden or name.endswith("/")


def _damaged(source: object, error: Exception) -> InputError:
    fault = f"it cannot be unpacked ({str(error)[:200]})"
    return bad_input(source, "", fault, "Download or save it again, with no password")
