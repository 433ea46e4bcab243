import pytest
from uncertain import OFFERS, WIND, ZONE, by_hour, written

from derbid.simulations import InputError, copy_case, load_case

PROFILES = "period,demand,wind\n1,90,0.5\n2,140,0.5\n"
TABLE = '[uncertainty]\nprofiles = "more.csv"\n'
OFFER_TABLE = '[uncertainty]\noffers = "more.csv"\n'
ACTUAL = '[actual]\nprofiles = "more.csv"\n'
ACTUAL_OFFERS = '[actual]\noffers = "more.csv"\n'
WEIGHTED = "realisation,weight,period,demand\n"


def load(folder, tables, more=""):
    return written(folder, ZONE + WIND + tables, profiles=PROFILES, offers=OFFERS, more=more)


def test_actual_columns_replace_only_their_own(tmp_path):
    case = load(tmp_path, ACTUAL, "period,Wind\n2,0.25\n1,0.75\n")
    day = case.as_it_happens(case.day()).day()
    assert (day.profile("wind").tolist(), day.profile("demand").tolist()) == (
        [0.75, 0.25],
        [90, 140],
    )
    assert case.day().profile("wind").tolist() == [0.5, 0.5]


def test_actual_offers_change_add_and_keep(tmp_path):
    rows = "name,period,p_max_mw,energy_price\nmid,2,,70\nbase,,80,\nnew,1,5,1\n"
    case = load(tmp_path, ACTUAL_OFFERS, rows)
    book = case.as_it_happens(case.day()).iso.offer_book(case.day())
    assert book.names == ["base", "mid", "peak", "new"]
    assert book.highest_mw.tolist() == [[80, 80], [50, 50], [100, 100], [5, 0]]
    assert book.energy_price[:3].tolist() == [[10, 10], [50, 70], [200, 200]]


def test_offers_without_names_replace_all(tmp_path):
    rows = "realisation,weight,p_max_mw,energy_price\na,1,300,5\nb,3,200,6\nb,3,100,7\n"
    case = load(tmp_path, OFFER_TABLE, rows)
    found = [(r.weight, [o.energy_price for o in r.offers]) for r in case.realisations(case.day())]
    assert found == [(0.25, [5]), (0.75, [6, 7])]


def test_a_day_without_actual_data_is_not_played_as_forecast(tmp_path):
    case = written(
        tmp_path,
        ZONE + WIND + ACTUAL,
        profiles=by_hour("demand,wind", ["90,0.5"] * 2, ["95,0.5"] * 2),
        offers=OFFERS,
        more=by_hour("demand", [91, 92]),
    )
    assert any("no actual data" in warning for warning in case.warnings)
    with pytest.raises(InputError, match="no data for 2024-03-02"):
        case.only(case.days[1]).as_it_happens(case.days[1])


def test_the_bundled_case_is_copied_with_its_actual_data(tmp_path):
    assert load_case(copy_case("uncertain", tmp_path)).actual


@pytest.mark.parametrize(
    ("tables", "more", "message"),
    [
        (TABLE, WEIGHTED + "a,-1,1,9\na,-1,2,9\n", "row 2, column weight: -1 is negative"),
        (TABLE, WEIGHTED + "a,1,1,9\na,2,2,9\n", "row 3, column weight: it is 2, but 1"),
        (TABLE, WEIGHTED + "a,0,1,9\na,0,2,9\n", "all are 0"),
        (TABLE, WEIGHTED + "a,x,1,9\na,x,2,9\n", "row 2, column weight"),
        (TABLE, WEIGHTED + "a,1,1,9\na,1,2,9\nb,1,1,9\n", "realisation b: it has 1 periods"),
        (TABLE, WEIGHTED + "a,1,1,9\na,1,2,9\nb,1,2,9\n", "realisation b.*period 1 is missing"),
        (TABLE, WEIGHTED + "a,1,1,9\na,1,2,\n", "row 3, column demand"),
        (TABLE, "realisation,period,demnd\na,1,9\na,2,9\n", "demnd.*nearest, 'demand'"),
        (TABLE, "period,demand\n1,9\n2,9\n", "column realisation: there is no such column"),
        (
            TABLE,
            "realisation,period,wind\na,1,0.5\na,2,50\n",
            "row 3, column wind: 50 is not possible",
        ),
        (OFFER_TABLE, "realisation,name,prize\na,mid,9\n", "prize: an offer has no such column"),
        (OFFER_TABLE, "realisation,name,energy_price\na,mud,9\n", "no offer of this name"),
        (ACTUAL_OFFERS, "name,p_max_mw\nmid,-1\n", "row 2, column p_max_mw"),
        (ACTUAL_OFFERS, "name,energy_price\nmid,5000\n", "more.csv.*energy_price"),
        (ACTUAL_OFFERS, "name,energy_price\nmid,5\nmid,6\n", "row 3, column name: it is repeated"),
        (ACTUAL, "period,demand\n1,9\n", "it has 1 periods"),
        (ACTUAL, "period,demand\n1,9\n2,n/a\n", "row 3, column demand"),
        (ACTUAL, "period,sun\n1,9\n2,9\n", "column sun: the forecast has no such profile"),
        ('[actual]\nprofiles = "none.csv"\n', "", "actual.profiles: there is no file"),
        ("[actual]\n", "", "actual: it is empty"),
        ("[uncertainty]\n", "", "uncertainty: it is empty"),
        ("[uncertainty]\nseed = 1\npast_days = 3\n", "", "seed and past_days do not go together"),
        ("[uncertainty]\nrealisations = 100001\n", "", "uncertainty.realisations.*at most 100000"),
        ("[uncertainty]\npast_days = 0\n", "", "uncertainty.past_days"),
        ("[uncertainty]\nautocorrelation = 1.5\n", "", "uncertainty.autocorrelation"),
        ("[uncertainty]\nprofile_error = { load = 0.1 }\n", "", "no profile 'load'"),
        ("[uncertainty]\nprofile_error = { wind = -0.1 }\n", "", "profile_error.wind"),
        ("[uncertainty]\noffer_error = { bus = 0.1 }\n", "", "offer_error.bus"),
    ],
)
def test_a_fault_is_named(tmp_path, tables, more, message):
    with pytest.raises(InputError, match=message):
        load(tmp_path, tables, more)
