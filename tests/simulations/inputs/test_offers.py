import pandas as pd
import pytest


@pytest.fixture
def priced(tiny):
    """Drop the offers file, and give these costs to the generators of 25, 10 and 20 MW."""

    def priced(gencost: str, rule: str = ""):
        tiny.replace('offers = "offers.csv"', rule)
        tiny.replace("mpc.branch", f"mpc.gencost = [{gencost}];\nmpc.branch", "grid3.m")
        return tiny

    return priced


LINEAR = "2 0 0 2 30 7"


def test_costs_become_blocks_at_their_marginal_cost(priced):
    case = priced(
        "2 0 0 3 2 100 50 0 0 0; 2 0 0 2 260 7 0 0 0 0; 1 0 0 3 5 900 8 1500 15 3600",
        "derived_offers = { steps = 2, reserve_share = 0.2, reserve_price_share = 0.5 }",
    ).load()
    assert [(o.name, o.bus, o.p_max_mw, o.energy_price) for o in case.iso.offers] == [
        ("gen1.1", 1, 12.5, 100 + 2 * 2 * 6.25),
        ("gen1.2", 1, 12.5, 100 + 2 * 2 * 18.75),
        ("gen2.1", 2, 10, 260),
        ("gen3.1", 3, 8, 200),
        ("gen3.2", 3, 12, 300),
    ]
    linear = case.iso.offers[2]
    assert (
        (linear.up_max_mw, linear.up_price) == (linear.down_max_mw, linear.down_price) == (2, 130)
    )
    [warning] = case.warnings
    assert "20% of capacity as reserve at 50% of the energy price" in warning


def test_a_negative_marginal_cost_is_a_negative_offer_with_free_reserve(priced):
    case = priced(f"{LINEAR}; 2 0 0 2 -5 0; {LINEAR}").load()
    offer = case.iso.offers[1]
    assert (offer.energy_price, offer.up_price, offer.down_price) == (-5, 0, 0)


def test_falling_marginal_costs_are_warned_of(priced):
    case = priced(f"2 0 0 3 -1 100 0; {LINEAR} 0; {LINEAR} 0")
    assert any("marginal costs of generators 1 fall" in warning for warning in case.warnings())


@pytest.mark.parametrize(
    ("gencost", "message"),
    [
        ("", "generator 1, cost: it has no usable cost curve"),
        (f"{LINEAR}; {LINEAR}", "generator 1, cost: it has no usable cost curve"),
        (f"{LINEAR}; 2 0 0 3 1 30; {LINEAR}", "generator 2, cost: it has no usable cost curve"),
        (f"{LINEAR}; 2 0 0 2 -600 0; {LINEAR}", "generator 2, derived energy_price: -600 is not"),
        (f"{LINEAR}; {LINEAR}; 2 0 0 2 1600 0", "generator 3, derived energy_price: 1600 is not"),
    ],
)
def test_costs_that_cannot_be_offered_are_named(priced, gencost, message):
    assert priced(gencost).faults()[0].startswith(f"grid3.m: {message}")


def test_an_offer_may_follow_a_profile(tiny):
    frame = pd.read_csv(tiny.path.parent / "offers.csv").assign(Profile=["Solar", None, ""])
    case = tiny.load(offers=frame)
    available = [offer.available_mw(case.day()).tolist() for offer in case.iso.offers]
    assert available == [[17.5, 5], [10, 10], [20, 20]]


def test_a_misspelled_optional_column_is_warned_of(tiny):
    frame = pd.read_csv(tiny.path.parent / "offers.csv").assign(profil="solar")
    assert tiny.warnings(offers=frame) == ["offers DataFrame: these columns are left out: profil."]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("g2,2,", "g2,2.5,", "row 3, column bus: 2.5 is not whole"),
        ("g2,2,10", "g2,2,-10", "row 3, column p_max_mw: -10 is not possible"),
        ("340.0", "3400", "row 4, column energy_price: 3400 is not possible"),
        ("g3", "g1", "column name: 'g1' is used 2 times"),
        ("g3", "Total", "row 4, column name: 'Total' looks like a row of totals"),
    ],
)
def test_faulty_offers_are_named_by_row_and_column(tiny, old, new, message):
    tiny.replace(old, new, "offers.csv")
    [fault] = tiny.faults()
    assert fault.startswith(f"offers.csv: {message}")
