import numpy as np
import pytest
from scipy import stats

from derbid.market import Distribution


def test_cvar_splits_the_realisation_at_the_edge_of_the_tail():
    profit = Distribution(np.array([100.0, -50.0, 10.0]), np.array([0.7, 0.1, 0.2]))
    assert profit.mean == pytest.approx(67)
    assert profit.cvar(0.8) == pytest.approx((0.1 * -50 + 0.1 * 10) / 0.2)
    assert profit.cvar(0.0) == pytest.approx(67)
    assert [profit.quantile(share) for share in (0.1, 0.11, 0.3, 0.31)] == [-50, 10, 10, 100]


@pytest.mark.parametrize("seed", range(5))
def test_equal_weights_give_the_textbook_figures(seed):
    values = np.random.default_rng(seed).normal(size=40)
    profit = Distribution(values, np.ones(40))
    assert profit.standard_error == pytest.approx(stats.sem(values))
    assert profit.cvar(0.9) == pytest.approx(np.sort(values)[:4].mean())
