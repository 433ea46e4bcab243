"""From a trade to a result: it is verified, and told with all that its reader should know."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import attrs
import numpy as np

from derbid.agents import Outcome
from derbid.agents.planner import incumbent_of
from derbid.agents.security.flows import Flows
from derbid.agents.security.limits import LimitValuation
from derbid.agents.trading.cuts import imbalance_table
from derbid.agents.trading.imbalance import SAME_SALE
from derbid.agents.trading.stages import Trade
from derbid.algorithms import Status
from derbid.algorithms.search.state import relative_gap
from derbid.grid.network import Floats
from derbid.grid.validation import listing
from derbid.market import Clearing
from derbid.market.settlement import missed_duty_rate, settle
from derbid.simulations.day.desk import Desk
from derbid.simulations.day.infeasibility import short_of_gap
from derbid.simulations.errors import VerificationError
from derbid.simulations.horizon import A_DAY
from derbid.simulations.options import Options
from derbid.simulations.results.result import (
    AcCost,
    Claim,
    PlayedDay,
    Result,
    iteration_table,
    outcome_of,
)
from derbid.simulations.verification import (
    Verification,
    balance_failures,
    check_claim,
    check_played,
    money_faults,
    unit_profits,
)


class Delivered(NamedTuple):
    """A trade that is not yet verified, and what AC security cost if it was asked for."""

    trade: Trade
    ac_cost: AcCost | None


def solved_day(delivered: Delivered, desk: Desk, options: Options) -> Result:
    trade, claim = delivered.trade, claim_of(delivered.trade)
    verified = check_claim(trade.game, claim, desk.planner.workers)
    fields = _fields(delivered, claim, verified, desk, options)
    return Result(**fields, valuation=_valuation(trade))


def played_day(delivered: Delivered, desk: Desk, options: Options, **labels: Any) -> PlayedDay:
    trade, claim, workers = delivered.trade, claim_of(delivered.trade), desk.planner.workers
    game, clearing, tender = trade.game, trade.clearing, trade.tender
    assert clearing is not None
    network, hours = desk.case.iso.network, game.day.period_hours
    settlement = settle(
        clearing, trade.charge, network, game.auction.offers, hours, len(game.day.rivals)
    )
    verified = check_played(game, claim, workers, trade.premium, trade.delivery.point.values)
    failures = (*verified.failures, *balance_failures(settlement, game.base))
    return PlayedDay(
        **_fields(delivered, claim, attrs.evolve(verified, failures=failures), desk, options),
        **labels,
        planned_profit=tender.planned_profit,
        horizon=tender.horizon,
        respect_feeder=tender.respect_feeder,
        assessment=tender.assessment,
        cuts=imbalance_table(game, trade.award, trade.delivery, trade.charge, workers.solver),
        settlement=settlement,
    )


def unverified_outcome(delivered: Delivered, desk: Desk, options: Options) -> Outcome:
    """The outcome that `played_day` would have."""
    trade = delivered.trade
    status = _status(trade, desk, options.gap)
    return outcome_of(claim_of(trade), trade.tender.planned_profit, status.value)


def claim_of(trade: Trade) -> Claim:
    start, known = trade.game.fleet.start_state(trade.delivery.point.values), trade.game.day.state
    return Claim(
        profit=trade.profit,
        bids=trade.tender.bids,
        award=trade.award,
        prices=trade.prices,
        schedule=trade.schedule,
        controls=trade.controls,
        start_state={unit: {**own, **known.get(unit, {})} for unit, own in start.items()},
        end_state=trade.end_state,
        aim=trade.tender.aim,
    )


def bound_of(trade: Trade) -> float:
    """A bound on plans says nothing of a day that was paid more than its plan."""
    profit, bound, base = trade.profit, trade.tender.bound, trade.game.base
    if relative_gap(-profit / base.money, -bound / base.money) > 0:
        return bound
    return math.inf if any(money_faults("", profit, bound, base)) else profit


def _fields(
    delivered: Delivered, claim: Claim, verified: Verification, desk: Desk, options: Options
) -> dict[str, Any]:
    """What every result has. Raises if the verification failed."""
    if not verified.passed or verified.clearing is None:
        failures = "\n".join(map(str, verified.failures))
        raise VerificationError(f"The result failed its verification:\n{failures}")
    (trade, ac_cost), case, solver = delivered, desk.case, desk.planner.workers.solver
    game, tender, search = trade.game, trade.tender, trade.tender.search
    clearing, bounded = trade.clearing or verified.clearing, math.isfinite(tender.bound)
    tied = None if trade.optimistic else tuple(game.auction.tied_periods(tender.bids, solver))
    notes = [*clearing.emergencies(), *_own_shedding(trade, desk), *game.fleet.notes()]
    notes += [*tender.notes, *(note for each in trade.searches for note in each.notes)]
    notes += [*_caveats(tied, corrected=bounded and ac_cost is not None), *_midnight_notes(claim)]
    notes += [*_undeliverable(trade), *_settlement_notes(trade)]
    return attrs.asdict(claim, recurse=False) | {
        "case": case.name,
        "currency": case.currency,
        "market_kind": case.iso.kind,
        "has_feeder": case.dso is not None,
        "defaults": case.defaults,
        "status": _status(trade, desk, options.gap),
        "tied_periods": tied,
        "optimistic_profit": game.profit(search.objective) if search and bounded else None,
        "bound": bound_of(trade),
        "bound_proven": bounded and bool(search and search.bound_proven),
        "method": options.method,
        "market_method": tender.market_method,
        "solver": solver.name,
        "clearing": clearing,
        "order_rules": case.order_rules(desk.games.iso),
        "iso_program": game.auction,
        "profit_by_unit": unit_profits(verified),
        "flows": game.dso and claim.controls and Flows.of(game.dso, claim.schedule, claim.controls),
        "ac_cost": ac_cost,
        "iterations": iteration_table(search.iterations if search else (), tender.money),
        "notes": tuple(dict.fromkeys(notes)),
        "seconds": desk.clock.elapsed,
    }


def _status(trade: Trade, desk: Desk, gap: float) -> Status:
    """Searches that converged may still leave firm bids short of the gap."""
    tender = trade.tender
    planned, bound = tender.horizon or (tender.planned_profit, tender.bound)
    met = math.isinf(bound) or relative_gap(-planned / tender.money, -bound / tender.money) <= gap
    return trade.status if met or trade.status is not Status.CONVERGED else short_of_gap(desk.clock)


def _caveats(tied: tuple[int, ...] | None, corrected: bool) -> Iterator[str]:
    if tied is None:
        yield (
            "These bids are optimistic: they earn this profit only if every tie goes the "
            "aggregator's way, and a real clearing may pay far less."
        )
    elif tied:
        yield (
            f"The bids are not firm in period {listing(tied, most=len(tied))}: another award "
            "or price clears the market as well, and another solver may choose it."
        )
    if corrected:
        yield (
            "The DSO's limits were corrected for the linear flow's error. The bound is for "
            "that corrected model, not for every schedule that the AC flow would allow."
        )


def _own_shedding(trade: Trade, desk: Desk) -> Iterator[str]:
    game, least = trade.game, SAME_SALE * trade.game.base.mw
    if trade.clearing is None or (shed := _shed(trade.clearing)).max() <= least:
        return
    nothing = game.bids(np.zeros(game.fleet.program.columns))
    alone = _shed(game.auction.clear(nothing, desk.planner.workers.solver))
    if len(periods := np.flatnonzero(shed > alone + least) + 1):
        yield (
            f"The aggregator's own purchases cause load shedding in period {listing(periods)}, and "
            "pay its price. A strategy that takes prices as given does not foresee that."
        )


def _shed(clearing: Clearing) -> Floats:
    return np.asarray(clearing.table("shed_mw").values.sum(axis=1))


def _midnight_notes(claim: Claim) -> Iterator[str]:
    day, joined = claim.day, claim.day.midnights
    if joined is not None and day.date is not None and not joined.first:
        if joined.since != day.date - A_DAY:
            state = f"state that {joined.since} left" if joined.since else "initial state"
            yield f"The day before was not played, so the units go on from the {state}."
    elif joined is None and day.date is not None:
        for unit, own in claim.end_state.items():
            start, end = claim.start_state.get(unit, {}).get("energy_mwh"), own.get("energy_mwh")
            if start is not None and end is not None and not math.isclose(start, end, abs_tol=1e-6):
                yield (
                    f"The days are independent: {unit} starts with {start:g} MWh and ends with "
                    f"{end:g}, so a total over days {'creates' if end < start else 'destroys'} "
                    "energy. Set carry = true under [horizon]."
                )


def _settlement_notes(trade: Trade) -> Iterator[str]:
    if trade.game.day.terms.imbalance_price is not None:
        yield (
            "Imbalances are paid at the case's own prices, so a deviation may gain. The bound "
            "covers only bids that are delivered in full."
        )
    if missed := trade.missed_mwh:
        units = [name for name, mwh in trade.schedule.missed_mwh.items() if mwh.any()]
        rate = missed_duty_rate(trade.game.day, trade.prices, trade.premium)
        yield (
            f"The day turned out so that {listing(units)} missed duties by {missed:.6g} MWh, each "
            f"charged at {rate:.6g}. The column missed_mwh of schedule.csv says when."
        )


def _undeliverable(trade: Trade) -> Iterator[str]:
    schedule, day = trade.schedule, trade.game.day
    if day.terms.reserve_rule != "paper" or len(day.products) == 1:
        return
    least, periods = 100 * SAME_SALE * trade.game.base.mw, np.zeros(day.periods, dtype=bool)
    for unit, p_mw in zip(schedule.units, schedule.p_mw, strict=True):
        if (stored := schedule.stored_mwh.get(unit.name)) is not None:
            periods |= unit.overdrawn_mwh(day, p_mw, stored) > least
    if periods.any():
        yield (
            f"Storage sells reserve in period {listing(np.flatnonzero(periods) + 1)} that it could "
            "not deliver beside that period's own energy, as the paper's rule allows. Set "
            'reserve_rule = "deliverable" under [market] to rule that out.'
        )


def _valuation(trade: Trade) -> LimitValuation | None:
    """From the search that found the plan, or else the game's, whose incumbent is next to it."""
    own = (each for each in trade.searches if each.incumbent is trade.tender.plan)
    if (search := next(own, trade.tender.search)) is None or trade.game.inspection is None:
        return None
    return LimitValuation(
        leader=search.leader.program, inspection=trade.game.inspection, point=incumbent_of(search)
    )
