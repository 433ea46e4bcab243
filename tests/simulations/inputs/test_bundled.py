import re
from pathlib import Path

import pytest
from typer.testing import CliRunner

from derbid.grid import InputError
from derbid.simulations.cli import app
from derbid.simulations.inputs.load import load_case
from derbid.simulations.inputs.schema import BUNDLED_CASES, STARTERS, copy_case


@pytest.mark.parametrize(
    ("name", "periods", "grid_buses", "feeder_buses"),
    [
        ("tiny", 2, 3, 5),
        ("ieee30-voltage", 24, 30, 18),
        ("ieee30-congested", 24, 30, 18),
        ("grid500-voltage", 24, 500, 69),
        ("mixed", 24, 30, 18),
    ],
)
def test_bundled_cases_load_with_no_warning(name, periods, grid_buses, feeder_buses):
    case = load_case(name)
    assert (case.name, case.day().periods, case.warnings) == (name, periods, ())
    assert (len(case.iso.network.buses), len(case.dso.network.buses)) == (grid_buses, feeder_buses)


def test_a_copy_holds_only_the_files_it_needs(tmp_path: Path):
    path = copy_case("ieee30-congested", tmp_path / "new" / "case")
    files = {"case.toml", "feeder18.m", "ieee30.m", "offers.csv", "profiles.csv"}
    assert {file.name for file in path.parent.iterdir()} == files
    assert path.read_bytes() == BUNDLED_CASES["ieee30-congested"].read_bytes()
    assert load_case(path).dso.line_limits[0].mva == 6.0


def test_a_copy_overwrites_nothing_and_writes_nothing_beside_a_clash(tmp_path: Path):
    (tmp_path / "offers.csv").write_text("mine")
    with pytest.raises(InputError, match=r"offers\.csv: it exists already"):
        copy_case("tiny", tmp_path)
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [
        ("offers.csv", "mine")
    ]


def test_an_unknown_name_is_met_with_the_known_ones(tmp_path: Path):
    with pytest.raises(InputError, match="nearest, 'ieee30-voltage'"):
        copy_case("ieee30-volt", tmp_path)
    with pytest.raises(InputError, match="one of tiny, ieee30-voltage"):
        load_case("tini")


def test_help_lists_every_case_in_the_package():
    files = set(BUNDLED_CASES["tiny"].parent.parent.glob("*/*.toml"))
    words = re.findall(r"[\w-]+", CliRunner().invoke(app, ["--help"]).stdout.replace("-\n  ", "-"))
    assert {file for name, file in {**BUNDLED_CASES, **STARTERS}.items() if name in words} == files
