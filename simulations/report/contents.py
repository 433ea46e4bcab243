"""What each kind of report holds below its headlines, and in what order."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeAlias

import pandas as pd
from matplotlib.figure import Figure

from derbid.simulations.report import figures, rivals, runs, sweeps, tables, uncertainty, valuation
from derbid.simulations.report.data import NothingToDrawError, Shown, nothing_to_draw
from derbid.simulations.terms import PRODUCT_NAMES

Maker: TypeAlias = Callable[[Shown], Figure | pd.DataFrame | list[str]]


class Item(NamedTuple):
    """A figure, a table or a list. One that does not apply to a result is left out.

    Attributes:
        folded: Whether the reader has to open it.
    """

    title: str
    make: Maker
    caption: str | Callable[[Shown], str] = ""
    wide: bool = False
    folded: bool = False


def _defaults(shown: Shown) -> list[str]:
    if not (defaults := shown.summary.get("defaults")):
        raise nothing_to_draw("no default is recorded")
    return list(map(str, defaults))


def _search(day: Shown) -> Figure:
    if not day.summary["security_check"] and len(day.table("iterations")) < 2:
        raise nothing_to_draw("one solve gave the answer")
    return figures.convergence(day)


def _split(shown: Shown) -> str:
    less = " The reactive cost is taken off too." if shown.has_feeder else ""
    return (
        "Each kind's own sales and purchases at the market's prices, with its running costs "
        f"charged to energy.{less} That is not what adding it gains, as units share a connection "
        "and move each other's prices. To find that, compare runs with and without it."
    )


def _of_one(caption: str) -> Callable[[Shown], str]:
    """The caption of a figure that shows only one strategy of a comparison."""
    return lambda run: caption if run.kind == "days" else f"For “{runs.chosen(run)}”. {caption}"


def _without_revenues(make: Maker) -> Maker:
    """For what only stands in for the revenues and costs, which older runs lack."""

    def made(run: Shown) -> Figure | pd.DataFrame | list[str]:
        try:
            runs.money_by_time(run)
        except NothingToDrawError:
            return make(run)
        raise nothing_to_draw("the revenues and costs show it")

    return made


def _conduct(market: Shown) -> str:
    return (
        "Under competition the units are dispatched at cost, and a cartel bids them as one owner. "
        "Welfare is what buyers and all sellers gain together."
        + (" Each day starts in the state that these bids left." if market.has_many_days else "")
    )


def _aggregators(market: Shown) -> str:
    if "regret" not in rivals.money(market):
        return "As settled. With --regret, this also shows how far each is from its best bids."
    summed = " Each day's is counted on its own, and summed." if market.has_many_days else ""
    return (
        "Regret is what the best bids that were found would have gained, with the others' bids as "
        f"they were. No bids gain more than its bound.{summed}"
    )


def _runs(sweep: Shown) -> str:
    scaled = valuation.has_facts(sweep) and sweep.summary.get("days", 1) > 1
    year = f" The year is {how}." if scaled and (how := valuation.scaling(sweep)) else ""
    return f"Each has its own folder, for which derbid report writes a full report.{year}"


def _rounds(market: Shown) -> str:
    day = rivals.longest_search(market)["day"].iloc[0]
    return (
        "In a round, each aggregator in turn moves to its best response if that gains enough."
        + (f" This is the longest search, that of {day}." if market.has_many_days else "")
    )


def _ranges(market: Shown) -> str:
    summed = " Each day's least and most are summed." if market.has_many_days else ""
    return f"Other equilibria may lie outside this range.{summed}"


def _by_scenario(caption: str, with_scenarios: str) -> Callable[[Shown], str]:
    """A caption that speaks of scenarios only where reserve gives the case several."""
    return lambda shown: f"{caption} {with_scenarios}" if shown.reserves else caption


def _energy_bid(shown: Shown) -> str:
    inflexible = any(day.bids["inflexible_mw"].any() for day in shown.results.values())
    taken = "Each bid is a fixed quantity, so its offer is left out"
    if tables.has_ranges(shown):
        taken = (
            "The market takes the top of the range at a price above the offer, and the bottom at "
            "one below it" + (", less the room that reserve needs" if shown.reserves else "")
        )
    return (
        taken
        + ". A purchase is negative, and bids.csv has every digit."
        + (" Inflexible energy is sold on top, and is part of the award." if inflexible else "")
    )


_BIDS = (
    Item(
        "Bids",
        figures.bids,
        "What the aggregator submits. An offer is drawn only where the quantity has a range.",
    ),
    *(
        Item(
            f"{name} bids",
            partial(tables.bids, product=product, brief=True),
            _energy_bid if product == "energy" else "The most that is offered, and at what price.",
        )
        for product, name in PRODUCT_NAMES.items()
    ),
)
_PRICES = Item("Prices", figures.prices, "As the aggregator is paid.")
_AWARDS = Item("Awards", figures.awards, "Energy is the net sale of all units.")
_BREAKDOWNS = Item(tables.BY_KIND, tables.breakdowns, _split)
_TOTALS = Item("Totals", runs.totals, "A strategy that lacks a day has no total.")
_CUMULATIVE = Item("Cumulative profit", figures.cumulative_profit, "As settled.")
_DAILY = Item("Profit by day", figures.daily_profit, "As settled.")
_MONTHS = Item("Profit by month", runs.months, "As settled, on the days that the run has.")
_EACH_DAY = Item("Profit of each day", runs.days, "As settled.", folded=True)
_MANY_DAYS = (_DAILY, _MONTHS, _EACH_DAY)
_PARTS = Item("From revenue to profit", runs.money_by_strategy, "Costs are negative.")
_REVENUE = Item(
    "Revenue and costs",
    figures.revenue,
    _of_one("Energy is sales less purchases, on the days that the run has."),
)
_DISPATCH = (
    Item(
        "Dispatch by day and hour",
        figures.dispatch_map,
        _of_one("Below zero, units draw power. Grey has no period or no result."),
    ),
    Item("A typical week", figures.week, _of_one("Up to seven days in a row, of median profit.")),
    Item(
        "Use of the connection",
        figures.connection_use,
        _of_one("From the fullest period to the emptiest."),
    ),
    Item("Use of the cycle budget", figures.cycle_use, "A cycle draws the usable energy once."),
)
_UNCERTAINTY = (
    Item(
        "The distribution of profit",
        figures.profit_distribution,
        "The same bids, cleared, delivered and settled in each realisation.",
    ),
    Item(
        "Profit over realisations",
        uncertainty.samples,
        "Bids are fitted to one sample and chosen on a held-out one, so only a fresh one is "
        "unbiased. Perfect foresight is a bound on bids that are delivered in full.",
        wide=True,
    ),
    Item(
        "Bid curves",
        figures.bid_curves,
        "The periods with the most steps. bid_curves.csv has all, and the table of energy bids "
        "has each period's first offer.",
    ),
)
_PAIRED = Item(
    "The same bids on the same realisations",
    uncertainty.paired,
    "A lead is paired, realisation by realisation. After ± comes one standard error, which allows "
    "for days that share realisations. In-sample figures flatter bids that were made from them.",
    wide=True,
)
_PROFITS = Item("Settled and planned profit", figures.total_profit)
_DEFAULTS = Item(
    "Defaults",
    _defaults,
    "The case leaves these values out, and the result rests on them.",
    wide=True,
)

ITEMS = {
    "day": (
        *_BIDS,
        *_UNCERTAINTY,
        Item("The candidates", uncertainty.candidates, "On the sample that decided between them."),
        Item(tables.BY_KIND, tables.breakdown, _split),
        Item("Imbalances", tables.imbalances, "Where delivery differs from the award.", wide=True),
        _PRICES,
        Item("Awards and who delivers them", figures.unit_sales, "Below zero, a unit draws power."),
        Item("Stored energy", figures.stored_energy, "At the end of each period."),
        Item("Voltages", figures.voltages, "From the lowest to the highest."),
        Item(
            "Voltage by bus and period",
            figures.voltage_margins,
            _by_scenario(
                "Grey is where the AC flow does not converge.", "Each cell has its worst scenario."
            ),
        ),
        Item(
            "Line loading",
            figures.line_loading,
            _by_scenario("The highest of any line.", "Each period has its worst scenario."),
        ),
        Item("Tap and banks", figures.controls, "As the DSO sets them."),
        Item(
            "Limits that bind",
            tables.binding,
            _by_scenario(
                "The marginal profit of easing each, with discrete choices held.",
                "A check is one period in one scenario.",
            ),
        ),
        Item(
            "The price as the aggregator sells more",
            figures.price_curves,
            _by_scenario(
                "It is for the period in which selling a little more would cost most, or else that "
                "of the largest sale.",
                "The other sales stay as awarded.",
            ),
        ),
        Item("Convergence", _search, "For a played day, this is its plan's search."),
        _DEFAULTS,
    ),
    "study": (
        Item("The cases", tables.answers, "Each is the same day, solved on its own."),
        _BREAKDOWNS._replace(
            caption=lambda shown: (
                f"The paper's Tables 1 and 2. {_split(shown)} Gaps bound the profit, not its parts."
            )
        ),
        *_BIDS,
        _PRICES._replace(caption="The paper's Figure 10, and the prices of its Figure 13."),
        _AWARDS._replace(caption="The awards of the paper's Figure 13."),
        Item("Down reserve", figures.down_reserve, "The paper's Figure 11."),
        Item("The linear flow's error", figures.linear_error, "Figure 14, for the last case."),
        _DEFAULTS,
    ),
    "comparison": (
        _CUMULATIVE,
        Item("What the fleet is worth", valuation.table, "Per MW counts the ratings of all units."),
        _PARTS,
        *_BIDS,
        _TOTALS,
        _PROFITS,
        _PAIRED,
        *_UNCERTAINTY,
        Item(
            "What is known of each",
            tables.answers,
            "A day has a bound only if its best bids were sought for it alone, on its forecast.",
        ),
        _BREAKDOWNS,
        _PRICES,
        _AWARDS,
        _REVENUE,
        *_DISPATCH,
        *_MANY_DAYS,
        _DEFAULTS,
    ),
    "aggregators": (
        Item("Aggregators", rivals.aggregators, _aggregators),
        Item("Profit by aggregator", figures.aggregator_profits),
        Item("Between competition and cartel", rivals.conduct, _conduct),
        Item("What market power changes", figures.conduct),
        Item("Profit in the equilibria that were found", rivals.ranges, _ranges),
        Item(
            "Where the search ended", rivals.starts, "Each start is from other bids.", folded=True
        ),
        Item("The rounds", figures.rounds, _rounds),
        Item("Each turn of the rounds", rivals.rounds, "Before it moved, if it did.", folded=True),
        _PRICES._replace(caption="As the aggregators are paid."),
        _AWARDS,
        _BREAKDOWNS,
        _PARTS,
        _CUMULATIVE,
        *_MANY_DAYS,
        _DEFAULTS,
    ),
    "markets": (
        Item("Each aggregator's profit", rivals.by_strategy, "A column is a market of its own."),
        _PROFITS._replace(caption="Of all aggregators together, as are the figures below."),
        _PAIRED._replace(make=rivals.paired),
        _TOTALS,
        _PRICES._replace(caption="As the aggregators are paid."),
        _CUMULATIVE,
        *_MANY_DAYS,
        _DEFAULTS,
    ),
    "sweep": (
        Item("Profit by value", figures.sweep_profit, "Before the cost of building anything."),
        Item(
            "The gain at the margin",
            figures.sweep_steps,
            "A step pays only if this is more than it costs over the same days.",
        ),
        Item("The runs", sweeps.table, _runs, wide=True),
        Item(
            "What each further step adds",
            sweeps.steps,
            "From each run with a profit to the next. One within the searches' gaps says little.",
            wide=True,
        ),
        _DEFAULTS,
    ),
    "orders": (
        Item(
            "The orders",
            tables.orders,
            "A sale is made at its limit or more, and a purchase at its limit or less.",
        ),
    ),
    "days": (
        _REVENUE,
        Item("From revenue to profit", runs.money, "Costs are negative.", folded=True),
        *_DISPATCH,
        _CUMULATIVE._replace(make=_without_revenues(figures.cumulative_profit)),
        _TOTALS._replace(caption="A run that lacks a day has no total."),
        _DAILY,
        _MONTHS._replace(make=_without_revenues(runs.months)),
        _EACH_DAY,
        _DEFAULTS,
    ),
}
