import numpy as np
import pandas as pd
import pytest
from uncertain import drawn_zone

from derbid.simulations import InputError, compare, solve, stress, write_report
from derbid.simulations.report import figures


def test_a_comparison_shows_distributions_leads_curves_and_foresight(tmp_path):
    out = tmp_path / "run"
    table = compare(
        drawn_zone(tmp_path), ["price-maker", "stochastic"], out=out, bid_steps=3, workers=1
    )
    page = write_report(out).read_text(encoding="utf-8")
    for text in ("The distribution of profit", "Bid curves", "It would add at most"):
        assert text in page
    assert f"{table['difference'][1]:,.2f} ± {table['difference_error'][1]:,.2f}" in page

    profits = pd.read_csv(out / "price-maker" / "stress.csv")["profit"]
    line, planned = figures.profit_distribution(out).axes[0].lines[:2]
    assert line.get_xdata()[1:] == pytest.approx(np.sort(profits))
    assert planned.get_xdata() == pytest.approx([table["planned_profit"][0]])
    steps = pd.read_csv(out / "stochastic" / "bid_curves.csv").query(
        "period == 2 and to_mw > from_mw"
    )
    drawn = figures.bid_curves(out, period=2).axes[0].lines[0].get_xydata()
    assert drawn[::2] == pytest.approx(steps[["from_mw", "price"]].to_numpy())


def test_a_solved_day_has_a_distribution_once_it_is_stressed(tmp_path):
    case = drawn_zone(tmp_path)
    folder = solve(case, workers=1).save(tmp_path / "out")
    with pytest.raises(InputError, match="no bids were played"):
        figures.profit_distribution(folder)
    (found := stress(case, folder, realisations=4, workers=1)).save(folder)
    assert f"{found.mean:,.2f} ±" in write_report(folder).read_text(encoding="utf-8")
