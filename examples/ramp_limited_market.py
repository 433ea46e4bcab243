"""A new market rule: no other seller's energy may change by more than a limit between periods."""

import attrs

from derbid.agents import ISO
from derbid.simulations import load_case, play


@attrs.frozen(kw_only=True, eq=False)
class RampLimitedISO(ISO):
    ramp_mw_per_hour: float

    def constrain(self, model, market, day):
        super().constrain(model, market, day)
        change = market.energy_mw[:, 1:] - market.energy_mw[:, :-1]
        most = self.ramp_mw_per_hour * day.period_hours
        model.addConstr(change <= most, name="ramp_up")
        model.addConstr(change >= -most, name="ramp_down")


case = load_case("tiny")
case = attrs.evolve(case, iso=RampLimitedISO.like(case.iso, ramp_mw_per_hour=4.0))
played = play(case, "price-maker", security=False, workers=1)
print(played.market_table())
print(*played.notes, sep="\n")  # the rule couples periods, so the market has no critical regions
