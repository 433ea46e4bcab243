"""The energy storage system."""

import math
from collections.abc import Iterator, Mapping
from typing import ClassVar

import attrs
import gurobipy as gp
import numpy as np
from gurobipy import GRB

from derbid.agents.agent import has_own_equations
from derbid.agents.units.battery import Battery, StorageVariables
from derbid.agents.units.store import Store, impossible_duty, leak_problems, over_midnights
from derbid.agents.units.unit import UnitVariables, following, option
from derbid.grid.network import Floats
from derbid.grid.validation import Problem, out_of_range
from derbid.market import Day, Prices

_STEERING = 1.0  # how strongly a day's cycles move the price of wear
_FIRST_WEAR = 1.0  # of the standard deviation of a day's prices


def _half_full(battery: Battery) -> float:
    return (battery.energy_min_mwh + battery.energy_max_mwh) / 2


@attrs.frozen(kw_only=True)
class ESS(Battery):
    """An energy storage system, which by default ends the day at the level that it started at.

    Its methods share its variables as `battery`.

    Attributes:
        charge_max_mw, discharge_max_mw: Its ratings, at its terminals.
        energy_min_mwh, energy_max_mwh: The range of its stored energy.
        charge_efficiency, discharge_efficiency: The share of the energy that is kept each way.
        charge_cost, discharge_cost: For each MWh at its terminals, as for wear.
        energy_initial_mwh: Its level at the start of a run; by default midway in its range.
        energy_final_mwh: Its level at the end of the day, or of the days that are planned together.
            No call of reserve may put it at risk.
        self_discharge_per_hour: The share of its energy that it loses in an hour.
        max_cycles_per_day: The most that may be drawn in a day, as a ratio to its usable energy.
        max_cycles_per_year: The same ratio as a budget for a run, in proportion to its days.
        fade_per_cycle: The share of `energy_max_mwh` that each full cycle takes away.
        up_max_mw, down_max_mw: The most reserve that it sells.
        reserve_hours: How long it must be able to keep its reserve up; by default for one period.

    Example:
        >>> ESS(name="b", charge_max_mw=5, discharge_max_mw=5, energy_max_mwh=20).energy_initial_mwh
        10.0
    """

    kind: ClassVar[str] = "ess"

    energy_initial_mwh: float = following(_half_full)
    energy_final_mwh: float | None = None
    self_discharge_per_hour: float | None = None
    max_cycles_per_day: float | None = None
    max_cycles_per_year: float | None = None
    fade_per_cycle: float | None = None
    up_max_mw: float | None = None
    down_max_mw: float | None = None
    reserve_hours: float | None = None

    def constrain(self, model: gp.Model, day: Day) -> UnitVariables:
        battery = self.add_variables(model, day)
        if day.dispatched is not None and not has_own_equations(self, "track_energy"):
            leeway = self._owing(day).with_leeway(model, self.name, day).leeway  # (U14)
            battery = attrs.evolve(battery, leeway=leeway)
        self.limit_power(model, battery)  # (6a)-(6c)
        self.track_energy(model, battery, day)  # (6d)-(6f)
        if self.has_budget or self._fade:
            battery = self.track_wear(model, battery, day)  # (U12)-(U13)
        self.limit_reserve(model, battery, day)  # (6g)-(6h)
        deliverable = _sells_deliverable_reserve(day)
        if self._has_duties or day.midnights is not None:
            self._require_feasible(day)
        if self._has_duties or deliverable:
            store = attrs.evolve(self._store(day), leeway=battery.leeway)
            self.limit_calls(model, battery, store, day)  # (U3)
        if option(self, "max_cycles_per_day") is not None:
            self.limit_cycles(model, battery, day)  # (U4)
        # Under (2a)-(2b) it cannot hold reserve that would take it from one mode to the other.
        charging, discharging = (
            (1.0, 1.0) if deliverable else (battery.charging, battery.discharging)
        )
        return UnitVariables(
            normal_mw=battery.output_mw,
            up_mw=battery.output_mw + battery.up_reserve_mw,
            down_mw=battery.output_mw - battery.down_reserve_mw,
            hourly_cost=self.cycling_cost(battery),
            lowest_mw=-self.charge_max_mw * charging,
            highest_mw=self.discharge_max_mw * discharging,
            stored_mwh=battery.energy_mwh[1:],
        )

    def add_variables(self, model: gp.Model, day: Day) -> StorageVariables:
        """Its power, mode, energy and reserve as variables."""
        up, down = (_or_infinite(option(self, key)) for key in ("up_max_mw", "down_max_mw"))
        return StorageVariables(
            charge_mw=model.addMVar(day.periods, name="charge_mw"),
            discharge_mw=model.addMVar(day.periods, name="discharge_mw"),
            charging=model.addMVar(day.periods, vtype=GRB.BINARY, name="charging"),
            energy_mwh=model.addMVar(
                day.periods + 1, lb=self.energy_min_mwh, ub=self.energy_max_mwh, name="energy_mwh"
            ),
            up_reserve_mw=model.addMVar(day.periods, ub=up, name="up_reserve_mw"),
            down_reserve_mw=model.addMVar(day.periods, ub=down, name="down_reserve_mw"),
        )

    def limit_power(self, model: gp.Model, battery: StorageVariables) -> None:
        """In a period it charges or discharges, never both."""
        may_charge = self.charge_max_mw * battery.charging
        may_discharge = self.discharge_max_mw * battery.discharging
        model.addConstr(battery.charge_mw <= may_charge, name="charge_limit")
        model.addConstr(battery.discharge_mw <= may_discharge, name="discharge_limit")

    def track_energy(self, model: gp.Model, battery: StorageVariables, day: Day) -> None:
        """Its energy follows its charging, from the level at the start to that at the end."""
        energy = battery.energy_mwh
        inflow_mwh = day.period_hours * self.inflow_mw(battery.charge_mw, battery.discharge_mw)
        attrs.evolve(self._day_alone(day), leeway=battery.leeway).balance(model, energy, inflow_mwh)
        first, last, initial = energy[0], energy[-1], self.energy_initial_mwh
        alone = day.midnights is None and not self._fade
        self.carry(model, "energy_mwh", start=first, end=last, initial=None if alone else initial)
        if alone:
            ends = np.array([initial, self._final_mwh])
            model.addConstr(energy[[0, -1]] == ends, name="start_and_end")
        else:
            owing = self._owing(day)
            last.LB, last.UB = owing.least_mwh[-1], owing.most_mwh[-1]

    def track_wear(self, model: gp.Model, battery: StorageVariables, day: Day) -> StorageVariables:
        """Its cycles stay within the run's budget, and take capacity away at each day's end."""
        usable, energy = self._usable_mwh or 1.0, battery.energy_mwh
        drawn = day.period_hours / self.discharge_efficiency * battery.discharge_mw.sum()
        cycles = model.addMVar(2, ub=self._run_cycles(day), name="cycles")
        model.addConstr(usable * (cycles[1] - cycles[0]) == drawn, name="cycles_drawn")
        self.carry(model, "cycles", start=cycles[0], end=cycles[1], initial=0.0, stock=False)
        if self.has_budget and not day.ends_horizon:
            left = usable * (self._run_cycles(day) - cycles[1])
            model.addConstr(energy[-1] - self._final_mwh <= left, name="max_cycles_per_year")
        if not self._fade:
            return battery
        first = self.energy_max_mwh
        capacity = model.addMVar(2, lb=self.energy_min_mwh, ub=first, name="capacity_mwh")
        lost = self._fade * first / usable * drawn
        model.addConstr(capacity[1] == capacity[0] - lost, name="fade")
        model.addConstr(energy[1:] <= capacity[0], name="faded")
        model.addConstr(energy[-1] <= capacity[1], name="faded_at_midnight")
        self.carry(
            model, "capacity_mwh", start=capacity[0], end=capacity[1], initial=first, stock=False
        )
        return attrs.evolve(battery, capacity_mwh=capacity[0])

    def limit_reserve(self, model: gp.Model, battery: StorageVariables, day: Day) -> None:
        """Reserve fits within the power rating. By the paper's rule, the energy that the period
        starts with could also keep it up."""
        up, down, before = battery.up_reserve_mw, battery.down_reserve_mw, battery.energy_mwh[:-1]
        model.addConstr(battery.output_mw + up <= self.discharge_max_mw, name="headroom")
        model.addConstr(battery.output_mw - down >= -self.charge_max_mw, name="footroom")
        if _sells_deliverable_reserve(day):
            return
        most, hours = self.energy_max_mwh + self.room_gained_mwh(battery), self.call_hours(day)
        can_give_mwh = self.discharge_efficiency * (before - self.energy_min_mwh)
        can_take_mwh = (most - before) / self.charge_efficiency
        model.addConstr(hours * up <= can_give_mwh, name="up_energy")
        model.addConstr(hours * down <= can_take_mwh, name="down_energy")

    def limit_cycles(self, model: gp.Model, battery: StorageVariables, day: Day) -> None:
        """The energy drawn so far stays within the day's budget, even if up reserve is called."""
        budget, per_mw = self._budget_mwh, day.period_hours / self.discharge_efficiency
        most = np.r_[0.0, np.full(day.periods, budget)]
        drawn = model.addMVar(day.periods + 1, ub=most, name="drawn_mwh")
        model.addConstr(drawn[1:] == drawn[:-1] + per_mw * battery.discharge_mw, name="drawn")
        called = battery.output_mw + battery.up_reserve_mw
        model.addConstr(drawn[:-1] + per_mw * called <= budget, name="up_call_cycles")

    def call_hours(self, day: Day) -> float:
        return option(self, "reserve_hours") or day.period_hours

    def overdrawn_mwh(self, day: Day, p_mw: Floats, stored_mwh: Floats) -> Floats:
        kept = np.where(p_mw > 0, 1 / self.discharge_efficiency, self.charge_efficiency)
        normal, up, down = -self.call_hours(day) * kept * p_mw
        short = self.energy_min_mwh - (stored_mwh + up - normal)
        over = stored_mwh + down - normal - self.energy_max_mwh
        return np.asarray(np.maximum(short, over).clip(0))

    @property
    def reads_state(self) -> bool:
        return bool(self._fade)

    @property
    def has_budget(self) -> bool:
        return option(self, "max_cycles_per_year") is not None

    def shadow_prices(self, day: Day, end: Mapping[str, float], prices: Prices) -> dict[str, float]:
        """The price of wear, by dual mirror descent: it rises after a day that took more than its
        share of the cycles that were left, and else falls."""
        if not self.has_budget or day.midnights is None or "cycles" not in end:
            return {}
        before, budget = self.state_before(day), self._run_cycles(day)
        used, price = before.get("cycles", 0.0), before.get("cycles_price", 0.0)
        usual = budget * day.years / day.midnights.run_years
        excess = (end["cycles"] - used - (budget - used) / (day.midnights.days_left + 1)) / (
            usual or 1.0
        )
        if not price and excess > 0:
            price = _FIRST_WEAR * self._usable_mwh * float(prices.energy.std())
        step = _STEERING / math.sqrt(day.midnights.days_left + 1)
        return {"cycles_price": price * math.exp(step * min(max(excess, -2.0), 2.0))}

    def problems(self) -> Iterator[Problem]:
        yield from super().problems()
        yield from leak_problems("self_discharge_per_hour", self._leak_per_hour)
        yield from leak_problems("fade_per_cycle", self._fade)
        for key in ("max_cycles_per_day", "max_cycles_per_year", "up_max_mw", "down_max_mw"):
            yield from out_of_range(key, option(self, key) or 0.0, 0)
        if (hours := option(self, "reserve_hours")) is not None:
            yield from out_of_range("reserve_hours", hours, 0, above=True)

    def level_problems(self) -> list[Problem]:
        limits = self.energy_min_mwh, self.energy_max_mwh
        return out_of_range("energy_initial_mwh", self.energy_initial_mwh, *limits) or out_of_range(
            "energy_final_mwh", self._final_mwh, *limits
        )

    @property
    def _has_duties(self) -> bool:
        """Whether it is more than the paper's battery, which can always stay idle."""
        duties = ("energy_final_mwh", "self_discharge_per_hour", "max_cycles_per_day")
        return any(option(self, duty) is not None for duty in duties)

    @property
    def _leak_per_hour(self) -> float:
        return option(self, "self_discharge_per_hour") or 0.0

    @property
    def _final_mwh(self) -> float:
        final = option(self, "energy_final_mwh")
        return self.energy_initial_mwh if final is None else final

    @property
    def _fade(self) -> float:
        return option(self, "fade_per_cycle") or 0.0

    @property
    def _usable_mwh(self) -> float:
        return self.energy_max_mwh - self.energy_min_mwh

    @property
    def _budget_mwh(self) -> float:
        cycles = option(self, "max_cycles_per_day")
        return np.inf if cycles is None else cycles * self._usable_mwh

    def _run_cycles(self, day: Day) -> float:
        years = day.years if day.midnights is None else day.midnights.run_years
        return _or_infinite(option(self, "max_cycles_per_year")) * years if years else np.inf

    def _day_alone(self, day: Day) -> Store:
        hours, each = day.period_hours, np.ones(day.periods)
        return Store(
            initial_mwh=None,
            open_mwh=(self.energy_min_mwh, self.energy_max_mwh),
            retention=(1 - self._leak_per_hour) ** hours,
            gain_mwh=0 * each,
            fill_mwh=hours * self.charge_max_mw * self.charge_efficiency * each,
            drain_mwh=hours * self.discharge_max_mw / self.discharge_efficiency * each,
            least_mwh=self.energy_min_mwh * each,
            most_mwh=self.energy_max_mwh * each,
            lowest_mwh=self.energy_min_mwh,
            highest_mwh=self.energy_max_mwh,
        )

    def _ending(self, day: Day, least_mwh: float, most_mwh: float) -> Store:
        """The store from whose end these levels can be reached on the day that owes them."""
        if self._fade:  # it owes no more than it is sure to be able to hold
            days = 1 if day.midnights is None else 1 + day.midnights.owed_after
            days += bool(day.midnights and day.midnights.before)
            most_drawn = days * (day.periods + 1) * float(self._day_alone(day).drain_mwh[0])
            lost = self._fade * self.energy_max_mwh * most_drawn / (self._usable_mwh or 1.0)
            capacity = self.state_before(day).get("capacity_mwh", self.energy_max_mwh)
            least_mwh = min(least_mwh, capacity - lost)
        if day.ends_horizon:
            return self._day_alone(day).ending(least_mwh, most_mwh)

        def store_of(_: Day | None, own: Day, __: Day, owes: bool) -> Store:
            alone = self._day_alone(own)
            return alone.ending(least_mwh, most_mwh) if owes else alone

        return over_midnights(day, (), store_of)

    def _store(self, day: Day) -> Store:
        """The limits that hold even after a call of reserve, which may leave it fuller."""
        return self._ending(day, option(self, "energy_final_mwh") or 0.0, np.inf)

    def _owing(self, day: Day) -> Store:
        """The limits on its schedule, from which later days can reach the final level."""
        store, most = self._ending(day, self._final_mwh, self._final_mwh), self._final_mwh
        if day.midnights is not None and day.midnights.owed_after > len(day.midnights.later):
            return store
        for later in reversed(day.days_ahead()):
            most = (most + self._budget_mwh) / store.retention**later.periods
        return store.ending(0.0, most)

    def _require_feasible(self, day: Day) -> None:
        if day.midnights is not None and day.midnights.before is not None:
            return
        before = self.state_before(day)
        level = before.get("energy_mwh", self.energy_initial_mwh)
        store = attrs.evolve(self._owing(day), initial_mwh=level)
        store.require_feasible(self.name, day, "Check its levels, ratings and self-discharge")
        left = (self._run_cycles(day) - before.get("cycles", 0.0)) * (self._usable_mwh or 1.0)
        budget, key = min((self._budget_mwh, "max_cycles_per_day"), (left, "max_cycles_per_year"))
        # It draws least by discharging as late as it can, since self-discharge is no cycle.
        drawn = 0.0
        for period, high in enumerate(store.viable_mwh()[1]):
            drawn += max(store.retention * level - high, 0.0)
            level = min(store.retention * level, high)
            if drawn > budget + store.rounding_mwh:
                fault = f"it must have given {drawn:g} MWh, but may give {budget:g}"
                raise impossible_duty(
                    self.name, day, period, fault, f"Raise {key} or energy_final_mwh"
                )


def _sells_deliverable_reserve(day: Day) -> bool:
    return day.terms.reserve_rule == "deliverable" and len(day.products) > 1


def _or_infinite(limit: float | None) -> float:
    return np.inf if limit is None else limit
