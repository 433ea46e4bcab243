"""Networks that are built or edited in Python."""

import pickle

import attrs
import numpy as np
import pandas as pd
import pytest

from derbid.grid import DcFlow, Feeder, InputError
from derbid.grid.dc_flow import flow_limits_mw
from derbid.simulations import load_case


@pytest.fixture(scope="module")
def _feeder():
    return pickle.dumps(load_case("tiny").dso.network)


@pytest.fixture
def network(_feeder):
    return pickle.loads(_feeder)


@pytest.mark.parametrize(
    ("table", "column", "value", "message"),
    [
        ("branches", "to_bus", 99, "branches row 1, column to_bus: it holds 99. Give a bus"),
        ("branches", "to_bus", 2, "column to_bus: it holds 2. Give a bus other than from_bus"),
        ("branches", "reactance_pu", np.nan, "row 1, column reactance_pu: it holds nan"),
        ("branches", "resistance_pu", "0.1", "column resistance_pu: it holds '0.1'"),
        ("branches", "rating_mva", np.nan, "column rating_mva: .* or inf for none"),
        ("branches", "rating_mva", -1, "column rating_mva"),
        ("branches", "ratio", 0, "column ratio: it holds 0. Give 1 for a line"),
        ("buses", "load_mw", np.inf, "buses row 1, column load_mw"),
        ("buses", "shunt_mvar", None, "column shunt_mvar: it holds None"),
        ("buses", "slack", "yes", "column slack: .* True or False"),
        ("buses", "area", 1.5, "column area"),
        ("generators", "bus", 8, "generators row 1, column bus"),
        ("generators", "p_max_mw", np.nan, "column p_max_mw"),
        ("generators", "cost", 30.0, "column cost: .* a cost curve"),
    ],
)
def test_a_faulty_cell_is_named_when_built_and_when_edited(network, table, column, value, message):
    cells = getattr(network, table)
    cells[column] = cells[column].astype(object)
    Feeder.of(network)
    cells.loc[1, column] = value
    for use in (attrs.evolve, Feeder.of, DcFlow.of):
        with pytest.raises(InputError, match=message):
            use(network)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda n: {"buses": n.buses.drop(columns="load_mvar")}, "buses: .* no column load_mvar"),
        (lambda n: {"buses": n.buses.rename({5: 4})}, "a number that no other bus has"),
        (lambda n: {"buses": n.buses.rename(str)}, "column index: it holds '1'"),
        (lambda n: {"buses": n.buses[:0]}, "it has 0 buses"),
        (lambda n: {"buses": pd.concat([n.buses] * 2, axis=1)}, "repeats column slack"),
        (lambda n: {"branches": n.branches.to_dict()}, "branches: it is a dict"),
        (lambda n: {"generators": pd.concat([n.generators] * 2)}, "a label of its own"),
        (lambda n: {"base_mva": 0}, "base_mva: it holds 0"),
        (lambda n: {"tap_ratios": (1.05, 1.0)}, "tap_ratios: they do not rise"),
    ],
)
def test_a_faulty_table_or_setting_is_named(network, change, message):
    with pytest.raises(InputError, match=message):
        attrs.evolve(network, **change(network))


def test_what_is_derived_follows_an_edit(network):
    before = network.derived(Feeder.of)
    assert network.derived(Feeder.of) is before
    network.branches[["resistance_pu", "reactance_pu"]] *= 2
    after = network.derived(Feeder.of)
    np.testing.assert_allclose(after.admittance.toarray(), before.admittance.toarray() / 2)


def test_one_bus_needs_no_other_table(network):
    empty = pd.DataFrame()
    alone = attrs.evolve(network, buses=network.buses[:1], branches=empty, generators=empty)
    assert DcFlow.of(alone).flows(np.zeros(1)).size == 0
    assert np.shape(flow_limits_mw(alone)) == (2, 0)
    assert alone.fixed_demand_mw().tolist() == [0]
