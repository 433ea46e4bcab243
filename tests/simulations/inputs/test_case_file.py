import shutil

import pytest

from derbid.grid import read_matpower
from derbid.market import ByScenario


def test_every_section_reaches_its_agent(tiny):
    tiny.replace("[[cdg]]", "line_limits = [{ from = 3, to = 2, mva = 4 }]\n[[cdg]]")
    tiny.replace("[[cdg]]", "[settlement]\nimbalance_premium = 0.25\n[[cdg]]")
    case = tiny.load()
    cdg, ess, pv = case.aggregator.units
    assert (cdg.reactive_cost, ess.energy_max_mwh, pv.profile) == (
        ByScenario(normal=15, up=1.875, down=1.875),
        1.2,
        "solar",
    )
    assert (case.iso.connects_at, case.iso.feeder_load_mw) == (3, pytest.approx(5.1))
    assert [offer.energy_price for offer in case.iso.offers] == [200, 260, 340]
    assert case.dso.tap.ratios().tolist() == [0.975, 1.0, 1.025, 1.05]
    assert (case.dso.line_limits[0].from_bus, case.imbalance_premium) == (3, 0.25)


def test_each_area_follows_its_own_profile(tiny):
    tiny.replace('"system_load"', '{ 1 = "system_load", 2 = "solar" }')
    tiny.replace("3\t1\t20\t0\t0\t0\t1", "3\t1\t20\t0\t0\t0\t2", "grid3.m")
    case = tiny.load()
    assert case.iso.demand_mw(case.day())[:, 0] == pytest.approx([0, 7.5, 20 * 0.7 + 5.1 * 0.7])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            "voltage_min",
            "voltage_mni",
            "feeder.voltage_mni: unknown key. Use the nearest, 'voltage_min'",
        ),
        ("offers =", "ofers =", "market.ofers: unknown key. Use the nearest, 'offers'"),
        ("[[ess]]", "[[battery]]", "battery: unknown key. Use one of format, name"),
        ("p_max_mw = 3.0", "", "cdg[1].p_max_mw: it is missing"),
        ("bus = 4", "", "bus of cdg1: it is missing. Name a bus of feeder5.m"),
        ("[[ess]]", "[[es]]", "es: unknown key. Use the nearest, 'ess'"),
        ("tap = {", "# {", "feeder.tap: it is missing"),
        ("bus = 4", "bus = 3.7", "cdg[1].bus: 3.7 is not possible. Give a whole number"),
        ("bus = 4", "bus = true", "cdg[1].bus: True is not possible"),
        ("bus = 4", "bus = 44", "bus of cdg1: feeder5.m has no bus 44"),
        ("p_max_mw = 3.0", 'p_max_mw = "3"', "cdg[1].p_max_mw: '3' is not possible"),
        ("p_max_mw = 3.0", "p_max_mw = nan", "cdg[1].p_max_mw: nan is not possible"),
        ("power_factor = 0.9", "power_factor = 90", "cdg[1].power_factor: 90 is not possible"),
        ("step = 0.025", "step = 0", "feeder.tap.step: 0 is not possible"),
        ("bus = 3, steps", "bus = 9, steps", "feeder.capacitors[1].bus: feeder5.m has no bus 9"),
        ("connects_at = 3", "connects_at = 7", "feeder.connects_at: grid3.m has no bus 7"),
        ('"system_load"', '{ 2 = "solar" }', "market.load_profile: area 1 has load but no"),
        ('"system_load"', '{ north = "solar" }', "market.load_profile.north: this key is not"),
        ("grid3.m", "grid4.m", "market.network: there is no file grid4.m"),
        ("period_hours = 1.0", "period_hours = 60", "period_hours: 60 is not possible"),
        ("[[pv]]", "[pv]", "pv: a table is not possible. Give a list of tables"),
        ("format = 1", "format = 2", "format: this version of derbid reads format 1, not 2"),
        ('"tiny"', "tiny", "it is not valid TOML: Invalid value (at line 2"),
        ('"tiny"', "[" * 5000, "it is nested"),
    ],
    ids=lambda value: value[:25],
)
def test_one_mistake_gives_one_message(tiny, old, new, message):
    tiny.replace(old, new)
    [fault] = tiny.faults()
    assert fault.startswith(f"case.toml: {message}")


def test_all_problems_are_reported_at_once(tiny):
    tiny.replace("currency", "curency")
    tiny.replace("charge_efficiency = 0.95", "charge_efficiency = 95")
    tiny.replace("voltage_max = 1.04", "voltage_max = 0.5")
    tiny.replace("bus = 5", "bus = 6")
    tiny.replace("g2,2", "g2,8", "offers.csv")
    tiny.replace("3.0,5.0", ",5.0", "profiles.csv")
    assert sorted(fault.split(": ")[:2] for fault in tiny.faults()) == [
        ["case.toml", "bus of pv1"],
        ["case.toml", "curency"],
        ["case.toml", "ess[1].charge_efficiency"],
        ["case.toml", "feeder.voltage_max"],
        ["offers.csv", "row 3, column bus"],
        ["profiles.csv", "row 3, column up_mw"],
    ]


