"""`equilibrium`: days on which no aggregator gains by other bids."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from os import PathLike
from pathlib import Path
from typing import Any

import attrs
import numpy as np
import pandas as pd

from derbid.agents import ISO
from derbid.algorithms import UnsupportedModelError
from derbid.algorithms.coordinator import Method
from derbid.algorithms.markets.single_level import MarketMethod
from derbid.algorithms.solvers.runtime import Clock
from derbid.grid.validation import bad_input, out_of_range, refuse
from derbid.market.ensemble import whole_number
from derbid.simulations.case import SOLE, Case
from derbid.simulations.day.pipeline import Eve, MarketDay, Session, succeeded
from derbid.simulations.errors import StoppedError
from derbid.simulations.horizon import Days
from derbid.simulations.options import DEFAULTS, Options, SolverName
from derbid.simulations.participants import Participant
from derbid.simulations.results.files import SUMMARY, check_writable, exclusive
from derbid.simulations.results.market import KIND, PlayedMarket, aggregator_table, market_figures
from derbid.simulations.results.result import quick_tables
from derbid.simulations.runs.diagonalisation import (
    INTERRUPTED,
    SETTLED,
    UNPROVEN,
    Diagonalisation,
    Point,
)
from derbid.simulations.runs.record import Finished, Ledger

TOLERANCE = 0.005
TIME_LIMIT = 300.0

_STRATEGY = "best response"
_TABLES = ("rounds", "starts", "conduct")
_ROUND_COLUMNS = [
    "day",
    "start",
    "round",
    "aggregator",
    "profit",
    "regret",
    "regret_bound",
    "moved",
]
_KEPT_FOR_THE_END = 0.1  # of a day's time, to play and verify it


@attrs.frozen(kw_only=True, eq=False)
class Equilibrium:
    """Played days with a proven regret for each aggregator. Step curves have many equilibria, so
    this is one of them at best.

    Attributes:
        status: "equilibrium" if every regret bound of every day is within the tolerance. Else why
            not: "cycling", "unsettled", "unproven", "time_limit" or "interrupted".
        tolerance: As a share of each one's profit, or of the mean profit if that is larger.
        days: Each with a `PlayedDay` for each aggregator.
        rounds, starts: The tables of rounds.csv and starts.csv.
        conduct: That of conduct.csv: the market under competition, at these bids and under a
            cartel. It has no rows unless all sell at one price.
    """

    status: str
    tolerance: float
    days: tuple[PlayedMarket, ...] = attrs.field(repr=False)
    rounds: pd.DataFrame = attrs.field(repr=False)
    starts: pd.DataFrame = attrs.field(repr=False)
    conduct: pd.DataFrame = attrs.field(repr=False)
    _case: Case = attrs.field(repr=False)

    @property
    def settled(self) -> bool:
        """Whether it is an equilibrium, to within the tolerance."""
        return self.status == SETTLED

    @property
    def profit(self) -> float:
        """That of all aggregators over all days, in the case's currency."""
        return sum(day.profit for day in self.days)

    @property
    def table(self) -> pd.DataFrame:
        """The table of aggregators.csv, with each one's `profit`, `regret` and `regret_bound`."""
        totals = sum(
            day.table.set_index("aggregator").drop(columns="strategy") for day in self.days
        )
        assert isinstance(totals, pd.DataFrame)
        rows: Any = totals.assign(strategy=_STRATEGY).to_dict(orient="index")
        return aggregator_table(rows)

    def save(self, directory: str | PathLike[str]) -> Path:
        """Write the market's tables in a `directory`, and a folder there for each aggregator."""
        folder, days = Path(directory), [next(iter(each.values())).day for each in self.days]
        check_folder(folder)
        ledger = Ledger(
            self._case, dict.fromkeys(self._case.members, _STRATEGY), days, folder, None
        )
        for day, market in zip(days, self.days, strict=True):
            results = {
                name: Finished(
                    summary=own.summary(), tables=quick_tables(own), eve=Eve.after(own.outcome)
                )
                for name, own in market.items()
            }
            ledger.finish(day, "", results)
        tables = {name: table for name in _TABLES if len(table := getattr(self, name))}
        ledger.save(tables, status=self.status, settled=self.settled, tolerance=self.tolerance)
        return folder

    def _repr_html_(self) -> str:
        from derbid.simulations.report.notebook import market_card

        return market_card(self)


