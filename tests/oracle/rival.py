"""The game as one MILP: profits to hold derbid's profit and bound against."""

import itertools
from collections import defaultdict

from oracle.aggregator import add_aggregator
from oracle.algebra import Model, total
from oracle.feeder import Feeder
from oracle.files import SCENARIOS
from oracle.market import add_rivals, bid_rows, offer_prices, sales_of, where

# Guessed for small cases. Too small a guess lowers these profits, and a comparison then fails.
LARGEST_SLACK_MW = 150.0
LARGEST_DUAL = 2e4
LARGEST_EXCESS_PU = 2.0


def best_profit(data, ramp_mw=None, restrict=None, dso=None):
    """The most that any bids earn, from KKT conditions. None if there are no such bids.

    `restrict(model, plan)` adds rules of the aggregator's own. `dso` is `obedient_dso` or a
    `dso_on_grid`; without one there is no security check.
    """
    model = Model()
    plan = add_aggregator(model, data)
    if restrict:
        restrict(model, plan)
    cost = total(plan.costs) - _add_market(model, data, plan, ramp_mw)
    if dso:
        feeder = Feeder(data)
        for period, scenario in itertools.product(data.periods, SCENARIOS):
            outputs = {u["name"]: plan.outputs[period, scenario, u["name"]] for u in data.units()}
            cost += dso(model, feeder, period, scenario, outputs)
    found = model.minimise(cost)
    return found and -found.cost * data.hours


def _add_market(model, data, plan, ramp_mw):
    """The ISO's optimality conditions. Returns the aggregator's revenue, by strong duality."""
    first = len(model.columns)
    rivals = add_rivals(model, data, ramp_mw)
    gradient = defaultdict(list)
    for column, price in total(rivals.costs).coefficients():
        gradient[column].append(price)
    sales, own_rows = {}, []
    for period, (bid, planned) in enumerate(zip(plan.bids, plan.awards, strict=True)):
        award = {part: model.free() for part in planned}
        for part, price in offer_prices(data, bid).items():
            model.equate(award[part], planned[part])
            gradient[award[part].coefficients()[0][0]].append(price)
        own_rows += bid_rows(bid, award)
        sales |= {where(data, period, p): sold for p, sold in sales_of(bid, award).items()}
    rivals.close(sales)
    rivals.impose(model)
    model.require(*own_rows)

    priced = [(row, model.free()) for row in rivals.equalities]
    priced += [(row, _complement(model, row)) for row in rivals.inequalities]
    for row, dual in priced + [(row, _complement(model, row)) for row in own_rows]:
        for column, value in row.coefficients():
            if column >= first:
                gradient[column].append(value * dual)
    for parts in gradient.values():
        model.equate(total(parts), 0.0)
    return total(row.constant * dual for row, dual in priced) - total(rivals.costs)


def _complement(model, row):
    dual, binding = model.variable(), model.binary()
    model.require(dual <= LARGEST_DUAL * binding, -row <= LARGEST_SLACK_MW * (1 - binding))
    return dual


def obedient_dso(model, feeder, period, scenario, outputs):
    """The aggregator sets the controls, as in (22a)-(22c). Returns the reactive cost."""
    reach = feeder.reactive_limits(dict.fromkeys(outputs, 1.0))
    q_mvar, costs, picks = {}, [], []
    for unit, per_mw in zip(feeder.reactive_units, reach, strict=True):
        given, taken = model.variable(), model.variable()
        model.require(given + taken <= per_mw * outputs[unit["name"]])
        q_mvar[unit["name"]] = given - taken
        costs.append(unit["reactive_cost"][scenario] * (given + taken))
    for tap, steps in feeder.settings():
        picks.append(model.binary())
        for excess in feeder.excesses(period, tap, steps, outputs, q_mvar):
            model.require(excess <= LARGEST_EXCESS_PU * (1 - picks[-1]))
    model.equate(total(picks), 1.0)
    return total(costs)


def dso_on_grid(levels, tie=1e-8):
    """The true DSO, with units held to the outputs `levels(period, scenario, name)`."""

    def dso(model, feeder, period, scenario, outputs):
        picks = []
        for point in itertools.product(*(levels(period, scenario, name) for name in outputs)):
            p_mw = dict(zip(outputs, point, strict=True))
            if reply := feeder.reply(period, scenario, p_mw, tie):
                picks.append((model.binary(), p_mw, reply.hourly_cost))
        model.equate(total(pick for pick, _, _ in picks), 1.0)
        for name, output in outputs.items():
            model.equate(output, total(p_mw[name] * pick for pick, p_mw, _ in picks))
        return total(cost * pick for pick, _, cost in picks)

    return dso
