"""A day's market as the ISO wrote it: takes bids in and gives tables out."""

from collections.abc import Iterator

import attrs
import numpy as np
import pandas as pd

from derbid.algorithms.markets.equilibrium import Equilibrium, Regret, audit, clear
from derbid.algorithms.markets.firmness import find_ties
from derbid.algorithms.markets.market import Market
from derbid.algorithms.solvers.solver import Solver
from derbid.grid.errors import Problem, refuse
from derbid.grid.network import Floats
from derbid.market import Award, Bids, Clearing, Day, Prices

_BID_TOLERANCE = 1e-7


@attrs.frozen(kw_only=True, eq=False)
class Auction:
    """The ISO's fragment, with the positions of what a `Clearing` reports.

    The market's price rows are those of energy, up and down, each by period.
    """

    day: Day
    market: Market
    balance_rows: pd.DataFrame
    columns: dict[str, pd.DataFrame]

    def clear(self, bids: Bids, solver: Solver) -> Clearing:
        refuse(self.bid_problems(bids))
        demand_rows = np.union1d(self.balance_rows.to_numpy(), self.market.price_rows)
        return self._clearing(clear(self.market, bids.to_array().ravel(), demand_rows, solver))

    def audit(
        self, bids: Bids, award: Award, prices: Prices, solver: Solver
    ) -> tuple[Clearing, list[Regret]]:
        """Clear again, to see whether this award and these prices are an answer to the bids."""
        claim = award.to_array().ravel(), prices.to_array().ravel()
        equilibrium, regrets = audit(self.market, bids.to_array().ravel(), *claim, solver)
        return self._clearing(equilibrium), regrets

    def tied_periods(self, bids: Bids, solver: Solver) -> list[int]:
        """The periods, from 1, in which another award or another price for it clears as well."""
        tied = find_ties(self.market, bids.to_array().ravel(), solver).reshape(-1, self.day.periods)
        return [int(period) + 1 for period in np.flatnonzero(tied.any(axis=0))]

    def bid_problems(self, bids: Bids) -> Iterator[Problem]:
        """What the market would not accept in these bids."""
        program, inputs = self.market.fragment.program, self.market.fragment.inputs
        lower, upper = (
            b[inputs].reshape(-1, self.day.periods) for b in (program.lower, program.upper)
        )
        for (term, values), lows, highs in zip(bids.terms().items(), lower, upper, strict=True):
            outside = np.maximum(lows - values, values - highs) > _BID_TOLERANCE
            for period in np.flatnonzero(outside):
                yield Problem(
                    field=f"{term}, period {period + 1}",
                    fault=f"the market does not accept {values[period]:g}",
                    fix=f"Bid from {lows[period]:g} to {highs[period]:g}",
                )
        for period in np.flatnonzero(bids.flexible_min_mw > bids.flexible_max_mw + _BID_TOLERANCE):
            yield Problem(
                field=f"flexible_min_mw, period {period + 1}",
                fault="it is above flexible_max_mw",
                fix="Bid a range that is not empty",
            )

    def award(self, trade: Floats) -> Award:
        """The award that values of the market's `trade` columns amount to."""
        return Award.from_array(self.market.sales @ trade)

    def _clearing(self, cleared: Equilibrium) -> Clearing:
        sides = self.market.fragment.program.row_lower
        _, up, down = sides[self.market.price_rows].reshape(-1, self.day.periods)
        return Clearing(
            award=self.award(cleared.values[self.market.trade]),
            prices=Prices.from_array(cleared.duals[self.market.price_rows]),
            cost=cleared.cost * self.day.period_hours,
            nodal_prices=_looked_up(cleared.duals, self.balance_rows),
            demand_mw=_looked_up(sides, self.balance_rows),
            required_mw=pd.DataFrame({"up": up, "down": down}, self.day.period_numbers),
            **{name: _looked_up(cleared.values, table) for name, table in self.columns.items()},
        )


def _looked_up(values: Floats, positions: pd.DataFrame) -> pd.DataFrame:
    return pd.DataFrame(values[positions.to_numpy(np.intp)], positions.index, positions.columns)
