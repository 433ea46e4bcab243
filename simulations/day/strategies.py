"""From a name, a class or an instance to the strategy that plays a case."""

import inspect
import sys
from collections.abc import Mapping
from typing import Any, NamedTuple, TypeAlias, cast

import attrs

from derbid.agents import Aggregator, Outcome, PriceMaker, PriceTaker, Strategy
from derbid.grid.validation import InputError, Problem, refuse
from derbid.market.risk import RISK
from derbid.simulations.case import Case
from derbid.simulations.inputs.findings import suggestion
from derbid.simulations.inputs.modules import import_users
from derbid.simulations.inputs.strategy_names import STRATEGIES, VARIANTS, name_problems

StrategyLike: TypeAlias = str | type[Strategy] | Strategy
Strategies: TypeAlias = StrategyLike | Mapping[str, StrategyLike] | None


class NamedStrategy(NamedTuple):
    """A strategy, and the name under which it is reported."""

    name: str
    strategy: Strategy


Entries: TypeAlias = Mapping[str, NamedStrategy]
"""Those of one run, by the name of each aggregator."""


def enter(case: Case, given: StrategyLike | None, may_import: bool = True) -> NamedStrategy:
    """A name or a class gets the case's units; an instance brings its own."""
    if given is None:
        given = case.aggregator if isinstance(case.aggregator, Strategy) else PriceMaker
    if isinstance(given, Strategy):
        return NamedStrategy(_name_of(given), given)
    if not isinstance(given, str):
        strategy = _joined(case, given, {})
        return NamedStrategy(_name_of(strategy), strategy)
    refuse(name_problems(given, imported=None if may_import else sys.modules))
    base, *variants = given.split("+")
    changes = dict(VARIANTS[variant] for variant in variants)
    return NamedStrategy(given, _joined(case, STRATEGIES.get(base) or _imported(base), changes))


def enter_all(case: Case, given: Strategies) -> dict[str, NamedStrategy]:
    """By aggregator, the strategy that is given for it or for all, or else its own."""
    named = _by_aggregator(given)
    if named is not None:
        for name in named.keys() - case.members.keys():
            raise _bad(f"the case has no aggregator {name!r}", suggestion(name, case.members))
    own = {each.name: each.strategy for each in case.aggregators}
    entries = {}
    for name, member in case.members.items():
        chosen = named.get(name) if named is not None else cast(StrategyLike | None, given)
        if named is None and isinstance(chosen, Strategy) and case.aggregators:
            chosen = attrs.evolve(chosen, units=member.aggregator.units)
        if chosen is None and name in own and not isinstance(member.aggregator, Strategy):
            entries[name] = enter(member, own[name], may_import=False)
        else:
            entries[name] = enter(member, chosen)
    return entries


def _by_aggregator(given: Strategies) -> Mapping[str, StrategyLike] | None:
    """What a mapping gives, or text such as "north=price-taker,south=competitive"."""
    if not isinstance(given, str) or "=" not in given:
        return given if isinstance(given, Mapping) else None
    pairs = [[side.strip() for side in part.partition("=")[::2]] for part in given.split(",")]
    if not all(strategy for _, strategy in pairs) or len(dict(pairs)) < len(pairs):
        raise _bad(f"{given!r} is not possible", "Give NAME=STRATEGY once for each aggregator")
    return dict(pairs)


def usual_strategies(case: Case) -> list[str]:
    """Those that are compared by default. The stochastic one needs uncertainty, and where prices
    are given the competitive one is the price taker."""
    return [
        name
        for name, kind in STRATEGIES.items()
        if (case.uncertainty or not kind.uses_realisations)
        and not (kind.pools and case.iso.price_profiles)
    ]


def tuned(plays: list[Entries], **settings: float) -> list[Entries]:
    """The entries, whose strategies that use realisations get the settings that are no defaults."""
    changes: dict[str, Any] = {k: v for k, v in settings.items() if v != getattr(RISK, k)}

    def takes(strategy: Strategy) -> bool:
        return strategy.uses_realisations and all(hasattr(strategy, key) for key in changes)

    if changes and not any(takes(each.strategy) for own in plays for each in own.values()):
        fault, fix = "only the strategy stochastic takes it", "Play that one, or leave this out"
        raise InputError(Problem(field=next(iter(changes)), fault=fault, fix=fix))
    return [
        {
            name: entry._replace(strategy=attrs.evolve(entry.strategy, **changes))
            if changes and takes(entry.strategy)
            else entry
            for name, entry in own.items()
        }
        for own in plays
    ]


def strategies_of(entries: Entries) -> dict[str, Strategy]:
    return {name: entry.strategy for name, entry in entries.items()}


def learnt(entries: Entries, outcomes: Mapping[str, Outcome]) -> Entries:
    """The entries once each has observed its outcome, if it has one."""
    entries = dict(entries)
    for name, entry in entries.items():
        if name in outcomes and entry.strategy.learns:
            if not isinstance(taught := entry.strategy.observe(outcomes[name]), Strategy):
                field, fix = f"{entry.name}.observe", "Return attrs.evolve(self, ...) or self"
                raise InputError(Problem(field=field, fault="it gave no strategy", fix=fix))
            entries[name] = entry._replace(strategy=taught)
    return entries


def _joined(case: Case, kind: object, changes: dict[str, Any]) -> Strategy:
    if not (isinstance(kind, type) and issubclass(kind, Strategy)) or inspect.isabstract(kind):
        fix = "Subclass derbid.agents.Strategy, and give it a method bid"
        raise _bad(f"{getattr(kind, '__name__', kind)!r} is not a strategy", fix)
    own = type(case.aggregator)
    if own not in (Aggregator, *STRATEGIES.values()) and not issubclass(kind, own):
        raise _bad(
            f"{kind.__name__} would drop the rules of the case's {own.__name__}",
            f"Play a class that has both: class Mine({kind.__name__}, {own.__name__})",
        )
    if "forecast" in changes and not issubclass(kind, PriceTaker):
        raise _bad(f"{kind.__name__} has no forecast", f"Leave out +{changes['forecast']}")
    return kind.like(case.aggregator, **changes)


def _imported(path: str) -> object:
    """MODULE:CLASS, where the module may also be a file in the working directory."""
    name, _, attribute = path.partition(":")
    module = import_users(name, "strategy")
    if not hasattr(module, attribute):
        classes = [key for key, value in vars(module).items() if isinstance(value, type)]
        raise _bad(f"{name} has no {attribute!r}", suggestion(attribute, classes))
    return getattr(module, attribute)


def _name_of(strategy: Strategy) -> str:
    known = {kind: name for name, kind in STRATEGIES.items()}
    variants = [
        name for name, (key, value) in VARIANTS.items() if getattr(strategy, key, None) == value
    ]
    return "+".join([known.get(type(strategy), type(strategy).__name__), *variants])


def _bad(fault: str, fix: str) -> InputError:
    return InputError(Problem(field="strategy", fault=fault, fix=fix))
