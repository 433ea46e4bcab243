"""From a name, a class or an instance to the strategy that plays a case."""

import inspect
from typing import Any, NamedTuple, TypeAlias

import attrs

from derbid.agents import Aggregator, MarginalCost, PriceMaker, PriceTaker, Stochastic, Strategy
from derbid.grid.validation import InputError, Problem
from derbid.simulations.case import Case
from derbid.simulations.inputs.findings import suggestion
from derbid.simulations.inputs.modules import import_users

StrategyLike: TypeAlias = str | type[Strategy] | Strategy

STRATEGIES: dict[str, type[Strategy]] = {
    "price-maker": PriceMaker,
    "price-taker": PriceTaker,
    "marginal-cost": MarginalCost,
    "stochastic": Stochastic,
}
_VARIANTS: dict[str, tuple[str, Any]] = {
    "ignore-feeder": ("respect_feeder", False),
    "yesterday": ("forecast", "yesterday"),
    "profiles": ("forecast", "profiles"),
}


class NamedStrategy(NamedTuple):
    """A strategy, and the name under which it is reported."""

    name: str
    strategy: Strategy


def enter(case: Case, given: StrategyLike | None) -> NamedStrategy:
    """A name or a class gets the case's units; an instance brings its own."""
    if given is None:
        given = case.aggregator if isinstance(case.aggregator, Strategy) else PriceMaker
    if isinstance(given, Strategy):
        return NamedStrategy(_name_of(given), given)
    if not isinstance(given, str):
        strategy = _joined(case, given, {})
        return NamedStrategy(_name_of(strategy), strategy)
    base, *variants = given.split("+")
    for variant in variants:
        if variant not in _VARIANTS:
            raise _bad(f"+{variant} is unknown", suggestion(variant, _VARIANTS))
    if ":" not in base and base not in STRATEGIES:
        raise _bad(f"{base!r} is unknown", f"{suggestion(base, STRATEGIES)}, or MODULE:CLASS")
    changes = dict(_VARIANTS[variant] for variant in variants)
    if len(changes) < len(variants):
        raise _bad(f"the variants in {given!r} overlap", "Keep one of each kind")
    return NamedStrategy(given, _joined(case, STRATEGIES.get(base) or _imported(base), changes))


def usual_strategies(case: Case) -> list[str]:
    """Those that are compared by default. The stochastic one needs uncertainty."""
    return [name for name, kind in STRATEGIES.items() if case.uncertainty or kind is not Stochastic]


def tuned(entries: list[NamedStrategy], **settings: float) -> list[NamedStrategy]:
    """The entries, whose stochastic strategies get those settings that are not the defaults."""
    defaults = attrs.fields_dict(Stochastic)
    changes: dict[str, Any] = {k: v for k, v in settings.items() if v != defaults[k].default}
    if changes and not any(isinstance(entry.strategy, Stochastic) for entry in entries):
        fault, fix = "only the strategy stochastic takes it", "Play that one, or leave this out"
        raise InputError(Problem(field=next(iter(changes)), fault=fault, fix=fix))
    return [
        entry._replace(strategy=attrs.evolve(entry.strategy, **changes))
        if changes and isinstance(entry.strategy, Stochastic)
        else entry
        for entry in entries
    ]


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
    if not all(part.isidentifier() for part in name.split(".")) or name.endswith(".py"):
        raise _bad(f"{name!r} is no module's name", "For Mine in mine.py, give mine:Mine")
    module = import_users(name, "strategy")
    if not hasattr(module, attribute):
        classes = [key for key, value in vars(module).items() if isinstance(value, type)]
        raise _bad(f"{name} has no {attribute!r}", suggestion(attribute, classes))
    return getattr(module, attribute)


def _name_of(strategy: Strategy) -> str:
    known = {kind: name for name, kind in STRATEGIES.items()}
    variants = [
        name for name, (key, value) in _VARIANTS.items() if getattr(strategy, key, None) == value
    ]
    return "+".join([known.get(type(strategy), type(strategy).__name__), *variants])


def _bad(fault: str, fix: str) -> InputError:
    return InputError(Problem(field="strategy", fault=fault, fix=fix))
