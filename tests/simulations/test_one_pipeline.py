"""A day that is played and a realisation that is stressed go through the same stages."""

import attrs
import pytest
from uncertain import BATTERY, WIND, drawn_zone

from derbid.market import GivenRealisations, Revision
from derbid.simulations import load_case, play, stress

ERRORS = "profile_error = { demand = 0.1, wind = 0.4 }"


def happening(case, scale):
    """The case with one revision, as its actual data and as its only realisation."""
    day = case.day()
    revision = Revision(date=day.date, profiles=day.profiles[list(scale)] * list(scale.values()))
    only = GivenRealisations(revisions=[revision])
    return attrs.evolve(case, actual=[revision], uncertainty=only)


@pytest.mark.parametrize("strategy", ["price-maker", "price-taker", "marginal-cost"])
@pytest.mark.parametrize("market", ["zone", "network"])
def test_both_pay_the_same_for_the_same_day(tmp_path, market, strategy):
    if market == "zone":
        case = drawn_zone(tmp_path, BATTERY + WIND, ERRORS)
        case = happening(case, {"demand": 0.93, "wind": 0.0})
    else:
        case = load_case("tiny")
        case = happening(case, {"system_load": 0.95, case.aggregator.units[2].profile: 0.5})
    played = play(case, strategy, gap=0.05, workers=1)
    stressed = stress(case, played, gap=0.05, workers=1)
    assert played.summary()["cut_mwh"] > 0
    assert stressed.mean == pytest.approx(played.profit, rel=1e-9)
    assert stressed.table["cut_mwh"].item() == pytest.approx(played.summary()["cut_mwh"], rel=1e-6)
