"""Units from a table with a row for each, and from a pandapower feeder."""

import pandas as pd
import pytest
from typer.testing import CliRunner

from derbid.agents import CDG, ESS, PV, Wind
from derbid.market import ByScenario
from derbid.simulations import load_case
from derbid.simulations.cli import app
from derbid.simulations.inputs.findings import Findings
from derbid.simulations.inputs.fleet import fleet_tables, read_fleet
from derbid.simulations.inputs.schema import KEYS, Structurer

HEADER = "name,bus,charge_max_mw,discharge_max_mw,energy_max_mwh"


def with_table(tiny, text, keys="", kind="ess"):
    tiny.write("units.csv", text)
    tiny.write("case.toml", f'{tiny.path.read_text()}\n[[{kind}]]\ntable = "units.csv"\n{keys}')
    return tiny


def by_name(case):
    return {unit.name: unit for unit in case.aggregator.units}


def test_a_row_is_the_unit_that_its_cells_and_the_shared_keys_make(tiny):
    text = "Bus;Charge max MW;energy_max_mwh;charge_efficiency;owner\n2;0,5;2;;A\n3;1;1,250;0,8;B\n"
    case = with_table(tiny, text, "charge_efficiency = 0.9\ndischarge_max_mw = 1").load()
    for name, bus, mw, mwh, kept in (("units-1", 2, 0.5, 2, 0.9), ("units-2", 3, 1, 1.25, 0.8)):
        sizes = {"charge_max_mw": mw, "discharge_max_mw": 1, "energy_max_mwh": mwh}
        assert by_name(case)[name] == ESS(name=name, bus=bus, charge_efficiency=kept, **sizes)
    assert any("left out: owner" in warning for warning in case.warnings)
    (told,) = (sentence for sentence in case.defaults if "units.csv" in sentence)
    assert "discharge_efficiency = 1" in told


def test_cells_hold_truths_and_parts_of_a_cost(tiny):
    text = "name,bus,p_max_mw,start_cost,initially_on,reactive_cost.up\n7,2,1,5,TRUE,9\n"
    keys = "reactive_cost = { normal = 1, up = 2, down = 3 }"
    cost = ByScenario(normal=1, up=9, down=3)
    assert by_name(with_table(tiny, text, keys, "cdg").load())["7"] == CDG(
        name="7", bus=2, p_max_mw=1, start_cost=5, initially_on=True, reactive_cost=cost
    )


@pytest.mark.parametrize(
    ("last_row", "said"),
    [
        ("b,2,1,1,-3", "row 3, column energy_max_mwh: -3 is not possible"),
        ("b,2,1,one,3", "row 3, column discharge_max_mw: 'one' is not a number"),
        ("b,2,,1,3", "row 3, column charge_max_mw: it is missing"),
        ("b,2.5,1,1,3", "row 3, column bus: 2.5 is not whole"),
        ("b,99,1,1,3", "row 3, column bus: feeder5.m has no bus 99"),
        ("a,2,1,1,3", "row 3, column name: 'a' is used 2 times"),
        ("Total,2,1,1,3", "row 3, column name: 'Total' looks like a row of totals"),
    ],
)
def test_a_fault_names_its_row(tiny, last_row, said):
    faults = with_table(tiny, f"{HEADER}\na,2,1,1,3\n{last_row}\n").faults()
    assert faults[-1].startswith(f"units.csv: {said}")


def test_a_fault_of_all_rows_is_told_once(tiny):
    rows = "".join(f"b{n},2,1,1\n" for n in range(50))
    text = f"{HEADER.removesuffix(',energy_max_mwh')}\n{rows}"
    unknown, missing = with_table(tiny, text, "colour = 1").faults()
    assert unknown.startswith("case.toml: ess[2].colour: unknown key")
    assert missing.startswith("case.toml: ess[2].energy_max_mwh: it is missing")


def test_a_misspelt_column_does_not_leave_the_default_in_force(tiny):
    (fault,) = with_table(tiny, f"{HEADER},charge_eficiency\na,2,1,1,3,0.5\n").faults()
    assert "Use charge_efficiency" in fault


def test_a_fleet_under_a_prefix_has_its_faults_told_there(tiny):
    structurer = Structurer(str(tiny.path), Findings(), KEYS)
    table = {"name": "north", "cdg": [{"name": "g", "p_max_mw": -1}], "feeder": {"tap": 1}}
    own = fleet_tables(table, ["name"], "aggregator[2].", structurer)
    fleet = read_fleet(own, "aggregator[2].", structurer)
    assert (table, fleet.aggregator) == ({"name": "north"}, None)
    fields = {problem.field for problem in structurer.findings.problems}
    assert {"aggregator[2].cdg[1].p_max_mw", "aggregator[2].feeder.tap"} <= fields
    assert all(field.startswith("aggregator[2].") for field in fields)


