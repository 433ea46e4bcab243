"""Units in a case file: their defaults, and the kinds that users add."""

from typing import Literal

import attrs
import pytest

from derbid.agents import CDG, ESS, UNIT_KINDS, ProfileUse, Unit
from derbid.agents.units import unit as registry
from derbid.market import ByScenario

FREE = ByScenario(normal=0, up=0, down=0)


@pytest.fixture(autouse=True)
def forget_kinds(monkeypatch):
    monkeypatch.setattr(registry, "_CLASSES", dict(registry._CLASSES))
    before = dict(UNIT_KINDS)
    yield
    UNIT_KINDS.clear()
    UNIT_KINDS.update(before)


def with_units(tiny, tables):
    tiny.write("case.toml", tiny.path.read_text().partition("[[cdg]]")[0] + tables)


def define_pump():
    @attrs.frozen(kw_only=True)
    class Pump(Unit):
        kind = "heat-pump"

        max_mw: "float" = attrs.field(validator=attrs.validators.gt(0))
        weather: str = "outside"
        quiet: bool = False
        source: Literal["air", "ground"] = "air"

        def constrain(self, model, day):
            raise NotImplementedError

        def profile_uses(self):
            yield ProfileUse(self.weather, "a share of the heat", 0, 0.9)

    return Pump


PUMP = '[[heat-pump]]\nname = "hp"\nbus = 2\nweather = "solar"\n'


def test_only_ratings_are_required(tiny):
    with_units(
        tiny,
        """
        [[pv]]
        name = "roof"
        bus = 5
        capacity_mw = 2
        profile = "solar"
        [[ess]]
        name = "battery"
        bus = 3
        charge_max_mw = 1
        discharge_max_mw = 1
        energy_max_mwh = 3
        [[cdg]]
        name = "engine"
        bus = 4
        p_max_mw = 2
        """,
    )
    cdg, ess, pv = tiny.load().aggregator.units
    assert (cdg.p_min_mw, cdg.up_max_mw, cdg.down_max_mw, cdg.energy_cost) == (0, 2, 2, 0)
    assert (ess.energy_min_mwh, ess.energy_initial_mwh, ess.charge_cost) == (0, 1.5, 0)
    assert (ess.charge_efficiency, ess.discharge_efficiency, ess.discharge_cost) == (1, 1, 0)
    assert (pv.forecast_error, pv.curtailment_cost, pv.reactive_cost) == (0, FREE, FREE)
    assert cdg.mvar_per_mw() == pv.mvar_per_mw() == 0


def test_a_users_kind_is_known_once_it_is_defined(tiny):
    with_units(tiny, PUMP + 'max_mw = 1\nquiet = true\nsource = "ground"')
    [fault] = tiny.faults()
    assert fault.startswith("case.toml: heat-pump: unknown key")
    assert "--import MODULE" in fault
    define_pump()
    latest = define_pump()
    [pump] = tiny.load().aggregator.units
    assert pump == latest(name="hp", bus=2, max_mw=1, weather="solar", quiet=True, source="ground")


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("max_mw = 1\nquiet = 1", "heat-pump[1].quiet: 1 is not possible. Give true or false"),
        ('max_mw = 1\nsource = "sea"', "'sea' is not possible. Give 'air' or 'ground'"),
        ("max_mw = -1", "heat-pump[1]: Pump refuses it ('max_mw' must be > 0"),
    ],
)
def test_a_users_keys_are_checked(tiny, keys, message):
    define_pump()
    with_units(tiny, PUMP + keys)
    [fault] = tiny.faults()
    assert message in fault


def test_a_users_profiles_are_checked(tiny):
    define_pump()
    with_units(tiny, PUMP.replace("solar", "feeder_load") + "max_mw = 1")
    [fault] = tiny.faults()
    assert fault.startswith("profiles.csv: row 3, column feeder_load")


def test_a_subclass_does_not_replace_its_parent(tiny):
    @attrs.frozen(kw_only=True)
    class Quiet(CDG):
        pass

    class Restated(ESS):
        kind = "ess"

    case = tiny.load()
    assert [type(unit) for unit in case.aggregator.units[:2]] == [CDG, ESS]
    assert not case.warnings


def test_a_class_that_borrows_a_heading_is_named_in_a_warning(tiny):
    class Flywheel(define_pump()):
        kind = "ess"

    assert type(tiny.load().aggregator.units[1]) is ESS
    [warning] = tiny.warnings()
    assert "Flywheel" in warning


def test_two_classes_of_one_kind_are_refused_only_in_use(tiny):
    define_pump()

    class Other(CDG):
        kind = "heat-pump"

    assert len(tiny.load().aggregator.units) == 3
    with_units(tiny, PUMP + "max_mw = 1")
    [fault] = tiny.faults()
    assert "Pump and of" in fault


@pytest.mark.parametrize("word", ["market", "profiles", "total"])
def test_a_kind_may_not_take_a_word_that_is_in_use(tiny, word):
    class Clashing(CDG):
        kind = word

    [fault] = tiny.faults()
    assert f"Clashing: {word!r} has another meaning" in fault


def test_a_kind_without_equations_is_refused(tiny):
    class Unfinished(Unit):
        kind = "heat-pump"

    with_units(tiny, PUMP)
    [fault] = tiny.faults()
    assert "Unfinished lacks constrain" in fault


def test_only_defaults_that_have_an_effect_are_listed(tiny):
    assert not [line for line in tiny.load().defaults if line.startswith(("cdg", "ess", "pv"))]
    tiny.replace("energy_cost = 150.0", "start_cost = 9\nmin_up_hours = 2")
    assert "cdg1 has energy_cost = 0, initially_on = false, min_down_hours = 0." in (
        tiny.load().defaults
    )
