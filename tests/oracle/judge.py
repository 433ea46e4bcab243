"""Whether the tables of a result describe something that would really happen."""

from functools import partial

import numpy as np

from oracle.aggregator import add_aggregator, award_of
from oracle.algebra import Model
from oracle.feeder import Feeder
from oracle.files import SCENARIOS
from oracle.market import PRODUCTS, Auction, price_error, sales_of, where

MW = 2e-6
MONEY = 2e-3
DEVIATION = 1e-5


def faults(data, tables, profit, ramp_mw=None, checks=None):
    """What is wrong with a result. `checks` limits the DSO's part to some (period, scenario)."""
    found = [*_unit_faults(data, tables), *_market_faults(data, tables, ramp_mw)]
    if len(tables["controls"]):
        feeder = Feeder(data)
        for period, scenario in checks or [(t, s) for t in data.periods for s in SCENARIOS]:
            place = f"period {period + 1}, {scenario}"
            found += [f"{place}: {f}" for f in _feeder_faults(feeder, tables, period, scenario)]
    if abs(profit - (recomputed := profit_of(data, tables))) > 1e-4:
        found.append(f"the profit is {recomputed}, not {profit}")
    return found


def profit_of(data, tables):
    """(1)."""
    market = tables["market"]
    hourly = sum(market[f"{product}_mw"] @ market[f"{product}_price"] for product in PRODUCTS)
    p_mw, q_mvar = _cells(tables, "p_mw"), _cells(tables, "q_mvar")
    for period in data.periods:
        for cdg in data.units("cdg"):
            hourly -= cdg["energy_cost"] * p_mw[period, "normal", cdg["name"]]
        for ess in data.units("ess"):
            output = p_mw[period, "normal", ess["name"]]
            hourly -= max(ess["discharge_cost"] * output, -ess["charge_cost"] * output)
        for scenario in SCENARIOS:
            for pv in data.units("pv"):
                lost = data.pv_ceiling(pv, period)[scenario] - p_mw[period, scenario, pv["name"]]
                hourly -= pv["curtailment_cost"][scenario] * lost
            for unit in data.units("cdg", "pv"):
                hourly -= unit["reactive_cost"][scenario] * abs(
                    q_mvar[period, scenario, unit["name"]]
                )
    return hourly * data.hours


def _cells(tables, column):
    rows = tables["schedule"].to_dict("records")
    return {(row["period"] - 1, row["scenario"], row["unit"]): row[column] for row in rows}


def _unit_faults(data, tables):
    model = Model()
    plan = add_aggregator(model, data)
    p_mw, stored = _cells(tables, "p_mw"), _cells(tables, "stored_mwh")
    for key, output in plan.outputs.items():
        model.equate(output, p_mw[key], MW)
    for (period, name), energy in plan.stored.items():
        model.equate(energy, stored[period, "normal", name], MW)
    for bid, given in zip(plan.bids, tables["bids"].to_dict("records"), strict=True):
        for term in bid:
            model.equate(bid[term], given[term], MW)
    if model.minimise(0.0) is None:
        yield "the units cannot keep to this schedule and these bids"


def _market_faults(data, tables, ramp_mw):
    bids, rows = tables["bids"].to_dict("records"), tables["market"].to_dict("records")
    auction, p_mw = Auction(data, bids, ramp_mw), _cells(tables, "p_mw")
    least = auction.clear()
    for period, (bid, row) in enumerate(zip(bids, rows, strict=True)):
        award = award_of(data, p_mw, period, bid)
        for part, amount in award.items():
            auction.model.equate(auction.awards[period][part], amount, MW)
        for product, sold in sales_of(bid, award).items():
            if abs(sold - row[f"{product}_mw"]) > MW:
                yield f"period {period + 1}: the units deliver {sold} MW of {product}"
    if (held := auction.clear()) is None or held.cost > least.cost + MONEY:
        yield "the ISO would not make this award"
    prices = {
        where(data, period, product): row[f"{product}_price"]
        for period, row in enumerate(rows)
        for product in PRODUCTS
    }
    if (error := price_error(data, bids, prices, ramp_mw)) > MONEY:
        yield f"the prices do not clear the market, by {error}"


def voltage_faults(data, tables, period, scenario):
    """Whether the voltages of one check are those of the result's own schedule and controls."""
    feeder = Feeder(data)
    return list(_voltage_faults(feeder, partial(_column, tables, period, scenario), period))


def _column(tables, period, scenario, table, key, value):
    rows = tables[table]
    rows = rows[(rows["period"] == period + 1) & (rows["scenario"] == scenario)]
    return dict(zip(rows[key], rows[value], strict=True))


def _operating_point(feeder, column):
    p_mw, q_mvar = column("schedule", "unit", "p_mw"), column("schedule", "unit", "q_mvar")
    devices = column("controls", "device", "setting")
    return p_mw, q_mvar, devices["tap"], tuple(devices[bank["name"]] for bank in feeder.banks)


def _feeder_faults(feeder, tables, period, scenario):
    column = partial(_column, tables, period, scenario)
    p_mw, q_mvar, tap, steps = _operating_point(feeder, column)
    if not any(abs(tap - ratio) < 1e-9 and steps == counts for ratio, counts in feeder.settings()):
        yield f"there is no setting of tap {tap} and steps {steps}"
    names = [unit["name"] for unit in feeder.reactive_units]
    limits = dict(zip(names, feeder.reactive_limits(p_mw), strict=True))
    if any(abs(q_mvar[name]) > limits.get(name, 0.0) + MW for name in q_mvar):
        yield "reactive power is beyond a unit's limit"

    injection = feeder.injection_mva(period, p_mw, q_mvar, steps)
    voltage, excess = feeder.linear_flow(tap, injection)
    if excess.max() > MW:
        yield f"a voltage or current is beyond its limit by {excess.max()}"
    best = feeder.reply(period, scenario, p_mw)
    if best and (deviation := abs(voltage - 1).sum()) > best.deviation + DEVIATION + 1e-7:
        yield f"the deviation is {deviation}, but the DSO has {best}"
    yield from _voltage_faults(feeder, column, period)


def _voltage_faults(feeder, column, period):
    p_mw, q_mvar, tap, steps = _operating_point(feeder, column)
    injection = feeder.injection_mva(period, p_mw, q_mvar, steps)
    voltage, _ = feeder.linear_flow(tap, injection)
    for name, true in (("linear_pu", voltage), ("ac_pu", feeder.ac_voltages(tap, injection))):
        given = column("voltages", "bus", name)
        if not np.allclose([given[bus] for bus in feeder.buses], true, rtol=0, atol=1e-7):
            yield f"{name} should be {true}"
