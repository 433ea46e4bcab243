"""Checking the orders for a day that has not been played."""

import datetime
from collections.abc import Iterator
from pathlib import Path

import attrs

from derbid.agents.game import Games, Models
from derbid.grid.validation import InputError, bad_input
from derbid.market import Day
from derbid.simulations.audit.copies import entry_faults, missing_files
from derbid.simulations.audit.day import order_faults
from derbid.simulations.case import Case
from derbid.simulations.results.files import RESTORE, SUMMARY, read_summary
from derbid.simulations.results.saved import SavedTables
from derbid.simulations.runs.auditing.findings import Audit
from derbid.simulations.runs.bid_day import joined_day, with_stand_ins
from derbid.simulations.runs.facts import run_facts

ORDERS = "orders"


def holds_orders(case: Case, folder: Path) -> bool:
    """Whether this is where several aggregators have their orders, each in a folder of its own."""
    paths = [folder / each.name / SUMMARY for each in case.aggregators]
    if (folder / SUMMARY).exists() or not any(path.exists() for path in paths):
        return False
    return all(read_summary(path).get("kind") == ORDERS for path in paths)


def check_orders(audit: Audit, folder: Path) -> None:
    case, audit.has_orders = audit.editions.case, True
    for own in [folder / n for n in case.members] if holds_orders(case, folder) else [folder]:
        saved = SavedTables(own, read_summary(own / SUMMARY))
        audit.fail(own, [*_faults(audit, saved), *missing_files(own, saved.summary)])


def _faults(audit: Audit, saved: SavedTables) -> Iterator[str]:
    summary, date = saved.summary, _date(saved)
    market, _ = with_stand_ins(audit.editions.case, date, anyway=True)
    name = summary.get("aggregator", saved.directory.resolve().name if market.aggregators else None)
    if name not in ([*market.members] if market.aggregators else [None]):
        fault, fix = f"the case has no {name!r}", "Name the case that the orders are for"
        raise bad_input(saved.directory / SUMMARY, "aggregator", fault, fix)
    case = market.members[name] if name else market
    day = attrs.evolve(joined_day(market, date, None, 0), terms=case.terms)
    facts = {"currency": case.currency, "fleet": run_facts(case, [day])["fleet"]}
    yield from entry_faults(summary, facts | {"day": day.date and day.date.isoformat()})
    if not 0 <= saved.entry("lookahead_days", (int,)) <= (most := len(day.days_ahead())):
        yield f"lookahead_days is {summary['lookahead_days']}, but the case allows {most}"
    try:
        games = Games(Models(case.aggregator), case.iso.for_days([day]), _started(day, saved))
        game = games.against(None)
    except InputError as error:
        yield from (f"{problem.field}: {problem.fault}" for problem in error.problems)
        return
    carried = {(each.unit, each.name) for each in game.fleet.carried}
    for unit, own in saved.state_at("state").items():
        for key in (key for key in own if (unit, key.removesuffix("_price")) not in carried):
            yield f"state.{unit}.{key} is nothing that a unit of this case carries"
    bids = saved.bids(game.day, game.reserve_need)
    if refused := [f"{p.field}: {p.fault}" for p in game.auction.bid_problems(bids)]:
        yield from refused
        return
    rules = case.order_rules(games.iso)
    yield from order_faults(saved, rules, bids)
    if not (market.aggregators and rules.rounds):  # what was expected of rivals is not saved
        prices = game.auction.clear(bids, audit.workers.solver).prices
        yield from entry_faults(summary, {"rounding": rules.rounding(bids, prices)})


def _started(day: Day, saved: SavedTables) -> Day:
    """The day from the saved state, but for its cycles, whose budget was that of an unknown run."""
    state = saved.state_at("state")
    used = {unit: {k: x for k, x in own.items() if k != "cycles"} for unit, own in state.items()}
    return day.starting_from(used)


def _date(saved: SavedTables) -> datetime.date | None:
    if (day := saved.entry("day", (str, type(None)))) is None:
        return None
    try:
        date = datetime.date.fromisoformat(day)
    except ValueError:
        date = datetime.date.min
    if not datetime.MINYEAR < date.year < datetime.MAXYEAR:
        raise bad_input(saved.directory / SUMMARY, "day", "it is no date to bid for", RESTORE)
    return date
