"""Profits that can really be had, so that no bound may lie below them."""

import itertools
from collections import defaultdict

import numpy as np

from oracle.aggregator import add_aggregator
from oracle.algebra import Model, total
from oracle.feeder import Feeder
from oracle.files import SCENARIOS
from oracle.market import add_rivals, bid_rows, offer_prices, sales_of, where

# Guessed, which is safe here: too small a guess only makes the rival weaker.
LARGEST_SLACK_MW = 150.0
LARGEST_DUAL = 2e4


def best_profit(data, ramp_mw=None, levels=None, restrict=None):
    """The most that any bids earn, from KKT conditions. None if there are no such bids.

    With `levels`, a list of outputs for each unit's name, the DSO checks the schedule, and units
    run only at those outputs. `restrict(model, plan)` adds rules of the aggregator's own.
    """
    model = Model()
    plan = add_aggregator(model, data)
    if restrict:
        restrict(model, plan)
    cost = total(plan.costs) - _add_market(model, data, plan, ramp_mw)
    if levels is not None:
        cost += _add_replies(model, data, plan, levels)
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


def _add_replies(model, data, plan, levels):
    """Each check picks one of the secure points of a grid. Returns the reactive cost."""
    feeder, costs = Feeder(data), []
    for period, scenario in itertools.product(data.periods, SCENARIOS):
        grid = {name: outputs(period, scenario) for name, outputs in levels.items()}
        picks = []
        for point in itertools.product(*grid.values()):
            p_mw = dict(zip(grid, point, strict=True))
            reply = feeder.reply(period, scenario, p_mw)
            if reply and np.isfinite(reply.hourly_cost):
                picks.append((model.binary(), p_mw))
                costs.append(reply.hourly_cost * picks[-1][0])
        model.equate(total(pick for pick, _ in picks), 1.0)
        for name in grid:
            chosen = total(p_mw[name] * pick for pick, p_mw in picks)
            model.equate(plan.outputs[period, scenario, name], chosen)
    return total(costs)
