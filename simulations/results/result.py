"""A day's result: what it claims, how it was found, and its tables."""

import math
import warnings
from collections.abc import Iterable
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

import attrs
import numpy as np
import pandas as pd

from derbid.agents import Controls, Outcome, Schedule
from derbid.agents.auction import Auction
from derbid.agents.price_curves import price_curves
from derbid.agents.schedule import sales_columns, schedule_columns
from derbid.agents.security.flows import Flows
from derbid.agents.security.limits import LimitValuation
from derbid.agents.trading.assessment import Assessment
from derbid.agents.trading.cuts import imbalance_mwh
from derbid.agents.trading.profit import profit_by_kind
from derbid.agents.trading.tender import HorizonValue
from derbid.algorithms import SolverError, Status, UnsupportedModelError
from derbid.algorithms.search.state import IterationRecord, relative_gap
from derbid.algorithms.solvers.runtime import Clock, pick_solver
from derbid.market import Award, Bids, Clearing, Day, Prices
from derbid.market.bids import bid_tables
from derbid.market.day import State
from derbid.market.orders import OrderRules, order_notes
from derbid.market.tables import (
    Columns,
    Tabular,
    columns_of,
    frame,
    frames,
    from_rows,
    stacked,
    texts,
)
from derbid.simulations.results.files import RESULT_FORMAT, version, write_folder
from derbid.simulations.results.flows import NO_FLOWS, ac_faults, flow_tables
from derbid.simulations.results.totals import day_totals


@attrs.frozen(kw_only=True, eq=False)
class Claim:
    """The aggregator's decisions, the responses of the ISO and the DSO, and the profit.

    Attributes:
        controls: None without a security check.
        start_state, end_state: What the units carry into the day and out of it, by unit and name.
        aim: The state that was planned for midnight, if later days were planned too.
    """

    profit: float
    bids: Bids = attrs.field(repr=False)
    award: Award = attrs.field(repr=False)
    prices: Prices = attrs.field(repr=False)
    schedule: Schedule = attrs.field(repr=False)
    controls: Controls | None = attrs.field(repr=False)
    start_state: State = attrs.field(factory=dict, repr=False)
    end_state: State = attrs.field(factory=dict, repr=False)
    aim: State = attrs.field(factory=dict, repr=False)

    @property
    def day(self) -> Day:
        """The day that was solved."""
        return self.schedule.day

    @property
    def security_check(self) -> bool:
        """Whether the DSO checked the schedule."""
        return self.controls is not None

    def market_table(self) -> pd.DataFrame:
        """The table of market.csv."""
        return pd.DataFrame(self._market_columns())

    def _market_columns(self) -> Columns:
        prices = {f"{name}_price": values for name, values in attrs.asdict(self.prices).items()}
        return {"period": np.arange(1, self.day.periods + 1)} | attrs.asdict(self.award) | prices


@attrs.frozen(kw_only=True)
class AcCost:
    """What AC security took.

    Attributes:
        rounds: How many times the limits were set and the day solved.
        linear_profit, linear_bound: The best profit found with the linear check alone, and its
            bound. None if no schedule passes that check, though one passes the AC flow.
    """

    rounds: int
    linear_profit: float | None
    linear_bound: float | None


_NO_CONTROLS = from_rows([], ["period", "scenario", "device", "setting"])
_VALUING_SHARE = 0.05  # of the run's time, for what the binding limits cost
_LEAST_VALUING_SECONDS = 5.0


