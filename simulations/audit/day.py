"""Checking the folder of one day against its case."""

import math
from collections.abc import Iterator

import attrs
import numpy as np
import pandas as pd

from derbid.agents.per_unit import Base
from derbid.agents.security.flows import Flows
from derbid.agents.trading.cuts import imbalance_figures, imbalance_mwh
from derbid.agents.trading.profit import profit_by_kind
from derbid.algorithms.search.state import relative_gap
from derbid.algorithms.solvers.runtime import Workers
from derbid.grid.validation import bad_input
from derbid.market import Bids
from derbid.market.orders import ORDER_COLUMNS, OrderRules
from derbid.market.settlement import PARTIES
from derbid.simulations.audit.copies import entry_faults, missing_files, value_faults
from derbid.simulations.audit.midnights import own_faults
from derbid.simulations.audit.samples import assessment_faults, stress_faults
from derbid.simulations.case import SOLE, Case
from derbid.simulations.results.files import NUMBER, NUMBER_OR_NULL, as_number, as_text, run_heading
from derbid.simulations.results.result import Claim, PlayedDay
from derbid.simulations.results.saved import SavedResult, SavedTables, WrongRowsError
from derbid.simulations.results.totals import MONEY, day_totals
from derbid.simulations.verification import (
    LIMIT_TOLERANCE,
    PROFIT_TOLERANCE,
    Failure,
    Verification,
    balance_failures,
    money_faults,
    unit_profits,
    verify_claim,
)

_STRESS = "stress.csv"
_OF_A_CHECK = ("controls", "voltages", "currents", "violations", "voltage_limits", "corrections")


def verify_in_memory(case: Case, result: Claim, workers: Workers) -> Verification:
    """A day that was played on one of its realisations keeps that one's profiles."""
    case = case.members.get(getattr(result, "aggregator", None) or SOLE) or case.sole()
    played, day = isinstance(result, PlayedDay), case.day(result.day.date)
    if isinstance(result, PlayedDay) and case.actual and not result.forecast_only:
        case = case.as_it_happens(day)
        day = case.days[0]
    elif isinstance(result, PlayedDay) and result.on_actual_data and case.uncertainty:
        day = result.day
    if (day.periods, day.period_hours) != (result.day.periods, result.day.period_hours):
        raise bad_input(case.source, "periods", "they are not the result's", "Name its own case")
    day = attrs.evolve(result.day, profiles=day.profiles, gaps=day.gaps)
    claim = attrs.evolve(result, schedule=attrs.evolve(result.schedule, day=day))
    return verify_claim(case, claim, workers, played)


def verify_saved(saved: SavedResult, workers: Workers, stress: bool = True) -> Verification:
    """Without `stress`, what a stress has added to the folder is passed over."""
    case, claim, played = saved.case, saved.claim(), saved.played
    found = verify_claim(case, claim, workers, played, saved.models)
    faults = [*_summary_faults(saved, found), *_schedule_faults(saved, claim, found.base)]
    if played:
        faults += file_faults(saved, claim, found)
    if found.passed:  # impossible controls have no flow to compare with
        faults += derived_faults(saved, claim, found)
    faults += [*_label_faults(saved), *_bound_faults(saved, found.base), *assessment_faults(saved)]
    if saved.has("orders"):
        rules = case.order_rules(case.iso.for_days([saved.day]))
        faults += order_faults(saved, rules, claim.bids)
        faults += entry_faults(
            saved.summary, {"rounding": rules.rounding(claim.bids, claim.prices)}
        )
    faults += stress_faults(saved) if stress else ()
    faults += missing_files(saved.directory, saved.summary, but=[_STRESS] * (not stress))
    failures = (
        *found.failures,
        *(Failure(check="files", message=fault) for fault in faults),
        *(Failure(check="state", message=fault) for fault in own_faults(saved)),
    )
    return attrs.evolve(found, failures=failures)


def order_faults(saved: SavedTables, rules: OrderRules, bids: Bids) -> Iterator[str]:
    """Where orders.csv is not what these bids make."""
    cells = saved.cells("orders", ORDER_COLUMNS)[ORDER_COLUMNS].to_numpy().tolist()
    given = [[*row[:-2], *map(as_number, row[-2:])] for row in cells]
    if len(given) != len(true := rules.table(bids).to_numpy().tolist()):
        yield f"orders.csv has {len(given)} rows, but the bids make {len(true)}"
    else:
        yield from value_faults("orders.csv", given, true)


