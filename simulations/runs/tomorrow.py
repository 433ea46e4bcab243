"""`bid`: the orders for one day, from the state that earlier days have left."""

import datetime
import math
from collections.abc import Collection, Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple, Self

import attrs
import pandas as pd

from derbid.agents import Outcome, PriceTaker, Strategy, Tender
from derbid.algorithms.coordinator import Method
from derbid.algorithms.markets.single_level import MarketMethod
from derbid.grid.validation import InputError, bad_input
from derbid.market import Bids
from derbid.market.day import State
from derbid.market.orders import order_notes
from derbid.market.risk import RISK
from derbid.simulations.audit.copies import value_faults
from derbid.simulations.case import SOLE, Case
from derbid.simulations.day.desk import Desk
from derbid.simulations.day.pipeline import Eve, MarketDay, Session
from derbid.simulations.day.strategies import Strategies, enter_all, strategies_of, tuned
from derbid.simulations.horizon import A_DAY
from derbid.simulations.options import DEFAULTS, Options, SolverName
from derbid.simulations.results.files import (
    RESULT_FORMAT,
    SUMMARY,
    read_cells,
    read_summary,
    version,
    write_folder,
)
from derbid.simulations.results.result import outcome_of
from derbid.simulations.results.saved import SavedResult
from derbid.simulations.runs.bid_day import joined_day, with_stand_ins
from derbid.simulations.runs.facts import YESTERDAY, knew, run_facts
from derbid.simulations.runs.verify import verify

KIND = "orders"

_NAME_A_RUN = "Name the folder of one played day or run"


@attrs.frozen(kw_only=True, eq=False)
class Submission:
    """One aggregator's bids for a day that has not been played.

    Attributes:
        case, currency, strategy: Their names.
        bids: As the strategy made them.
        orders: The table of orders.csv.
        planned_profit: What the strategy expects, in the case's currency; NaN if it names nothing.
        rounding: The `mwh` that lots and ticks change at the expected prices, and their `cost`
            in the case's currency.
        state: That from which the units start, each value in its own unit. What it leaves out is
            their initial one.
        lookahead_days: How many later days were planned too.
        notes: What a reader of the orders should know.
        aggregator: Its name, in a case with `aggregators`.
        fleet: The units' ratings, as in a run's summary.
    """

    case: str
    currency: str
    strategy: str
    bids: Bids = attrs.field(repr=False)
    orders: pd.DataFrame = attrs.field(repr=False)
    planned_profit: float
    rounding: dict[str, float] | None
    state: State
    lookahead_days: int
    notes: tuple[str, ...]
    aggregator: str | None = None
    fleet: list[dict[str, Any]] = attrs.field(factory=list, repr=False)

    def save(self, directory: str | PathLike[str]) -> Path:
        """Write the orders in a `directory`, which may hold earlier ones but no other result."""
        folder, date = Path(directory), self.bids.day.date
        if (folder / SUMMARY).exists() and read_summary(folder / SUMMARY).get("kind") != KIND:
            raise bad_input(folder, "--out", "it holds a result", "Choose another folder")
        summary = {"format": RESULT_FORMAT, "kind": KIND, "day": date and date.isoformat()}
        summary |= {
            k: x for k, x in attrs.asdict(self, recurse=False).items() if k not in ("bids", KIND)
        }
        summary["planned_profit"] = None if math.isnan(self.planned_profit) else self.planned_profit
        tables = {KIND: self.orders, **self.bids.tables()}
        return write_folder(folder, summary | {"version": version()}, tables)


