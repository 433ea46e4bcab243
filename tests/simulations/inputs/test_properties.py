"""Whatever a file holds, a reader gives a value or a clear error."""

import gzip
import io
import math
import re
import tempfile
import zipfile
from functools import partial

import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from damage import damaged, edits
from derbid.grid import InputError
from derbid.simulations import import_omie
from derbid.simulations.inputs.load import load_case
from derbid.simulations.inputs.schema import copy_case
from derbid.simulations.inputs.tables.numerals import group_mark, parse_number
from price_files import BATTERY

seeded = settings(derandomize=True, deadline=None, database=None, max_examples=6)

NAMES, VALUES = "system_load;feeder_load;solar;up_mw;down_mw", "0,75;0,7;0,7;2,5;3,5"
TIMED = f"time;{NAMES}\n31.03.2024 01:00;{VALUES}\n31.03.2024 03:00;{VALUES}\n"
TARIFF = f"from;to;{NAMES}\n" + "".join(
    f"2024-03-31T{start};2024-03-31T{end};{VALUES}\n"
    for start, end in [("00:00+01:00", "07:00+02:00"), ("07:00+02:00", "22:00+02:00")]
)
SPANS = f"date;hours;{NAMES}\n2024-10-27;00:00 - 07:30;{VALUES}\n2024-10-27;07:30 - 24:00;{VALUES}"
COUNTED = f"year;month;day;hour;interval;{NAMES}\n2024;3;1;1;1;{VALUES}\n2024;3;2;1;2;{VALUES}\n"
WIDE = f"Prices\ndate,{','.join(map(str, range(1, 25)))}\n2024-03-01{',5' * 24}\n"
CURVES = """Periodo;Fecha;Pais;Tipo Oferta;Potencia Compra/Venta;Precio Compra/Venta;\
Ofertada (O)/Casada (C);Tipología de Oferta;
H1Q1;02/10/2025;MI;C;1.500,0;180,00;O;S;
H1Q1;02/10/2025;MI;V;2.000,0;50,00;O;S;
H1Q1;02/10/2025;MI;V;600,0;70,00;C;C01;
"""
CONVERSION = b"define_constants; mpc.bus(:, [PD QD]) = mpc.bus(1:end, [PD, QD]) / 2^(1/sqrt(4));"
PRICES = 'format = 1\ncurrency = "EUR"\nprofiles = "more.csv"\nmarket.energy_price = "price"\n'
UNITS = "name,bus,charge_max_mw,discharge_max_mw,energy_max_mwh\na,2,1,1,3\nb,3,0.5,1,2\n"


def beside(table, text):
    """A form of file that a further `table` of the case names."""

    def form(folder):
        with (folder / "case.toml").open("a") as file:
            file.write(f'\n{table} = "more.csv"\n')
        return "more.csv", text.encode()

    return form


def own(name, more=b""):
    return lambda folder: (name, (folder / name).read_bytes() + more)


def profiles(text, pack=bytes):
    return lambda _: ("profiles.csv", pack(text.encode()))


def wide(folder):
    (folder / "case.toml").write_text(PRICES + BATTERY)
    return "more.csv", WIDE.encode()


def zipped(data):
    with zipfile.ZipFile(packed := io.BytesIO(), "w") as archive:
        archive.writestr(zipfile.ZipInfo("p.csv"), data, zipfile.ZIP_DEFLATED)
    return packed.getvalue()


def saved_by(library, method):
    def pack(data):
        pytest.importorskip(library)
        getattr(pd.read_csv(io.BytesIO(data), sep=";", decimal=","), method)(file := io.BytesIO())
        return file.getvalue()

    return pack


