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


FIRST, SECOND = "2024-03-01", "2024-03-02"
TWO_DAYS = by_hour("demand,wind", ["90,0.5"] * 2, ["95,0.5"] * 2)
BUYERS = "name,side,p_max_mw,energy_price\ncoal,sell,200,20\npump,buy,50,40\n"


def load_days(folder, tables, more, profiles=TWO_DAYS):
    return written(folder, ZONE + WIND + tables, profiles=profiles, offers=BUYERS, more=more)


def steps(offers):
    return [(offer.name, offer.side, offer.p_max_mw) for offer in offers]


def test_an_empty_cell_or_an_unnamed_row_changes_nothing_else(tmp_path):
    rows = f"name,date,side,p_max_mw,energy_price\npump,,,60,\n,{FIRST},,5,70\npump,{SECOND},,7,\n"
    first, second = load_days(tmp_path, ACTUAL_OFFERS, rows).actual
    assert steps(first.offers) == [("coal", "sell", 200), ("pump", "buy", 60), ("", "sell", 5)]
    assert steps(second.offers) == [("coal", "sell", 200), ("pump", "buy", 7)]


def test_a_row_for_one_day_refines_that_for_all_in_either_order(tmp_path):
    rows = f"name,date,p_max_mw,remark\npump,{SECOND},7,repairs\npump,,60,\n"
    actual = load_days(tmp_path, ACTUAL_OFFERS, rows).actual
    assert [each.offers[1].p_max_mw for each in actual] == [60, 7]


def members(*rows):
    cells = (f"{who},{date} {hour}:00,{mw}" for who, date, mw in rows for hour in ("00", "01"))
    return "\n".join(["realisation,weight,time,demand", *cells])


def weights(case, date):
    found = case.realisations(case.day(date))
    return dict(zip(found.names, found.weights.round(6), strict=True))


@pytest.mark.parametrize(
    ("tables", "more"),
    [
        (OFFER_TABLE, f"realisation,weight,name,date,p_max_mw\na,9,coal,{FIRST},1\nb,1,coal,,0"),
        (
            OFFER_TABLE,
            f"realisation,weight,name,date,p_max_mw\na,9,coal,{FIRST},1\nb,1,coal,{SECOND},0",
        ),
        (TABLE, members(("a,9", FIRST, 1), ("b,1", FIRST, 2), ("b,", SECOND, 3))),
    ],
)
def test_a_realisation_that_lacks_a_day_is_then_as_forecast(tmp_path, tables, more):
    case = load_days(tmp_path, tables, more)
    assert weights(case, FIRST) == weights(case, SECOND) == {"a": 0.9, "b": 0.1}
    lacking = case.realisations(case.day(SECOND))[0]
    assert (lacking.day.profile("demand").tolist(), lacking.offers) == ([95, 95], case.iso.offers)


def test_each_day_may_have_realisations_of_its_own(tmp_path):
    more = members(("a,3", FIRST, 1), ("b,1", FIRST, 2), ("c,2", SECOND, 3), ("d,2", SECOND, 4))
    case = load_days(tmp_path, TABLE, more)
    assert weights(case, FIRST) == {"a": 0.75, "b": 0.25}
    assert weights(case, SECOND) == {"c": 0.5, "d": 0.5}


def test_realisations_take_the_keys_and_the_margins_of_profiles(tmp_path):
    rows = "".join(
        f"{n};{zone};{FIRST};{h};{n},5\n" for n in (1, 2) for zone in "NS" for h in (1, 2)
    )
    keys = 'select = { zone = "N" }, rename = { Last = "demand" }, scale = { demand = 10 }'
    tables = f'[uncertainty]\nprofiles = {{ file = "more.csv", {keys} }}\n'
    more = f"Ensemble\nrealisation;zone;date;hour;Last\n;;;;MW\n{rows}"
    case = load_days(tmp_path, tables, more)
    found = case.realisations(case.day(FIRST))
    assert [each.day.profile("demand").tolist() for each in found] == [[15, 15], [25, 25]]


@pytest.mark.parametrize(
    ("tables", "more", "message"),
    [
        (ACTUAL, by_hour("demand", [91, 92], [93, "9x4"]), "row 5, column demand: '9x4' is not"),
        (ACTUAL, by_hour("demand,wind", ["91,"] * 2), "row 2, column wind: the cell is empty"),
        (ACTUAL_OFFERS, "name,energy_price\ncoal,1\npump,9000\n", "row 3, column energy_price"),
        (TABLE, members(("a,1", FIRST, 1), ("b,", FIRST, 2)), "row 4, column weight: it is empty"),
        (TABLE, members(("a,1", FIRST, 1), ("b,1", "2024-13-01", 2)), "row 4, column time"),
    ],
)
def test_a_fault_among_many_days_names_the_row_of_the_file(tmp_path, tables, more, message):
    with pytest.raises(InputError, match=message):
        load_days(tmp_path, tables, more)


@pytest.mark.parametrize(
    ("tables", "more", "message"),
    [
        (ACTUAL, by_hour("demand", [91, 92]).replace(":00,", ":00Z,"), "may be in another zone"),
        (TABLE, members(("a,1", FIRST, 1), ("A,1", FIRST, 2)), "'A' is nearly 'a'"),
    ],
)
def test_what_may_be_a_slip_is_read_as_written_with_a_warning(tmp_path, tables, more, message):
    assert any(message in warning for warning in load_days(tmp_path, tables, more).warnings)


def test_a_gap_in_actual_data_fails_only_its_own_day(tmp_path):
    case = load_days(tmp_path, ACTUAL, by_hour("demand", [91, ""], [93, 94]))
    assert any(f"cannot be played: {FIRST}" in warning for warning in case.warnings)
    assert case.as_it_happens(case.days[1]).day().profile("demand").tolist() == [93, 94]


def test_actual_data_may_reach_beyond_the_forecasts_hours(tmp_path):
    case = load_days(tmp_path, ACTUAL, by_hour("demand", [91, 92, ""], [93, 94, 99]))
    assert [(each.profiles["demand"].tolist(), each.gaps) for each in case.actual] == [
        ([91, 92], {}),
        ([93, 94], {}),
    ]


@pytest.mark.parametrize(
    ("tables", "more", "doubt"),
    [
        (ACTUAL, by_hour("demand", [91_000, 92_000]), "the actual profile 'demand' is about"),
        (TABLE, members(("a,1", FIRST, 0.09)), "the realisations' profile 'demand' is about"),
        (ACTUAL_OFFERS, "name,energy_price\ncoal,0.02\n", "check for prices per kWh"),
    ],
)
def test_data_in_another_unit_than_the_forecast_are_doubted(tmp_path, tables, more, doubt):
    assert any(doubt in warning for warning in load_days(tmp_path, tables, more).warnings)
