"""A run's input: the case, and the options under which it is solved."""

import datetime
import math
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any, Literal, Self, get_args

import attrs
import pandas as pd

from derbid.agents import DSO, ISO, Aggregator, Unit
from derbid.agents.agent import wrong_kind, wrong_kinds
from derbid.algorithms.coordinator import Method
from derbid.algorithms.markets.single_level import MarketMethod
from derbid.grid import InputError
from derbid.grid.validation import Problem, mistyped, out_of_range, refuse, several
from derbid.market import Day, Ensemble, GivenRealisations, Realisation, Revision
from derbid.market.ensemble import CONNECTED_SHARE, OFFER_SIZES, Forecast, Past, Uncertainty
from derbid.simulations import notebook, terms


@attrs.frozen(kw_only=True, eq=False)
class Case:
    """Everything that a case file describes. Use `attrs.evolve` to swap an agent.

    Attributes:
        name, currency: Labels for the results. All prices and costs are in that currency.
        days: Each with its profiles.
        aggregator: The units.
        iso: The market: an `ISO` on a network, a `Zone` or `GivenPrices`.
        dso: None if the case has no feeder, and so no security check.
        imbalance_premium: The share of |price| lost on what is sold but not delivered.
        actual: For each day that can be played, what replaces its forecast once the bids are in.
            If there is none, the days happen as forecast.
        uncertainty: Where each day's realisations come from.
        source: The case file, for messages.
        warnings: What looked doubtful or was left out when the case was read.
        defaults: A sentence for each value that the case file left to its default.

    Example:
        A generator that costs 30 for each MWh runs only in the dearer hour.

        >>> import pandas as pd
        >>> from derbid.agents import CDG, GivenPrices
        >>> from derbid.simulations import solve
        >>> case = Case(
        ...     name="engine",
        ...     currency="EUR",
        ...     days=[Day(profiles=pd.DataFrame({"price": [20, 80]}))],
        ...     aggregator=Aggregator(units=[CDG(name="engine", p_max_mw=2, energy_cost=30)]),
        ...     iso=GivenPrices(energy_price="price"),
        ... )
        >>> round(solve(case, workers=1).profit)
        100
    """

    name: str
    currency: str
    days: tuple[Day, ...] = attrs.field(converter=several, repr=False)
    aggregator: Aggregator
    iso: ISO
    dso: DSO | None = None
    imbalance_premium: float = 0.5
    actual: tuple[Revision, ...] = attrs.field(default=(), converter=several, repr=False)
    uncertainty: Uncertainty | None = attrs.field(default=None, repr=False)
    source: str = ""
    warnings: tuple[str, ...] = ()
    defaults: tuple[str, ...] = attrs.field(default=(), repr=False)

    def __attrs_post_init__(self) -> None:
        refuse(mistyped(self) or self._problems())
        refuse(self.uncertainty.problems(self.days) if self.uncertainty else ())
        # The market follows the feeder and the days, and the days the market, whichever changed.
        iso = self.iso.with_defaults(self.days)
        if self.dso is None:
            iso = iso.serving(0.0, None)
        else:
            iso = iso.serving(float(self.dso.network.buses["load_mw"].sum()), self.dso.load_profile)
        object.__setattr__(self, "iso", iso)
        object.__setattr__(self, "days", tuple(day.trading(iso.products) for day in self.days))

    def feeder(self) -> DSO:
        """The DSO, for work that cannot do without one."""
        if self.dso is None:
            fault, fix = "the case has none, so there is no security check", "Add a [feeder] table"
            raise InputError(Problem(file=self.source, field="feeder", fault=fault, fix=fix))
        return self.dso

    def day(self, date: datetime.date | str | None = None) -> Day:
        """The day with this `date`, which may be left out if the case has only one."""
        if date is None and len(self.days) == 1:
            return self.days[0]
        for day in self.days:
            if day.date is not None and day.date.isoformat() == str(date):
                return day
        first, last = self.days[0].date, self.days[-1].date
        how = ", as --day or the argument day" if date is None else ""
        raise InputError(
            Problem(
                file=self.source or self.name,
                field="day",
                fault=f"the case has {len(self.days)} days" if date is None else f"no day {date}",
                fix="Leave the day out, as these profiles have no dates"
                if first is None
                else f"Choose a day from {first} to {last}{how}",
            )
        )

    def _repr_html_(self) -> str:
        first, last, count = self.days[0], self.days[-1], len(self.days)
        days = f"{count}, from {first.date} to {last.date}" if count > 1 else first.date or 1
        facts = {
            "Market": terms.MARKET_NAMES.get(self.iso.kind, self.iso.kind),
            "Products": ", ".join(terms.PRODUCT_NAMES[each].lower() for each in first.products),
            "Days": str(days),
            "Period": f"{60 * first.period_hours:g} minutes",
            "Currency": self.currency,
        }
        units = pd.DataFrame(
            [(unit.name, terms.kind_name(unit.kind), unit.bus) for unit in self.aggregator.units],
            columns=["Name", "Kind", "Bus"],
        )
        if self.dso is not None:
            facts["Feeder"] = f"{len(self.dso.network.buses)} buses"
        tables = {"Units": units.drop(columns="Bus") if self.dso is None else units}
        if len(units) > terms.MOST_LISTED_UNITS:
            tables["Units"] = terms.fleet_table(self.aggregator.units).reset_index()
        if self.defaults:
            tables["Defaults"] = pd.DataFrame({"": self.defaults})
        return notebook.card(self.name, facts, (f"Warning: {w}" for w in self.warnings), tables)

    def only(self, day: Day) -> Self:
        """The case with just this `day`, and with what it needs of the others."""
        uncertainty = self.uncertainty
        if uncertainty and isinstance((ensemble := self.realisations(day)).source, tuple):
            uncertainty = GivenRealisations(revisions=ensemble.source, blind=ensemble.blind)
        # Another day's actual data, failing its own, keep it from being played as forecast.
        actual = [each for each in self.actual if each.date == day.date] or self.actual[:1]
        iso = self.iso.for_days([day])
        return attrs.evolve(self, days=(day,), iso=iso, actual=actual, uncertainty=uncertainty)

    def as_it_happens(self, day: Day) -> Self:
        """The case of one `day` with its actual data for a forecast. Without any, itself."""
        if not self.actual:
            return self
        actual = self._actual_of(day).of(self._expected(day))
        iso = attrs.evolve(self.iso.for_days([day]), offers=actual.offers)
        return attrs.evolve(self, days=(actual.day,), iso=iso, actual=(), uncertainty=None)

    def realisations(self, day: Day) -> Ensemble:
        """What a strategy may know of how a `day` can turn out. It holds nothing of the day's
        actual data, nor of a later day. It is empty if past days should stand in, and there are
        none.
        """
        iso, ranges = self.iso.for_days([day]), self.profile_ranges
        for name in ranges.keys() & set(day.profiles) - set(iso.price_profiles.values()):
            if day.profiles[name].min() >= 0:  # a load is not drawn so low as to become a source
                ranges[name] = 0.0, ranges[name][1]
        reserve = 0.0, iso.reserve_price_cap or math.inf
        uses = (use for unit in self.aggregator.units for use in unit.profile_uses())
        forecast = Forecast(
            day=day,
            offers=iso.offers,
            profile_ranges=ranges,
            trip_profiles=frozenset(use.column for use in uses if use.role == CONNECTED_SHARE),
            offer_ranges=dict.fromkeys(OFFER_SIZES, (0.0, math.inf))
            | {"energy_price": iso.price_range()}
            | {"up_price": reserve, "down_price": reserve},
        )
        if self.uncertainty is not None:
            ensemble = self.uncertainty.ensemble(forecast, self._days_before(day))
            if ensemble or (ensemble.blind and not self.actual):
                return ensemble
        return Ensemble.certain(forecast)

    @property
    def profile_ranges(self) -> dict[str, tuple[float, float]]:
        """The least and the most that each profile may be, for those that the agents declare."""
        readers: tuple[ISO | Unit, ...] = (self.iso, *self.aggregator.units)
        uses = [(u.column, u.low, u.high) for each in readers for u in each.profile_uses()]
        uses += [(self.dso.load_profile, -math.inf, math.inf)] if self.dso else []
        ranges: dict[str, tuple[float, float]] = {}
        for name, low, high in uses:
            least, most = ranges.get(name, (low, high))
            ranges[name] = max(low, least), min(high, most)
        return ranges

    def _expected(self, day: Day) -> Realisation:
        return Realisation(day=day, offers=self.iso.for_days([day]).offers)

    def _actual_of(self, day: Day) -> Revision:
        for revision in self.actual:
            if revision.date == day.date:
                return revision
        fault, fix = f"it has no data for {day.date}", "Add that day, or leave it out of the run"
        raise InputError(Problem(file=self.source, field="actual", fault=fault, fix=fix))

    def _days_before(self, day: Day) -> Iterator[Past]:
        actual = {revision.date: revision for revision in self.actual}
        earlier = [each for each in self.days if each.date and day.date and each.date < day.date]
        for each in sorted(earlier, key=lambda each: str(each.date), reverse=True):
            if each.date in actual or not actual:
                yield Past(forecast=self._expected(each), actual=actual.get(each.date))

    def _problems(self) -> Iterator[Problem]:
        yield from wrong_kinds("actual", self.actual, Revision)
        if self.uncertainty is not None:
            yield from wrong_kind("uncertainty", self.uncertainty, Uncertainty)
        yield from out_of_range("imbalance_premium", self.imbalance_premium, 0)
        if not self.days:
            yield Problem(field="days", fault="there are none", fix="Give at least one Day")
        yield from wrong_kinds("days", self.days, Day)
        dates = Counter(day.date for day in self.days if isinstance(day, Day))
        for date, count in dates.items():
            if count > 1 or (date is None and len(dates) > 1):
                fault = "one of several has no date" if date is None else f"{date} is repeated"
                yield Problem(field="days", fault=fault, fix="Give each day its own date")