@attrs.frozen(kw_only=True, eq=False)
class Result(Claim):
    """The best verified solution that a run found, and how far from the best possible it can be.

    Attributes:
        profit: What the bids earn, in the case's currency.
        bids, award, prices: What is bid, what the market takes, and what it pays.
        schedule: What each unit does.
        controls: The DSO's best response; None without a security check.
        start_state, end_state: What the units carry into the day and out, as in `Outcome.state`.
        aim: As in `Tender`.
        case, currency: The case's labels.
        status: Why the search ended.
        bound: No bids earn more, in that currency; infinite if the run ended before it had a bound.
            With `ac_secure`, it is a bound for the corrected model.
        bound_proven: False if the bound rests on a penalty that could not be derived.
        seconds: How long the run took.
        method, solver: Those that were used.
        market_method: How the ISO entered: "regions", "kkt" or "regions+kkt".
        clearing: The whole market at the award. Where prices tie, its own may differ from `prices`.
        iso_program: The market as the ISO wrote it, from which price curves are traced.
        flows: The feeder's linear and AC flows; None without a security check.
        valuation: What `binding` is computed from.
        ac_cost: What AC security cost, if it was asked for.
        notes: What a reader of the figures should know.
        tied_periods: Those in which another award, or another price for it, clears as well. None
            for optimistic bids, which are not tested.
        optimistic_profit: The best that the search found for bids whose ties all go their way, in
            the case's currency.
        market_kind: "network", "zone" or "prices".
        has_feeder: Whether the case has a feeder, checked or not.
        defaults: The values that the case left to their defaults.
        order_rules: What the market asks of orders.
    """

    case: str
    currency: str
    status: Status
    bound: float
    bound_proven: bool
    seconds: float
    method: str
    market_method: str
    solver: str
    clearing: Clearing = attrs.field(repr=False)
    iso_program: Auction = attrs.field(repr=False)
    _profit_by_unit: Tabular = attrs.field(repr=False)
    flows: Flows | None = attrs.field(repr=False)
    valuation: LimitValuation | None = attrs.field(default=None, repr=False)
    ac_cost: AcCost | None = None
    _iterations: Tabular = attrs.field(repr=False)
    notes: tuple[str, ...] = ()
    tied_periods: tuple[int, ...] | None = None
    optimistic_profit: float | None = None
    market_kind: str = "network"
    has_feeder: bool = True
    defaults: tuple[str, ...] = attrs.field(default=(), repr=False)
    order_rules: OrderRules | None = attrs.field(default=None, repr=False)

    @property
    def gap(self) -> float:
        """(bound - profit) / |profit|."""
        return relative_gap(-self.profit, -self.bound, rounding=0.0)

    @property
    def firm(self) -> bool:
        """Whether the bids have only one best award and one price for it, whoever clears them."""
        return self.tied_periods == ()

    @cached_property
    def profit_by_unit(self) -> pd.DataFrame:
        """The paper's Table 1, with a row for each unit."""
        return frame(self._profit_by_unit, "unit")

    @cached_property
    def iterations(self) -> pd.DataFrame:
        """The table of iterations.csv."""
        return frame(self._iterations)

    @property
    def breakdown(self) -> pd.DataFrame:
        """The paper's Table 1: a row for each kind of unit, and their total."""
        kinds = profit_by_kind(columns_of(self._profit_by_unit))
        return pd.DataFrame.from_dict(kinds, orient="index").rename_axis("kind")

    @property
    def ac_secure(self) -> bool | None:
        """Whether the AC flow keeps every limit; None without a security check."""
        return None if self.flows is None else self.flows.secure

    @property
    def warnings(self) -> tuple[str, ...]:
        """How the AC flow breaks the feeder's limits, if it does."""
        return () if self.flows is None else tuple(ac_faults(self.flows))

    @property
    def voltages(self) -> pd.DataFrame:
        """The table of voltages.csv."""
        return flow_tables(self.flows)["voltages"]

    @property
    def currents(self) -> pd.DataFrame:
        """The table of currents.csv."""
        return flow_tables(self.flows)["currents"]

    @property
    def violations(self) -> pd.DataFrame:
        """The table of violations.csv: the limits that the AC flow breaks."""
        return flow_tables(self.flows)["violations"]

    @cached_property
    def binding(self) -> pd.DataFrame | None:
        """The table of binding.csv, if the day was solved with a security check."""
        if self.valuation is None or self.flows is None:
            return None
        clock = Clock(max(_VALUING_SHARE * self.seconds, _LEAST_VALUING_SECONDS))
        try:
            return self.valuation.table(self.flows, pick_solver(self.solver), clock)
        except SolverError as error:
            warnings.warn(f"The binding limits could not be valued. {error}", stacklevel=2)
            return None

    def tables(self) -> dict[str, pd.DataFrame]:
        """The tables of the result folder, by their file's name without the suffix."""
        return frames(self._columns())

    def _columns(self) -> dict[str, Tabular]:
        tables: dict[str, Tabular] = {
            "market": self._market_columns(),
            **bid_tables(self.bids),
            **({"orders": self.order_rules.columns(self.bids)} if self.order_rules else {}),
            "schedule": schedule_columns(self.schedule, self.controls),
            "sales": sales_columns(self.schedule),
            "controls": _NO_CONTROLS if self.controls is None else self.controls.to_frame(),
            **(NO_FLOWS if self.flows is None else flow_tables(self.flows)),
            **({} if self.binding is None else {"binding": self.binding}),
            "iterations": self._iterations,
        }
        curves, _ = self._price_curves
        return tables if curves is None else tables | {"price_curves": curves}

    def summary(self) -> dict[str, Any]:
        """The content of summary.json."""
        rounding = self.order_rules.rounding(self.bids, self.prices) if self.order_rules else None
        notes = [*self.notes, *self._price_curves[1]]
        notes += order_notes(self.bids, rounding, self.currency)
        return self.figures() | {"rounding": rounding, "notes": notes}

    def figures(self) -> dict[str, Any]:
        """The summary without what only its tables can tell, which takes no solver."""
        starts, joined = self.day.starts, self.day.midnights
        return {
            "format": RESULT_FORMAT,
            "case": self.case,
            "day": None if self.day.date is None else self.day.date.isoformat(),
            "period_hours": self.day.period_hours,
            "starts": None if starts is None else [start.isoformat() for start in starts],
            "market_kind": self.market_kind,
            "products": [product.value for product in self.day.products],
            "default_limits": "by day",
            "has_feeder": self.has_feeder,
            "status": self.status.value,
            "security_check": self.security_check,
            "ac_secure": self.ac_secure,
            "ac_corrected": self.flows is not None and self.flows.corrected,
            "ac_cost": self.ac_cost and self._ac_cost(self.ac_cost),
            "currency": self.currency,
            "profit": self.profit,
            "bound": _finite_or_none(self.bound),
            "gap": _finite_or_none(self.gap),
            "bound_proven": self.bound_proven,
            "firm": self.firm,
            "optimistic": self.tied_periods is None,
            "optimistic_profit": self.optimistic_profit,
            "seconds": self.seconds,
            "method": self.method,
            "market": self.market_method,
            "solver": self.solver,
            "version": version(),
            "breakdown": profit_by_kind(columns_of(self._profit_by_unit)),
            "rules": self.day.terms.rules,
            "reserve_rule": self.day.terms.reserve_rule,
            "state": joined and {"start": self.start_state, "end": self.end_state, "aim": self.aim},
            "horizon": joined
            and {
                "first": joined.first,
                "since": joined.since and joined.since.isoformat(),
                "lookahead_days": joined.owed_after,
                "run_years": joined.run_years,
                "days_left": joined.days_left,
            },
            "notes": list(self.notes),
            "warnings": list(self.warnings),
            "defaults": list(self.defaults),
        }

    def save(self, directory: str | PathLike[str]) -> Path:
        """Write the result in a `directory`, replacing an earlier one but no other file."""
        return write_folder(Path(directory), self.summary(), self._columns())

    def _repr_html_(self) -> str:
        from derbid.simulations.report.notebook import day_card

        return day_card(self)

    @cached_property
    def _price_curves(self) -> tuple[pd.DataFrame | None, list[str]]:
        """The table, or a note on why there is none. Given prices have no curves."""
        if self.market_kind == "prices":
            return None, []
        try:
            return price_curves(self.iso_program, self.award, pick_solver(self.solver)), []
        except (SolverError, UnsupportedModelError) as error:
            return None, [f"The price curves could not be traced beyond the award. {error}"]

    def _ac_cost(self, cost: AcCost) -> dict[str, float | None]:
        return {
            "rounds": cost.rounds,
            "linear_profit": cost.linear_profit,
            "linear_bound": _finite_or_none(cost.linear_bound),
            "lost_profit": None if cost.linear_profit is None else cost.linear_profit - self.profit,
        }


