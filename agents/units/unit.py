"""What every kind of unit gives its aggregator and the DSO, and the registry of kinds."""

import inspect
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from functools import lru_cache
from typing import Any, ClassVar, NamedTuple, TypeAlias

import attrs
import gurobipy as gp
import numpy as np

from derbid.grid.network import Floats
from derbid.grid.validation import InputError, Problem, mistyped, out_of_range, refuse
from derbid.market import ByScenario, Day, Prices, ReserveNeed, Scenario

Expression: TypeAlias = gp.MVar | gp.MLinExpr

NO_COST = ByScenario(normal=0.0, up=0.0, down=0.0)
_LEFT_OUT = np.float64(0.0)  # Told from a given zero by its identity.


class ProfileUse(NamedTuple):
    """A profile that a unit reads.

    Attributes:
        column: Its heading in the profiles.
        role: What it is for, in words that an error message can use.
        low, high: The range of its values, in the profile's own unit.
    """

    column: str
    role: str = "a unit's profile"
    low: float = -math.inf
    high: float = math.inf


class Carry(NamedTuple):
    """A value that a unit carries over midnight, with the arguments of `Unit.carry`.

    Its start is fixed at `initial`. A day that is joined to others gives it its `bounds` back.
    """

    unit: str
    name: str
    start: gp.MVar
    end: gp.MVar
    initial: float | None
    stock: bool
    bounds: tuple[float, float]


def carried_in(model: gp.Model) -> list[Carry]:
    """What the units have declared so far. gurobipy keeps attributes with an underscore for us."""
    holder: Any = model
    if not hasattr(holder, "_carried"):
        holder._carried = []
    carried: list[Carry] = holder._carried
    return carried


class _Following(float):
    """A default that follows from other fields."""


def following(derive: Callable[[Any], float]) -> Any:
    """A default that is derived from a unit's other fields, and again whenever they change."""
    return attrs.Factory(lambda unit: _Following(derive(unit)), takes_self=True)


@attrs.frozen(kw_only=True, eq=False)
class UnitVariables:
    """A unit's part of the aggregator's model, each by period.

    Attributes:
        normal_mw, up_mw, down_mw: What it injects in each scenario, (11). For a flexible unit,
            the distance from the normal scenario is the reserve that it sells.
        hourly_cost: What running it costs for each hour, in the case's currency and without
            reactive power.
        lowest_mw, highest_mw: What a flexible unit adds to the range of the bid, (2a)-(2b).
            Each is 0 unless given. Nothing is bought below the one or sold above the other.
        stored_mwh: Its energy at the end of the period, if it stores any.
    """

    normal_mw: Expression
    up_mw: Expression
    down_mw: Expression
    hourly_cost: Expression
    lowest_mw: Expression | Floats | float = _LEFT_OUT
    highest_mw: Expression | Floats | float = _LEFT_OUT
    stored_mwh: gp.MVar | None = None

    @property
    def has_range(self) -> bool:
        """Whether `lowest_mw` or `highest_mw` was given."""
        return self.lowest_mw is not _LEFT_OUT or self.highest_mw is not _LEFT_OUT