OWN = """format = 1
currency = "EUR"
[market]
energy_price = "price"
[feeder]
load_profile = "load"
voltage_min = 0.9
voltage_max = 1.1
tap = { min = 1, max = 1, step = 1 }
"""
PROFILES = pd.DataFrame({"period": [1], "price": 50, "load": 1, "sun": 0.5, "gusts": 0.2})


@pytest.fixture
def net():
    pp = pytest.importorskip("pandapower")
    net = pp.create_empty_network()
    for _ in range(4):
        pp.create_bus(net, 20)
    pp.create_ext_grid(net, 0)
    pp.create_line(net, 0, 1, 1, "NA2XS2Y 1x95 RM/25 12/20 kV")
    pp.create_switch(net, 1, 2, "b")
    pp.create_load(net, 1, 2)
    pp.create_sgen(net, 2, p_mw=2, scaling=0.5)
    pp.create_sgen(net, 1, p_mw=0.1, max_p_mw=3, type="WP", profile="gusts")
    pp.create_sgen(net, 1, p_mw=9, in_service=False)
    pp.create_sgen(net, 3, p_mw=9)
    pp.create_sgen(net, 1, p_mw=0, sn_mva=0.25, type="CHP")
    pp.create_storage(net, 1, p_mw=-0.5, max_e_mwh=2, soc_percent=25)
    pp.create_storage(net, 1, p_mw=0, max_e_mwh=4, min_e_mwh=1, max_p_mw=1, min_p_mw=-2)
    return net


def test_a_feeders_own_units_become_the_fleet(tiny, net):
    keys = 'own_units = { pv = { profile = "sun" }, ess = { charge_cost = 3 } }'
    tiny.write("case.toml", OWN + keys)
    case = tiny.load(profiles=PROFILES, feeder_network=net)
    first = {"charge_max_mw": 0.5, "discharge_max_mw": 0.5, "energy_initial_mwh": 0.5}
    second = {"charge_max_mw": 1, "discharge_max_mw": 2, "energy_min_mwh": 1}
    assert case.aggregator.units == (
        ESS(name="storage0", bus=1, energy_max_mwh=2, charge_cost=3, **first),
        ESS(name="storage1", bus=1, energy_max_mwh=4, charge_cost=3, **second),
        PV(name="sgen0", bus=1, capacity_mw=1, profile="sun"),
        PV(name="sgen4", bus=1, capacity_mw=0.25, profile="sun"),
        Wind(name="sgen1", bus=1, capacity_mw=3, profile="gusts"),
    )
    assert case.dso.network.buses["load_mw"].sum() == 2
    warnings = "\n".join(case.warnings)
    assert "not supplied: sgen3" in warnings
    assert "sgen4 are neither solar nor wind" in warnings
    assert "left out: s" not in warnings


def test_what_a_feeders_own_units_lack_is_named(tiny, net):
    tiny.write("case.toml", OWN + "own_units = true")
    net.storage.loc[1, "max_e_mwh"] = float("nan")
    size, profile = tiny.faults(profiles=PROFILES, feeder_network=net)
    assert size.startswith("pandapower feeder: storage1, column energy_max_mwh: it is missing")
    assert profile.startswith("case.toml: feeder.own_units.pv.profile: it is missing")


def test_a_matpower_feeder_has_no_units_of_its_own(tiny):
    tiny.replace("[feeder]", "[feeder]\nown_units = true")
    (fault,) = tiny.faults()
    assert fault.startswith("case.toml: feeder.own_units: feeder5.m comes with no units")


def test_a_large_fleet_is_summed_by_kind_and_doubted_once(tiny):
    with_table(tiny, "\n".join([HEADER, *(f"b{n},2,1000,500,3000" for n in range(30))]))
    run = CliRunner().invoke(app, ["export", str(tiny.path), str(tiny.path.with_name("m.lp"))])
    (own,) = (unit for unit in load_case("tiny").aggregator.units if unit.kind == "ess")
    power, energy = 30_000 + own.charge_max_mw, 90_000 + own.energy_max_mwh
    assert ["Storage", "31", f"{power:,.2f}", f"{energy:,.2f}"] in map(
        str.split, run.stdout.splitlines()
    )
    assert (run.stderr.count("check for kW"), run.stderr.count("as for 25 more")) == (5, 1)
