"""The study's cases, and what it concludes from them."""

import attrs
import pandas as pd
import pytest

from derbid.simulations import InsecureError, load_case, study, verify
from derbid.simulations.report.wording import findings


def test_each_case_keeps_its_own_limits_and_no_others(case, studied):
    rows = pd.read_csv(studied / "study.csv", index_col="case")
    assert rows.index.tolist() == ["no-check", "voltage-limits", "line-limits"]
    # The optima of "tiny", from an independent prototype.
    assert rows["profit"]["no-check"] <= 1707.878 <= rows["bound"]["no-check"] + 0.002
    assert rows["profit"]["voltage-limits"] <= 1689.74 <= rows["bound"]["voltage-limits"]
    most = {
        name: pd.read_csv(studied / name / "currents.csv")
        .query("line == '3-4'")["linear_mva"]
        .max()
        for name in rows.index[1:]
    }
    assert most["line-limits"] <= 2.0 + 1e-6 < most["voltage-limits"]
    assert verify(case, studied / "line-limits").passed


def test_a_rating_in_the_network_counts_as_a_line_limit_and_solved_cases_are_kept(tmp_path):
    case = load_case("tiny")
    network = case.dso.network
    rated = attrs.evolve(network, branches=network.branches.assign(rating_mva=0.01))
    case = attrs.evolve(case, dso=attrs.evolve(case.dso, network=rated))
    with pytest.raises(InsecureError):
        study(case, out=tmp_path, gap=0.5, workers=1)
    assert pd.read_csv(tmp_path / "study.csv")["case"].tolist() == ["no-check", "voltage-limits"]


@pytest.mark.parametrize(
    ("second", "said"),
    [
        (
            {"profit": 90, "bound": 93},
            "falls by 10.00 $. By the bounds, the optimum falls by 7.00 to 11",
        ),
        ({"profit": 99, "bound": 100.5}, "falls by 1.00 $. That is within the gaps"),
        ({"profit": 103, "bound": 104}, "the optimum rises by 2.00 to 4.00"),
        ({"profit": 90, "bound": 93, "bound_proven": False}, "says nothing of the optimum"),
        ({"profit": 90, "bound": None}, "says nothing of the optimum"),
    ],
)
def test_a_difference_is_a_finding_only_beyond_the_gaps(second, said):
    first = {"profit": 100, "bound": 101, "bound_proven": True}
    (finding,) = findings({"a": first, "b": first | second}, "$")
    assert said in finding
