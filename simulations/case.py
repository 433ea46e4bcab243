"""What is played: the days, the aggregators and the market."""

import datetime
import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Self, cast, get_args

import attrs
import numpy as np

from derbid.agents import DSO, ISO, Aggregator, Unit
from derbid.agents.agent import (
    wrong_kind,
    wrong_kinds,
)
from derbid.grid import InputError
from derbid.grid.validation import Problem, mistyped, out_of_range, refuse, several
from derbid.market import (
    Bids,
    Connection,
    Day,
    Ensemble,
    ForecastErrors,
    GivenRealisations,
    Realisation,
    Revision,
)
from derbid.market.day import Midnights
from derbid.market.ensemble import (
    CONNECTED_SHARE,
    OFFER_SIZES,
    Forecast,
    Past,
    Sample,
    Uncertainty,
)
from derbid.market.orders import OrderRules
from derbid.market.rivals import Rival
from derbid.market.terms import RULES, ImbalancePrice, ReserveRule, Terms
from derbid.simulations.horizon import A_DAY, Calendar, Days, Horizon
from derbid.simulations.participants import AllUnits, Participant, participant_problems

SOLE = "aggregator"
"""The name of a case's only aggregator."""


class UnitDefaults(str):
    """A sentence on the defaults of some units, which holds as long as a case has those."""

    units: tuple[Unit, ...] = ()


