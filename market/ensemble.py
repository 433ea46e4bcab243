"""Days that differ from their forecast: the one that happens, and weighted ones that might."""

import datetime
import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from enum import StrEnum
from typing import Self, overload

import attrs
import numpy as np
import numpy.typing as npt
import pandas as pd

from derbid.grid.network import Floats
from derbid.grid.validation import Problem, listing, out_of_range, refuse
from derbid.market.day import Day
from derbid.market.offers import Offer

MOST_REALISATIONS = 100_000
"""The most that are drawn or read for one day."""

CONNECTED_SHARE = "a share of connected vehicles"
"""The role of a profile that is among a forecast's `trip_profiles`."""

OFFER_PRICES = ("energy_price", "up_price", "down_price")
OFFER_SIZES = ("p_max_mw", "up_max_mw", "down_max_mw")

_CLOCKS_CHANGE_AT = 2.0  # hours after midnight
_UNLIMITED = (-math.inf, math.inf)


class Sample(StrEnum):
    """What drawn realisations are for. Each has its own random stream, whatever the seed."""

    FITTED = "fitted"
    HELD_OUT = "held_out"
    FRESH = "fresh"


@attrs.frozen(kw_only=True, eq=False)
class Realisation:
    """One way in which a day may turn out.

    Attributes:
        day: With the profiles that it then has.
        offers: Those of all other participants on that day.
        weight: Its probability, as a share.
        name: Its label in results.
    """

    day: Day
    offers: tuple[Offer, ...] = attrs.field(repr=False)
    weight: float = 1.0
    name: str = ""


@attrs.frozen(kw_only=True, eq=False)
class Forecast(Realisation):
    """The day as it is expected.

    Attributes:
        profile_ranges, offer_ranges: The least and the most that a profile, or a field of an
            offer, can be. One that is not named has no limits.
        trip_profiles: Those whose every fall and rise is a departure and a return. An error in
            each period would invent trips, so they err only as a whole.
    """

    profile_ranges: Mapping[str, tuple[float, float]] = attrs.field(factory=dict, repr=False)
    offer_ranges: Mapping[str, tuple[float, float]] = attrs.field(factory=dict, repr=False)
    trip_profiles: frozenset[str] = attrs.field(default=frozenset(), repr=False)

    def with_profiles(self, columns: Mapping[str, Floats]) -> Day:
        """The day with these columns, each kept within its range."""
        kept = {n: x.clip(*self.profile_ranges.get(n, _UNLIMITED)) for n, x in columns.items()}
        return attrs.evolve(self.day, profiles=self.day.profiles.assign(**kept))

    def changed(self, offer: Offer, values: Mapping[str, float]) -> Offer:
        """The offer with these fields, each kept within its range."""
        ranges = ((field, *self.offer_ranges.get(field, _UNLIMITED)) for field in values)
        return attrs.evolve(offer, **{f: min(max(values[f], low), high) for f, low, high in ranges})  # type: ignore[arg-type]


