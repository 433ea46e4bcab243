"""A search without a time limit ends once its gap is out of reach, and says what it proved."""

import pytest

from builders import hours_of
from derbid.algorithms.search import patience
from derbid.simulations import solve


@pytest.mark.parametrize(("target", "spent"), [(0.003, False), (0.002, True)])
def test_progress_is_carried_forward(target, spent):
    """Ten times the work has halved the gap, and ten times more is left: 0.25% is in reach."""
    progress = patience.Patience(has_followers=True)
    progress.after_round(15_000, 0.01, target)
    assert not progress.spent
    progress.after_round(135_000, 0.005, target)
    assert progress.spent == spent


@pytest.fixture
def hasty(monkeypatch):
    monkeypatch.setattr(patience, "_FREE_WORK", 100)
    monkeypatch.setattr(patience, "_MOST_WORK", 200)
    return hours_of("ieee30-voltage", 12, 2)


def test_it_stalls_unless_a_time_limit_is_given(hasty):
    stalled = solve(hasty, gap=0.001, workers=1)
    patient = solve(hasty, gap=0.001, workers=1, time_limit=3600)
    assert (stalled.status, patient.status) == ("stalled", "converged")
    assert stalled.gap > 0.001
    assert stalled.bound >= patient.profit
    assert sum("out of reach" in note for note in stalled.notes) == 1
    assert not any("out of reach" in note for note in patient.notes)


@pytest.mark.slow
def test_it_stalls_at_the_same_point_with_any_workers(hasty):
    one, two = (solve(hasty, gap=0.001, workers=count) for count in (1, 2))
    assert (two.status, two.profit, two.bound) == ("stalled", one.profit, one.bound)


@pytest.mark.slow
def test_a_master_that_runs_out_of_nodes_still_gives_a_verified_answer(monkeypatch):
    for name, work in (("_MASTER_WORK", 1), ("_ROOT_NODES", 1)):
        monkeypatch.setattr(patience, name, work)
    case, options = hours_of("ieee30-voltage", 12, 4), {"security": False, "workers": 1}
    stalled = solve(case, gap=1e-7, market="kkt", optimistic=True, **options)
    exact = solve(case, gap=1e-7, optimistic=True, time_limit=3600, **options)
    assert stalled.status == "stalled"
    assert stalled.profit <= exact.profit + 1e-3 <= stalled.bound + 2e-3