@attrs.frozen(kw_only=True, eq=False)
class Case:
    """Everything that a case file describes. Use `attrs.evolve` to swap an agent.

    Attributes:
        name, currency: Labels for the results. All prices and costs are in that currency.
        days: Each with its profiles.
        aggregator: The units. In a case with `aggregators`, it is left out and lists all of theirs.
        aggregators: Several in one market, each with its own units, feeder and connection.
        iso: The market: an `ISO` on a network, a `Zone` or `GivenPrices`.
        dso: None if the case has no feeder, and so no security check.
        connection: The limits and fees where the units meet the grid.
        horizon: How the days follow one another.
        reserve_rule: As in `Terms`; by default "paper" with a network, and else "deliverable".
        rules: The edition of the rules, which is an older one only to verify an older result.
        imbalance_premium: The share of |price| lost on what is sold but not delivered.
        imbalance_price: In its place for energy, a profile of prices, or one for each direction.
        actual: For each day that can be played, what replaces its forecast once the bids are in.
            If there is none, the days happen as forecast.
        uncertainty: Where each day's realisations come from.
        timezone: That of the days, if it is known, for bids on a date that has no data yet.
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
    aggregator: Aggregator = attrs.field(default=cast(Aggregator, None))
    aggregators: tuple[Participant, ...] = attrs.field(default=(), converter=several)
    iso: ISO
    dso: DSO | None = None
    connection: Connection = attrs.field(factory=Connection)
    horizon: Horizon = attrs.field(factory=Horizon)
    reserve_rule: ReserveRule | None = None
    rules: int = attrs.field(default=RULES, repr=False)
    imbalance_premium: float = 0.5
    imbalance_price: str | ImbalancePrice | None = None
    actual: tuple[Revision, ...] = attrs.field(default=(), converter=several, repr=False)
    uncertainty: Uncertainty | None = attrs.field(default=None, repr=False)
    timezone: str | None = attrs.field(default=None, repr=False)
    source: str = ""
    warnings: tuple[str, ...] = ()
    defaults: tuple[str, ...] = attrs.field(default=(), repr=False)

    def __attrs_post_init__(self) -> None:
        refuse(mistyped(self) or self._problems())
        if self.aggregators:
            object.__setattr__(self, "aggregator", AllUnits.of(self.aggregators))
        refuse(self.uncertainty.problems(self.days) if self.uncertainty else ())
        # The market follows the feeder and the days, and the days the market, whichever changed.
        iso = self.iso.with_defaults(self.days)
        if self.dso is None:
            iso = iso.serving(0.0, None)
        else:
            iso = iso.serving(float(self.dso.network.buses["load_mw"].sum()), self.dso.load_profile)
        object.__setattr__(self, "iso", iso)
        products, terms = iso.products, self.terms
        days = (
            day
            if (day.products, day.terms) == (products, terms)
            else attrs.evolve(day, products=products, terms=terms)
            for day in self.days
        )
        object.__setattr__(self, "days", tuple(days))
        object.__setattr__(self, "defaults", tuple(self._standing_defaults()))

    @property
    def terms(self) -> Terms:
        """What holds for the aggregator on each day."""
        usual: ReserveRule = "paper" if self.iso.kind == "network" else "deliverable"
        rule = "paper" if self.rules == 1 else self.reserve_rule or usual
        return Terms(
            connection=self.connection,
            reserve_rule=rule,
            imbalance_price=ImbalancePrice.of(self.imbalance_price),
            rules=self.rules,
        )

    @cached_property
    def members(self) -> Mapping[str, "Case"]:
        """By its name, the case of each aggregator without the others."""
        if not self.aggregators:
            return {SOLE: self}
        iso, bus = self.iso, self.iso.connects_at
        return {
            each.name: attrs.evolve(
                self,
                aggregator=each.aggregator,
                aggregators=(),
                iso=iso
                if each.connects_at in (None, bus)
                else attrs.evolve(iso, connects_at=each.connects_at),
                dso=each.dso,
                connection=each.connection,
            )
            for each in self.aggregators
        }

    def played_by(self, aggregators: Mapping[str, Aggregator]) -> Self:
        """The case with these `aggregators`, by name, in place of its own."""
        if not self.aggregators:
            return attrs.evolve(self, aggregator=aggregators[SOLE])
        swapped = [attrs.evolve(p, aggregator=aggregators[p.name]) for p in self.aggregators]
        return attrs.evolve(self, aggregators=swapped)

    def sole(self) -> "Case":
        """The case of its only aggregator, for work that is not defined for several."""
        if len(self.members) > 1:
            fault = f"the case has {len(self.members)}, and this is for one"
            fix = "Use simulate or equilibrium, or keep one aggregator"
            raise InputError(Problem(file=self.source, field="aggregator", fault=fault, fix=fix))
        return next(iter(self.members.values()))

    def rivals(self, day: Day, bids: Mapping[str, Bids | None]) -> tuple[Rival, ...]:
        """The aggregators that are named in `bids`, with those bids, as a `day`'s market sees them.

        They are in the order of their names. Where prices are given, nobody is anyone's rival.
        """
        members = {} if self.iso.price_profiles else {n: self.members[n] for n in sorted(bids)}
        return tuple(
            Rival(
                name=name,
                bus=own.iso.connects_at,
                load_mw=own.iso.feeder_load_mw,
                load_profile=own.iso.feeder_load_profile,
                need=own.aggregator.reserve_need,
                profile_ranges=own.profile_ranges,
            ).bidding(bids[name], day)
            for name, own in members.items()
        )

    def select(self, days: Days) -> list[Day]:
        """Those of its `days` that are named, in order. Either end of a range may be left out."""
        return self._calendar.select(days, self.day)

    def run_of(self, days: Sequence[Day]) -> list[Day]:
        """Some of its `days`, joined into a run.

        The units start afresh wherever days of the case were skipped. The horizon ends there, and
        before a gap in the data.
        """
        if not self.horizon.carry or self.rules == 1 or days[0].date is None:
            return list(days)
        budgeted = any(unit.has_budget for unit in self.aggregator.units)
        ahead, needed = self.horizon.lookahead_days, list(self.profile_ranges)
        return self._calendar.run_of(days, ahead, needed, budgeted)

    def joined(self, day: Day, *, ahead: int, first: bool, run_years: float, days_left: int) -> Day:
        """A `day` that is planned with so many `ahead`.

        Args:
            first, run_years, days_left: As in `Midnights`.
        """
        assert day.date is not None
        self.day(day.date + ahead * A_DAY)  # which says so if the case lacks it
        joined = Midnights(owed_after=ahead, first=first, run_years=run_years, days_left=days_left)
        return self._calendar.joined(day, joined)

    def order_rules(self, iso: ISO) -> OrderRules:
        """How bids become orders in the `iso` of one of its days."""
        shared = {key for key in attrs.fields_dict(OrderRules) if hasattr(iso, key)}
        rules = {key: getattr(iso, key) for key in shared}
        return OrderRules(**rules, imbalance_premium=self.imbalance_premium)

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
        with suppress(ValueError, KeyError):
            if (named := datetime.date.fromisoformat(str(date))).isoformat() == str(date):
                return self._calendar.days[named]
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
        from derbid.simulations.report.notebook import case_card

        return case_card(self)

    def only(self, day: Day) -> Self:
        """The case with just this `day`, and with what it needs of the others."""
        uncertainty = self.uncertainty
        if uncertainty and isinstance((ensemble := self.realisations(day)).source, tuple):
            uncertainty = GivenRealisations(revisions=ensemble.source, blind=ensemble.blind)
        # Another day's actual data, failing its own, keep it from being played as forecast.
        actual = [each for each in self.actual if each.date == day.date] or self.actual[:1]
        iso = self.iso.for_days([day])
        return attrs.evolve(self, days=(day,), iso=iso, actual=actual, uncertainty=uncertainty)

    def around(self, days: Sequence[Day]) -> Self:
        """The case with just what is needed to play these `days` of a run, as for a worker."""
        dates = {each.date for day in days for each in (day, *day.days_ahead())}
        dates |= {day.date - A_DAY for day in days if day.date}
        uncertainty = self.uncertainty
        if isinstance(uncertainty, GivenRealisations):
            own = [each for each in uncertainty.revisions if each.date in dates]
            uncertainty = attrs.evolve(uncertainty, revisions=own)
        elif uncertainty is not None and not isinstance(uncertainty, ForecastErrors):
            dates |= {day.date for day in self.days if str(day.date) < str(days[-1].date)}
        ordered = sorted(dates & self._calendar.days.keys(), key=str)
        kept = [self._calendar.days[date] for date in ordered]
        actual = [self._actual[date] for date in ordered if date in self._actual] or self.actual[:1]
        iso = self.iso.for_days(kept)
        return attrs.evolve(self, days=kept, iso=iso, actual=actual, uncertainty=uncertainty)

    def revision_of(self, day: Day) -> Revision | None:
        """A `day`'s actual data, if it has any."""
        return self._actual.get(day.date)

    def happening(self, day: Day, seed: int | None = None) -> Realisation | None:
        """A `day` as it turns out; None if that is as forecast.

        Without actual data, a `seed` picks one of its realisations, and never one that bids were
        fitted to if there are others.
        """
        if self.actual:
            return self._actual_of(day).of(self._expected(day))
        if seed is None or self.uncertainty is None or (ensemble := self.realisations(day)).blind:
            return None
        if ensemble.drawn:
            return ensemble.others(Sample.FRESH, 1, seed)[0]
        random = np.random.default_rng([seed, day.date.toordinal() if day.date else 0])
        return ensemble[int(random.choice(len(ensemble), p=ensemble.weights))]

    def market_on(self, realisation: Realisation) -> ISO:
        """The market of a day that turns out like this `realisation`."""
        iso = self.iso.for_days([realisation.day])
        same = realisation.offers == iso.offers
        return iso if same else attrs.evolve(iso, offers=realisation.offers)

    def day_before(self, day: Day) -> Realisation | None:
        """The eve of a `day` as it turned out, if all that the market needs of it is known."""
        eve = self._calendar.days.get(day.date - A_DAY) if day.date else None
        if eve is None or (self.actual and eve.date not in self._actual):
            return None
        past = self.happening(eve) or self._expected(eve)
        return past if past.day.has(self.profile_ranges) else None

    def as_it_happens(self, day: Day) -> Self:
        """The case of one `day` with its actual data for a forecast. Without any, itself."""
        if (actual := self.happening(day)) is None:
            return self
        iso = self.market_on(actual)
        return attrs.evolve(self, days=(actual.day,), iso=iso, actual=(), uncertainty=None)

    def realisations(self, day: Day, today: Day | None = None) -> Ensemble:
        """What a strategy may know of how a `day` can turn out. It holds nothing of the day's
        actual data, nor of a later day. It is empty if past days should stand in, and there are
        none. For a later day of a horizon, only days before `today` are past.
        """
        iso, ranges = self.iso.for_days([day]), self.profile_ranges
        for name, (low, high) in (x for rival in day.rivals for x in rival.profile_ranges.items()):
            least, most = ranges.get(name, (low, high))
            ranges[name] = max(low, least), min(high, most)
        prices = {*iso.price_profiles.values(), *self.terms.imbalance_profiles}
        for name in ranges.keys() & set(day.profiles) - prices:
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
            ensemble = self.uncertainty.ensemble(forecast, self._days_before(today or day))
            if ensemble or (ensemble.blind and not self.actual):
                return ensemble
        return Ensemble.certain(forecast)

    @property
    def profile_ranges(self) -> dict[str, tuple[float, float]]:
        """The least and the most that each profile may be, for those that the agents declare."""
        readers: tuple[ISO | Unit, ...] = (self.iso, *self.aggregator.units)
        uses = [(u.column, u.low, u.high) for each in readers for u in each.profile_uses()]
        uses += [(name, -math.inf, math.inf) for name in self.terms.imbalance_profiles]
        for site in self._sites:
            uses += [(site.dso.load_profile, -math.inf, math.inf)] if site.dso else []
            uses += [(name, 0.0, math.inf) for name in site.connection.columns().values()]
        ranges: dict[str, tuple[float, float]] = {}
        for name, low, high in uses:
            least, most = ranges.get(name, (low, high))
            ranges[name] = max(low, least), min(high, most)
        return ranges

    @property
    def _sites(self) -> Sequence["Case | Participant"]:
        return self.aggregators or [self]

    @cached_property
    def _calendar(self) -> Calendar:
        names = {use.column for unit in self.aggregator.units for use in unit.profile_uses()}
        names.update(*(site.connection.columns().values() for site in self._sites))
        return Calendar({day.date: day for day in self.days}, sorted(names))

    @cached_property
    def _actual(self) -> dict[datetime.date | None, Revision]:
        return {revision.date: revision for revision in reversed(self.actual)}

    def _standing_defaults(self) -> Iterator[str]:
        units = [unit for site in self._sites for unit in site.aggregator.units]
        present = set(map(id, units))
        for sentence in self.defaults:
            described = sentence.units if isinstance(sentence, UnitDefaults) else ()
            if all(id(unit) in present or unit in units for unit in described):
                yield sentence

    def _expected(self, day: Day) -> Realisation:
        return Realisation(day=day, offers=self.iso.for_days([day]).offers)

    def _actual_of(self, day: Day) -> Revision:
        if (revision := self.revision_of(day)) is not None:
            return revision
        fault, fix = f"it has no data for {day.date}", "Add that day, or leave it out of the run"
        raise InputError(Problem(file=self.source, field="actual", fault=fault, fix=fix))

    def _days_before(self, day: Day) -> Iterator[Past]:
        actual = self._actual
        earlier = [each for each in self.days if each.date and day.date and each.date < day.date]
        for each in sorted(earlier, key=lambda each: str(each.date), reverse=True):
            if each.date in actual or not actual:
                yield Past(forecast=self._expected(each), actual=actual.get(each.date))

    def _problems(self) -> Iterator[Problem]:
        yield from wrong_kinds("aggregators", self.aggregators, Participant)
        yield from self._participant_problems()
        if self.reserve_rule is not None and str(self.reserve_rule) not in get_args(ReserveRule):
            fault, fix = f"{self.reserve_rule!r} is unknown", "Give paper or deliverable"
            yield Problem(field="reserve_rule", fault=fault, fix=fix)
        yield from wrong_kinds("actual", self.actual, Revision)
        if self.uncertainty is not None:
            yield from wrong_kind("uncertainty", self.uncertainty, Uncertainty)
        yield from out_of_range("imbalance_premium", self.imbalance_premium, 0)
        if not isinstance(self.imbalance_price, str | ImbalancePrice | None):
            fault, fix = "it names no profile", "Give a profile's name, or an ImbalancePrice"
            yield Problem(field="imbalance_price", fault=fault, fix=fix)
        if not self.days:
            yield Problem(field="days", fault="there are none", fix="Give at least one Day")
        yield from wrong_kinds("days", self.days, Day)
        dates = Counter(day.date for day in self.days if isinstance(day, Day))
        for date, count in dates.items():
            if count > 1 or (date is None and len(dates) > 1):
                fault = "one of several has no date" if date is None else f"{date} is repeated"
                yield Problem(field="days", fault=fault, fix="Give each day its own date")

    def _participant_problems(self) -> Iterator[Problem]:
        listed = [each for each in self.aggregators if isinstance(each, Participant)]
        own_units = self.aggregator is not None and not isinstance(self.aggregator, AllUnits)
        if not listed and not own_units:
            yield Problem(field="aggregator", fault="it is missing", fix="Give one, or aggregators")
        given = {
            "aggregator": own_units,
            "dso": self.dso,
            "connection": self.connection != Connection(),
        }
        for field in (field for field in given if given[field] and listed):
            fault, fix = "the case has aggregators as well", "Give it to one of those"
            yield Problem(field=field, fault=fault, fix=fix)
        yield from participant_problems(listed, self.iso)