FORMS = {
    **{name: own(name) for name in ("case.toml", "grid3.m", "offers.csv", "profiles.csv")},
    "feeder": own("feeder5.m", CONVERSION),
    "times": profiles(TIMED),
    "ends": profiles(TARIFF),
    "intervals": profiles(SPANS),
    "counts": profiles(COUNTED),
    "wide": wide,
    "gzip": profiles(TIMED, partial(gzip.compress, mtime=0)),
    "zip": profiles(TIMED, zipped),
    "parquet": profiles(TIMED, saved_by("pyarrow", "to_parquet")),
    "workbook": profiles(TIMED, saved_by("openpyxl", "to_excel")),
    "units": beside("[[ess]]\ntable", UNITS),
    "actual": beside("[actual]\nprofiles", "period,solar\n1,0.5\n2,0.25\n"),
    "actual offers": beside(
        "[actual]\noffers", "name,bus,period,side,p_max_mw,energy_price\nx,1,2,buy,5,70\n"
    ),
    "realisations": beside(
        "[uncertainty]\nprofiles",
        "realisation,weight,period,solar\na,1,1,0\na,1,2,1\nb,2,1,1\nb,2,2,0\n",
    ),
    "realised offers": beside(
        "[uncertainty]\noffers", "realisation,weight,bus,p_max_mw,energy_price\na,1,1,500,70\n"
    ),
    "omie": lambda _: ("curves.1", CURVES.encode("latin-1")),
}


def read(folder, name):
    if name == "curves.1":
        return load_case(import_omie(folder / name, folder / "omie", warn=lambda _: None))
    return load_case(folder)


def check_damaged(form, edits):
    with tempfile.TemporaryDirectory() as place:
        folder = copy_case("tiny", place).parent
        name, data = FORMS[form](folder)
        (folder / name).write_bytes(damaged(data, edits))
        try:
            case = read(folder, name)
        except InputError as error:
            problems = error.problems
        else:
            problems = ()
            day = next(day for day in case.days if not day.gaps.keys() & case.profile_ranges.keys())
            assert all(math.isfinite(mw) for mw in case.iso.demand_mw(day).flat)
        assert edits or not problems
        assert all(place in problem.file and problem.fault and problem.fix for problem in problems)


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", FORMS)
@seeded
@given(edits=edits)
@example(edits=[])
def test_a_damaged_file_gives_a_case_or_a_clear_error(form, edits):
    check_damaged(form, edits)


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
@settings(seeded, max_examples=100)
@given(form=st.sampled_from(list(FORMS)), edits=edits, data=st.binary() | st.text().map(str.encode))
def test_any_bytes_give_a_case_or_a_clear_error(form, edits, data):
    check_damaged(form, edits)
    check_damaged(form, [(0, 10**6, data)])


@settings(seeded, max_examples=300)
@given(
    number=st.floats(-1e7, 1e7) | st.floats(-999, 999) | st.floats(1e3, 1e6),
    decimals=st.integers(0, 4),
    style=st.sampled_from([("", "."), (",", "."), ("'", "."), ("", ","), (".", ","), (" ", ",")]),
    mark_is_shown=st.booleans(),
)
def test_a_number_is_read_rightly_or_called_ambiguous(number, decimals, style, mark_is_shown):
    group, mark = style
    text = f"{number:,.{decimals}f}".translate({ord(","): group, ord("."): mark})
    meant, marks = float(f"{number:.{decimals}f}"), {mark} if mark_is_shown else set()
    # Only one point or comma, between one to three digits and exactly three, has two readings.
    doubtful = re.fullmatch(r"-?[1-9]\d{0,2}([.,])\d{3}", text)
    if doubtful and marks != {doubtful[1]}:
        with pytest.raises(ValueError, match="may mean"):
            parse_number(text, marks)
    else:
        assert parse_number(text, marks) == meant
    if doubtful and doubtful[1] == group:
        assert parse_number(text, marks, group) == meant


@pytest.mark.parametrize(
    ("cells", "mark"),
    [
        (["41.101,25", "40.100"], "."),
        (["1,234,567", "16.06.2025"], ","),
        (["999,5", "40.100"], None),
        (["41.101,25", "2.5"], None),
    ],
)
def test_thousands_are_known_only_where_a_cell_shows_them_and_none_objects(cells, mark):
    assert group_mark(cells) == mark