def check_folder(directory: Path) -> None:
    check_writable(directory, [SUMMARY, *(f"{name}.csv" for name in (KIND, *_TABLES))])


def equilibrium(
    case: Case,
    *,
    tolerance: float = TOLERANCE,
    starts: int = 1,
    day: Days = None,
    days: Days = None,
    out: str | PathLike[str] | None = None,
    progress: Callable[[str], None] | None = None,
    security: bool = True,
    method: Method = DEFAULTS.method,
    market: MarketMethod = DEFAULTS.market,
    solver: SolverName = DEFAULTS.solver,
    gap: float = DEFAULTS.gap,
    time_limit: float = TIME_LIMIT,
    workers: int | None = None,
) -> Equilibrium:
    """Take best responses in turn, until no aggregator can gain more than a tolerance alone.

    The days are as forecast, and each starts in the state that the one before has left. At the
    time limit, or on Ctrl-C, the best point so far is played and verified.

    Args:
        case: What to play, usually with several `aggregators`.
        tolerance: For each regret bound, as a share of that aggregator's profit, or of the mean
            profit if that is larger.
        starts: From how many points to search. The first that settles is played.
        day, days: A date, "FIRST:LAST", or several of those; by default all of the case's.
        out: A folder to save the result in.
        progress: Is given a line for each round.
        security, method, market, solver, workers: As in `solve`.
        gap: As in `solve`, for each best response. It is narrowed as far as the tolerance needs.
        time_limit: In seconds, for each day.

    Raises:
        InputError, InsecureError, StoppedError, VerificationError, SolverError: As `solve` does.

    Example:
        >>> from derbid.simulations import load_case
        >>> found = equilibrium(load_case("rivals"), workers=1)
        >>> found.status, len(found.table)
        ('equilibrium', 3)
    """
    options = Options.among(locals())
    refuse(
        out_of_range("tolerance", tolerance, 0, 1, above=True) + whole_number("starts", starts, 1)
    )
    if day is not None and days is not None:
        raise bad_input("", "day", "days is given as well", "Give one of them")
    if out is not None:
        check_folder(Path(out))
    chosen = days if day is None else day
    with exclusive(None if out is None else Path(out)):
        found = _search(case, chosen, options, tolerance, starts, progress)
        if out is not None:
            found.save(out)
    return found


def _search(
    case: Case,
    days: Days,
    options: Options,
    tolerance: float,
    starts: int,
    progress: Callable[[str], None] | None,
) -> Equilibrium:
    has_actual, case = bool(case.actual), attrs.evolve(_with_names(case), actual=())
    eves, played, statuses = dict[str, Eve](), list[PlayedMarket](), list[str]()
    rows: dict[str, list[dict[str, Any]]] = {name: [] for name in _TABLES}
    # Whatever point the search has reached must still be delivered.
    ample = attrs.evolve(options, time_limit=max(options.time_limit, DEFAULTS.time_limit))
    with Session(case, ample) as session:
        for each in case.run_of(case.select(days)):
            clock, today = (
                Clock((1 - _KEPT_FOR_THE_END) * options.time_limit),
                MarketDay(session, each, eves),
            )
            search = Diagonalisation(today, tolerance, clock, _dated(progress, each.date))
            try:
                with clock.catching_interrupt():
                    status, result, own = _play(today, search, starts, tolerance)
            except StoppedError:
                if not (played and clock.interrupted):
                    raise
                statuses.append(INTERRUPTED)
                break
            marked = {n: attrs.evolve(d, forecast_only=has_actual) for n, d in result.items()}
            played.append(PlayedMarket(days=marked))
            statuses.append(INTERRUPTED if clock.interrupted else status)
            for name in _TABLES:
                rows[name] += [{"day": str(each.date or "")} | row for row in own[name]]
            eves = {name: Eve.after(own.outcome) for name, own in result.items()}
            if clock.interrupted:
                break
    return Equilibrium(
        status=next((each for each in statuses[::-1] if each != SETTLED), SETTLED),
        tolerance=tolerance,
        days=tuple(played),
        rounds=pd.DataFrame(rows["rounds"], columns=_ROUND_COLUMNS).replace(math.inf, math.nan),
        starts=pd.DataFrame(rows["starts"]).replace(math.inf, math.nan),
        conduct=pd.DataFrame(rows["conduct"]),
        case=case,
    )


