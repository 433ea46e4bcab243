"""Markets that are read from a network file clear as that file's own DC OPF does."""

import math

import numpy as np
import pandas as pd
import pytest

from derbid.market import Bids

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")

ONE_HOUR = pd.DataFrame(
    {"period": [1], "system_load": 1, "feeder_load": 0, "solar": 0, "up_mw": 0, "down_mw": 0}
)


def cleared(tiny, **files):
    case = tiny.load(profiles=ONE_HOUR, **files)
    return case.iso.clear(Bids.of(case.day())), " ".join(case.warnings)


def random_network(pp, seed):
    """A meshed grid with every kind of participant that pandapower's OPF and derbid share."""
    rng, net = np.random.default_rng(seed), pp.create_empty_network(sn_mva=[1, 100][seed % 2])
    buses = pp.create_buses(net, 7, 110, index=range(1, 8))
    for start, end in [*((bus, bus % 7 + 1) for bus in buses), (1, 4), (2, 6)]:
        length, rating = rng.uniform([5, 0.08], [40, 0.25])
        pp.create_line_from_parameters(
            net, start, end, length, 0.02, 0.3, 0, rating, max_loading_percent=80
        )
    pp.create_transformer_from_parameters(
        net, 3, 7, 40, 112, 110, 0.3, 12, 0, 0, shift_degree=1.5, max_loading_percent=100
    )
    supply = pp.create_ext_grid(net, 1, min_p_mw=-20, max_p_mw=200)
    pp.create_poly_cost(net, supply, "ext_grid", rng.uniform(150, 250))
    pp.create_gen(net, rng.choice(buses), rng.uniform(2, 8), controllable=False)
    pp.create_shunt(net, rng.choice(buses), 0, p_mw=1.0)
    for bus in buses[1:]:
        pp.create_load(net, bus, rng.uniform(5, 20), scaling=0.8, controllable=False)
        kind = rng.choice(["gen", "sgen"])
        create = getattr(pp, f"create_{kind}")
        plant = create(net, bus, 3, controllable=True, min_p_mw=0, max_p_mw=rng.uniform(20, 30))
        pp.create_poly_cost(net, plant, kind, rng.uniform(-60, 400))
    for bus in rng.choice(buses, 2):
        least, most = rng.uniform([0, 10], [3, 40])
        load = pp.create_load(net, bus, 9, controllable=True, min_p_mw=least, max_p_mw=most)
        pp.create_poly_cost(net, load, "load", -rng.uniform(50, 400))
    return net


@pytest.mark.parametrize(
    "seed", [*range(3), *(pytest.param(n, marks=pytest.mark.slow) for n in range(3, 20))]
)
def test_nodal_prices_and_flows_are_those_of_pandapowers_dc_opf(tiny, seed):
    pp = pytest.importorskip("pandapower")
    net = random_network(pp, seed)
    tiny.replace('offers = "offers.csv"', "")
    clearing, _ = cleared(tiny, market_network=net)
    pp.rundcopp(net)
    flows = [*net.res_line["p_from_mw"], *net.res_trafo["p_hv_mw"]]
    assert clearing.flow_mw.iloc[0].tolist() == pytest.approx(flows, abs=1e-3)
    assert clearing.nodal_prices.iloc[0].tolist() == pytest.approx(net.res_bus["lam_p"], abs=1e-2)


def with_fourth_generator(tiny, lowest, highest, cost):
    """The tiny grid without its line limit: 30 MW of load, and 25, 10, 20 MW at 200, 260, 340."""
    costs = "; ".join([*(f"2 0 0 3 0 {price} 0" for price in (200, 260, 340)), cost])
    with (tiny.path.parent / "grid3.m").open("a") as file:
        file.write(
            "mpc.branch(:, 6) = 0;\n"
            "mpc.gen = [1 0 0 0 0 1 100 1 25 0; 2 0 0 0 0 1 100 1 10 0; 3 0 0 0 0 1 100 1 20 0;"
            f" 3 0 0 0 0 1 100 1 {highest} {lowest}];\nmpc.gencost = [{costs}];\n"
        )


@pytest.mark.parametrize("offers_file", [True, False])
@pytest.mark.parametrize(
    ("lowest", "highest", "cost", "price", "warning"),
    [
        (-18, 0, "2 0 0 3 0 900 0", 340, ""),
        (-18, 0, "2 0 0 3 0 300 0", 300, ""),
        (-18, 0, "2 0 0 3 0 100 0", 260, ""),
        (-18, -6, "2 0 0 3 0 100 0", 340, "4 at -6 MW"),
        # Its four blocks of 4 MW are worth 380, 300, 220 and 140, and 5 MW cost at most 260.
        (-16, 0, "2 0 0 3 10 420 0", 300, ""),
        (-18, 0, "2 0 0 3 0 5000 0", 340, "4 bid beyond the price floor or cap"),
        (-18, 0, "2 0 0 9 0 0 0", 260, "4 are dispatchable loads without a cost"),
    ],
)
def test_a_dispatchable_load_is_a_buyer(tiny, offers_file, lowest, highest, cost, price, warning):
    with_fourth_generator(tiny, lowest, highest, cost)
    if not offers_file:
        tiny.replace('offers = "offers.csv"', "")
    clearing, told = cleared(tiny)
    assert clearing.prices.energy[0] == pytest.approx(price)
    assert warning in told


def test_a_generator_that_can_also_buy_is_replaced_by_an_offers_file(tiny):
    with_fourth_generator(tiny, -18, 5, "2 0 0 3 0 300 0")
    clearing, told = cleared(tiny)
    assert clearing.prices.energy[0] == pytest.approx(260)
    assert "4 can buy as well as sell" in told
    tiny.replace('offers = "offers.csv"', "")
    assert cleared(tiny)[0].prices.energy[0] == pytest.approx(300)


@pytest.mark.parametrize("ends", [(1, 3), (3, 1)])
def test_an_angle_limit_congests_a_line(tiny, ends):
    """Half a degree over 0.1 p.u. on 100 MVA carries less than the line's 13 MW."""
    with (tiny.path.parent / "grid3.m").open("a") as file:
        file.write(f"mpc.branch(2, [1 2 12 13]) = [{ends[0]} {ends[1]} -0.5 0.5];\n")
    clearing, _ = cleared(tiny)
    assert abs(clearing.flow_mw.iloc[0, 1]) == pytest.approx(100 * math.radians(0.5) / 0.1)
