"""A case built in Python is checked as a file is, and its market follows its feeder."""

import attrs
import pytest

from derbid.agents import ISO, Aggregator
from derbid.grid import InputError
from derbid.simulations import Options


def parts_of(case):
    iso, dso = case.iso, case.dso
    inner = [iso.offers[0], dso.tap, dso.capacitors[0], *case.aggregator.units]
    return [case, iso, dso, case.day(), case.aggregator, Options(), *inner]


@pytest.mark.parametrize("wrong", [object(), [object()]])
def test_a_value_of_the_wrong_kind_is_refused_by_its_field(tiny, wrong):
    unchecked = {"warnings", "defaults", "products", "starts", "initially_on", "_from_feeder"}
    unchecked |= {"security", "ac_secure", "optimistic"}  # anything is true or false
    for part in parts_of(tiny):
        for field in attrs.fields(type(part)):
            if field.name not in unchecked:
                with pytest.raises(InputError, match=field.name):
                    attrs.evolve(part, **{field.alias: wrong})


@pytest.mark.parametrize(
    ("change", "field"),
    [
        (lambda case: attrs.evolve(case, days=()), "days"),
        (lambda case: attrs.evolve(case, days=case.days * 2), "days"),
        (lambda case: attrs.evolve(case, imbalance_premium=-1), "imbalance_premium"),
        (lambda case: attrs.evolve(case.dso.capacitors[0], steps=2.5), "steps"),
        (lambda case: attrs.evolve(case.aggregator.units[0], p_max_mw="3"), "p_max_mw"),
        (lambda case: Aggregator(units=[]), "units"),
    ],
)
def test_an_impossible_value_is_refused_by_its_field(tiny, change, field):
    with pytest.raises(InputError, match=field):
        change(tiny)


def with_load(case, factor):
    network = case.dso.network
    buses = network.buses.assign(load_mw=factor * network.buses["load_mw"])
    dso = attrs.evolve(case.dso, network=attrs.evolve(network, buses=buses))
    return attrs.evolve(case, dso=dso)


def test_the_market_serves_the_load_of_whichever_feeder_the_case_has(tiny):
    """tiny's feeder has 5.1 MW, and its network 30 MW."""
    subclassed = attrs.evolve(tiny, iso=type("Mine", (ISO,), {}).like(tiny.iso))
    for case, peak_mw in [
        (with_load(tiny, 2), 40.2),
        (with_load(with_load(subclassed, 2), 2), 50.4),
        (attrs.evolve(tiny, dso=None), 30.0),
    ]:
        assert case.iso.demand_mw(case.day()).sum(axis=0)[1] == pytest.approx(peak_mw)


@pytest.mark.parametrize("own_mw", [0.0, 7.0])
def test_a_load_that_the_caller_set_stands(tiny, own_mw):
    case = with_load(attrs.evolve(tiny, iso=attrs.evolve(tiny.iso, feeder_load_mw=own_mw)), 2)
    assert case.iso.demand_mw(case.day()).sum(axis=0)[1] == pytest.approx(30 + own_mw)
