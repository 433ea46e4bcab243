"""One folder of each kind, solved once. Tests that change one take a copy."""

import shutil

import attrs
import numpy as np
import pandas as pd
import pytest

from builders import bundled_data, write_case
from derbid.simulations import compare, load_case, study, write_report
from derbid.simulations.results.files import write_run

UNIT_NAMES = ["_<b>x</b> & $a^{$", "=储能", "007"]


@pytest.fixture(scope="session")
def unit_names():
    return UNIT_NAMES


@pytest.fixture(scope="session")
def case(tmp_path_factory):
    """The tiny case with a line limit, and with names that HTML or matplotlib might act on."""
    data = bundled_data("tiny")
    data.settings |= {"name": "<script>alert(1)</script>", "currency": "$"}
    data.settings["feeder"]["line_limits"] = [{"from": 3, "to": 4, "mva": 2.0}]
    for unit, name in zip(data.units(), UNIT_NAMES, strict=True):
        unit["name"] = name
    return load_case(write_case(data, tmp_path_factory.mktemp("case")))


@pytest.fixture(scope="session")
def studied(case, tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    study(case, out=folder, gap=0.05, workers=1)
    return folder


@pytest.fixture(scope="session")
def day(studied):
    return studied / "line-limits"


@pytest.fixture(scope="session")
def compared(case, tmp_path_factory):
    """Two strategies on three days, with a growing load."""
    (first,) = case.days
    days = [
        attrs.evolve(
            first,
            date=date.date(),
            profiles=first.profiles.assign(system_load=first.profiles["system_load"] + n / 10),
        )
        for n, date in enumerate(pd.date_range("2025-06-01", periods=3))
    ]
    folder = tmp_path_factory.mktemp("comparison")
    strategies = {"_$mine$": "price-taker", "<i>cost</i>": "marginal-cost"}
    compare(attrs.evolve(case, days=tuple(days)), strategies, out=folder, security=False, workers=1)
    return folder


@pytest.fixture(scope="session")
def year(case, tmp_path_factory):
    """The record of a run in which the n-th day of 2025 earns n, and a few days have a fault."""
    dates = pd.date_range("2025-01-01", "2025-12-31").strftime("%Y-%m-%d")
    rows = pd.DataFrame({"day": dates, "profit": np.arange(1.0, 366)}).assign(
        planned_profit=0.0,
        status="converged",
        gap=0.0,
        cut_mwh=0.0,
        firm=dates != "2025-11-30",
        ac_secure=~dates.isin(["2025-03-01", "2025-03-02", "2025-03-03", "2025-07-09"]),
        error="",
    )
    folder = tmp_path_factory.mktemp("year")
    write_run(case, folder, "days", rows, strategy="price-maker")
    return folder


@pytest.fixture(scope="session")
def swept(case, tmp_path_factory):
    """The record of a sweep of two keys, whose values are out of order. One run has failed."""
    keys = ["=<i>box</i>.energy_max_mwh", "connection.export_max_mw"]
    rows = pd.DataFrame([(mwh, mw) for mwh in (40, 10, 20) for mw in (5, 10)], columns=keys).assign(
        profit=[200, 300, 100, 120, 160, np.nan],
        status=[*["converged"] * 5, "failed"],
        error=[*[""] * 5, "It broke."],
    )
    folder = tmp_path_factory.mktemp("sweep")
    write_run(case, folder, "sweep", rows, keys=keys)
    return folder


@pytest.fixture(scope="session")
def pages(studied, day, compared, year, swept):
    return {
        "sweep": write_report(swept),
        "year": write_report(year),
        "day": write_report(day),
        "study": write_report(studied),
        "days": write_report(compared),
    }


@pytest.fixture
def copy(tmp_path):
    return lambda folder: shutil.copytree(folder, tmp_path / "copy")
