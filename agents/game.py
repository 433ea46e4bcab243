"""One day's Stackelberg game: the three agents' fragments, linked, and the way back from them."""

from typing import Self

import attrs
import numpy as np

from derbid.agents.aggregator import Aggregator, Plan
from derbid.agents.auction import Auction
from derbid.agents.dso import DSO
from derbid.agents.inspection import Inspection
from derbid.agents.iso import ISO
from derbid.agents.schedule import Schedule
from derbid.agents.units.unit import Unit
from derbid.algorithms.fragment import Follower
from derbid.algorithms.linear.program import Floats
from derbid.algorithms.sketch import open_sketchbook
from derbid.market import Award, Bids, Day, ReserveNeed
from derbid.market.bids import BID_TERMS


@attrs.frozen(kw_only=True, eq=False)
class Game:
    """The aggregator's plan, the ISO's auction and, with a security check, the DSO's inspection."""

    day: Day
    units: tuple[Unit, ...]
    reserve_need: ReserveNeed
    plan: Plan
    auction: Auction
    inspection: Inspection | None

    @classmethod
    def between(cls, aggregator: Aggregator, iso: ISO, dso: DSO | None, day: Day) -> Self:
        units, need = aggregator.units, aggregator.reserve_need(day)
        with open_sketchbook() as book:
            plan = aggregator.plan(book, day)
            return cls(
                day=day,
                units=units,
                reserve_need=need,
                plan=plan,
                auction=iso.auction(book, day, need, (plan.bids, plan.award)),
                inspection=None
                if dso is None
                else dso.inspection(book, day, units, plan.output_mw),
            )

    @property
    def followers(self) -> tuple[Follower, ...]:
        return () if self.inspection is None else self.inspection.followers

    def bids(self, decisions: Floats) -> Bids:
        """The bids among values for the plan's columns, cleared of a solver's rounding."""
        program, inputs = self.auction.market.fragment.program, self.auction.market.fragment.inputs
        values = np.clip(
            decisions[self.plan.bids].ravel(), program.lower[inputs], program.upper[inputs]
        )
        terms = dict(zip(BID_TERMS, values.reshape(self.plan.bids.shape), strict=True))
        terms["flexible_min_mw"] = np.minimum(terms["flexible_min_mw"], terms["flexible_max_mw"])
        return Bids(day=self.day, reserve_need=self.reserve_need, **terms)

    def award(self, decisions: Floats) -> Award:
        return self.auction.award(decisions[self.auction.market.trade_links])

    def schedule(self, decisions: Floats) -> Schedule:
        return Schedule(
            day=self.day,
            units=self.units,
            p_mw=decisions[self.plan.output_mw],
            stored_mwh={name: decisions[mwh] for name, mwh in self.plan.stored_mwh.items()},
        )