@attrs.frozen(kw_only=True, eq=False)
class Revision:
    """What replaces a part of one day's forecast: its actual data, or one of the user's scenarios.

    Attributes:
        date: The day's; None if it has none.
        profiles: A row for each period, and only the columns that differ.
        offers: All of the day's offers; None if they are the forecast's.
        weight: Its probability, in any unit that all of its day's have.
        name: Its label in results.
        gaps: Where and why a column lacks a value, for each that holds NaN.
    """

    date: datetime.date | None = None
    profiles: pd.DataFrame = attrs.field(factory=pd.DataFrame, repr=False)
    offers: tuple[Offer, ...] | None = attrs.field(default=None, repr=False)
    weight: float = 1.0
    name: str = ""
    gaps: Mapping[str, Problem] = attrs.field(factory=dict, repr=False)

    def __attrs_post_init__(self) -> None:
        refuse(out_of_range("weight", self.weight, 0))

    def of(self, forecast: Realisation) -> Realisation:
        """The `forecast`, revised."""
        day = forecast.day
        refuse(self.problems(day))
        columns = {str(name): column.to_numpy(float) for name, column in self.profiles.items()}
        gaps = {name: gap for name, gap in day.gaps.items() if name not in columns}
        return Realisation(
            day=attrs.evolve(
                day, profiles=day.profiles.assign(**columns), gaps=gaps | {**self.gaps}
            ),
            offers=forecast.offers if self.offers is None else self.offers,
            weight=self.weight,
            name=self.name,
        )

    def problems(self, day: Day) -> Iterator[Problem]:
        """Why it does not fit this `day`."""
        yield from _unknown_profiles("profiles", self.profiles.columns, day)
        if len(self.profiles.columns) and len(self.profiles) != day.periods:
            fault = f"it has {len(self.profiles)} periods, but the forecast has {day.periods}"
            yield Problem(field="profiles", fault=fault, fix="Give a row to each period")


def _unknown_profiles(field: str, names: Iterable[str], day: Day) -> Iterator[Problem]:
    for name in names:
        if name not in day.profiles:
            fault = f"the forecast has no profile {name!r}"
            yield Problem(field=field, fault=fault, fix=f"Name one of {listing(day.profiles)}")


@attrs.frozen(kw_only=True, eq=False)
class Ensemble(Sequence[Realisation]):
    """The realisations of one day. Each is made when it is asked for, so many take no room.

    Attributes:
        forecast: The day as it is expected.
        source: The errors that they are drawn from, or else all that there are.
        numbers: Which of the source's they are, counted from 0.
        sample, seed: The random stream of drawn ones.
        blind: Whether they stand in for a forecast, since `forecast` is the day as it happens.
    """

    forecast: Forecast
    source: "ForecastErrors | tuple[Revision, ...]" = attrs.field(repr=False)
    numbers: range
    sample: Sample = Sample.FITTED
    seed: int = 0
    blind: bool = False

    @classmethod
    def listed(cls, forecast: Forecast, revisions: Iterable[Revision], blind: bool = False) -> Self:
        """These `revisions` of a `forecast`, with weights that add up to one."""
        possible = [each for each in revisions if each.weight > 0]
        total = math.fsum(each.weight for each in possible)
        source = tuple(attrs.evolve(each, weight=each.weight / total) for each in possible)
        return cls(forecast=forecast, source=source, numbers=range(len(source)), blind=blind)

    @classmethod
    def certain(cls, forecast: Forecast) -> Self:
        """The `forecast` as its own only realisation."""
        return cls.listed(forecast, [Revision(name="forecast")])

    @property
    def drawn(self) -> bool:
        """Whether there are others to be had than these."""
        return isinstance(self.source, ForecastErrors)

    @property
    def weights(self) -> Floats:
        """The probability of each."""
        if isinstance(self.source, ForecastErrors):
            return np.full(len(self), 1 / self.source.realisations)
        return np.array([self.source[number].weight for number in self.numbers])

    @property
    def names(self) -> list[str]:
        """The label of each, which by default is its number from 1."""
        if isinstance(self.source, ForecastErrors):
            return [str(number + 1) for number in self.numbers]
        return [self.source[number].name or str(number + 1) for number in self.numbers]

    def others(self, sample: Sample, count: int | None = None, seed: int | None = None) -> Self:
        """Other draws of the same errors. Realisations that were not drawn have no others.

        Args:
            sample, seed: Their random stream.
            count: How many; by default as many as the source says.
        """
        if not isinstance(self.source, ForecastErrors):
            return self
        errors = attrs.evolve(
            self.source,
            realisations=self.source.realisations if count is None else count,
            seed=self.seed if seed is None else seed,
        )
        return attrs.evolve(
            self, source=errors, numbers=range(errors.realisations), sample=sample, seed=errors.seed
        )

    def mean(self) -> Realisation:
        """The weighted mean of the profiles, with the offers of the last realisation."""
        members = list(self)
        values = np.average([each.day.profiles for each in members], axis=0, weights=self.weights)
        day = members[-1].day
        profiles = pd.DataFrame(values, day.profiles.index, day.profiles.columns)
        return Realisation(day=attrs.evolve(day, profiles=profiles), offers=members[-1].offers)

    def batches(self, size: int) -> Iterator[Self]:
        """Runs of at most `size`. Each holds only what it needs, as it may go to a worker."""
        for start in range(0, len(self), size):
            numbers = self.numbers[start : start + size]
            if isinstance(self.source, ForecastErrors):
                yield attrs.evolve(self, numbers=numbers)
            else:
                own = tuple(self.source[number] for number in numbers)
                yield attrs.evolve(self, source=own, numbers=range(len(own)))

    def __len__(self) -> int:
        return len(self.numbers)

    @overload
    def __getitem__(self, index: int) -> Realisation: ...
    @overload
    def __getitem__(self, index: slice) -> Self: ...
    def __getitem__(self, index: int | slice) -> Realisation | Self:
        if isinstance(index, slice):
            return attrs.evolve(self, numbers=self.numbers[index])
        number = self.numbers[index]
        if not isinstance(self.source, ForecastErrors):
            return self.source[number].of(self.forecast)
        date = self.forecast.day.date
        stream = (list(Sample).index(self.sample), date.toordinal() if date else 0, number)
        random = np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=stream))
        return attrs.evolve(self.source.draw(self.forecast, random), name=str(number + 1))


