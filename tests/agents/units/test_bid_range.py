"""A unit of one's own that forgets its range of the bid does not stand idle unremarked."""

import attrs
import pandas as pd
import pytest

from derbid.agents import PV, Aggregator, GivenPrices, Unit, UnitVariables
from derbid.market import Day
from derbid.simulations import Case, play, solve


@attrs.frozen(kw_only=True)
class Electrolyser(Unit):
    """Draws up to 5 MW, and each MWh is worth 100 to it."""

    ends: tuple[tuple[str, float], ...]

    def constrain(self, model, day):
        mw = model.addMVar(day.periods, lb=-5, ub=0)
        outputs = {"normal_mw": mw, "up_mw": mw, "down_mw": mw}
        return UnitVariables(**outputs, hourly_cost=100 * mw, **dict(self.ends))


@pytest.mark.parametrize("run", [solve, lambda case, **more: play(case, "price-taker", **more)])
@pytest.mark.parametrize(
    ("ends", "profit", "noted"),
    [({"lowest_mw": -5.0}, 5 * (100 - 30), []), ({"lowest_mw": 0.0}, 0, []), ({}, 0, ["h2"])],
)
def test_only_a_flexible_unit_that_gives_no_range_is_noted(run, ends, profit, noted):
    units = [
        Electrolyser(name="h2", ends=tuple(ends.items())),
        PV(name="roof", capacity_mw=1, profile="sun"),
    ]
    case = Case(
        name="hydrogen",
        currency="EUR",
        days=[Day(profiles=pd.DataFrame({"price": [30, 120], "sun": 0.0}), period_hours=1)],
        aggregator=Aggregator(units=units),
        iso=GivenPrices(energy_price="price"),
    )
    result = run(case, workers=1)
    assert result.profit == pytest.approx(profit, abs=1e-6)
    assert [note.split()[2] for note in result.notes if "range of the bid" in note] == noted
