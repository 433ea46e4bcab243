import attrs
import numpy as np
import pytest
from uncertain import BATTERY, OFFERS, PRICES, WIND, ZONE, by_hour, drawn_zone, written

from derbid.market.ensemble import Sample
from derbid.simulations import InputError


def column(ensemble, name):
    return np.array([each.day.profile(name) for each in ensemble])


def test_draws_have_the_stated_errors(tmp_path):
    errors = (
        "autocorrelation = 0.8\nprofile_error = { demand = 0.05 }\n"
        "offer_error = { energy_price = 0.3, p_max_mw = 0.1 }"
    )
    case = drawn_zone(tmp_path, errors=errors, count=1000)
    drawn = list(case.realisations(case.day()))
    relative = column(drawn, "demand") / [92, 156, 160] - 1
    assert relative.std(axis=0) == pytest.approx([0.05] * 3, rel=0.08)
    assert np.corrcoef(relative.T)[0] == pytest.approx([1, 0.8, 0.64], abs=0.06)
    prices, sizes = np.array([(r.offers[1].energy_price, r.offers[1].p_max_mw) for r in drawn]).T
    assert (prices.mean(), sizes.mean()) == pytest.approx((50, 50), rel=0.03)
    assert (prices.std(), sizes.std()) == pytest.approx((15, 5), rel=0.1)
    assert np.median(prices) == pytest.approx(50 / np.sqrt(1.09), rel=0.03)


def test_draws_stay_in_their_ranges(tmp_path):
    errors = (
        "profile_error = { wind = 3, demand = 3 }\noffer_error = { energy_price = 9, p_max_mw = 3 }"
    )
    case = drawn_zone(tmp_path, WIND, errors, count=100)
    drawn = list(case.realisations(case.day()))
    assert (column(drawn, "wind").min(), column(drawn, "wind").max()) == (0, 1)
    assert column(drawn, "demand").min() == 0
    assert max(offer.energy_price for each in drawn for offer in each.offers) == 1000
    assert min(offer.p_max_mw for each in drawn for offer in each.offers) == 0


def test_no_two_samples_share_a_draw_under_one_seed(tmp_path):
    case = drawn_zone(tmp_path)
    fitted = case.realisations(case.day())
    samples = [fitted.others(sample, seed=1) for sample in Sample]
    assert len({x for each in samples for x in column(each, "demand")[:, 0]}) == 60
    assert (column(samples[0], "demand") == column(fitted, "demand")).all()
    in_batches = np.vstack([column(batch, "demand") for batch in fitted.batches(7)])
    assert (in_batches == column(fitted, "demand")).all()


def test_past_days_are_the_latest_earlier_ones(tmp_path):
    prices = by_hour("price", [1, 2], [3, 4], [5, 6], [7, 8], [9, 10])
    case = written(tmp_path, PRICES + BATTERY + "[uncertainty]\npast_days = 2\n", profiles=prices)
    assert column(case.realisations(case.days[3]), "price").tolist() == [[3, 4], [5, 6]]
    assert not case.realisations(case.days[0])
    alone = case.only(case.days[3])
    assert column(alone.realisations(alone.day()), "price").tolist() == [[3, 4], [5, 6]]


def test_past_errors_are_added_to_the_forecast(tmp_path):
    case = written(
        tmp_path,
        ZONE + BATTERY + '[actual]\nprofiles = "real.csv"\noffers = "bid.csv"\n'
        "[uncertainty]\npast_days = 5\n",
        profiles=by_hour("demand", [100, 100], [110, 110], [120, 130]),
        real=by_hour("demand", [101, 98], [115, 110], [500, 500]),
        offers=OFFERS,
        bid="name,date,energy_price\nmid,2024-03-01,57\nmid,2024-03-03,99\n",
    )
    ensemble = case.realisations(case.days[2])
    assert column(ensemble, "demand").tolist() == [[121, 128], [125, 130]]
    assert [each.offers[1].energy_price for each in ensemble] == [57, 50]
    assert column(case.realisations(case.days[0]), "demand").tolist() == [[100, 100]]


def test_errors_from_python_are_checked(tmp_path):
    case = drawn_zone(tmp_path)
    with pytest.raises(InputError, match="no profile 'load'"):
        attrs.evolve(case, uncertainty=attrs.evolve(case.uncertainty, profile_error={"load": 0.1}))
