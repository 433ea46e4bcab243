"""Whatever a file holds, a reader gives a value or a clear error."""

import math
import tempfile

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from derbid.grid import InputError
from derbid.simulations.inputs.load import load_case
from derbid.simulations.inputs.schema import copy_case
from derbid.simulations.inputs.tables.numerals import parse_number

seeded = settings(derandomize=True, deadline=None, database=None, max_examples=40)

PIECES = [
    *(char.encode() for char in "\n\r\t ,;:.'\"%#=[]{}()-+*/^\\01e"),
    *(b"", b"\0", b"\xff", b"\xef\xbb\xbf", b"...", b"nan", b"Inf", b"1e308", b"9" * 30, b"end"),
    "光".encode(),
]
edits = st.lists(
    st.tuples(st.integers(0, 1300), st.integers(0, 3), st.sampled_from(PIECES)),
    min_size=1,
    max_size=3,
)
TIMED = b"""time;system_load;feeder_load;solar;up_mw;down_mw
31.03.2024 01:00;0,75;0,7;0,7;2,5;3,5
31.03.2024 03:00;1;1;0,2;3;5
"""
CONVERSION = b"define_constants; mpc.bus(:, [PD QD]) = mpc.bus(1:end, [PD, QD]) / 2^(1/sqrt(4));"


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "name", ["case.toml", "grid3.m", "feeder5.m", "offers.csv", "profiles.csv"]
)
@seeded
@given(edits=edits, other_form=st.booleans())
def test_a_damaged_file_gives_a_case_or_a_clear_error(name, edits, other_form):
    with tempfile.TemporaryDirectory() as folder:
        path = copy_case("tiny", folder)
        data = (path.parent / name).read_bytes()
        if other_form:
            data = {"profiles.csv": TIMED, "feeder5.m": data + CONVERSION}.get(name, data)
        for position, length, piece in edits:
            start = position % len(data)
            data = data[:start] + piece + data[start + length :]
        (path.parent / name).write_bytes(data)
        try:
            case = load_case(path)
        except InputError as error:
            problems = error.problems
        else:
            problems = ()
            assert all(math.isfinite(mw) for mw in case.iso.demand_mw(case.days[0]).flat)
        assert all(folder in problem.file and problem.fault and problem.fix for problem in problems)


@settings(seeded, max_examples=300)
@given(
    number=st.floats(-1e7, 1e7),
    decimals=st.integers(0, 4),
    style=st.sampled_from([("", "."), (",", "."), ("'", "."), ("", ","), (".", ","), (" ", ",")]),
    mark_is_shown=st.booleans(),
)
def test_a_number_is_read_rightly_or_called_ambiguous(number, decimals, style, mark_is_shown):
    group, mark = style
    text = f"{number:,.{decimals}f}".translate({ord(","): group, ord("."): mark})
    try:
        outcome = parse_number(text, {mark} if mark_is_shown else set())
    except ValueError as error:
        outcome = str(error)
    assert outcome == float(f"{number:.{decimals}f}") or "may mean" in str(outcome)
