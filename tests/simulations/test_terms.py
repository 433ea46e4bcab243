"""Numbers, times and names as people read them."""

import numpy as np
import pandas as pd
import pytest

from derbid.simulations.terms import clock_times, kind_name, number, numbers_like


def test_a_number_of_any_size_reads_back_to_three_digits():
    random = np.random.default_rng(0)
    for value in random.choice([-1, 1], 500) * 10 ** random.uniform(-8, 12, 500):
        assert float(number(value).replace(",", "")) == pytest.approx(value, rel=5e-3, abs=0)


def test_a_table_shares_its_decimals_and_shows_only_a_zero_as_one():
    values = [1500.0, 0.5, 0.0012, -1e-9, np.nan]
    assert list(map(numbers_like(values), values)) == ["1,500.00", "0.50", "0.0012", "0", "-"]


def test_the_hour_that_comes_twice_is_told_apart():
    starts = pd.date_range("2025-10-26 01:00", periods=4, freq="h", tz="Europe/Berlin")
    assert clock_times(list(starts)) == ["01:00", "02:00 +0200", "02:00 +0100", "03:00"]


def test_a_users_kind_is_put_in_words_and_never_taken_for_ours():
    names = [kind_name(kind) for kind in ("ess", "heat_pump", "storage")]
    assert names == ["Storage", "Heat pump", "Storage (storage)"]
