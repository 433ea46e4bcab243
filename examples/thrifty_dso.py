"""A new aim for the DSO: it weighs the reactive power that it calls for against the voltages."""

import attrs

from derbid.agents import DSO
from derbid.simulations import load_case, play


@attrs.frozen(kw_only=True, eq=False)
class ThriftyDSO(DSO):
    deviation_per_mvar: float

    def objective(self, model, feeder, check):
        aim = super().objective(model, feeder, check)
        for q_mvar in feeder.q_mvar:
            size = model.addVar(name="called_mvar")
            model.addLConstr(size >= q_mvar)
            model.addLConstr(size >= -q_mvar)
            aim += self.deviation_per_mvar * size
        return aim


case = load_case("tiny")
thrifty = attrs.evolve(case, dso=ThriftyDSO.like(case.dso, deviation_per_mvar=0.2))
usual, played = (play(each, "price-maker", gap=0.02, workers=1) for each in (case, thrifty))
for name, result in (("usual", usual), ("thrifty", played)):
    print(f"{name}: {abs(result.controls.q_mvar).sum():.2f} Mvar, profit {result.profit:.2f}")
