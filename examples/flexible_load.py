"""A new kind of unit: a load that needs some energy during the day, and does not mind when."""

import attrs

from derbid.agents import Aggregator, Unit, UnitVariables
from derbid.simulations import load_case, play


@attrs.frozen(kw_only=True)
class FlexibleLoad(Unit):
    kind = "load"

    max_mw: float
    energy_mwh: float

    def constrain(self, model, day):
        drawn = model.addMVar(day.periods, ub=self.max_mw, name="drawn_mw")
        model.addConstr(day.period_hours * drawn.sum() == self.energy_mwh, name="energy")
        # It injects the same in each scenario, so it sells no reserve.
        return UnitVariables(
            normal_mw=-drawn,
            up_mw=-drawn,
            down_mw=-drawn,
            hourly_cost=0 * drawn,
            lowest_mw=-self.max_mw,
        )


case = load_case("tiny")
pump = FlexibleLoad(name="pump", bus=2, max_mw=0.5, energy_mwh=0.7)
case = attrs.evolve(case, aggregator=Aggregator(units=[*case.aggregator.units, pump]))
played = play(case, "price-maker", gap=0.02, workers=1)
print(played.breakdown)
