"""Checking the claim of one day without trusting the search that made it."""

import math
from collections.abc import Iterator
from functools import cached_property, partial

import attrs
import numpy as np
import pandas as pd

from derbid.agents.agent import has_own_equations
from derbid.agents.dso import DEVIATION_TOLERANCE
from derbid.agents.game import Game, Games, Models
from derbid.agents.per_unit import Base
from derbid.agents.security.flows import Flows
from derbid.agents.trading.profit import MISSED, profit_by_unit, with_charge
from derbid.agents.trading.refusal import REFUSABLE, refused_at
from derbid.algorithms.followers.response import nearest_point
from derbid.algorithms.model.program import Assembly, Floats, Indices, diagonal, numbered
from derbid.algorithms.solvers.interface import Solver
from derbid.algorithms.solvers.runtime import Workers
from derbid.grid.validation import bad_input, listing
from derbid.market import Clearing, Prices
from derbid.market.products import PRODUCTS
from derbid.market.settlement import missed_duty_rate
from derbid.market.tables import Columns, Tabular, columns_of, frame
from derbid.simulations.case import Case
from derbid.simulations.results.flows import ac_faults
from derbid.simulations.results.result import Claim

LIMIT_TOLERANCE = 1e-6
"""In per-unit of power, energy or voltage: how far a value may be beyond a limit."""


def check_units(
    game: Game, claim: Claim, solver: Solver, *, as_awarded: bool, guess: Floats | None = None
) -> tuple[Floats, list[str]]:
    """The units' hourly costs, and whatever keeps the aggregator from acting as claimed.

    Only `as_awarded` must the schedule also fit the bids and deliver the award. A `guess` at all of
    the units' decisions is not trusted: it spares an LP only if it proves to be that LP's optimum.
    """
    assembly, rows = Assembly.starting_from(game.fleet.program), _schedule_rows(game, claim)
    if as_awarded:
        rows += _trade_rows(assembly, game, claim)
    labels = [label for label, _, _ in rows]
    columns, claimed = np.array([row[1] for row in rows]), np.array([row[2] for row in rows])
    given, base = np.isfinite(claimed), game.base
    bases = np.array(
        [
            [base.price if label.endswith("_offer") and " " not in label else base.mw]
            for label in labels
        ]
    )
    states = list(_state_entries(game, claim))
    at = np.array([column for _, column, _ in states], dtype=np.intp)
    stated, scales = np.array([value for *_, value in states]), game.fleet.column_scales[at]
    known = np.isfinite(stated)
    targets = np.r_[(claimed / bases)[given], (stated / scales)[known]]
    held = np.r_[columns[given], at[known]]
    nearest = nearest_point(assembly.program(), held, targets, solver, guess)
    fitting = nearest[columns] * bases + 0.0
    rules = "the units' limits" + ", the bids and the award" * as_awarded
    faults = [
        f"period {period + 1}: {labels[row]} is {claimed[row, period]:.7g}; the nearest that fits "
        f"{rules} is {fitting[row, period]:.7g}"
        for row, period in np.argwhere(~(abs(fitting - claimed) <= LIMIT_TOLERANCE * bases))
    ]
    for place in np.flatnonzero(~(abs(nearest[at] - stated / scales) <= LIMIT_TOLERANCE)):
        label, column, value = states[place]
        fits = nearest[column] * scales[place] + 0.0
        faults.append(f"{label} is {value:.7g}; the nearest that fits {rules} is {fits:.7g}")
    for name, mwh in claim.schedule.stored_mwh.items():
        if name not in game.fleet.stored_mwh and not np.isnan(mwh).all():
            faults.append(f"stored_mwh is given for {name}, which stores nothing")
    return nearest[game.fleet.hourly_cost] * base.money, faults


def _state_entries(game: Game, claim: Claim) -> Iterator[tuple[str, int, float]]:
    """A label, the plan's column and the claimed value. A day that stands alone claims none."""
    program = game.fleet.program
    for each in game.fleet.carried if game.day.midnights else ():
        for when, column, state, needed in (
            (
                "start",
                each.start,
                claim.start_state,
                program.lower[each.start] == program.upper[each.start],
            ),
            ("end", each.end, claim.end_state, True),
        ):
            if (value := each.given(state)) is not None or needed:
                label = f"{each.name} of {each.unit} at the day's {when}"
                yield label, column, math.nan if value is None else value


# A label, and by period the plan's columns and their claimed values.
_Row = tuple[str, Indices, Floats]


