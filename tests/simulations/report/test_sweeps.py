"""The report of a sweep, from a table whose steps are worked by hand."""

import numpy as np
import pytest

from derbid.simulations import InputError, write_report
from derbid.simulations.report import figures, sweeps
from derbid.simulations.report.data import read
from reading import text_of

ENERGY, POWER = "=<i>box</i>.energy_max_mwh", "connection.export_max_mw"


def test_a_step_goes_from_one_finished_run_to_the_next_with_the_other_keys_held(swept):
    assert sweeps.steps(read(swept)).reset_index().to_numpy().tolist() == [
        [f"{ENERGY}: 10 to 20", f"{POWER} = 5", "60.00", "6.00"],
        [f"{ENERGY}: 20 to 40", f"{POWER} = 5", "40.00", "2.00"],
        [f"{ENERGY}: 10 to 40", f"{POWER} = 10", "180.00", "6.00"],
        [f"{POWER}: 5 to 10", f"{ENERGY} = 40", "100.00", "20.00"],
        [f"{POWER}: 5 to 10", f"{ENERGY} = 10", "20.00", "4.00"],
    ]
    first, second = figures.sweep_steps(swept).axes[0].lines
    assert first.get_xydata().tolist() == [[10, 6], [20, 6], [20, 2], [40, 2]]
    assert second.get_xydata().tolist() == [[10, 6], [40, 6]]


def test_profit_is_drawn_against_size_and_a_failed_run_is_marked(swept):
    first, second, failed = figures.sweep_profit(swept).axes[0].lines
    assert first.get_xydata().tolist() == [[10, 100], [20, 160], [40, 200]]
    assert np.isnan(second.get_ydata()[1])
    assert list(failed.get_xdata()) == [20]
    assert figures.sweep_profit(swept, key=POWER).axes[0].get_xlabel() == POWER
    with pytest.raises(InputError, match="Choose from"):
        figures.sweep_profit(swept, key="size")


def test_the_page_names_the_best_run_and_the_failed_one(swept):
    said = text_of(page := write_report(swept))
    assert f"Failed: {ENERGY} = 20, {POWER} = 10: It broke." in said
    assert f"{ENERGY} = 40, {POWER} = 10" in said.partition("Lowest profit")[0]
    assert "5 of 6" in said
    assert "<i>" not in page.read_text("utf-8")


def test_keys_without_numbers_get_a_bar_for_each_run(swept):
    table = read(swept).table("sweep").head(2).drop(columns=POWER).assign(folder="")
    table[ENERGY] = [None, "paper"]
    panel = figures.sweep_profit(table).axes[0]
    assert [text.get_text() for text in panel.texts] == ["none", "paper"]
    assert [bar.get_width() for bar in panel.patches] == [200, 300]
