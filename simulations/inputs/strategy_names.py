"""The names by which a case file or a command asks for a strategy."""

from collections.abc import Container, Iterator
from typing import Any

from derbid.agents import Competitive, MarginalCost, PriceMaker, PriceTaker, Stochastic, Strategy
from derbid.grid.validation import Problem
from derbid.simulations.inputs.findings import suggestion

STRATEGIES: dict[str, type[Strategy]] = {
    "price-maker": PriceMaker,
    "price-taker": PriceTaker,
    "marginal-cost": MarginalCost,
    "competitive": Competitive,
    "stochastic": Stochastic,
}
VARIANTS: dict[str, tuple[str, Any]] = {
    "ignore-feeder": ("respect_feeder", False),
    "yesterday": ("forecast", "yesterday"),
    "profiles": ("forecast", "profiles"),
}


def name_problems(name: str, imported: Container[str] | None) -> Iterator[Problem]:
    """Why this names no strategy.

    Args:
        imported: The only modules that MODULE:CLASS may name, as a case file imports no code.
    """

    def problem(fault: str, fix: str) -> Problem:
        return Problem(field="strategy", fault=fault, fix=fix)

    base, *variants = name.split("+")
    module, colon, _ = base.partition(":")
    if unknown := [variant for variant in variants if variant not in VARIANTS]:
        yield problem(f"+{unknown[0]} is unknown", suggestion(unknown[0], VARIANTS))
    elif not colon and base not in STRATEGIES:
        yield problem(f"{base!r} is unknown", f"{suggestion(base, STRATEGIES)}, or MODULE:CLASS")
    elif len({VARIANTS[variant][0] for variant in variants}) < len(variants):
        yield problem(f"the variants in {name!r} overlap", "Keep one of each kind")
    elif colon and (module.endswith(".py") or not all(map(str.isidentifier, module.split(".")))):
        yield problem(f"{module!r} is no module's name", "For Mine in mine.py, give mine:Mine")
    elif colon and imported is not None and module not in imported:
        fix = f"Give --import {module}, or import it before the case is loaded"
        yield problem(f"a case file imports no code, and {module} is not imported", fix)
