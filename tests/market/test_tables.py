"""A frame's column as numbers, whichever way it is read."""

import pandas as pd
import pytest

from derbid.market.tables import floats_of


@pytest.mark.parametrize("others", [0, 3, 100])
@pytest.mark.parametrize("other", [0.5, 7, True, "text"])
@pytest.mark.parametrize("own", [[1.0, 0.0], [1, 0], [True, False]])
def test_a_column_is_the_same_beside_any_others(own, other, others):
    table = pd.DataFrame({f"other {n}": [other] * 2 for n in range(others)} | {"own": own})
    found = floats_of(table, "own")
    assert (found.dtype, found.tolist()) == (float, [1.0, 0.0])
    assert floats_of(table, "missing") is None
