"""The tables of a market of several aggregators, and of the search for its equilibrium."""

import pandas as pd

from derbid.simulations.report import uncertainty
from derbid.simulations.report.data import Shown, nothing_to_draw, total
from derbid.simulations.report.runs import REGRETS
from derbid.simulations.runs.diagonalisation import SETTLED
from derbid.simulations.terms import counted, number, numbers_like, price_unit, verdict

TOGETHER = "All together"

_OUTER = ("competition", "cartel")
_ENDS = {
    SETTLED: "an equilibrium",
    "cycling": "in a cycle",
    "unsettled": "not settled",
    "unproven": "not proven",
    "time_limit": "out of time",
}


def searched(market: Shown) -> bool:
    """Whether the bids come from `equilibrium`, and not from strategies."""
    return market.kind == "aggregators" and "tolerance" in market.summary


def settled(market: Shown) -> bool:
    return searched(market) and market.summary.get("status") == SETTLED


def finding(market: Shown) -> str:
    return verdict(str(market.summary.get("status")), market.summary["tolerance"])


def search_table(market: Shown, name: str) -> pd.DataFrame:
    """That of rounds.csv, starts.csv or conduct.csv, which are saved only if they have rows."""
    if not market.has(name) or (table := market.table(name)).empty:
        raise nothing_to_draw(f"this result has no {name} of a search for an equilibrium")
    return table


def money(market: Shown) -> pd.DataFrame:
    """By aggregator, its profit and, if that was asked for, its regret."""
    if market.kind != "aggregators":
        raise nothing_to_draw("this figure is for one market of several aggregators")
    return market.table("aggregators").set_index("aggregator").filter(["profit", *REGRETS])


def aggregators(market: Shown) -> pd.DataFrame:
    """Regrets have no sum, as each is what one would gain while the others kept their bids."""
    table = money(market)
    profits = pd.concat([table["profit"], pd.Series({TOGETHER: total(table["profit"])})])
    names = market.table("aggregators")["strategy"].map(market.label)
    columns = {} if searched(market) else {"Strategy": [*names, ""]}
    columns["Profit"] = list(profits.map(numbers_like(profits)))
    regret = numbers_like(table.drop(columns="profit"))
    columns |= {said: [*table[k].map(regret), ""] for k, said in REGRETS.items() if k in table}
    return pd.DataFrame(columns, profits.index).rename_axis(market.currency)


def by_strategy(markets: Shown) -> pd.DataFrame:
    """A comparison of markets: each aggregator's profit and regret under each strategy."""
    rows = markets.table("comparison")
    labels = {"profit": ""} | {k: f": {said.lower()}" for k, said in REGRETS.items() if k in rows}
    sums = rows.groupby(["aggregator", "strategy"], sort=False)[list(labels)].agg(total)
    said = sums.apply(lambda column: column.map(numbers_like(column)))
    lines = {
        f"{name}{label}": said.loc[name, key]
        for key, label in labels.items()
        for name in rows["aggregator"].unique()
    }
    return pd.DataFrame(lines).T.rename(columns=markets.label).rename_axis(markets.currency)


def paired(markets: Shown) -> pd.DataFrame:
    """`uncertainty.paired` for each aggregator, as their errors do not add up."""
    tables = []
    for name, rows in markets.table("comparison").groupby("aggregator", sort=False):
        own = Shown(summary=markets.summary, tables={"comparison": rows.drop(columns="aggregator")})
        table = uncertainty.paired(own)
        tables.append(table.set_axis([f"{name}: {label}" for label in table.index]))
    return pd.concat(tables).rename_axis(markets.currency)


def conducts(market: Shown) -> pd.DataFrame:
    """By conduct, the figures of all days. One that some day lacks is left out."""
    rows = search_table(market, "conduct")
    own = "This equilibrium" if settled(market) else "These bids"
    rows = rows.assign(conduct=rows["conduct"].map(lambda c: c.title() if c in _OUTER else own))
    groups = rows.groupby("conduct")
    ways = {"mean_price": "mean", "highest_price": "max"}
    table = groups.agg(dict.fromkeys(("profit", "buyers_pay", "welfare"), "sum") | ways)
    whole = groups.size() == market.played["day"].nunique()
    table = table.loc[[name for name in ("Competition", own, "Cartel") if whole.get(name)]]
    if len(table) < 2:
        raise nothing_to_draw("neither competition nor a cartel was played on every day")
    return table.assign(welfare=table["welfare"] - table["welfare"].iloc[0])