def _schedule_rows(game: Game, claim: Claim) -> list[_Row]:
    plan, schedule, missing = game.fleet, claim.schedule, np.full(game.day.periods, np.nan)
    return (
        [
            (
                f"p_mw of {unit.name} in scenario {s.label}",
                plan.output_mw[n, s],
                schedule.p_mw[n, s],
            )
            for n, unit in enumerate(game.units)
            for s in game.day.scenarios
        ]
        + [
            (f"stored_mwh of {name}", columns, schedule.stored_mwh.get(name, missing))
            for name, columns in plan.stored_mwh.items()
        ]
        + [
            (
                f"missed_mwh of {name}",
                columns,
                (sign * schedule.missed_mwh.get(name, missing)).clip(0),
            )
            for name, both in plan.missed_mwh.items()
            for sign, columns in zip((1, -1), both, strict=True)
        ]
    )


def _trade_rows(assembly: Assembly, game: Game, claim: Claim) -> list[_Row]:
    market, bids = game.auction.market, claim.bids.terms()
    award = np.array([claim.award[product] for product in game.day.products])
    names = numbered("sale", award.size)
    sales = assembly.add_columns(names, lower=-np.inf)
    terms = [(market.sales, market.trade_links), (diagonal(-1, award.size), sales)]
    assembly.add_rows(names, terms, 0.0, 0.0)
    return [
        *zip(bids, game.fleet.bids, bids.values(), strict=True),
        *zip(
            (f"{p}_mw" for p in game.day.products), sales.reshape(award.shape), award, strict=True
        ),
    ]


MARKET_TOLERANCE = 1e-4
"""In per-unit of money for an hour: what the ISO may gain from another award or other prices."""

PROFIT_TOLERANCE = 1e-8
"""Relative, and at least 1e-4 in per-unit: how far a profit may be from the recomputed one."""


@attrs.frozen(kw_only=True)
class Failure:
    """One thing that is wrong. `check` is units, market, security, profit, settlement or files."""

    check: str
    message: str

    def __str__(self) -> str:
        return f"{self.check}: {self.message}"


@attrs.frozen(kw_only=True, eq=False)
class Verification:
    """What the checks found. The bound is not among them: only a solve can prove it.

    Attributes:
        failures: Each check that failed, and how.
        clearing: The market as cleared again; None if it refuses the bids.
        warnings: How the AC flow breaks the limits, if only the linear check was claimed.
        base: The per-unit base, to which the tolerances are relative.
        charge: For a played day, what its imbalance costs in the case's currency for each hour, by
            product and period.
    """

    failures: tuple[Failure, ...]
    _profit_by_unit: Tabular = attrs.field(repr=False)
    clearing: Clearing | None = attrs.field(repr=False)
    warnings: tuple[str, ...] = ()
    base: Base = attrs.field(factory=Base, repr=False)
    charge: Floats | None = attrs.field(default=None, repr=False)

    @cached_property
    def profit_by_unit(self) -> pd.DataFrame:
        """The profit as recomputed."""
        return frame(self._profit_by_unit, "unit")

    @property
    def passed(self) -> bool:
        """Whether every check passed."""
        return not self.failures

    def __bool__(self) -> bool:
        return self.passed


def unit_profits(verification: Verification) -> Columns:
    """Its `profit_by_unit` as plain arrays, by the name of each column."""
    return columns_of(verification._profit_by_unit)


def check_claim(game: Game, claim: Claim, workers: Workers) -> Verification:
    """Unit limits, the market cleared again, each DSO problem solved again, and the profit."""
    hourly_cost, unit_faults = check_units(game, claim, workers.solver, as_awarded=True)
    table = profit_by_unit(claim.schedule, claim.controls, claim.prices, hourly_cost)
    return check_beyond_units(game, claim, workers, unit_faults, table)


def check_beyond_units(
    game: Game, claim: Claim, workers: Workers, unit_faults: list[str], table: Columns
) -> Verification:
    """The other checks, given what was found of the units and the profit that they come to."""
    clearing, market_faults = _check_market(game, claim, workers.solver)
    faults = {
        "units": unit_faults,
        "market": market_faults,
        "security": list(_check_security(game, claim, workers)),
        "profit": list(
            money_faults("the profit", claim.profit, float(table["profit"].sum()), game.base)
        ),
    }
    failures = (Failure(check=check, message=text) for check in faults for text in faults[check])
    return Verification(
        failures=tuple(failures), profit_by_unit=table, clearing=clearing, base=game.base
    )