def test_a_faulty_entry_does_not_renumber_the_next(tiny):
    banks = '[{ name = "a", bus = 3 , steps = -1, step_mvar = 1 }, { name = "cb1", bus = 9,'
    tiny.replace('[{ name = "cb1", bus = 3,', banks)
    assert not any("capacitors[1].bus" in fault for fault in tiny.faults())


@pytest.mark.parametrize(
    ("encoding", "name"),
    [("utf-8-sig", "园区"), ("utf-16", "园区"), ("gbk", "工业园区"), ("cp1252", "Süd-Österreich")],
)
def test_the_case_files_encoding(tiny, encoding, name):
    tiny.write("case.toml", tiny.path.read_text().replace("tiny", name), encoding)
    case = tiny.load()
    assert case.name == name
    guessed = [warning for warning in case.warnings if f"read as {encoding}" in warning]
    assert len(guessed) == (not encoding.startswith("utf"))


def test_a_stray_byte_in_utf8_is_named_by_line(tiny):
    text = tiny.path.read_bytes().replace(b"tiny", "äöüß".encode()).replace(b"CNY", b"\x80")
    tiny.path.write_bytes(text)
    assert tiny.faults()[0].startswith("case.toml: line 3: it holds a byte that is not UTF-8")


def test_a_network_from_python_needs_no_key(tiny):
    network = read_matpower(tiny.path.parent / "feeder5.m")
    tiny.replace('network = "feeder5.m"', "")
    assert tiny.load(feeder_network=network).dso.network is network
    assert tiny.faults() == ["case.toml: feeder.network: it is missing. Add it."]


def test_a_network_of_another_format_is_refused(tiny):
    other = shutil.copy(tiny.path.parent / "grid3.m", tiny.path.parent / "grid.raw")
    assert "not read from '.raw' files" in tiny.faults(market_network=other)[0]


@pytest.mark.parametrize(
    ("file", "old", "new", "warning"),
    [
        ("feeder5.m", "\t1.6\t0.8", "\t1600\t800", "check for loads in kW or impedances in ohms"),
        ("feeder5.m", "0.09\t0.12", "1.4\t1.9", "check for loads in kW or impedances in ohms"),
        (
            "feeder5.m",
            "\t1\t0\t0\t0\t0\t1\t100",
            "\t4\t0\t0\t0\t0\t1\t100",
            "generators 1 are left",
        ),
        ("case.toml", "capacity_mw = 1.5", "capacity_mw = 1500", "capacity_mw of pv1 is 1500"),
        ("case.toml", "step_mvar = 0.3", "step_mvar = 300", "step_mvar of cb1 is 300"),
        ("case.toml", "energy_cost = 150.0", "energy_cost = 0.15", "check for a cost per kWh"),
        ("profiles.csv", "2,1.0,1.0", "2,1.0,100", "'feeder_load' multiplies by up to 100"),
        ("profiles.csv", "3.0,5.0", "3000,5.0", "reserve 'up_mw' reaches 3000 MW"),
        ("offers.csv", "g1,1,25", "g1,1,25000", "offers total 25030 MW"),
        ("offers.csv", "g1,1,25", "g1,1,1", "demand may reach 35.1 MW but offers only 31 MW"),
        ("grid3.m", "mpc.bus = [", "mpc.bus = [4 1 2 0 0 0 1 1 0 1 1 1 1", "island of buses 4 may"),
        ("grid3.m", "mpc.gen =", "mpc.dcline = [1 2 1]; mpc.gen =", "tables are left out: dcline"),
    ],
)
def test_likely_mistakes_are_warned_of(tiny, file, old, new, warning):
    tiny.replace(old, new, file)
    assert any(warning in given for given in tiny.warnings())


def test_a_pandapower_feeder_brings_its_tap_and_merged_buses(tiny):
    pp = pytest.importorskip("pandapower")
    net = pp.create_empty_network()
    pp.create_buses(net, 6, [110, 20, 20, 20, 20, 20])
    pp.create_ext_grid(net, 0)
    pp.create_transformer(net, 0, 1, "25 MVA 110/20 kV")
    for bus in (2, 3, 5):
        pp.create_line(net, 1, bus, 1.0, "NA2XS2Y 1x185 RM/25 12/20 kV")
    pp.create_switch(net, 2, 4, "b")
    pp.create_load(net, 4, 5.0)
    tiny.replace("tap = {", "line_limits = [{ from = 1, to = 4, mva = 3 }]\n# {")
    case = tiny.load(feeder_network=net)
    assert [unit.bus for unit in case.aggregator.units] == [2, 3, 5]
    assert case.dso.line_limits[0].to_bus == 2
    assert case.dso.tap.ratios()[[0, 9, 18]] == pytest.approx([1 / 1.135, 1, 1 / 0.865])
