"""Perfect foresight: the most that a fleet could earn on given prices, planning a run as one."""

import functools
import math
from collections.abc import Hashable, Iterator, Sequence
from typing import Any, Literal, NamedTuple

import attrs
import numpy as np
import scipy.sparse as sp

from derbid.agents import ESS
from derbid.agents.fleet_model import Carried, FleetModel
from derbid.agents.game import Models
from derbid.agents.per_unit import Base
from derbid.algorithms import SolverError
from derbid.algorithms.milp.reduction import Reduction
from derbid.algorithms.milp.stages import Affine, Row, Stage, least_cost, same_state
from derbid.algorithms.model.program import Floats, diagonal
from derbid.grid import InputError
from derbid.market import Day, Product, Scenario
from derbid.market.day import State
from derbid.simulations.case import Case

_MOST_IN_A_DAY = 1_500  # units times periods
_MOST_IN_A_BLOCK = 18_000  # the same, of the days that are held and solved together
_DAYS_IN_SIGHT = 2  # whose duties a day's own equations allow for
_DAYS_AROUND = 7  # on either side of the midnight between two blocks, to price the state there
_ROUNDING = 1e-6


class Foresight(NamedTuple):
    """The profit, whether it is the optimum or a bound on that, and what to know of it."""

    profit: float | None
    kind: Literal["optimum", "bound"] | None
    note: str = ""

    def entries(self, earned: float) -> dict[str, Any]:
        """Those of a summary. A figure that a run has `earned` more than is no bound."""
        profit, kind, note = self
        if profit is not None and earned - profit > _ROUNDING * max(abs(earned), abs(profit)):
            profit, kind, note = _left_out(
                "the run has earned more by departing from its bids or trips"
            )
        return {
            "perfect_foresight": None if profit is None else max(profit, earned),
            "perfect_foresight_is": kind,
            "perfect_foresight_note": note,
        }


class Foresights:
    """Finds each perfect foresight once, as the strategies of a comparison share it."""

    def __init__(self) -> None:
        self._known: list[tuple[Models, Hashable, Foresight]] = []

    def of(self, case: Case, days: Sequence[Day], played: Sequence[Day]) -> Foresight:
        """For those of a run's `days` that were `played`, by one aggregator."""
        key = case.terms, case.dso is None, tuple(day.date for day in played)
        for models, known, found in self._known:
            if known == key and models.of(case.aggregator) is models:
                return found
        found = perfect_foresight(case, days, played)
        self._known.append((Models(case.aggregator), key, found))
        return found


