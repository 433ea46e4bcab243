import pandas as pd
import pytest

from builders import bundled_data, write_case
from derbid.simulations import load_case


@pytest.fixture(scope="session")
def tiny():
    return load_case("tiny")


@pytest.fixture(scope="session")
def week_file(tmp_path_factory):
    """The tiny case's generator, on five days of two periods and with a growing load."""
    data = bundled_data("tiny")
    del data.settings["ess"], data.settings["pv"]
    data.settings["period_hours"] = 12.0
    days = [
        data.profiles.assign(system_load=data.profiles["system_load"] + n / 30) for n in range(5)
    ]
    path = write_case(data, tmp_path_factory.mktemp("week"))
    times = pd.date_range("2025-06-01", periods=10, freq="12h")
    profiles = pd.concat(days).drop(columns="period", errors="ignore").assign(time=times)
    profiles.to_csv(path.with_name("profiles.csv"), index=False)
    return path


@pytest.fixture(scope="session")
def week(week_file):
    return load_case(week_file)
