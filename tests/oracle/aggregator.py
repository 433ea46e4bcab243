"""The aggregator's units and bids: (1)-(7) and (11)."""

from collections import defaultdict
from dataclasses import dataclass, field

from oracle.algebra import total
from oracle.files import SCENARIOS


@dataclass
class Plan:
    """Expressions. `outputs` is by (period, scenario, unit), `stored` by (period, unit)."""

    outputs: dict = field(default_factory=dict)
    stored: dict = field(default_factory=dict)
    bids: list = field(default_factory=list)
    awards: list = field(default_factory=list)
    costs: list = field(default_factory=list)


def add_aggregator(model, data):
    """Everything but reactive power. Costs are for an hour."""
    plan = Plan()
    for period in data.periods:
        room = defaultdict(list)
        for cdg in data.units("cdg"):
            _add_cdg(model, plan, room, cdg, period)
        for ess in data.units("ess"):
            _add_ess(model, plan, room, ess, period, data)
        for pv in data.units("pv"):
            _add_pv(model, plan, room, pv, period, data)
        bid = _add_bid(model, {term: total(parts) for term, parts in room.items()}, data)
        plan.bids.append(bid)
        plan.awards.append(award_of(data, plan.outputs, period, bid))
    return plan


def award_of(data, outputs, period, bid):
    """(4): what the ISO must have awarded, for the units to run as they do."""

    def output(scenario, *kinds):
        return sum(outputs[period, scenario, unit["name"]] for unit in data.units(*kinds))

    flexible = output("normal", "cdg", "ess")
    return {
        "flexible": flexible,
        "up": output("up", "cdg", "ess") - flexible,
        "down": flexible - output("down", "cdg", "ess"),
        "curtailed": bid["inflexible_mw"] - output("normal", "pv"),
    }


def _add_flexible(model, plan, room, name, period, output, up_limits, down_limits):
    moves = {"normal": 0.0}
    for direction, sign, limits in (("up", 1, up_limits), ("down", -1, down_limits)):
        held, possible = model.variable(), model.variable()
        model.require(held <= possible, *(possible <= limit for limit in limits))
        room[f"{direction}_max_mw"].append(possible)
        moves[direction] = sign * held
    for scenario in SCENARIOS:
        plan.outputs[period, scenario, name] = output + moves[scenario]


def _add_cdg(model, plan, room, cdg, period):
    output = model.variable(cdg["p_min_mw"], cdg["p_max_mw"])
    up = cdg["up_max_mw"], cdg["p_max_mw"] - output
    down = cdg["down_max_mw"], output - cdg["p_min_mw"]
    _add_flexible(model, plan, room, cdg["name"], period, output, up, down)
    room["flexible_max_mw"].append(cdg["p_max_mw"])
    plan.costs.append(cdg["energy_cost"] * output)


def _add_ess(model, plan, room, ess, period, data):
    charging, discharging = model.binary(), model.binary()
    charge, discharge = model.variable(), model.variable()
    model.require(
        charging + discharging <= 1,
        charge <= ess["charge_max_mw"] * charging,
        discharge <= ess["discharge_max_mw"] * discharging,
    )
    gain, loss = ess["charge_efficiency"] * data.hours, data.hours / ess["discharge_efficiency"]
    before = plan.stored.get((period - 1, ess["name"]), ess["energy_initial_mwh"])
    after = model.variable(ess["energy_min_mwh"], ess["energy_max_mwh"])
    model.equate(after, before + gain * charge - loss * discharge)
    if period == data.periods[-1]:
        model.equate(after, ess["energy_initial_mwh"])
    output = discharge - charge
    up = ess["discharge_max_mw"] - output, (before - ess["energy_min_mwh"]) * (1 / loss)
    down = ess["charge_max_mw"] + output, (ess["energy_max_mwh"] - before) * (1 / gain)
    _add_flexible(model, plan, room, ess["name"], period, output, up, down)
    room["flexible_max_mw"].append(ess["discharge_max_mw"] * discharging)
    room["flexible_min_mw"].append(-ess["charge_max_mw"] * charging)
    plan.stored[period, ess["name"]] = after
    plan.costs += [ess["charge_cost"] * charge, ess["discharge_cost"] * discharge]


def _add_pv(model, plan, room, pv, period, data):
    ceilings = data.pv_ceiling(pv, period)
    for scenario, ceiling in ceilings.items():
        curtailed = model.variable(0, ceiling)
        plan.outputs[period, scenario, pv["name"]] = ceiling - curtailed
        plan.costs.append(pv["curtailment_cost"][scenario] * curtailed)
    room["inflexible_mw"].append(ceilings["normal"])


def _add_bid(model, room, data):
    market = data.settings["market"]
    bid = {
        "flexible_min_mw": model.free(),
        "flexible_max_mw": model.free(),
        "inflexible_mw": model.variable(),
        "up_max_mw": model.variable(),
        "down_max_mw": model.variable(),
        "energy_offer": model.variable(0, market["energy_price_cap"]),
        "up_offer": model.variable(0, market["reserve_price_cap"]),
        "down_offer": model.variable(0, market["reserve_price_cap"]),
    }
    model.require(bid["flexible_min_mw"] >= room.get("flexible_min_mw", 0.0))
    for term in ("flexible_max_mw", "inflexible_mw", "up_max_mw", "down_max_mw"):
        model.require(bid[term] <= room.get(term, 0.0))
    return bid
