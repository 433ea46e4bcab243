"""Arrays of one element and names of many bytes, which libraries and systems treat apart."""

import pandas as pd
import pytest

from derbid.market import Bids
from derbid.simulations import copy_case, load_case, play, solve, verify
from derbid.simulations.results.files import default_directory


@pytest.mark.parametrize("strategy", [None, "price-maker", "price-taker", "marginal-cost"])
def test_a_market_of_one_offer_and_one_period_clears_at_that_offer(tmp_path, strategy):
    path = copy_case("tiny", tmp_path / "case")
    offers, profiles = (pd.read_csv(path.with_name(f"{n}.csv"))[:1] for n in ("offers", "profiles"))
    profiles = profiles.assign(system_load=0.3, up_mw=0, down_mw=0, solar=0)
    case = load_case(path, offers=offers, profiles=profiles)
    assert case.iso.clear(Bids.of(case.day())).prices.energy.tolist() == [200]
    options = {"gap": 0.05, "workers": 1}
    result = solve(case, **options) if strategy is None else play(case, strategy, **options)
    assert verify(case, result).failures == ()
    assert result.prices.energy.tolist() == pytest.approx([200])


@pytest.mark.parametrize("letter", ["a", "é", "電", "🔋"])
def test_a_long_name_in_any_script_gives_a_folder(tmp_path, letter):
    (folder := tmp_path / default_directory(letter * 300)).mkdir(parents=True)
    assert set(folder.name) == {letter}
    assert len(folder.name) >= 63
