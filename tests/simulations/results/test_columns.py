"""Tables that are kept as arrays read as the frames that they stand for."""

import io

import attrs
import numpy as np
import pandas as pd
import pytest
from weeks import ALONE, drawn

from derbid.simulations import play
from derbid.simulations.results.files import write_table


@pytest.mark.parametrize("rows", [0, 3, 400])
def test_columns_are_written_as_pandas_writes_them(rows):
    random = np.random.default_rng(rows)
    columns = {
        "period": np.arange(rows),
        "a, b": random.choice([0.1 + 0.2, 1e-20, 3e22, np.nan, 7.0], rows),
        "name": random.choice(['say "so"', "x,y", "two\nlines", "é"], rows).astype(object),
        "firm": random.random(rows) < 0.5,
    }
    for table in (columns, frame := pd.DataFrame(columns)):
        write_table(table, text := io.StringIO())
        assert text.getvalue() == frame.to_csv(index=False, lineterminator="\n")


def test_a_result_takes_frames_in_place_of_its_own_tables():
    day = play(drawn(0, "zone", 0, lengths=(4,)), **ALONE)
    names = ("profit_by_unit", "iterations", "cuts", "settlement")
    same = attrs.evolve(day, **{name: getattr(day, name) for name in names})
    assert same.summary() == day.summary()
    for name, table in day.tables().items():
        pd.testing.assert_frame_equal(same.tables()[name], table)
    assert (day.profit_by_unit.index.name, day.breakdown.index.name) == ("unit", "kind")

    shedding = attrs.evolve(day.clearing, shed_mw=day.clearing.shed_mw + 2)
    assert shedding.shed_mw.loc[4, 1] == 2
    assert "sheds load, by up to 2 MW, in period 1," in shedding.emergencies()[0]