@attrs.frozen(kw_only=True)
class Unit(ABC):
    """One of the aggregator's resources. A new kind sets `kind` and implements `constrain`.

    Its methods write equations into the gurobipy `model` of one `day`.

    Attributes:
        kind: The name of its table in a case file, and the heading of its profit.
        flexible: Whether it is bid as flexible energy and sells reserve.
        name: Its label in results, which no other unit may have.
        bus: Where it is on the feeder. A case without a feeder needs none.
    """

    kind: ClassVar[str] = "other"
    flexible: ClassVar[bool] = True

    name: str
    bus: int | None = None

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if all(cls.kind != getattr(base, "kind", None) for base in cls.__bases__):
            _register(cls)

    def __attrs_post_init__(self) -> None:
        refuse(mistyped(self))
        for field in attrs.fields(type(self)):
            # `attrs.evolve` passes the old default on, as if it had been given.
            derived = getattr(field.default, "takes_self", False)
            if derived and isinstance(getattr(self, field.name, None), _Following):
                object.__setattr__(self, field.name, field.default.factory(self))
        refuse(self.problems())

    @abstractmethod
    def constrain(self, model: gp.Model, day: Day) -> UnitVariables:
        """Add the unit's variables and limits to the aggregator's model."""

    def carry(
        self,
        model: gp.Model,
        name: str,
        *,
        start: gp.MVar,
        end: gp.MVar,
        initial: float | None,
        stock: bool = True,
    ) -> None:
        """Declare a part of its state, so that each day starts where the day before has ended.

        Args:
            model: The one that `constrain` was given.
            name: Its label in results, with its unit, such as "energy_mwh".
            start, end: One variable each, for the day's first and last moment. derbid fixes
                `start`, so the unit's own equations must not.
            initial: Its value as a run begins, in its own unit; None if any will do.
            stock: Whether a redispatch should end the day with as much of it as was planned.
        """
        if start.size != 1 or end.size != 1:
            fault, fix = "its start and end must be one variable each", "Give x[0] and x[-1]"
            raise InputError(Problem(field=f"{name} of {self.name}", fault=fault, fix=fix))
        model.update()
        bounds = np.asarray(start.LB).item(), np.asarray(start.UB).item()
        carried_in(model).append(Carry(self.name, name, start, end, initial, stock, bounds))
        if initial is not None:
            start.LB = start.UB = float(initial)

    def state_before(self, day: Day) -> Mapping[str, float]:
        """What is known of its state as the first of the days that are planned with `day` starts.

        A value that is left out is the initial one.
        """
        return day.state.get(self.name, {})

    @property
    def reads_state(self) -> bool:
        """Whether its equations call `state_before`, and so are written anew for each state."""
        return False

    @property
    def has_budget(self) -> bool:
        """Whether it has a budget for a whole run, so that a day depends on the run's length."""
        return False

    def shadow_prices(self, day: Day, end: Mapping[str, float], prices: Prices) -> dict[str, float]:
        """What the next plans should pay for each unit of a part of its state, to keep a budget.

        Each is named like its part, with "_price" added, and is carried with the state.

        Args:
            day: The day that is over.
            end: Its state as that day ended, each part in its own unit.
            prices: What that day paid.
        """
        return {}

    def overdrawn_mwh(self, day: Day, p_mw: Floats, stored_mwh: Floats) -> Floats:
        """By period, how far a call of all of its reserve would take it out of its range of energy.

        Args:
            day: The day of the schedule.
            p_mw, stored_mwh: Its output by scenario and period, and its level as each period ends.
        """
        return np.zeros(day.periods)

    @property
    def feeder_bus(self) -> int:
        """Its bus, for whatever needs a feeder."""
        if self.bus is None:
            fix = "Name a bus of the feeder"
            raise InputError(Problem(field=f"bus of {self.name}", fault="it is missing", fix=fix))
        return self.bus

    def profile_uses(self) -> Iterator[ProfileUse]:
        """The profiles that it reads, which are loaded and checked with the case."""
        return iter(())

    def unused_keys(self) -> tuple[str, ...]:
        """The fields that have no effect on this unit, whose defaults go unreported."""
        return ()

    def shares(self, day: Day, profile: str) -> Floats:
        """A `profile` that must lie from 0 to 1, even on a day that was built in Python."""
        share = day.profile(profile)
        if not ((share >= 0) & (share <= 1)).all():
            raise InputError(
                Problem(
                    field=f"profile {profile!r} of {self.name}",
                    fault=f"it runs from {share.min():g} to {share.max():g}",
                    fix="Give shares of the capacity, from 0 to 1",
                )
            )
        return share

    def reserve_need(self, day: Day) -> ReserveNeed:
        """The reserve that the market must hold against this unit's uncertainty."""
        return ReserveNeed.none(day)

    def mvar_per_mw(self) -> float:
        """The reactive power that the DSO may call for, either way, for each MW of output."""
        return 0.0

    def mvar_cost(self, scenario: Scenario) -> float:
        """What one Mvar for an hour costs the aggregator in this `scenario`, either way."""
        return 0.0

    def problems(self) -> Iterator[Problem]:
        """The values that no such unit can have."""
        if not self.name.strip():
            yield Problem(field="name", fault="it is empty", fix="Give the unit a name")


UNIT_KINDS: dict[str, type[Unit]] = {}
"""The class of each kind. A subclass of `Unit` that sets a new `kind` enters as it is defined."""

# By full name, so that a class that is defined again, as in a notebook, replaces itself.
_CLASSES: dict[str, type[Unit]] = {}


def _register(cls: type[Unit]) -> None:
    """Enter a class under its `kind`. The first class to take a kind keeps it."""
    name = full_name(cls)
    if (earlier := _CLASSES.get(name)) and UNIT_KINDS.get(earlier.kind) is earlier:
        del UNIT_KINDS[earlier.kind]
    _CLASSES[name] = cls
    for each in _CLASSES.values():
        if isinstance(each.kind, str):  # and not a field, which names no table
            UNIT_KINDS.setdefault(each.kind, each)


def namesakes(kind: str) -> list[type[Unit]]:
    """The classes that set this kind after another had taken it."""
    return [cls for cls in _CLASSES.values() if cls.kind == kind and cls is not UNIT_KINDS[kind]]


def full_name(cls: type) -> str:
    return f"{cls.__module__}.{cls.__qualname__}"


@attrs.frozen(kw_only=True)
class ReactiveUnit(Unit):
    """A unit that must give the DSO reactive power within its power factor, (13)-(14)."""

    power_factor: float = 1.0
    reactive_cost: ByScenario = NO_COST

    def mvar_per_mw(self) -> float:
        return math.tan(math.acos(self.power_factor))

    def mvar_cost(self, scenario: Scenario) -> float:
        return float(self.reactive_cost.to_array()[scenario])

    def problems(self) -> Iterator[Problem]:
        yield from super().problems()
        yield from out_of_range("power_factor", self.power_factor, 0, 1, above=True)
        yield from negative_costs("reactive_cost", self.reactive_cost)


_EQUATIONS = {"constrain", "add_variables", "limit_power", "track_energy", "limit_reserve"}


def option(unit: Unit, key: str) -> float | None:
    """An optional field's value, or None if a subclass declares it and writes equations of its own.

    Such a subclass models the key itself, and would otherwise have it counted twice.
    """
    kind: type = type(unit)
    value: float | None = getattr(unit, key)
    return None if _models_itself(kind, key) else value


@lru_cache(maxsize=256)
def _models_itself(kind: type, key: str) -> bool:
    *again, _ = (cls for cls in kind.__mro__ if key in inspect.get_annotations(cls))
    return any(_EQUATIONS & vars(cls).keys() for cls in again)


def negative_costs(field: str, costs: ByScenario) -> Iterator[Problem]:
    for scenario, cost in attrs.asdict(costs).items():
        yield from out_of_range(f"{field}.{scenario}", cost, 0)