def money_faults(what: str, claimed: float, recomputed: float, base: Base) -> Iterator[str]:
    if not math.isclose(claimed, recomputed, rel_tol=PROFIT_TOLERANCE, abs_tol=1e-4 * base.money):
        yield f"{what} is given as {claimed:.10g}, but comes to {recomputed:.10g}"


def _check_market(game: Game, claim: Claim, solver: Solver) -> tuple[Clearing | None, list[str]]:
    if refused := [f"{p.field}: {p.fault}" for p in game.auction.bid_problems(claim.bids)]:
        return None, refused
    absent = [p for p in PRODUCTS if p not in game.day.products]
    if sold := [p for p in absent if claim.award[p].any() or claim.prices[p].any()]:
        return None, [f"{p} reserve is not traded, but has an award or a price" for p in sold]
    clearing, regrets = game.auction.audit(claim.bids, claim.award, claim.prices, solver)
    faults = []
    for regret in regrets:
        periods = np.unique(regret.prices % game.day.periods) + 1
        place = ", ".join(f"period {period}" for period in periods)
        if math.isinf(regret.award):
            faults.append(f"{place}: the bids do not allow the award")
        elif regret.award > MARKET_TOLERANCE:
            faults.append(
                f"{place}: another award saves the ISO {regret.award * game.base.money:.4g} an hour"
            )
        if regret.price > MARKET_TOLERANCE:
            faults.append(
                f"{place}: these prices do not clear the market, "
                f"by {regret.price * game.base.money:.4g} an hour"
            )
    return clearing, faults


def _check_security(game: Game, claim: Claim, workers: Workers) -> Iterator[str]:
    if game.inspection is None or claim.controls is None:
        return
    audits = game.inspection.audit(claim.schedule, claim.controls, workers)
    for fragment, audit in zip(game.inspection.fragments, audits, strict=True):
        place = fragment.check.name
        if audit.size > LIMIT_TOLERANCE:
            yield (
                f"{place}: the tap, banks and reactive power break {audit.breach} "
                f"by {audit.size:.3g}"
            )
        elif not audit.objective <= audit.best + DEVIATION_TOLERANCE:
            yield (
                f"{place}: the DSO would not choose this tap, banks and reactive power: they give "
                f"a deviation of {audit.objective:.6f}, and its best is {audit.best:.6f}"
            )


_BALANCE_TOLERANCE = 1e-7  # of the money that changes hands in a period


def check_played(
    game: Game, claim: Claim, workers: Workers, premium: float, decisions: Floats | None = None
) -> Verification:
    """Unit limits, the market cleared again, each DSO problem solved again, and the profit."""
    guess = None if decisions is None else decisions[: game.fleet.program.columns]
    hourly_cost, unit_faults = check_units(
        game, claim, workers.solver, as_awarded=False, guess=guess
    )
    by_unit = profit_by_unit(claim.schedule, claim.controls, claim.prices, hourly_cost)
    real = _real_prices(game, claim, workers.solver)
    charge = _charge(game, claim, premium, real)
    table = with_charge(by_unit, "imbalance", "imbalance", _beyond_prices(claim, charge))
    if claim.schedule.missed_mwh:
        cost = claim.schedule.all_missed_mwh * missed_duty_rate(game.day, claim.prices, premium)
        table = with_charge(table, MISSED, MISSED, np.array([cost, 0.0, 0.0]))
    unit_faults += _refusal_faults(game, claim, real)
    return attrs.evolve(check_beyond_units(game, claim, workers, unit_faults, table), charge=charge)


def _real_prices(game: Game, claim: Claim, solver: Solver) -> Floats | None:
    """None without a deviation. The first edition knew only the cleared prices."""
    delivered = claim.schedule.sales()
    short = claim.award.to_array() - delivered.to_array()
    if not (deviates := abs(short).max(axis=0) > LIMIT_TOLERANCE * game.base.mw).any():
        return None
    if game.day.terms.rules == 1:
        return np.full(short.shape, np.nan)
    return game.auction.prices_for(delivered, deviates, solver).to_array()


