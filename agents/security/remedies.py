"""Limits that would be enough for a day that has no secure schedule."""

import math
from collections.abc import Iterator
from typing import Any

import attrs
import numpy as np

from derbid.agents.devices import LineLimit
from derbid.agents.dso import CURRENT, VOLTAGE_MAX, VOLTAGE_MIN
from derbid.agents.security.elastic import ElasticModel
from derbid.agents.security.flows import Flows
from derbid.algorithms.linear.program import Floats, Indices

_KINDS = (VOLTAGE_MIN, CURRENT, VOLTAGE_MAX)
_PASSES = 2
_CLEAR = 1e-6  # so that no suggestion is feasible on a knife edge alone
_VOLTAGE_DECIMALS = 3
_CURRENT_DIGITS = 3


@attrs.frozen(kw_only=True)
class Remedy:
    """Easier limits, under which a secure schedule was found.

    Attributes:
        changes: For `attrs.evolve(case.dso, **changes)`. Empty if a subclass of the DSO has limits
            of its own that these fields do not move far enough.
    """

    text: str
    changes: dict[str, Any]


def remedies(model: ElasticModel) -> Iterator[Remedy]:
    """One for each kind of limit that can help alone; failing that, one that eases several."""
    kinds = model.dso.limit_labels.get_level_values("limit").to_numpy()
    # A case has one number for each voltage limit, and one for each line.
    groups = np.where(kinds == CURRENT, np.arange(len(kinds)), kinds == VOLTAGE_MAX)
    alone = False
    for kind in _KINDS:
        if remedy := _remedy(model, np.where(kinds == kind, groups, -1)):
            alone = True
            yield remedy
    if not alone and (remedy := _remedy(model, groups)):
        yield remedy


def _remedy(model: ElasticModel, groups: Indices) -> Remedy | None:
    needed, witness = np.zeros(len(groups)), None
    for _ in range(_PASSES):
        if (found := model.eased(groups, needed)) is None:
            break
        worst = _worst_excess(found)
        amounts = np.array([worst[groups == group].max() for group in groups]) * (groups >= 0)
        if witness is None or amounts.sum() < needed.sum():
            needed, witness = amounts, found
    return None if witness is None else _limits_around(witness)


def _worst_excess(flows: Flows) -> Floats:
    """By limit."""
    return np.asarray(np.where(flows.refused, flows.excess(flows.expected), 0).max(axis=(1, 2)))


def _limits_around(witness: Flows) -> Remedy | None:
    """Round limits that let this schedule pass; None if a case cannot have such limits."""
    dso, worst = witness.dso, _worst_excess(witness)
    changes: dict[str, Any] = {}
    words, amounts = [], []
    for kind, outward in ((VOLTAGE_MIN, -1), (VOLTAGE_MAX, 1)):
        if needed := worst[witness.are(kind)[:, 0, 0]].max():
            pu = outward * _round_up(outward * getattr(dso, kind) + needed, _VOLTAGE_DECIMALS)
            if not 0 <= pu <= 2:
                return None
            changes[kind] = pu
            words.append(f"{kind} {pu:g}")
            amounts.append(f"{kind} eased by {_round_up(needed, _VOLTAGE_DECIMALS):g} p.u.")
    for limit, needed in _line_limits(witness):
        ends = {limit.from_bus, limit.to_bus}
        earlier = changes.get("line_limits", dso.line_limits)
        changes["line_limits"] = (*(x for x in earlier if {x.from_bus, x.to_bus} != ends), limit)
        line = f"line {limit.from_bus}-{limit.to_bus}"
        words.append(f"{limit.mva:g} MVA on {line}")
        amounts.append(f"{_round_mva(needed):g} MVA more on {line}")
    if not changes:
        return None
    eased = Flows.of(attrs.evolve(dso, **changes), witness.schedule, witness.controls)
    if eased.refused.any():
        return Remedy(text=" and ".join(amounts), changes={})
    return Remedy(text=" and ".join(words), changes=changes)


def _line_limits(witness: Flows) -> Iterator[tuple[LineLimit, float]]:
    """Each limit with the excess that it covers. It applies to all branches between its buses."""
    ends = witness.dso.network.branches[["from_bus", "to_bus"]].to_numpy()
    excess = _worst_excess(witness)[-len(ends) :]
    current = witness.expected[-len(ends) :].max(axis=(1, 2))
    for pair in np.unique(np.sort(ends[excess > 0]), axis=0):
        parallel = (np.sort(ends) == pair).all(axis=1)
        start, end = ends[parallel][0].tolist()
        mva = _round_mva(current[parallel].max())
        yield LineLimit(from_bus=start, to_bus=end, mva=mva), excess[parallel].max()


def _round_mva(mva: float) -> float:
    return _round_up(mva, _CURRENT_DIGITS - 1 - math.floor(math.log10(mva)))


def _round_up(value: float, decimals: int) -> float:
    return round(math.ceil((value + _CLEAR) * 10.0**decimals) / 10.0**decimals, decimals)
