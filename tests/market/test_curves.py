import pandas as pd
import pytest
from uncertain import GENERATOR, PRICES, written

from derbid.agents import Strategy, Zone
from derbid.market import Bids, Day, EnergySteps, Offer
from derbid.simulations import InputError, play, verify

DAY = Day(profiles=pd.DataFrame({"mw": [50.0, 103, 108, 140, 200]}))
ZONE = Zone(
    offers=[Offer(p_max_mw=mw, energy_price=ask) for mw, ask in ((100, 10), (50, 50), (99, 90))],
    demand="mw",
    energy_price_cap=500,
    energy_price_floor=-100,
)


def curve(from_mw=(5, 12), price=(30, 70)):
    steps = EnergySteps(from_mw=[[x] * 5 for x in from_mw], price=[[x] * 5 for x in price])
    return Bids.of(DAY, flexible_min_mw=-2, flexible_max_mw=20, energy_offer=20, steps=steps)


def test_a_curve_is_crossed_on_its_treads_and_on_its_risers():
    clearing = ZONE.clear(curve())
    assert clearing.award.energy_mw == pytest.approx([-2, 3, 8, 12, 20])
    assert clearing.prices.energy == pytest.approx([10, 20, 30, 50, 90])


@pytest.mark.parametrize(
    ("steps", "fault"),
    [
        ({"price": (30, 25)}, "the price falls"),
        ({"from_mw": (12, 5)}, "out of order"),
        ({"from_mw": (5, 21)}, "out of order"),
        ({"price": (30,)}, "do not fit"),
        ({"price": (30, 501)}, "does not accept a price of 501"),
    ],
)
def test_a_bad_curve_is_refused(steps, fault):
    with pytest.raises(InputError, match=fault):
        ZONE.clear(curve(**steps))


class Stepped(Strategy):
    def bid(self, outlook):
        steps = EnergySteps(from_mw=[4, 4, 4], price=[60, 60, 60])
        return outlook.bids(flexible_max_mw=10, energy_offer=35, steps=steps)


def test_a_folder_holds_the_curve_and_is_verified_against_it(tmp_path):
    case = written(tmp_path, PRICES + GENERATOR, profiles="period,price\n1,20\n2,50\n3,80\n")
    played = play(case, Stepped, workers=1)
    assert played.profit == pytest.approx(4 * 20 + 10 * 50)
    path = played.save(tmp_path / "out") / "bid_curves.csv"
    assert verify(case, path.parent).passed
    table = pd.read_csv(path)
    assert table.iloc[:2].to_numpy().tolist() == [[1, 1, 0, 4, 35], [1, 2, 4, 10, 60]]
    table.replace(60, 45).to_csv(path, index=False)
    assert "period 2: another award saves" in str(verify(case, path.parent).failures[0])
    table.replace(10, 9).to_csv(path, index=False)
    with pytest.raises(InputError, match="over the range in bids"):
        verify(case, path.parent)