def _refusal_faults(game: Game, claim: Claim, real: Floats | None) -> Iterator[str]:
    """Where a limit or a user's equations may have needed what is refused, it is not judged."""
    prices = claim.prices.to_array()
    prices = prices if real is None else np.where(np.isnan(real), prices, real)
    refused = refused_at(game.auction, Prices.of(dict(zip(PRODUCTS, prices, strict=True))))
    if game.day.terms.rules < 3 or not refused.any():
        return
    schedule, limit = claim.schedule, game.day.terms.connection.import_max_mw
    if game.dso or limit is not None or any(map(has_own_equations, (game.aggregator, *game.units))):
        return
    inflexible = schedule.p_mw[[not unit.flexible for unit in game.units], 0].sum(axis=0)
    given = np.array([inflexible, schedule.sales().down_mw])
    for row, period in np.argwhere(refused & (given > 2 * LIMIT_TOLERANCE * game.base.mw)):
        yield f"period {period + 1}: the market refuses {REFUSABLE[row]} at this delivery's prices"


def _charge(game: Game, claim: Claim, premium: float, found: Floats | None) -> Floats:
    """The settlement's rule, written again."""
    day, delivered = game.day, claim.schedule.sales()
    sold, met, prices = claim.award.to_array(), delivered.to_array(), claim.prices.to_array()
    short, given = sold - met, day.terms.imbalance_price
    real = np.full(prices.shape, np.nan) if found is None else found
    charge = short * prices + premium * abs(short * prices)
    for period in np.flatnonzero(~np.isnan(real[0])):
        cut, true = short[:, period], real[:, period]
        worst = np.maximum(cut * prices[:, period], cut * true)
        charge[:, period] = worst + premium * abs(worst)
        paid = sold[:, period] @ prices[:, period] - charge[:, period].sum()
        if given is None and (excess := paid - met[:, period] @ true) > 0:
            charge[:, period] += excess * (abs(cut) / abs(cut).sum() if cut.any() else np.eye(3)[0])
    if given is not None and found is not None:
        own = np.where(short[0] > 0, day.profile(given.short), day.profile(given.surplus))
        charge[0] = short[0] * own
    return np.asarray(charge)


def balance_failures(settlement: Columns, base: Base) -> Iterator[Failure]:
    """The periods in which load does not pay what the others receive."""
    others = np.array([x for name, x in settlement.items() if name not in ("period", "load")])
    paid, received = settlement["load"], others.sum(axis=0)
    allowed = _BALANCE_TOLERANCE * (abs(paid) + abs(others).sum(axis=0)).clip(1e3 * base.money)
    for row in np.flatnonzero(~(abs(paid - received) <= allowed)).tolist():
        message = f"load pays {paid[row]:.10g}, but {received[row]:.10g} is paid out"
        yield Failure(check="settlement", message=f"period {row + 1}: {message}")


def _beyond_prices(claim: Claim, charge: Floats) -> Floats:
    """Units are credited with what they deliver, so this is what the charges add to that."""
    cut = claim.award.to_array() - claim.schedule.sales().to_array()
    return np.asarray(claim.day.period_hours * (charge - cut * claim.prices.to_array()).sum(axis=1))


def verify_claim(
    case: Case, claim: Claim, workers: Workers, played: bool, models: Models | None = None
) -> Verification:
    """The `models` of the case's aggregator may be kept from its other days."""
    controls = claim.controls
    names = [[unit.name for unit in side.units] for side in (claim.schedule, case.aggregator)]
    if names[0] != names[1]:
        fault = f"the result has {listing(names[0])}, but the case has {listing(names[1])}"
        fix = "Verify it against a case whose aggregator is the one that played"
        raise bad_input(case.source, "units", fault, fix)
    dso = (
        None if controls is None else attrs.evolve(case.feeder(), corrections=controls.corrections)
    )
    check = partial(check_played, premium=case.imbalance_premium) if played else check_claim
    iso = (
        case.iso if dso is None else attrs.evolve(case).iso
    )  # follows an edit of the load in place
    day = attrs.evolve(claim.day, terms=case.terms, dispatched=None)
    day = day.with_leeway() if played and claim.schedule.missed_mwh else day
    claim = attrs.evolve(claim, schedule=attrs.evolve(claim.schedule, day=day))
    found = check(Games(models or Models(case.aggregator), iso, day).against(dso), claim, workers)
    if controls is None or not found.passed:
        return found
    faults = tuple(ac_faults(Flows.of(case.feeder(), claim.schedule, controls)))
    if controls.corrections is None:
        return attrs.evolve(found, warnings=faults)
    return attrs.evolve(found, failures=tuple(Failure(check="security", message=f) for f in faults))
