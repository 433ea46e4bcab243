"""Checking that the saved days of several aggregators are views of one market."""

from collections.abc import Iterator, Mapping

import attrs
import numpy as np

from derbid.agents.per_unit import Base
from derbid.algorithms.solvers.interface import Solver
from derbid.market import Award, Bids
from derbid.market.products import PRODUCTS, RESERVES
from derbid.market.settlement import PARTIES
from derbid.simulations.results.saved import SavedResult
from derbid.simulations.verification import LIMIT_TOLERANCE, Failure, money_faults

_SAME_SHARE = 10 * LIMIT_TOLERANCE  # in per-unit: a share takes up the rounding of all awards
_OF_ALL = [party for party in PARTIES if party not in ("aggregator", "penalties")]


def joint_failures(
    days: Mapping[str, SavedResult], base: Base, solver: Solver
) -> Iterator[Failure]:
    """What is wrong between the folders of one day, each of which has passed by itself.

    Args:
        days: By aggregator. Those whose day failed are left out.
        base: The finest of theirs, on which the market cleared.
    """
    first = next(iter(days.values()))
    if not first.day.rivals:
        return
    faults = list(_bid_faults(days))
    if not faults and len(days) == len(first.market.members):
        faults = [*_price_faults(days, base), *_award_faults(days, base, solver)]
        yield from (Failure(check="settlement", message=f) for f in _payment_faults(days, base))
    yield from (Failure(check="market", message=fault) for fault in faults)


def _bid_faults(days: Mapping[str, SavedResult]) -> Iterator[str]:
    for name, saved in days.items():
        for rival in saved.day.rivals:
            if rival.name in days and not _same(rival.bids, days[rival.name].claim().bids):
                yield f"the bids of {rival.name} in the folder of {name} are not its own"


def _same(seen: Bids | None, own: Bids) -> bool:
    tables = own.tables()
    return (
        seen is not None
        and seen.tables().keys() == tables.keys()
        and all(
            table.shape == tables[name].shape and np.allclose(table, tables[name], 1e-12, 0)
            for name, table in seen.tables().items()
        )
    )


def _price_faults(days: Mapping[str, SavedResult], base: Base) -> Iterator[str]:
    """Each price clears the market by itself. Where several do, all must be paid the same one."""
    first: dict[object, str] = {}
    for name, saved in days.items():
        for product in PRODUCTS:
            place = product if product in RESERVES else saved.case.iso.connects_at
            other = first.setdefault(place, name)
            apart = abs(saved.claim().prices[product] - days[other].claim().prices[product])
            for period in np.flatnonzero(apart > LIMIT_TOLERANCE * base.price) + 1:
                yield f"period {period}: {name} and {other} are paid different prices for {product}"


def _award_faults(days: Mapping[str, SavedResult], base: Base, solver: Solver) -> Iterator[str]:
    first, names = next(iter(days.values())), sorted(days)
    market, claims = first.market, {name: days[name].claim() for name in names}
    rivals = market.rivals(first.day, {name: claim.bids for name, claim in claims.items()})
    actual = market.happening(first.forecast) if first.on_actual_data else None
    iso = market.market_on(actual) if actual else market.iso
    auction = iso.auction_alone(attrs.evolve(first.day, rivals=rivals)).per_unit(base)
    joint = auction.clear_near([claim.award for claim in claims.values()], solver)
    if joint is None:
        yield "the awards together are no best clearing of all the bids"
        return
    for name, claim in claims.items():
        yield from _share_faults(name, claim.award, auction.view_of(name, joint).award, base)


def _share_faults(name: str, award: Award, share: Award, base: Base) -> Iterator[str]:
    for product in PRODUCTS:
        given, fair = award[product], share[product]
        for period in np.flatnonzero(abs(given - fair) > _SAME_SHARE * base.mw):
            yield (
                f"period {period + 1}: {name} is awarded {given[period]:.6g} MW of {product}, but "
                f"its share of the tie is {fair[period]:.6g}"
            )


def _payment_faults(days: Mapping[str, SavedResult], base: Base) -> Iterator[str]:
    """In each folder, the rivals get what their awards are worth, and the rest get the same."""
    claims = {name: saved.claim() for name, saved in days.items()}
    worth = {
        name: claim.day.period_hours * (claim.award.to_array() * claim.prices.to_array()).sum(0)
        for name, claim in claims.items()
    }
    total, first = sum(worth.values()), next(iter(days.values())).by_period("settlement", _OF_ALL)
    for name, saved in days.items():
        given = saved.by_period("settlement", [*_OF_ALL, "rivals"])
        for party, true in (first | {"rivals": total - worth[name]}).items():
            for period, pair in enumerate(zip(given[party], true, strict=True), 1):
                yield from money_faults(
                    f"{name}/settlement.csv, period {period}: {party}", *pair, base
                )