def bid(
    case: Case,
    strategy: Strategies = None,
    *,
    day: datetime.date | str | None = None,
    after: str | PathLike[str] | None = None,
    out: str | PathLike[str] | None = None,
    risk_weight: float = RISK.risk_weight,
    confidence: float = RISK.confidence,
    bid_steps: int = RISK.bid_steps,
    security: bool = True,
    ac_secure: bool = False,
    method: Method = DEFAULTS.method,
    market: MarketMethod = DEFAULTS.market,
    solver: SolverName = DEFAULTS.solver,
    gap: float = DEFAULTS.gap,
    time_limit: float = DEFAULTS.time_limit,
    workers: int | None = None,
) -> Any:
    """Make a day's bids and orders without playing it, and return them as a `Submission`.

    With `aggregators`, it returns one for each, by name.

    Args:
        case, strategy, risk_weight, confidence, bid_steps: As in `simulate`.
        day: Its date; by default the day after `after`. A strategy that needs only the past needs
            no data for it.
        after: The folder of a day or a run that ends on the day before. Without it, the units
            start in their initial state.
        out: Where the orders are saved, with a folder for each of several aggregators.
        security, ac_secure, method, market, solver, gap, time_limit, workers: As in `solve`.

    Example:
        >>> from derbid.simulations import load_case
        >>> orders = bid(load_case("tiny"), security=False, workers=1).orders
        >>> orders.columns.tolist()
        ['start', 'end', 'product', 'side', 'mw', 'price']
    """
    options = Options.among(locals())
    settings = {"risk_weight": risk_weight, "confidence": confidence, "bid_steps": bid_steps}
    (entries,) = tuned([enter_all(case, strategy)], **settings)
    strategies = strategies_of(entries)
    case = case.played_by(strategies)
    pasts = {} if after is None else {name: _Past.of(case, name, Path(after)) for name in entries}
    date = _date(case, day, pasts.values())
    listed = sum(str(each.date) > str(date) for each in case.days)
    case, notes = with_stand_ins(case, date)
    lasts = {name: past.last(case, name, solver) for name, past in pasts.items()}
    strategies |= {n: past.taught(case, strategies[n], lasts[n]) for n, past in pasts.items()}
    today = joined_day(case, date, next((each.day for each in lasts.values()), None), listed)
    if date and (ahead := len(today.days_ahead())) < case.horizon.lookahead_days:
        notes.append(
            f"The case lacks data for {date + (ahead + 1) * A_DAY}, so the plan ends before."
        )
    eves = {name: Eve.after(last) for name, last in lasts.items()}
    with Session(case, options, any(s.uses_realisations for s in strategies.values())) as session:
        bidding = MarketDay(session, today, eves, strategies)
        for desk in bidding.desks.values():
            if date and desk.yesterday is None and knew(desk.case) == YESTERDAY:
                fault = f"the strategy plans on the prices of {date - A_DAY}, which the case lacks"
                raise bad_input(case.source, "profiles", fault, "Add that day, or choose another")
        made = {
            name: attrs.evolve(
                _submission(bidding.desks[name], entries[name].name, tender, notes),
                aggregator=name if case.aggregators else None,
            )
            for name, tender in bidding.bids(strategies).items()
        }
    for name, each in made.items() if out is not None else ():
        each.save(Path(out or "", name if case.aggregators else ""))
    return made if case.aggregators else made[SOLE]


def _submission(desk: Desk, strategy: str, tender: Tender, notes: Sequence[str]) -> Submission:
    bids, day, rules = tender.bids, desk.day, desk.case.order_rules(desk.games.iso)
    rounding = rules.rounding(bids, desk.outlook(None).clear(bids).prices) if rules.rounds else None
    return Submission(
        case=desk.case.name,
        currency=desk.case.currency,
        strategy=strategy,
        bids=bids,
        orders=rules.table(bids),
        planned_profit=tender.planned_profit,
        rounding=rounding,
        state=day.state,
        lookahead_days=len(day.days_ahead()),
        notes=(*notes, *tender.notes, *order_notes(bids, rounding, desk.case.currency)),
        fleet=run_facts(desk.case, [day])["fleet"],
    )