def iteration_table(records: Iterable[IterationRecord], money: float) -> Columns:
    rows = [
        (
            number,
            record.seconds,
            -record.objective * money,
            -record.bound * money,
            record.integer_variables,
        )
        for number, record in enumerate(records, start=1)
    ]
    cells = [[math.nan if math.isinf(x) else x for x in row] for row in rows]
    return from_rows(cells, ["iteration", "seconds", "profit", "bound", "integer_variables"])


def _finite_or_none(value: float | None) -> float | None:
    """JSON has no infinity."""
    return value if value is not None and math.isfinite(value) else None


@attrs.frozen(kw_only=True, eq=False)
class PlayedDay(Result):
    """A result whose award and prices are the ISO's own, and whose `profit` is as settled.

    Attributes:
        bound: For a price maker who plans this day alone, no bids earn more. Else it is infinite.
        horizon: What the plan was worth together with the later days, if it weighed any.
        regret, regret_bound: If they were asked for, what the best other bids that were found would
            have gained, and what no bids can beat, in that currency. They are NaN and infinite if
            time ran out.
        forecast_only: Whether it was played on the forecast whatever actual data its case has.
        aggregator: Its name, in a case with `aggregators`.
        strategy: Its name.
        planned_profit: What the strategy expected, in the case's currency; NaN if it named nothing.
        respect_feeder: Whether the strategy planned with the DSO's check.
        on_actual_data: Whether the day differed from the forecast that the bids were made for.
            It then has no bound.
        assessment: What the bids earned over realisations, if the strategy tried them.
    """

    strategy: str
    planned_profit: float
    horizon: HorizonValue | None = None
    aggregator: str | None = None
    forecast_only: bool = False
    regret: float | None = None
    regret_bound: float | None = None
    respect_feeder: bool = True
    on_actual_data: bool = False
    assessment: Assessment | None = attrs.field(default=None, repr=False)
    _cuts: Tabular = attrs.field(repr=False)
    _settlement: Tabular = attrs.field(repr=False)

    @cached_property
    def cuts(self) -> pd.DataFrame:
        """The imbalances, as in cuts.csv."""
        return frame(self._cuts)

    @cached_property
    def settlement(self) -> pd.DataFrame:
        """The payments, as in settlement.csv."""
        return frame(self._settlement)

    @property
    def outcome(self) -> Outcome:
        """What the aggregator learns of the day."""
        return outcome_of(self, self.planned_profit, self.status.value)

    @property
    def delivered(self) -> Award:
        """What the units gave. Its distance from the award is the imbalance."""
        return self.schedule.sales()

    def _columns(self) -> dict[str, Tabular]:
        tried = self.assessment.tables() if self.assessment else {}
        own = {"cuts": self._cuts, "settlement": self._settlement}
        return {**super()._columns(), **own, **tried, **_rival_tables(self.day)}

    def figures(self) -> dict[str, Any]:
        horizon, judged = self.horizon or (None, None), self.regret is not None
        by_unit = columns_of(self._profit_by_unit)
        regrets = {key: _finite_or_none(getattr(self, key)) for key in ("regret", "regret_bound")}
        named = {"aggregator": self.aggregator, "rivals": [each.name for each in self.day.rivals]}
        return (
            super().figures()
            | (named if self.aggregator else {})
            | (regrets if judged else {})
            | {
                "horizon_profit": _finite_or_none(horizon[0]),
                "horizon_bound": _finite_or_none(horizon[1]),
                "strategy": self.strategy,
                "planned_profit": None if math.isnan(self.planned_profit) else self.planned_profit,
                "respect_feeder": self.respect_feeder,
                "on_actual_data": self.on_actual_data,
                **({"forecast_only": True} if self.forecast_only else {}),
                "uncertainty": self.assessment and self.assessment.summary(),
                "cut_mwh": imbalance_mwh(columns_of(self._cuts), self.day.period_hours),
                "missed_mwh": self.schedule.all_missed_mwh,
                "totals": day_totals(self.award, self.prices, self.schedule, by_unit),
            }
        )


def _rival_tables(day: Day) -> dict[str, Columns]:
    """The rivals' bids, so that a folder can be verified alone."""
    tables: dict[str, list[Columns]] = {}
    for rival in day.rivals:
        for name, table in bid_tables(rival.bids).items() if rival.bids else ():
            named = {"aggregator": texts([rival.name] * len(table["period"]))}
            tables.setdefault(f"rival_{name}", []).append(named | table)
    return {name: stacked(*parts) for name, parts in tables.items()}


def quick_tables(result: Result) -> dict[str, Tabular]:
    """`Result.tables`, each as a frame or as plain arrays by column, whichever is quicker."""
    return result._columns()


def outcome_of(claim: Claim, planned_profit: float | None, status: str) -> Outcome:
    """What the aggregator learns. All of it is in the day's files, so a rerun learns the same."""
    return Outcome(
        day=claim.day,
        bids=claim.bids,
        award=claim.award,
        prices=claim.prices,
        delivered=claim.schedule.sales(),
        profit=claim.profit,
        planned_profit=math.nan if planned_profit is None else planned_profit,
        state=claim.end_state,
        status=status,
    )