def perfect_foresight(case: Case, days: Sequence[Day], played: Sequence[Day]) -> Foresight:
    """As `Foresights.of`. The state carries over a day that is missing or has failed."""
    size = len(case.aggregator.units) * max(day.periods for day in played)
    if size > _MOST_IN_A_DAY:
        return _left_out(f"units times a day's periods come to {size:,}, over {_MOST_IN_A_DAY:,}")
    models, profit, reached = Models(case.aggregator), 0.0, True
    try:
        for own in _unbroken(case.run_of(days), played):
            found, exactly = _WholeRun(case, models, own).most(_MOST_IN_A_BLOCK // size)
            profit, reached = profit + found, reached and exactly
    except (InputError, SolverError) as error:
        return _left_out(f"the run could not be solved as one problem. {error}".rstrip("."))
    if case.dso is not None:
        return Foresight(profit, "bound", "It leaves out the feeder's limits and reactive power.")
    if not reached:
        return Foresight(profit, "bound", "No schedule was found that earns quite as much.")
    if case.imbalance_price is not None:
        return Foresight(profit, "optimum", "It covers only bids that are delivered in full.")
    return Foresight(profit, "optimum")


def _left_out(reason: str) -> Foresight:
    return Foresight(None, None, f"Perfect foresight is left out: {reason}.")


def _unbroken(days: Sequence[Day], played: Sequence[Day]) -> Iterator[list[Day]]:
    """The played days, parted wherever a run starts afresh. Independent days stay together."""
    dates, stretches = {day.date for day in played}, list[list[Day]]()
    for day in days:
        if not stretches or (day.midnights is not None and day.midnights.first):
            stretches.append([])
        stretches[-1] += [day] * (day.date in dates)
    return (own for own in stretches if own)


class _WholeRun:
    """Days that each start where the last has ended, unless they are independent.

    A day is written only while it is needed.
    """

    def __init__(self, case: Case, models: Models, days: Sequence[Day]) -> None:
        self._case, self._models, self._days = case, models, days
        self._happened = functools.lru_cache(2 * _DAYS_IN_SIGHT + 2)(self._as_it_happened)
        self._reduced = functools.lru_cache(8)(self._reduce)
        self._apart = days[0].midnights is None
        self._faded = {} if self._apart else _most_faded(case, days)
        first = models.written(self._joined(0))
        prices = self._happened(0).profile(case.iso.price_profiles[Product.ENERGY])
        self._base = Base.of(first.reach(), float(abs(prices).mean()))
        first = first.per_unit(self._base)
        carried = self._carried(first)
        self._scales = {key: first.column_scales[each.end] for key, each in carried.items()}
        budgeted = {unit.name for unit in case.aggregator.units if unit.has_budget}
        self._budgets = np.array(
            [
                first.program.upper[c.end]
                if c.unit in budgeted and not c.stock and c.initial == 0
                else np.inf
                for c in carried.values()
            ]
        )
        self._tied = bool(np.isfinite(self._budgets).any())

    def _carried(self, fleet: FleetModel) -> dict[tuple[str, str], Carried]:
        return {} if self._apart else {(each.unit, each.name): each for each in fleet.carried}

    def most(self, block: int) -> tuple[float, bool]:
        """A bound on the profit, from blocks of so many days, and whether a schedule earns it."""
        starts = range(0, len(self._days), block)
        inner = self._midnight_prices(starts) if self._scales else [None] * len(starts[1:])
        prices = [None, *inner, None]
        cost, reached, state = 0.0, not self._faded, None
        for place, start in enumerate(starts):
            stages = self._stages(start, start + block)
            least = least_cost(stages, prices[place], prices[place + 1], self._tied)
            first, last = least.ends or (None, None)
            reached &= first is not None and (state is None or same_state(state, first))
            cost, state = cost + least.bound, last
        return -cost * self._base.money + 0.0, reached

    def _midnight_prices(self, starts: range) -> list[Floats]:
        """What the state is worth between blocks, by the LP of the days around.

        A budget has one price throughout: the mean of those at which blocks keep their shares.
        """
        budget, prices = np.isfinite(self._budgets), []
        for midnight in starts[1:]:
            first = midnight - (starts.step if self._tied else _DAYS_AROUND)
            row = Row.of(self._stages(first, midnight + _DAYS_AROUND))
            if self._tied:
                share = self._budgets * len(row.stages) / len(self._days)
                free = np.full(len(budget), np.inf)
                row = row.within((np.where(budget, 0.0, -free), free), (-free, share))
            prices.append(row.relaxation(self._tied).duals[row.joints[midnight - first - 1]])
        return [np.where(budget, np.mean(prices, axis=0), own) for own in prices]

    def _stages(self, first: int, last: int) -> list[Stage]:
        return [self._stage(place) for place in range(first, min(last, len(self._days)))]

    def _stage(self, place: int) -> Stage:
        day = self._joined(place)
        fleet, reduction, start, end = self._reduced(
            self._models.written(day), self._apart or not place
        )
        gain, award = np.zeros(fleet.program.columns), fleet.award_columns
        sold = {
            Product.ENERGY: fleet.output_mw[:, Scenario.NORMAL],
            Product.UP: award.up_mw,
            Product.DOWN: award.down_mw,
        }
        for product, name in self._case.iso.price_profiles.items():
            gain[sold[product]] = day.period_hours * day.profile(name) / self._base.price
        priced = reduction.costing(fleet.program.cost - gain, fleet.program.offset)
        return Stage(priced.program, start, end)

    def _reduce(
        self, written: FleetModel, first: bool
    ) -> tuple[FleetModel, Reduction, Affine, Affine]:
        fleet = written.per_unit(self._base)
        fleet = fleet.starting({}) if first else fleet
        count, carried = fleet.program.columns, self._carried(fleet)
        if carried.keys() != self._scales.keys():
            raise SolverError("A unit does not carry the same state on all days.")
        reduction = Reduction.of(fleet.program) or Reduction(
            program=fleet.program,
            rows=np.arange(fleet.program.rows),
            expansion=diagonal(1.0, count),
            constants=np.zeros(count),
        )

        def state(side: str) -> Affine:
            columns = np.array([getattr(carried[key], side) for key in self._scales], dtype=np.intp)
            ratios = fleet.column_scales[columns] / np.array([*self._scales.values()])
            matrix = sp.csr_array(diagonal(ratios) @ reduction.expansion[columns])
            return Affine(matrix, ratios * reduction.constants[columns])

        return fleet, reduction, state("start"), state("end")

    def _as_it_happened(self, place: int) -> Day:
        happened = self._case.happening(day := self._days[place])
        return attrs.evolve(happened.day if happened else day, terms=self._case.terms)

    def _joined(self, place: int) -> Day:
        """The day with an open start, and owing nothing unless the run's end is in sight."""
        day, last = self._happened(place), self._days[-1].midnights
        if day.midnights is None or last is None:
            return day
        left = len(self._days) - 1 - place
        later = [self._happened(place + n) for n in range(1, min(left, _DAYS_IN_SIGHT) + 1)]
        if left <= _DAYS_IN_SIGHT:  # the last day's own morrow, and those that failed after it
            later += last.later
        owed_after = left + last.owed_after if left <= _DAYS_IN_SIGHT else len(later) + 1
        midnights = attrs.evolve(
            day.midnights,
            state=self._faded if place else {},
            before=self._happened(place - 1) if place else None,
            later=tuple(later),
            owed_after=owed_after,
        )
        return attrs.evolve(day, midnights=midnights)


def _most_faded(case: Case, days: Sequence[Day]) -> State:
    """The least capacity of each battery that may fade so far as to be let off its final level."""
    hours = math.fsum((day.periods + 1) * day.period_hours for day in (*days, days[-1], days[-1]))
    faded = {}
    for unit in case.aggregator.units:
        if isinstance(unit, ESS) and unit.fade_per_cycle:
            usable = unit.energy_max_mwh - unit.energy_min_mwh
            cycles = hours * unit.discharge_max_mw / unit.discharge_efficiency / (usable or 1.0)
            least = unit.energy_max_mwh * (1 - unit.fade_per_cycle * cycles)
            final = (
                unit.energy_initial_mwh if unit.energy_final_mwh is None else unit.energy_final_mwh
            )
            if least < final:
                faded[unit.name] = {"capacity_mwh": max(least, unit.energy_min_mwh)}
    return faded
