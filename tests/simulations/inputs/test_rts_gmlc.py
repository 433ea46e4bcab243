"""The importer, on a made-up system in the same layout and, where present, on the real tables."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from typer.testing import CliRunner

from damage import damaged, edits
from derbid.grid import InputError, read_matpower
from derbid.simulations import import_rts_gmlc, load_case, play
from derbid.simulations.cli import app
from published import PUBLISHED, needs_published_data

RTS_GMLC = PUBLISHED / "rts-gmlc"
HOURS = range(1, 25)


def hourly(**columns):
    rows = (f"2020,7,1,{hour},{','.join(map(str, columns.values()))}" for hour in HOURS)
    return "\n".join([f"Year,Month,Day,Period,{','.join(columns)}", *rows, ""])


def daily(mw):
    values = ",".join(str(mw + hour) for hour in HOURS)
    return f"Year,Month,Day,{','.join(map(str, HOURS))}\n2020,7,1,{values}\n"


TABLES = {
    "SourceData/bus.csv": (
        "Bus ID,BaseKV,Bus Type,MW Load,MVAR Load,MW Shunt G,MVAR Shunt B,Area\n"
        "101,138,Ref,30,5,0,0,1\n118,138,PQ,70,9,0,0,1\n"
    ),
    "SourceData/branch.csv": (
        "UID,From Bus,To Bus,R,X,B,Cont Rating,Tr Ratio\nA,101,118,0.01,0.1,0,500,0\n"
    ),
    "SourceData/gen.csv": (
        "GEN UID,Bus ID,Unit Type,PMax MW,Ramp Rate MW/Min,Fuel Price $/MMBTU,Output_pct_1,"
        "Output_pct_2,Output_pct_3,HR_avg_0,HR_incr_1,HR_incr_2,HR_incr_3,VOM\n"
        "gas,101,CC,200,4,3,0.5,0.75,1,12000,8000,9000,10000,1\n"
        "sun1,118,PV,10,10,0,0,0,0,NA,NA,NA,NA,0\nsun2,118,PV,30,30,0,0,0,0,0,0,0,0,0\n"
    ),
    "timeseries_data_files/Load/DAY_AHEAD_regional_Load.csv": hourly(**{"1": 60}),
    "timeseries_data_files/PV/DAY_AHEAD_pv.csv": hourly(sun1=4, sun2=6),
    "timeseries_data_files/Reserves/DAY_AHEAD_regional_Spin_Up_R1.csv": hourly(Spin_Up_R1=2),
    **{
        f"timeseries_data_files/Reserves/DAY_AHEAD_regional_{name}.csv": daily(mw)
        for name, mw in {"Reg_Up": 1, "Flex_Up": 2, "Reg_Down": 3, "Flex_Down": 5}.items()
    },
    "FormattedData/other/gen.csv": "not,ours\n",
    "README.md": "Intro\n## DATA USE DISCLAIMER AGREEMENT\nTerms.\n",
}


@pytest.fixture
def source(tmp_path):
    return written(tmp_path)


def written(tmp_path):
    for name, text in TABLES.items():
        (path := tmp_path / "source" / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
    return tmp_path / "source"


def test_a_small_system_gives_the_values_worked_out_by_hand(source, tmp_path):
    result = CliRunner().invoke(app, ["import", "rts-gmlc", str(source), str(tmp_path / "case")])
    assert result.exit_code == 0
    case = load_case(tmp_path / "case" / "case.toml")
    day, (*gas, sun) = case.day("2020-07-01"), case.iso.offers
    assert [(o.p_max_mw, o.energy_price, o.up_max_mw, o.down_price) for o in gas] == [
        (100, 25, 20, 6.25),
        (50, 28, 10, 7),
        (50, 31, 10, 7.75),
    ]
    assert sun.available_mw(day) == pytest.approx(10)
    assert case.iso.demand_mw(day)[:, 0] == pytest.approx([18, 42 + 0.6 * case.iso.feeder_load_mw])
    assert day.profile("up_mw")[[0, 23]] == pytest.approx([7, 53])
    assert day.profile("down_mw")[0] == 10
    assert day.profile("solar") == pytest.approx(0.25)
    assert case.aggregator.units[0].energy_cost == pytest.approx(150 / 7, abs=1e-4)
    assert (tmp_path / "case" / "NOTICE.md").read_text().endswith("AGREEMENT\nTerms.\n")
    assert play(case, "price-taker", security=False, workers=1).prices.energy == pytest.approx(25)


def test_real_time_files_become_hourly_actual_data(source, tmp_path):
    rows = (f"2020,7,1,{n},{2 * (n % 2)},{(n - 1) // 12}\n" for n in range(1, 289))
    path = source / "timeseries_data_files/PV/REAL_TIME_pv.csv"
    path.write_text("Year,Month,Day,Period,sun1,sun2\n" + "".join(rows))
    (path.parent.parent / "Load/REAL_TIME_regional_Load.csv").write_text(hourly(**{"1": 55}))
    case = load_case(import_rts_gmlc(source, tmp_path / "case"))
    actual = case.as_it_happens(case.day()).day()
    assert case.iso.offers[-1].available_mw(actual) == pytest.approx(HOURS)
    assert actual.profile("solar") == pytest.approx(np.array(HOURS) / 40)
    assert actual.profile("feeder_load") == pytest.approx(0.55)
    path.write_text(path.read_text().replace("2020,7,1,15,2,1\n", ""))
    with pytest.raises(InputError, match="2020-07-01, period 2: it is missing"):
        import_rts_gmlc(source, tmp_path / "other")


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        ("bus.csv", "118,138", "101,138", "row 3, column Bus ID: 101 is repeated"),
        ("bus.csv", "PQ", "load", "column Bus Type.*PQ, PV or Ref"),
        ("branch.csv", "101,118", "101,119", "column To Bus: bus.csv has no bus 119"),
        ("branch.csv", "A,101", "Total,101", "'Total' looks like a row of totals"),
        ("gen.csv", "CC,200", "CC,lots", "row 2, column PMax MW: 'lots' is not a number"),
        ("gen.csv", "CC", "FUSION", "column Unit Type"),
        ("gen.csv", "0.5,0.75,1,", "50,75,100,", "do not rise to 1"),
        ("gen.csv", "200,4,3,", "200,4,300,", "above the price cap"),
        ("DAY_AHEAD_pv.csv", "2020,7,1,5,4,6\n", "", "2020-07-01, period 5: it is missing"),
        ("DAY_AHEAD_pv.csv", "1,5,4,6", "1,5,40,6", "column sun1: 40 MW is above"),
        ("DAY_AHEAD_pv.csv", "1,5,4,6", "1,5,-4,6", "row 6, column sun1: -4 is negative"),
        ("DAY_AHEAD_regional_Load.csv", "7,1,5,", "7,1,6,", "period 6: it is there twice"),
        ("DAY_AHEAD_regional_Load.csv", "7,1,5,", "7,1,25,", "25 is no hour"),
        ("DAY_AHEAD_regional_Reg_Up.csv", "2020,7,1,", "2020,7,32,", "2020-7-32 is no date"),
    ],
)
def test_a_faulty_table_is_named_and_nothing_is_written(source, tmp_path, file, old, new, message):
    path = next(path for path in source.rglob(file) if "other" not in path.parts)
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(InputError, match=f"{file}.*{message}"):
        import_rts_gmlc(source, tmp_path / "case")
    assert [path.name for path in tmp_path.iterdir()] == ["source"]


@pytest.mark.slow
@settings(derandomize=True, deadline=None, database=None, max_examples=40)
@given(name=st.sampled_from(list(TABLES)), edits=edits)
def test_a_damaged_table_gives_a_case_or_a_clear_error(tmp_path_factory, name, edits):
    source = written(tmp_path_factory.mktemp("damaged"))
    (source / name).write_bytes(damaged(TABLES[name].encode(), edits))
    try:
        case = load_case(import_rts_gmlc(source, source.parent / "case", warn=lambda _: None))
    except InputError as error:
        problems = error.problems
    else:
        problems = ()
        assert np.isfinite(case.iso.demand_mw(case.days[0])).all()
    assert all(problem.file and problem.fault and problem.fix for problem in problems)


def test_missing_files_unknown_buses_and_existing_files_are_refused(source, tmp_path):
    with pytest.raises(InputError, match=r"--bus: bus\.csv has no bus 5"):
        import_rts_gmlc(source, tmp_path, bus=5)
    with pytest.raises(InputError, match=r"regional_Load\.csv: there is no such file"):
        import_rts_gmlc(source / "SourceData", tmp_path)
    (tmp_path / "offers.csv").write_text("mine")
    with pytest.raises(InputError, match="exists already"):
        import_rts_gmlc(source, tmp_path)
    assert (tmp_path / "offers.csv").read_text() == "mine"


@pytest.mark.slow
@needs_published_data
def test_the_published_tables_agree_with_their_own_matpower_export(tmp_path):
    case = load_case(import_rts_gmlc(RTS_GMLC, tmp_path))
    assert (len(case.days), case.currency, case.warnings) == (366, "USD", ())
    theirs, ours = read_matpower(RTS_GMLC / "RTS_GMLC.m"), case.iso.network
    columns = ["from_bus", "to_bus", "reactance_pu", "rating_mva", "ratio"]
    assert ours.branches[columns].to_numpy() == pytest.approx(theirs.branches[columns].to_numpy())
    # The slopes of their cost curve for 101_STEAM_3.
    slopes = np.diff([841.57942, 1059.17805, 1319.40176, 1596.51343]) / (46 / 3)
    prices = [offer.energy_price for offer in case.iso.offers if offer.name[:-2] == "101_STEAM_3"]
    assert prices == pytest.approx(slopes, rel=1e-5)

    day = case.day("2020-07-15")
    raw = {
        name: pd.read_csv(RTS_GMLC / f"DAY_AHEAD_{name}.csv").query("Month == 7 and Day == 15")
        for name in ("regional_Load", "pv", "rtpv", "wind", "hydro")
    }
    load, *renewables = (table.iloc[:, 4:].sum(axis=1).to_numpy() for table in raw.values())
    feeder = case.iso.feeder_load_mw * day.profile("feeder_load")
    assert case.iso.demand_mw(day).sum(axis=0) - feeder == pytest.approx(load)
    offered = sum(offer.available_mw(day) for offer in case.iso.offers if offer.profile)
    assert offered == pytest.approx(sum(renewables))