class _Past(NamedTuple):
    """What `--after` holds of one aggregator: its summary, and the folders of its played days."""

    root: Path
    summary: Mapping[str, Any]
    folders: list[Path]

    @classmethod
    def of(cls, case: Case, name: str, root: Path) -> Self:
        if not (root / SUMMARY).is_file():
            raise _refused(root, f"it has no {SUMMARY}", _NAME_A_RUN)
        summary = read_summary(root / SUMMARY)
        if (kind := summary.get("kind")) == "aggregators" and case.aggregators:
            return cls.of(case, name, root / name)
        if summary.get("aggregator", SOLE) != name or kind == "aggregators":
            raise _refused(root, "its aggregators are not the case's")
        if kind is None:
            return cls(root, summary, [root])
        if kind != "days":
            raise _refused(root, f"it is of the kind {kind!r}", _NAME_A_RUN)
        rows = read_cells(root / "days.csv", ["day", "profit"])
        if not (played := [root / Path(day).name for day in rows["day"][rows["profit"] != ""]]):
            raise _refused(root, "none of its days was played", "Run it again")
        return cls(root, summary, played)

    def next_date(self) -> datetime.date:
        try:
            last = read_summary(self.folders[-1] / SUMMARY).get("day")
            return datetime.date.fromisoformat(str(last)) + A_DAY
        except (ValueError, OverflowError):
            raise _refused(self.root, "its last day has no date that can be read") from None

    def last(self, case: Case, name: str, solver: SolverName) -> Outcome:
        """The last day, which must verify, but for orders that other lots or ticks have rounded."""
        try:
            found = verify(case, self.folders[-1], solver=solver).failures
            faults = [f.message for f in found if not f.message.startswith(("orders", "rounding"))]
        except InputError as error:
            faults = [f"{problem.field}: {problem.fault}" for problem in error.problems]
        if not faults and isinstance(given := self.summary.get("fleet"), list):
            true = run_facts(case.members[name], case.days[:1])["fleet"]
            faults += (f for f in value_faults("fleet", given, true) if "cycle_budget" not in f)
        if faults:
            raise _refused(self.root, f"it is not a result of this case ({faults[0]})")
        last = _outcome(case, self.folders[-1])
        if last.day.midnights is None and case.horizon.carry:
            raise _refused(self.root, "its last day stands alone, with no state", "Play it again")
        return last

    def taught(self, case: Case, strategy: Strategy, last: Outcome) -> Strategy:
        """The strategy once it has observed the days. The price taker remembers only the last."""
        if not strategy.learns:
            return strategy
        for folder in self.folders[:-1] if type(strategy).observe is not PriceTaker.observe else ():
            strategy = strategy.observe(_outcome(case, folder))
        return strategy.observe(last)


def _refused(folder: Path, fault: str, fix: str = "Name one that this case played") -> InputError:
    return bad_input(folder, "--after", fault, fix)


def _outcome(case: Case, folder: Path) -> Outcome:
    saved = SavedResult(case, folder)
    return outcome_of(saved.claim(), saved.summary.get("planned_profit"), saved.summary["status"])


def _date(
    case: Case, day: datetime.date | str | None, pasts: Collection[_Past]
) -> datetime.date | None:
    if case.days[0].date is None or (day is None and not pasts):
        if pasts:
            fault, fix = "the case's days have no dates", "Give the profiles times, or leave it out"
            raise bad_input(case.source, "--after", fault, fix)
        return case.day(day).date
    try:
        date = None if day is None else datetime.date.fromisoformat(str(day))
    except ValueError:
        date = datetime.date.min
    if date is not None and not datetime.MINYEAR < date.year < datetime.MAXYEAR:
        raise bad_input("", "--day", f"{day!r} is no date to bid for", "Give it as 2025-07-15")
    for past in pasts:
        following = past.next_date()
        if (date := date or following) != following:
            fault = f"it ends on {following - A_DAY}, which is not the day before {date}"
            fix = f"Bid for {following}, or name a folder that ends on the day before"
            raise _refused(past.root, fault, fix)
    return date