@attrs.frozen(kw_only=True, eq=False)
class Past:
    """A day that is over. `actual` is None if the case has no actual data."""

    forecast: Realisation
    actual: Revision | None


class Uncertainty(ABC):
    """Where a day's realisations come from."""

    __slots__ = ()

    @abstractmethod
    def ensemble(self, forecast: Forecast, earlier: Iterable[Past]) -> Ensemble:
        """The realisations around a `forecast`. `earlier` runs backwards from the day before."""

    def problems(self, days: Sequence[Day]) -> Iterator[Problem]:
        """Why it does not fit a case's `days`."""
        return iter(())


@attrs.frozen(kw_only=True, eq=False)
class ForecastErrors(Uncertainty):
    """Errors from which realisations are drawn. Each is a relative standard deviation.

    Attributes:
        realisations, seed: How many are drawn to fit bids to, and from which seed.
        autocorrelation: The share of a profile's error that carries over to the next period.
        profile_error: By profile, as a share of its value. Its error is normal and first-order
            autoregressive. For vehicles it is drawn once a day, as a share of those that travel.
        offer_error: By field of an offer, as a share of its value. It is drawn once a day for each
            offer, or for all steps of one name: lognormal for a price, and normal for a size.
    """

    realisations: int = 100
    seed: int = 0
    autocorrelation: float = 0.0
    profile_error: Mapping[str, float] = attrs.field(factory=dict)
    offer_error: Mapping[str, float] = attrs.field(factory=dict)

    def __attrs_post_init__(self) -> None:
        refuse(self._own_problems())

    def ensemble(self, forecast: Forecast, earlier: Iterable[Past]) -> Ensemble:
        numbers = range(self.realisations)
        return Ensemble(forecast=forecast, source=self, numbers=numbers, seed=self.seed)

    def draw(self, forecast: Forecast, random: np.random.Generator) -> Realisation:
        """One realisation around a `forecast`, from a `random` generator."""
        day, columns = forecast.day, {}
        for name, size in sorted(self.profile_error.items()):
            errors = random.standard_normal(day.periods)
            errors[1:] *= math.sqrt(1 - self.autocorrelation**2)
            for period in range(1, day.periods):
                errors[period] += self.autocorrelation * errors[period - 1]
            if name in forecast.trip_profiles:
                columns[name] = _with_more_trips(day.profile(name), 1 + size * errors[0])
            else:
                columns[name] = day.profile(name) * (1 + size * errors)
        return Realisation(
            day=forecast.with_profiles(columns),
            offers=self._offers(forecast, random),
            weight=1 / self.realisations,
        )

    def problems(self, days: Sequence[Day]) -> Iterator[Problem]:
        return _unknown_profiles("profile_error", self.profile_error, days[0])

    def _offers(self, forecast: Forecast, random: np.random.Generator) -> tuple[Offer, ...]:
        if not any(self.offer_error.values()):
            return forecast.offers
        keys = [offer.name or position for position, offer in enumerate(forecast.offers)]
        rows = {key: row for row, key in enumerate(dict.fromkeys(keys))}
        factors = {}
        for field, size in sorted(self.offer_error.items()):
            normal, spread = random.standard_normal(len(rows)), math.sqrt(math.log1p(size**2))
            lognormal = np.exp(spread * normal - spread**2 / 2)
            factors[field] = (lognormal if field in OFFER_PRICES else 1 + size * normal).tolist()
        return tuple(
            forecast.changed(
                offer, {f: getattr(offer, f) * x[rows[key]] for f, x in factors.items()}
            )
            for key, offer in zip(keys, forecast.offers, strict=True)
        )

    def _own_problems(self) -> Iterator[Problem]:
        yield from whole_number("realisations", self.realisations, 1, MOST_REALISATIONS)
        yield from whole_number("seed", self.seed, 0)
        yield from out_of_range("autocorrelation", self.autocorrelation, -1, 1)
        for table in ("profile_error", "offer_error"):
            for name, size in getattr(self, table).items():
                yield from out_of_range(f"{table}.{name}", size, 0)
        for name in self.offer_error:
            if name not in (fields := (*OFFER_PRICES, *OFFER_SIZES)):
                fault, fix = "an offer has no such number", f"Name one of {listing(fields)}"
                yield Problem(field=f"offer_error.{name}", fault=fault, fix=fix)