def _label_faults(saved: SavedResult) -> Iterator[str]:
    """What the folder says of its case and its day."""
    case, day, summary, claim = saved.case, saved.day, saved.summary, saved.claim()
    true = run_heading(case) | {
        "day": day.date and day.date.isoformat(),
        "period_hours": day.period_hours,
        "starts": day.starts and [start.isoformat() for start in day.starts],
        "default_limits": "by day",
        "reserve_rule": case.terms.reserve_rule,
        "on_actual_data": saved.on_actual_data,
        "ac_corrected": claim.controls is not None and claim.controls.corrections is not None,
        "rivals": [rival.name for rival in day.rivals],
    }
    yield from entry_faults(summary, {k: true[k] for k in true if k not in ("case", "defaults")})
    for name in filter(saved.has, _OF_A_CHECK) if claim.controls is None else ():
        if len(saved.cells(name, [])):
            yield f"{name}.csv has rows, though there was no security check"
    if saved.has("sales"):
        kinds = {(as_text(unit.name), as_text(unit.kind)) for unit in claim.schedule.units}
        rows = saved.cells("sales", ["unit", "kind"])
        for unit, kind in sorted(set(zip(rows["unit"], rows["kind"], strict=True)) - kinds):
            yield f"sales.csv: {unit} is not of the kind {kind}"


def _bound_faults(saved: SavedResult, base: Base) -> Iterator[str]:
    """Only a solve can prove a bound, but none may be below what it bounds."""
    for key, limit in (("regret", "regret_bound"), ("horizon_profit", "horizon_bound")):
        value, bound = (saved.entry(each, NUMBER_OR_NULL, absent=None) for each in (key, limit))
        if (
            None not in (value, bound)
            and value > bound
            and any(money_faults("", value, bound, base))
        ):
            yield f"{limit}, {bound:.4f}, is below {key}"
    if any((saved.summary.get(key) or 0) < 0 for key in ("regret", "regret_bound")):
        yield "a regret is negative"


def file_faults(saved: SavedResult, claim: Claim, found: Verification) -> Iterator[str]:
    """Where settlement.csv does not balance, or pays the aggregator another sum."""
    base, by_unit = found.base, unit_profits(found)
    parties = [*PARTIES, *["rivals"] * bool(claim.day.rivals)]
    settlement = saved.by_period("settlement", parties)
    yield from (
        f"settlement.csv, {failure.message}" for failure in balance_failures(settlement, base)
    )
    delivered, hours = claim.schedule.sales(), claim.day.period_hours
    revenue = hours * float((delivered.to_array() * claim.prices.to_array()).sum())
    paid = revenue + float(by_unit["profit"][by_unit["kind"] == "imbalance"].sum())
    yield from money_faults(
        "aggregator in settlement.csv", settlement["aggregator"].sum(), paid, base
    )
    if (totals := saved.summary.get("totals")) is not None:
        for key, true in day_totals(claim.award, claim.prices, claim.schedule, by_unit).items():
            given = as_number(str(totals.get(key) if isinstance(totals, dict) else None))
            yield from money_faults(f"totals.{key}", given, true, base if key in MONEY else Base())


_REQUIRED = ("voltages",)  # by format 1; any other is checked if it is there or is listed
_CHOSEN_ROWS = ("violations", "cuts")  # here a row too many or too few is itself a false claim
_KEYS = ("period", "scenario", "limit", "element", "bus", "line", "unit", "product")


