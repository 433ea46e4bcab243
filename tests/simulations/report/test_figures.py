"""Figures show the folder's numbers, and the tables behind them are right."""

import attrs
import numpy as np
import pandas as pd
import pytest

from derbid.agents import ISO
from derbid.grid import InputError
from derbid.market import Bids
from derbid.simulations import load_case, solve
from derbid.simulations.report import figures
from derbid.simulations.report.data import read


def table(folder, name):
    return pd.read_csv(folder / f"{name}.csv")


def test_each_step_of_a_price_curve_is_what_the_iso_pays_for_that_sale(case, day):
    market, curves, (today,) = table(day, "market"), table(day, "price_curves"), case.days
    assert len(curves) > 6  # some prices do fall
    for step in curves.itertuples():
        for mw in (step.from_mw + 1e-4, step.to_mw - 1e-4):
            sold = market[["energy_mw", "up_mw", "down_mw"]].copy()
            sold.loc[step.period - 1, f"{step.product}_mw"] = mw
            # The range of the bid leaves no room but for exactly these sales.
            bids = Bids.of(
                today,
                case.aggregator.reserve_need(today),
                flexible_min_mw=sold["energy_mw"] - sold["down_mw"],
                flexible_max_mw=sold["energy_mw"] + sold["up_mw"],
                up_max_mw=sold["up_mw"],
                down_max_mw=sold["down_mw"],
            )
            paid = getattr(_Taking.like(case.iso).clear(bids).prices, step.product)
            assert paid[step.period - 1] == pytest.approx(step.price)


@attrs.frozen(kw_only=True, eq=False)
class _Taking(ISO):
    """Takes all the reserve that is bid."""

    def constrain(self, model, market, day):
        super().constrain(model, market, day)
        model.addConstr(market.award.up_mw >= market.bids.up_max_mw)
        model.addConstr(market.award.down_mw >= market.bids.down_max_mw)


def test_the_units_sales_add_up_to_the_award_and_pv_sells_no_reserve(day):
    sales, market = table(day, "sales"), table(day, "market").set_index("period")
    columns = ["energy_mw", "up_mw", "down_mw"]
    assert np.allclose(sales.groupby("period")[columns].sum(), market[columns], atol=1e-6)
    assert not sales.loc[sales["kind"] == "pv", columns[1:]].any(axis=None)


def test_a_studys_prices_are_a_line_for_each_case(studied):
    lines = figures.prices(studied).axes[2].lines
    for line, name in zip(lines, ("no-check", "voltage-limits", "line-limits"), strict=True):
        assert line.get_ydata()[::2] == pytest.approx(table(studied / name, "market")["down_price"])


def test_the_choice_is_marked_at_the_award_and_its_price(day):
    row = table(day, "market").iloc[1]
    marker = figures.price_curves(day, period=2).axes[2].lines[-1]
    assert marker.get_xydata()[0] == pytest.approx([row["down_mw"], row["down_price"]])


def test_the_voltage_map_marks_what_violations_csv_lists(studied):
    folder = studied / "voltage-limits"
    broken = table(folder, "violations")
    panel = figures.voltage_margins(folder).axes[1]
    buses = [label.get_text() for label in panel.get_yticklabels()]
    marked = {(period, f"bus {buses[int(n) - 1]}") for period, n in panel.lines[0].get_xydata()}
    assert set() < marked == set(zip(broken["period"], broken["element"], strict=True))


def test_a_result_in_memory_draws_and_saves(tmp_path):
    result = solve(load_case("tiny"), security=False, workers=1)
    figure = figures.stored_energy(result)
    assert figure.axes[0].lines[0].get_ydata() == pytest.approx(result.schedule.stored_mwh["ess1"])
    figure.savefig(tmp_path / "a.pdf")
    assert (tmp_path / "a.pdf").read_bytes().startswith(b"%PDF")
    with pytest.raises(InputError, match="there was no security check"):
        figures.voltages(result)
    with pytest.raises(InputError, match="no period 3"):
        figures.price_curves(result, period=3)


def test_a_fleet_of_many_units_is_drawn_by_kind(day):
    shown = read(day)
    many = {
        name: pd.concat(rows.assign(unit=rows["unit"] + str(n)) for n in range(7))
        for name, rows in ((name, shown.table(name)) for name in ("sales", "schedule"))
    }
    fleet = attrs.evolve(shown, tables=many)
    names = {text.get_text() for text in figures.unit_sales(fleet).legends[0].texts}
    assert names == {"Generators", "Storage", "Solar PV", "(award)"}
    (one,), (seven,) = (figures.stored_energy(each).axes[0].lines for each in (shown, fleet))
    assert seven.get_ydata() == pytest.approx(7 * one.get_ydata())
