"""A kind of unit for case files: a hydro plant with a pond, whose water lasts over midnight."""

import attrs

from derbid.agents import ProfileUse, Unit, UnitVariables


@attrs.frozen(kw_only=True)
class Hydro(Unit):
    kind = "hydro"

    max_mw: float
    pond_mwh: float
    inflow: str

    def profile_uses(self):
        yield ProfileUse(self.inflow, "a river's inflow in MW", low=0)

    def constrain(self, model, day):
        mw = model.addMVar(day.periods, ub=self.max_mw, name="output_mw")
        pond = model.addMVar(day.periods + 1, ub=self.pond_mwh, name="pond_mwh")
        gain = day.period_hours * (day.profile(self.inflow) - mw)
        model.addConstr(pond[1:] <= pond[:-1] + gain, name="water")  # the rest is spilled
        self.carry(model, "pond_mwh", start=pond[0], end=pond[-1], initial=self.pond_mwh / 2)
        if day.ends_horizon:
            model.addConstr(pond[-1] == self.pond_mwh / 2, name="final_level")
        return UnitVariables(
            normal_mw=mw, up_mw=mw, down_mw=mw, hourly_cost=0 * mw, highest_mw=self.max_mw
        )
