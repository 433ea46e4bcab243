"""A strategy that asks more for down reserve while its profit holds, and turns when it falls."""

import datetime

import attrs

from derbid.agents import MarginalCost
from derbid.simulations import load_case, simulate


@attrs.frozen(kw_only=True, eq=False)
class LearningMarkup(MarginalCost):
    markup: float = 25.0
    step: float = 20.0
    last_profit: float = 0.0

    def bid(self, outlook):
        return super().bid(outlook).revised(down_offer=self.markup)

    def observe(self, outcome):
        step = self.step if outcome.profit > self.last_profit - 0.01 else -self.step / 2
        markup = max(self.markup + step, 0.0)
        return attrs.evolve(self, markup=markup, step=step, last_profit=outcome.profit)


case = load_case("tiny")
dates = [datetime.date(2025, 6, number) for number in range(1, 6)]
case = attrs.evolve(case, days=tuple(attrs.evolve(case.day(), date=date) for date in dates))
table = simulate(case, LearningMarkup, security=False, workers=1)
print(table[["day", "profit"]])
