import pandas as pd
import pytest


@pytest.fixture
def timed(tiny):
    """Give the case these times. `up_mw` counts the rows, from 0."""

    def timed(times, hours=1.0):
        rows = [f'"{time}",1,1,0,{row},1' for row, time in enumerate(times)]
        header = "time,system_load,feeder_load,solar,up_mw,down_mw"
        tiny.write("profiles.csv", "\n".join([header, *rows]))
        tiny.replace("period_hours = 1.0", f"period_hours = {hours}")
        return tiny

    return timed


def lengths(case):
    return {str(day.date): day.periods for day in case.days}


@pytest.mark.parametrize("offsets", [True, False])
@pytest.mark.parametrize("minutes", [60, 15])
@pytest.mark.parametrize(
    ("zone", "start", "hours"),
    [("Europe/Berlin", "2024-03-30", 23), ("America/New_York", "2024-11-02", 25)],
)
def test_days_on_which_the_clocks_change(timed, zone, start, hours, minutes, offsets):
    an_hour = 60 // minutes
    times = pd.date_range(start, periods=(48 + hours) * an_hour, freq=f"{minutes}min", tz=zone)
    case = timed(times if offsets else times.tz_localize(None), minutes / 60).load()
    assert [day.periods / an_hour for day in case.days] == [24, hours, 24]
    assert [row for day in case.days for row in day.profile("up_mw")] == list(range(len(times)))
    assert any("a change of the clocks" in warning for warning in case.warnings) != offsets


@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%dT%H:%M:%SZ",
        "%Y/%m/%d %H:%M",
        "%d/%m/%Y %H:%M",
        "%m/%d/%Y %I:%M %p",
        "%m/%d/%y %H:%M:%S",
        "%d.%m.%Y %H:%M",
        "%d %b %Y %H:%M",
        "%B %d, %Y %I:%M:%S %p",
        "%Y年%m月%d日 %H:%M",
    ],
)
def test_usual_spellings(timed, form):
    times = pd.date_range("2024-01-31", periods=8, freq="6h")
    case = timed([time.strftime(form) for time in times], 6).load()
    assert lengths(case) == {"2024-01-31": 4, "2024-02-01": 4}
    assert case.day("2024-02-01").profile("up_mw").tolist() == [4, 5, 6, 7]


def test_chosen_days_in_any_order(timed):
    times = ["2024-07-15 12:00", "2024-07-15", "2024-01-15", "2024-01-15 12:00"]
    case = timed(times, 12).load()
    assert [day.profile("up_mw").tolist() for day in case.days] == [[2, 3], [1, 0]]
    assert "whole days are missing before 2024-07-15" in case.warnings[0]


HOURS = [str(time) for time in pd.date_range("2024-06-12", periods=49, freq="h")]


def test_a_partial_day_is_warned_of(timed):
    assert "not from midnight to midnight: 2024-06-13" in timed(HOURS[:30]).warnings()[0]


@pytest.mark.parametrize(
    ("times", "message"),
    [
        (HOURS[:3] + HOURS[2:24], "row 5, column time: 2024-06-12 02:00:00 is repeated"),
        (HOURS[1:25], "row 25, column time: the times seem to mark the ends of periods"),
        (
            [*HOURS[:9], "2024-06-12 08:15", *HOURS[9:24]],
            "row 11, column time: 2024-06-12 08:15:00 comes 0.25 h after",
        ),
        (["2024-06-12 00:00", "2024-06-12 00:15"], "its rows fill no period of 1 h"),
        (
            ["01/02/2024 00:00"],
            "row 2, column time: '01/02/2024' may mean 2024-02-01 or 2024-01-02",
        ),
        ([HOURS[0], HOURS[1] + "Z"], "row 3, column time: only some times have an offset"),
        ([HOURS[0], "Total", HOURS[1]], "row 3, column time: 'Total' is not a date and time"),
        ([HOURS[0], ""], "row 3, column time: the cell is empty"),
        (["45365.5"], "row 2, column time: '45365.5' is a bare number"),
    ],
)
def test_faulty_times_are_named(timed, times, message):
    [fault] = timed(times).faults()
    assert fault.startswith(f"profiles.csv: {message}")