def conduct_labels(market: Shown) -> dict[str, str]:
    unit, first = price_unit(market.currency, "energy"), conducts(market).index[0]
    return {
        "profit": "Profit of all aggregators",
        "mean_price": f"Mean price, {unit}",
        "highest_price": f"Highest price, {unit}",
        "buyers_pay": "Buyers pay",
        "welfare": f"Welfare against {first.lower()}",
    }


def conduct(market: Shown) -> pd.DataFrame:
    table, labels = conducts(market), conduct_labels(market)
    said = {label: table[key].map(numbers_like(table[key])) for key, label in labels.items()}
    return pd.DataFrame(said).T.rename_axis(market.currency)


def ranges(market: Shown) -> pd.DataFrame:
    """The least and the most profit in the equilibria that were found, summed over the days."""
    rows = search_table(market, "starts")
    found = rows[rows["status"] == SETTLED]
    profits = found.pivot(index=["day", "start"], columns="aggregator", values="profit")
    days = market.played["day"].nunique()
    if not settled(market) or found["day"].nunique() < days or len(profits) == days:
        raise nothing_to_draw("no day has several equilibria to compare")
    profits = profits[list(money(market).index)]
    by_day = pd.concat([profits, profits.sum(axis=1).rename(TOGETHER)], axis=1).groupby(level=0)
    table = pd.DataFrame({"Least": by_day.min().sum(), "Most": by_day.max().sum()})
    return table.map(numbers_like(table)).rename_axis(market.currency)


def starts(market: Shown) -> pd.DataFrame:
    """Where each start ended. Of many days, only the start that was played on each."""
    rows, many = search_table(market, "starts"), market.has_many_days
    counts = {}
    if market.has("rounds"):
        counts = market.table("rounds").groupby(["day", "start"])["round"].max().to_dict()
    said, lines = numbers_like(rows.groupby(["day", "start"])["profit"].sum()), {}
    for _, own in (rows[rows["played"]] if many else rows).groupby(["day", "start"]):
        day, start, status, played = own.iloc[0][["day", "start", "status", "played"]]
        # The one clearing may break a tie another way, and only the market's status knows that.
        doubted = status == SETTLED and not settled(market)
        lines[day if many else f"{start:.0f}" + ", played" * bool(played)] = {
            "Ended": "settled in the search" if doubted else _ENDS.get(status, status),
            "Rounds": f"{counts.get((day, start), 0):.0f}",
            "Profit of all": said(total(own["profit"])),
            "Largest regret bound": number(own["regret_bound"].max(skipna=False)),
        }
    return pd.DataFrame(lines).T.rename_axis("Day" if many else "Start")


def longest_search(market: Shown) -> pd.DataFrame:
    """The rounds of the day that took the most."""
    rows = search_table(market, "rounds")
    return rows[rows["day"] == rows["day"].value_counts(sort=False).idxmax()]


def rounds(market: Shown) -> pd.DataFrame:
    rows = longest_search(market)
    regret = numbers_like(rows[list(REGRETS)])
    columns = {
        "Aggregator": rows["aggregator"],
        "Profit": rows["profit"].map(numbers_like(rows["profit"])),
        **{said: rows[key].map(regret) for key, said in REGRETS.items()},
        "Moved": rows["moved"].map({True: "yes", False: ""}),
    }
    places = [f"{s:.0f}.{r:.0f}" for s, r in zip(rows["start"], rows["round"], strict=True)]
    return pd.DataFrame(columns).set_axis(pd.Index(places, name="Start and round"))


def who(market: Shown) -> str:
    table = market.table("comparison" if market.kind == "markets" else "aggregators")
    return counted(table["aggregator"].nunique(), "aggregator")


SHORT_TABLES = {
    "Aggregators": aggregators,
    "Profit in the equilibria that were found": ranges,
    "Between competition and cartel": conduct,
}
"""Those that the console and a notebook show too, by their titles."""