def derived_faults(saved: SavedResult, claim: Claim, found: Verification) -> Iterator[str]:
    base = found.base
    tables = {"sales": claim.schedule.sales_by_unit().drop(columns="kind")}
    if found.charge is not None:
        delivered, hours = claim.schedule.sales(), claim.day.period_hours
        cuts = imbalance_figures(claim.award, delivered, found.charge, hours, base)
        tables["cuts"], cut_mwh = pd.DataFrame(cuts), imbalance_mwh(cuts, hours)
        given = saved.summary.get("cut_mwh", cut_mwh)
        if type(given) not in NUMBER or not abs(given - cut_mwh) <= LIMIT_TOLERANCE * base.mw:
            yield f"cut_mwh is given as {given}, but comes to {cut_mwh:.6f}"
    said, secure = saved.summary.get("ac_secure"), None
    if claim.controls is not None:
        flows = Flows.of(saved.case.feeder(), claim.schedule, claim.controls)
        tables, secure = tables | flows.tables(), flows.secure
    if "ac_secure" in saved.summary and said is not secure:
        true = "there was no security check" if secure is None else f"the AC flow makes it {secure}"
        yield f"ac_secure is given as {said}, but {true}"
    for name, table in tables.items():
        if name in _REQUIRED or saved.has(name):
            yield from _table_faults(saved, name, table, base)


def _table_faults(saved: SavedResult, name: str, true: pd.DataFrame, base: Base) -> Iterator[str]:
    *places, label = keys = [column for column in true.columns if column in _KEYS]
    numbers = true.drop(columns=keys)
    try:
        given = saved.numbers(name, true[keys], list(numbers.columns), may_be_empty=True)
    except WrongRowsError as error:
        if name not in _CHOSEN_ROWS:
            raise
        yield f"{name}.csv, {error.problems[0].field}: {error.problems[0].fault}"
        return
    values = numbers.to_numpy(float)
    least = LIMIT_TOLERANCE * min(1.0, base.mw, base.money)
    wrong = ~np.isclose(given, values, rtol=PROFIT_TOLERANCE, atol=least, equal_nan=True)
    for row, column in np.argwhere(wrong):
        place = ", ".join(f"{key} {true[key].iloc[row]}" for key in places)
        yield (
            f"{name}.csv, {place}: {numbers.columns[column]} at {label} {true[label].iloc[row]} is "
            f"given as {given[row, column]:.6f}, but comes to {values[row, column]:.6f}"
        )


def _summary_faults(saved: SavedResult, found: Verification) -> Iterator[str]:
    summary = saved.summary
    profit = summary["profit"]
    bound, gap = _or_infinite(summary["bound"]), _or_infinite(summary["gap"])
    if not bound >= profit:
        yield f"the bound, {bound:.4f}, is below the profit"
    elif not math.isclose(
        gap, true_gap := relative_gap(-profit, -bound, rounding=0.0), abs_tol=1e-9
    ):
        yield f"the gap is given as {gap:.6g}, but profit and bound make it {true_gap:.6g}"
    kinds = profit_by_kind(unit_profits(found))
    for kind in (kind for kind in saved.entry("breakdown", (dict,)) if kind not in kinds):
        yield f"breakdown.{kind} does not belong there"
    for kind, row in kinds.items():
        for part, money in row.items():
            try:
                claimed = float(summary["breakdown"][kind][part])
            except (KeyError, TypeError, ValueError):
                claimed = math.nan
            yield from money_faults(f"breakdown.{kind}.{part}", claimed, money, found.base)


def _schedule_faults(saved: SavedResult, claim: Claim, base: Base) -> Iterator[str]:
    """The cells of schedule.csv that the claim does not carry."""
    names = pd.Index([unit.name for unit in claim.schedule.units], name="unit")
    q_mvar, stored = saved.by_check("schedule", names, ["q_mvar", "stored_mwh"], True)
    if claim.controls is None and q_mvar.any():
        yield "schedule.csv has reactive power, though there was no security check"
    if not np.allclose(
        stored, stored[:, :1], rtol=0, atol=LIMIT_TOLERANCE * base.mw, equal_nan=True
    ):
        yield "stored_mwh in schedule.csv differs between scenarios"
    if "missed_mwh" in saved.cells("schedule", []):
        (missed,) = saved.by_check("schedule", names, ["missed_mwh"])
        if not saved.may_surprise or (missed != missed[:, :1]).any():
            yield "missed_mwh in schedule.csv is not that of a day that went against its forecast"
    yield from entry_faults(saved.summary, {"missed_mwh": claim.schedule.all_missed_mwh})


def _or_infinite(value: float | None) -> float:
    return math.inf if value is None else value