SolverName = Literal["auto", "highs", "gurobi"]


@attrs.frozen(kw_only=True)
class Options:
    """The options of `solve`, which the command line has as flags.

    Attributes:
        security: Whether the DSO checks the schedule.
        ac_secure: Correct the DSO's limits until the AC flow keeps the real ones.
        optimistic: Give the paper's bids, which rest on ties, and not firm ones. Only `solve` and
            `study` can, as a played day is cleared without favour.
        method: "auto", or the exact "a-rbrd" or "rbrd".
        market: How the ISO enters: "auto" and "regions" take critical regions wherever they apply.
        solver: "auto" takes Gurobi under a full licence, and HiGHS otherwise.
        gap: Stop once (bound - profit) / |profit| is this small.
        time_limit: Seconds for the whole run, verification included.
        workers: Processes for independent solves; by default one for each core, up to eight.
    """

    security: bool = True
    ac_secure: bool = False
    optimistic: bool = False
    method: Method = "auto"
    market: MarketMethod = "auto"
    solver: SolverName = "auto"
    gap: float = 0.005
    time_limit: float = 120.0
    workers: int | None = None

    def __attrs_post_init__(self) -> None:
        refuse(mistyped(self) or self._problems())

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> Self:
        """The options among a function's `arguments`."""
        return cls(
            **{name: arguments[name] for name in attrs.fields_dict(cls) if name in arguments}
        )

    def _problems(self) -> Iterator[Problem]:
        for field, kind in (("method", Method), ("market", MarketMethod), ("solver", SolverName)):
            if (value := getattr(self, field)) not in get_args(kind):
                fix = f"Choose one of {', '.join(get_args(kind))}"
                yield Problem(field=field, fault=f"{value!r} is unknown", fix=fix)
        if self.ac_secure and not self.security:
            fix = "Leave out --ac-secure or --no-security"
            yield Problem(field="ac_secure", fault="it needs the security check", fix=fix)
        yield from out_of_range("gap", self.gap, 0, 1)
        if not self.time_limit > 0:
            yield from out_of_range("time_limit", self.time_limit, 0, above=True)
        if self.workers is not None:
            yield from out_of_range("workers", self.workers, 1, 256)
