"""DC, linear and AC flows against PYPOWER."""

import numpy as np
import pytest
from pypower.api import makePTDF, ppoption, rundcpf
from pypower.idx_brch import BR_STATUS, PF
from pypower.idx_bus import GS, PD, QD

from builders import as_case, bundled_data, random_data
from derbid.grid import DcFlow, solve_ac_flow
from oracle.feeder import Feeder, renumbered

pytestmark = pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")


@pytest.fixture(scope="module", params=["ieee30-congested", "grid500-voltage", *range(8)])
def both(request):
    """A case as the oracle reads it, and as derbid does."""
    data = (bundled_data if isinstance(request.param, str) else random_data)(request.param)
    return data, as_case(data)


def load_mva(data):
    return data.feeder["bus"][:, PD] + 1j * data.feeder["bus"][:, QD]


def test_ptdf(both):
    data, case = both
    _, bus, branch = renumbered(data.grid)
    expected = makePTDF(data.grid["baseMVA"], bus, branch)
    assert np.allclose(DcFlow.of(case.iso.network).ptdf(), expected, rtol=0, atol=1e-9)


def test_dc_flows_count_ratios_and_phase_shifts(both):
    data, case = both
    grid = data.grid | {"gen": data.grid["gen"] * [1, 0, 0, 1, 1, 1, 1, 1, 1, 1]}
    solved, _ = rundcpf(grid, ppoption(VERBOSE=0, OUT_ALL=0))
    expected = solved["branch"][grid["branch"][:, BR_STATUS] > 0, PF]
    flows = DcFlow.of(case.iso.network).flows(-grid["bus"][:, PD] - grid["bus"][:, GS])
    assert np.allclose(flows, expected, rtol=0, atol=1e-6)


@pytest.mark.parametrize(("tap", "level"), [(1.05, 1.0), (0.95, -0.7)])
def test_ac_voltages_under_load_and_under_export(both, tap, level):
    data, case = both
    oracle, injection = Feeder(data), -level * load_mva(data)
    flow = solve_ac_flow(case.dso.circuit, tap, injection)
    expected = oracle.ac_voltages(tap, injection)
    assert np.allclose(flow.voltages_pu[oracle.inner], expected, rtol=0, atol=1e-8)


def test_linear_voltages_follow_the_appendix(both):
    data, case = both
    oracle, injection = Feeder(data), -load_mva(data)
    expected, _ = oracle.linear_flow(1.025, injection)
    assert np.allclose(
        case.dso.flow.voltages_pu(1.025, injection)[oracle.inner], expected, rtol=0, atol=1e-9
    )


def test_a_load_beyond_voltage_collapse_gives_no_voltages():
    data = bundled_data("tiny")
    flow = solve_ac_flow(as_case(data).dso.circuit, 1.0, -20 * load_mva(data))
    assert not flow.converged
    assert np.isnan(flow.voltages_pu).all()
