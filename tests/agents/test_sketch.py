"""derbid's own units give the same program on a sketch as in gurobipy."""

import attrs
import gurobipy as gp
import numpy as np
import pytest
from portfolio import HOME, UNITS, USE, day_of

from derbid.agents import ESS, PV, Aggregator
from derbid.agents.game import Models
from derbid.algorithms.builder import SketchFactory, open_factory
from derbid.algorithms.errors import UnsupportedModelError
from derbid.market import Product
from derbid.market.day import Midnights
from derbid.market.terms import Connection, Terms

PLAIN = ESS(name="plain", charge_max_mw=1, discharge_max_mw=2, energy_max_mwh=3, discharge_cost=2)
FLEET = [
    *UNITS.values(),
    PLAIN,
    attrs.evolve(PLAIN, name="worn", max_cycles_per_year=300, fade_per_cycle=1e-4, reserve_hours=2),
    attrs.evolve(UNITS["ramped"], name="always on", start_cost=None),
    attrs.evolve(UNITS["committed"], name="slow", min_up_hours=5, ramp_mw_per_hour=1),
    PV(name="sun", capacity_mw=2, profile="use"),
]
DAY = day_of(home=HOME, use=USE)
SITE = Connection(export_max_mw=3, import_max_mw="home", import_fee=4)


@pytest.mark.parametrize("products", [(Product.ENERGY,), tuple(Product)])
@pytest.mark.parametrize("terms", [Terms(), Terms(connection=SITE, reserve_rule="deliverable")])
@pytest.mark.parametrize(
    "midnights",
    [
        None,
        Midnights(first=True, run_years=1, days_left=3),
        Midnights(before=DAY, later=(DAY,), owed_after=1, run_years=1, days_left=3),
    ],
)
def test_both_give_the_same_program(products, terms, midnights):
    day = attrs.evolve(DAY, products=products, terms=terms, midnights=midnights)
    sketched = Aggregator(units=FLEET).plan(SketchFactory(), day)
    with open_factory() as book:
        written = Aggregator(units=FLEET).plan(book, day)
    ours, theirs = sketched.program, written.program
    for name in ("cost", "offset", "lower", "upper", "row_lower", "row_upper"):
        assert np.allclose(getattr(ours, name), getattr(theirs, name), 1e-14, 1e-15), name
    assert abs(ours.matrix - theirs.matrix).max() < 1e-13
    for name in ("integer", "column_names", "row_names"):
        assert getattr(ours, name).tolist() == getattr(theirs, name).tolist()
    for name in ("bids", "award", "output_mw", "hourly_cost", "net_mw", "hourly_fees"):
        assert np.array_equal(getattr(sketched, name), getattr(written, name)), name
    assert sketched.carried == written.carried


def test_a_number_that_a_solver_takes_for_infinite_is_refused_by_name():
    huge = Aggregator(units=[attrs.evolve(PLAIN, discharge_cost=1e25)])
    with pytest.raises(UnsupportedModelError, match=r"plain\.cost\[0\] has an infinite"):
        huge.plan(SketchFactory(), DAY)


def test_a_patched_method_may_use_all_of_gurobipy(monkeypatch):
    def limit_power(self, model, battery):
        model.addLConstr(gp.quicksum(battery.charge_mw.tolist()) <= 1, name="patched")

    monkeypatch.setattr(ESS, "limit_power", limit_power)
    assert "plain.patched" in Models(Aggregator(units=[PLAIN])).written(DAY).program.row_names