def _with_names(case: Case) -> Case:
    """A lone aggregator is a market of one."""
    if case.aggregators:
        return case
    own = Participant(
        name=SOLE, aggregator=case.aggregator, dso=case.dso, connection=case.connection
    )
    nobody: Any = {"aggregator": None, "dso": None, "connection": type(case.connection)()}
    return attrs.evolve(case, aggregators=[own], **nobody)


def _dated(progress: Callable[[str], None] | None, date: object) -> Callable[[str], None]:
    return lambda line: progress(f"{date}, {line}" if date else line) if progress else None


def _play(
    today: MarketDay, search: Diagonalisation, starts: int, tolerance: float
) -> tuple[str, PlayedMarket, dict[str, list[dict[str, Any]]]]:
    """The day at its first settled point, or else at the one of least regret."""
    points = search.search(starts)
    best = min(
        points, key=lambda each: (each.status != SETTLED, each.excess * (each.status != SETTLED))
    )
    names = dict.fromkeys(today.desks, _STRATEGY)
    days = succeeded(today.play(best.profile, names))
    judged = {
        n: attrs.evolve(day, **best.regret(n, day.profit)._asdict()) for n, day in days.items()
    }
    result, status = PlayedMarket(days=judged), best.status
    if (
        status == SETTLED
        and search.excess(best, {n: d.profit for n, d in days.items()}) > tolerance
    ):
        status = UNPROVEN  # the one clearing has broken a tie another way than the search's
    markets = {"equilibrium" if status == SETTLED else "these bids": result}
    if search.one_price:
        for label, conduct in (("competition", 0.0), ("cartel", 1.0)):
            with suppress(StoppedError, UnsupportedModelError):  # that row is then left out
                markets[label] = PlayedMarket(
                    days=succeeded(today.play(search.pooled(conduct), names))
                )
    compared = list(_conduct(markets, today.session.case.iso)) if len(markets) > 1 else []
    return (
        status,
        result,
        {"rounds": search.rows, "starts": list(_starts(points, best)), "conduct": compared},
    )


def _starts(points: Sequence[Point], played: Point) -> Iterator[dict[str, Any]]:
    for point in points:
        for name, profit in sorted(point.profits.items()):
            yield {
                "start": point.start,
                "status": point.status,
                "played": point is played,
                "aggregator": name,
                "profit": profit,
                **point.regret(name, profit)._asdict(),
            }


def _conduct(markets: Mapping[str, PlayedMarket], iso: ISO) -> Iterator[dict[str, Any]]:
    """Demand that ignores the price has no finite worth, so welfare counts from competition's."""
    costs = {label: _social_cost(market, iso) for label, market in markets.items()}
    for label in sorted(markets, key=lambda each: (each == "cartel") - (each == "competition")):
        market, first = markets[label], next(iter(markets[label].values()))
        yield {
            "conduct": label,
            **market_figures(market.profit, first.prices.energy, market.settlement),
            "welfare": costs.get("competition", min(costs.values())) - costs[label],
        }


def _social_cost(market: PlayedMarket, iso: ISO) -> float:
    """The others' accepted offers, the market's last resorts, and the fleets' own costs."""
    first = next(iter(market.values()))
    clearing, book, day = first.clearing, first.iso_program.offers, first.day
    iso, others, hourly = iso.for_days([day]), len(book.names) - 2 * len(day.rivals), 0.0
    for product in day.products:
        mw = getattr(clearing, f"{product}_mw").to_numpy().T[:others]
        hourly += float(np.sum(mw * getattr(book, f"{product}_price")[:others]))
    for mw, price in (
        (clearing.shed_mw, iso.energy_price_cap),
        (clearing.spill_mw, -iso.energy_price_floor),
        (clearing.shortfall_mw, iso.reserve_price_cap),
    ):
        hourly += price * float(mw.to_numpy().sum())
    running = sum(own.settlement["aggregator"].sum() - own.profit for own in market.values())
    return day.period_hours * hourly + float(running)