def _with_more_trips(connected: Floats, factor: float) -> Floats:
    """The same departures and returns, each by `factor` times as many vehicles."""
    return np.asarray(connected[0] + max(factor, 0.0) * (connected - connected[0]))


def whole_number(field: str, value: int, low: int, high: float = math.inf) -> list[Problem]:
    """The problem, if any, with a count."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer):
        return [Problem(field=field, fault=f"{value!r} is not possible", fix="Give a whole number")]
    return out_of_range(field, value, low, high)


@attrs.frozen(kw_only=True, eq=False)
class GivenRealisations(Uncertainty):
    """The user's own realisations, each as a revision of its day's forecast.

    Attributes:
        revisions: Those of all days.
        blind: As in `Ensemble`.
    """

    revisions: tuple[Revision, ...] = attrs.field(converter=tuple[Revision, ...])
    blind: bool = False

    def ensemble(self, forecast: Forecast, earlier: Iterable[Past]) -> Ensemble:
        own = [each for each in self.revisions if each.date == forecast.day.date]
        return Ensemble.listed(forecast, own, self.blind)

    def problems(self, days: Sequence[Day]) -> Iterator[Problem]:
        by_date = {day.date: day for day in days}
        for each in self.revisions:
            yield from each.problems(by_date[each.date]) if each.date in by_date else ()


@attrs.frozen(kw_only=True, eq=False)
class PastDays(Uncertainty):
    """The latest `days` earlier days: their errors added to the forecast, or, if the case has no
    actual data, those days themselves. A day with a gap in a profile that matters is passed over.
    """

    days: int

    def __attrs_post_init__(self) -> None:
        refuse(whole_number("past_days", self.days, 1, MOST_REALISATIONS))

    def ensemble(self, forecast: Forecast, earlier: Iterable[Past]) -> Ensemble:
        revisions, blind = list[Revision](), True
        for past in earlier:
            blind = past.actual is None
            found = _repeated(past, forecast) if blind else _erring_alike(past, forecast)
            revisions += [found] if found is not None else []
            if len(revisions) == self.days:
                break
        return Ensemble.listed(forecast, revisions[::-1], blind)


def same_clock(day: Day, other: Day) -> npt.NDArray[np.intp]:
    """For each period of a day, that of another with the same time on the clock, from 0."""
    periods = np.arange(day.periods)
    periods[round(_CLOCKS_CHANGE_AT / day.period_hours) :] += other.periods - day.periods
    return periods.clip(0, other.periods - 1)


def _repeated(past: Past, forecast: Forecast) -> Revision | None:
    day, then = forecast.day, past.forecast.day
    profiles = then.profiles.reindex(columns=day.profiles.columns).iloc[same_clock(day, then)]
    if (
        profiles[[name for name in forecast.profile_ranges if name in profiles]]
        .isna()
        .any(axis=None)
    ):
        return None
    offers = None
    if any(offer.date for offer in (*past.forecast.offers, *forecast.offers)):
        offers = tuple(_moved(past.forecast.offers, then, day))
    return Revision(date=day.date, profiles=profiles, offers=offers, name=str(then.date))


def _moved(offers: Iterable[Offer], then: Day, day: Day) -> Iterator[Offer]:
    """Another day's offers, as this day's."""
    places: dict[int | None, list[int | None]] = {None: [None]}
    for period, source in enumerate(same_clock(day, then).tolist(), 1):
        places.setdefault(source + 1, []).append(period)
    for offer in offers:
        for place in places.get(offer.period, ()):
            yield attrs.evolve(offer, date=day.date, period=place)


def _erring_alike(past: Past, forecast: Forecast) -> Revision | None:
    assert past.actual is not None
    day, then, names = forecast.day, past.forecast.day, past.actual.profiles.columns
    columns = {}
    for name in names:
        became, was = (each.profiles[name].to_numpy(float) for each in (past.actual, then))
        error, expected = became - was, day.profiles[name].to_numpy(float)
        if np.isnan(error).any() and name in forecast.profile_ranges:
            return None
        columns[name] = expected + error[same_clock(day, then)]
        if name in forecast.trip_profiles and (was[same_clock(day, then)] != expected).any():
            # Errors in another day's trips, added to this day's, would be further trips.
            made, planned = (abs(np.diff(each)).sum() for each in (became, was))
            columns[name] = _with_more_trips(expected, made / planned if planned else 1.0)
    offers = None
    if past.actual.offers is not None:
        offers = tuple(_offers_erring_alike(past.forecast, past.actual.offers, forecast))
    profiles = forecast.with_profiles(columns).profiles[names]
    return Revision(date=day.date, profiles=profiles, offers=offers, name=str(then.date))


def _offers_erring_alike(
    expected: Realisation, actual: Sequence[Offer], forecast: Forecast
) -> Iterator[Offer]:
    """Each offer with the error that the offer of its name had in the same period."""
    before, after = ({(o.name, o.period): o for o in each} for each in (expected.offers, actual))
    sources = (same_clock(forecast.day, expected.day) + 1).tolist()
    varying = {name for name, period in (*before, *after) if period}
    for offer in forecast.offers:
        split = offer.period is None and offer.name in varying
        for period in forecast.day.period_numbers if split else [offer.period]:
            key = offer.name, sources[period - 1] if period and period <= len(sources) else None
            was, became = (side.get(key, side.get((offer.name, None))) for side in (before, after))
            if not offer.name or was is None or became is None:
                yield attrs.evolve(offer, period=period)
                continue
            fields = (*OFFER_PRICES, *OFFER_SIZES)
            values = {f: getattr(offer, f) + getattr(became, f) - getattr(was, f) for f in fields}
            yield forecast.changed(attrs.evolve(offer, period=period), values)
