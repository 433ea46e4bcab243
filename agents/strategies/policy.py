"""A policy maps arrays to an array. This turns outlooks into the former, and that into bids."""

from collections.abc import Callable, Sequence
from typing import Self, TypeAlias

import attrs
import numpy as np
import numpy.typing as npt
import pandas as pd

from derbid.agents.fleet_model import Carried
from derbid.agents.strategies.strategy import Outlook, Strategy
from derbid.grid.network import Floats
from derbid.grid.validation import InputError, Problem, out_of_range, refuse
from derbid.market import Bids, Day, Prices, Product, Scenario
from derbid.market.ensemble import same_clock

Observation: TypeAlias = dict[str, npt.NDArray[np.float32]]


@attrs.frozen(kw_only=True, eq=False)
class Encoding:
    """What the numbers of one aggregator's observations and actions stand for, on any day.

    Attributes:
        fleet_mw, price_scale: What a power of 1 and a price of 1 amount to.
        terms: What each row of an action sets.
        state: The parts of the units' state that are observed.
        usual_day: It has a period for each column. Other days are matched to it by the clock.
    """

    fleet_mw: float
    price_scale: float
    terms: tuple[str, ...]
    state: tuple[Carried, ...]
    usual_day: Day = attrs.field(repr=False)

    @classmethod
    def of(cls, outlook: Outlook, days: Sequence[Day], price_scale: float) -> Self:
        """From the `outlook` on a first day, for `days` of these lengths."""
        refuse(out_of_range("price_scale", price_scale, 0, above=True))
        fleet, hours = outlook.fleet, outlook.day.period_hours
        whole, lengths = round(24 / hours), [day.periods for day in days]
        periods = whole if min(abs(n - whole) for n in lengths) * hours <= 1 else max(lengths)
        flexible = [unit.flexible for unit in outlook.units]
        terms = ["flexible_mw", "energy_offer"] * any(flexible)
        terms += ["inflexible_mw"] * (not all(flexible))
        for reserve in outlook.day.products[1:] * any(flexible):
            terms += [f"{reserve}_max_mw", f"{reserve}_offer"]
        return cls(
            fleet_mw=fleet.reach() or 1.0,
            price_scale=price_scale,
            terms=tuple(terms),
            state=fleet.carried,
            usual_day=Day(profiles=pd.DataFrame(index=range(periods)), period_hours=hours),
        )

    @property
    def reward_scale(self) -> float:
        """The profit that gives a reward of 1: an hour of `fleet_mw` at `price_scale`."""
        return self.fleet_mw * self.price_scale

    @property
    def action_shape(self) -> tuple[int, int]:
        return len(self.terms), self.usual_day.periods

    def observation(self, outlook: Outlook) -> Observation:
        day, at = outlook.day, same_clock(self.usual_day, outlook.day)

        def scaled(prices: Prices | None) -> Floats:
            known = np.zeros((len(Product), day.periods)) if prices is None else prices.to_array()
            traded = [product in day.products for product in Product]
            return known[traded][:, at] / self.price_scale

        parts = {
            "prices": scaled(outlook.prices_alone()),
            "prices_yesterday": scaled(outlook.prices_yesterday()),
            "range": _ranges(outlook)[:, at] / self.fleet_mw,
            "state": [day.periods / len(at), *(self._level(each, day) for each in self.state)],
        }
        return {name: np.asarray(part, dtype=np.float32) for name, part in parts.items()}

    def bids(self, outlook: Outlook, action: npt.ArrayLike, field: str = "action") -> Bids:
        """Valid bids for any finite `action`. Numbers beyond -1 and 1 count as those."""
        rows = self._checked(action, field).clip(-1, 1)[:, same_clock(outlook.day, self.usual_day)]
        given, iso = dict(zip(self.terms, rows, strict=True)), outlook.iso
        lowest, highest, available = _ranges(outlook)

        def share(term: str) -> Floats | float:
            return (1 + given[term]) / 2 if term in given else 0.0

        wish, offer = (given.get(term, 0 * lowest) for term in ("flexible_mw", "energy_offer"))
        sale = wish * np.where(wish > 0, highest, -lowest)
        up, down = share("up_max_mw") * (highest - sale), share("down_max_mw") * (sale - lowest)
        limit = np.where(offer > 0, iso.energy_price_cap, min(iso.lowest_offer, 0.0))
        return outlook.bids(
            flexible_min_mw=np.minimum(sale - down, 0.0),
            flexible_max_mw=np.maximum(sale + up, 0.0),
            inflexible_mw=share("inflexible_mw") * available,
            energy_offer=self._price(abs(offer), limit).clip(iso.lowest_offer),
            up_max_mw=up,
            up_offer=self._price(share("up_offer"), iso.reserve_price_cap),
            down_max_mw=down,
            down_offer=self._price(share("down_offer"), iso.reserve_price_cap),
        )

    def _price(self, share: Floats | float, limit: Floats | float) -> Floats:
        """From 0 to a limit that may be far away, in fine steps around the usual prices."""
        size = self.price_scale * np.sinh(share * np.arcsinh(np.abs(limit) / self.price_scale))
        return np.asarray(np.sign(limit) * np.minimum(size, np.abs(limit)))

    def _level(self, part: Carried, day: Day) -> float:
        value = known if (known := part.given(day.state)) is not None else part.initial or 0.0
        return value / self.fleet_mw if part.name.endswith(("_mw", "_mwh")) else value

    def _checked(self, action: npt.ArrayLike, field: str) -> Floats:
        try:
            numbers = np.asarray(action, dtype=float)
        except (TypeError, ValueError):
            fault = "it is no array of numbers"
        else:
            if numbers.shape != self.action_shape:
                fault = f"its shape is {numbers.shape}"
            elif np.isfinite(numbers).all():
                return numbers
            else:
                row, column = np.argwhere(~np.isfinite(numbers))[0]
                fault = f"{self.terms[row]} is {numbers[row, column]} in period {column + 1}"
        fix = f"Give numbers from -1 to 1 in an array of shape {self.action_shape}"
        raise InputError(Problem(field=field, fault=fault, fix=fix))


def _ranges(outlook: Outlook) -> Floats:
    """By period, the most that can be bought (negative) and sold flexibly, and sold inflexibly."""
    flexible = np.array([unit.flexible for unit in outlook.units])
    lowest, highest = outlook.fleet.output_range[:, :, Scenario.NORMAL]
    parts = lowest[flexible].sum(axis=0), highest[flexible].sum(axis=0), highest[~flexible].sum(0)
    return np.array([parts[0].clip(max=0), parts[1].clip(min=0), parts[2].clip(min=0)])


@attrs.frozen(kw_only=True, eq=False, slots=False, getstate_setstate=True)
class Policy(Strategy):
    """Bids what a function makes of each observation."""

    encoding: Encoding
    act: Callable[[Observation], npt.ArrayLike]

    def bid(self, outlook: Outlook) -> Bids:
        action = self.act(self.encoding.observation(outlook))
        return self.encoding.bids(outlook, action, "the policy's action")

    @property
    def learns(self) -> bool:
        """It sees what the day before paid, so days are played in order."""
        return True
