"""Files are told by their bytes, and unpacked only within the limit."""

import bz2
import gzip
import io
import sys
import tarfile
import zipfile
from decimal import Decimal

import pandas as pd
import pytest

from derbid.grid import InputError, limits
from price_files import load, series, starts

PRICES = pd.DataFrame({"price": range(71)}, starts("Europe/Berlin", "2024-03-30").rename("time"))
TEXT = PRICES.to_csv().encode()


def zipped(files):
    with zipfile.ZipFile(data := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return data.getvalue()


def tarred():
    with tarfile.open(fileobj=(data := io.BytesIO()), mode="w:gz") as archive:
        archive.addfile(tarfile.TarInfo("p.csv"))
    return data.getvalue()


def workbook():
    pytest.importorskip("openpyxl")
    PRICES.set_axis(PRICES.index.astype(str)).to_excel(data := io.BytesIO())
    return data.getvalue()


def parquet(frame=PRICES):
    pytest.importorskip("pyarrow")
    return frame.to_parquet()


def daily():
    return {f"{date}.csv": day.to_csv() for date, day in PRICES.groupby(PRICES.index.date)}


def load_bytes(folder, data, keys=""):
    (folder / "p.xls").write_bytes(data)
    return load(folder, f'{{ file = "p.xls"{keys} }}')


@pytest.mark.parametrize(
    "packed",
    [
        lambda: TEXT,
        lambda: gzip.compress(TEXT),
        lambda: zipped({"a/p.csv": TEXT, "__MACOSX/a/._p.csv": b"\0", "terms.pdf": b"%PDF-1"}),
        lambda: zipped({"readme.txt": "Prices, as they are", "p.csv.gz": gzip.compress(TEXT)}),
        lambda: zipped(daily()),
        workbook,
        lambda: zipped({"p.xlsx": workbook()}),
        parquet,
        lambda: parquet(PRICES.reset_index().astype({"time": str})),
        lambda: parquet(PRICES.map(lambda price: Decimal(f"{price}.000"))),
    ],
    ids=range(10),
)
def test_each_packing_gives_the_same_days(tmp_path, packed):
    case = load_bytes(tmp_path, packed())
    assert (series(case), [day.periods for day in case.days]) == (list(range(71)), [24, 23, 24])


def test_a_fault_in_an_archive_names_its_file(tmp_path):
    files = daily()
    files["2024-03-31.csv"] = files["2024-03-31.csv"].replace(",25\n", ",2x5\n")
    with pytest.raises(InputError, match=r"row 3 of 2024-03-31\.csv, column price"):
        load_bytes(tmp_path, zipped(files))


def test_files_of_the_same_times_are_refused_until_one_is_named(tmp_path):
    data = zipped({"de.csv": TEXT, "fr.csv": (PRICES + 1).to_csv()})
    with pytest.raises(InputError, match="is repeated"):
        load_bytes(tmp_path, data)
    assert series(load_bytes(tmp_path, data, ', sheet = "fr.csv"')) == list(range(1, 72))


def test_two_tables_of_offers_in_an_archive_are_not_added_up(tiny):
    offers = (tiny.path.parent / "offers.csv").read_bytes()
    (tiny.path.parent / "offers.csv").write_bytes(zipped({"new.csv": offers, "old.csv": offers}))
    assert "has the same columns" in tiny.faults()[0]


@pytest.mark.parametrize(
    ("data", "named"),
    [
        (b'{"unix_seconds": [1], "price": [2]}', "it is JSON"),
        (b'[{"time": 1, "price": 2}]', "it is JSON"),
        (b"<?xml version='1.0'?><prices/>", "it is XML or a web page"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", "old or a locked kind of workbook"),
        (zipped({"mimetype": "", "content.xml": ""}), "this kind of workbook is not read"),
        (bz2.compress(TEXT), "packed with bzip2"),
        (tarred(), "a tar archive"),
        (zipped({"in.zip": zipped({"p.csv": TEXT})}), "an archive within an archive"),
        (gzip.compress(TEXT)[:-20], "it cannot be unpacked"),
        (zipped({"p.csv": TEXT})[:-20], "it cannot be unpacked"),
    ],
    ids=range(10),
)
def test_what_is_not_read_is_called_by_its_name(tmp_path, data, named):
    with pytest.raises(InputError, match=named):
        load_bytes(tmp_path, data)


def test_parquet_says_what_to_install(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow.parquet", None)
    with pytest.raises(InputError, match="pip install pyarrow"):
        load_bytes(tmp_path, b"PAR1")


@pytest.mark.parametrize(
    "packed",
    [
        lambda: gzip.compress(TEXT * 30),
        lambda: zipped({"p.csv": TEXT * 30}),
        lambda: zipped({f"{n}.csv.gz": gzip.compress(TEXT) for n in range(30)}),
        lambda: parquet(pd.DataFrame({"price": [1] * 10_000})),
    ],
    ids=range(4),
)
def test_the_limit_holds_for_the_unpacked_size(tmp_path, monkeypatch, packed):
    monkeypatch.setattr(limits, "FILE_BYTES", 30_000)
    data = packed()
    assert len(data) < limits.FILE_BYTES
    with pytest.raises(InputError, match="more than the limit"):
        load_bytes(tmp_path, data)
