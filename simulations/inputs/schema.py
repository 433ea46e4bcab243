"""The keys of a case file."""

import attrs

from derbid.agents import CDG, ESS, PV, CapacitorBank, LineLimit, TapChanger, Unit
from derbid.grid.errors import out_of_range, refuse

FORMAT = 1

# Keys that cannot be the names of their fields, because "from" is Python's.
KEYS: dict[tuple[type, str], str] = {(LineLimit, "from_bus"): "from", (LineLimit, "to_bus"): "to"}


@attrs.frozen(kw_only=True)
class DerivedOffers:
    """How generators and their costs become offers.

    Attributes:
        steps: The number of blocks for a curved polynomial cost.
        reserve_share: The share of each block that is offered as up and as down reserve.
        reserve_price_share: The price of that reserve, as a share of the block's energy price.
    """

    steps: int = 4
    reserve_share: float = 0.1
    reserve_price_share: float = 0.25

    def __attrs_post_init__(self) -> None:
        refuse(
            out_of_range("steps", self.steps, 1, 100)
            + out_of_range("reserve_share", self.reserve_share, 0, 1)
            + out_of_range("reserve_price_share", self.reserve_price_share, 0)
        )


@attrs.frozen(kw_only=True)
class MarketSection:
    network: str | None = None
    offers: str | None = None
    derived_offers: DerivedOffers | None = None
    load_profile: str | dict[int, str]
    up_requirement: str
    down_requirement: str
    energy_price_cap: float
    energy_price_floor: float
    reserve_price_cap: float
    curtailment_penalty: float

    @property
    def load_profiles(self) -> list[str]:
        profile = self.load_profile
        return [profile] if isinstance(profile, str) else list(profile.values())


@attrs.frozen(kw_only=True)
class FeederSection:
    network: str | None = None
    connects_at: int
    load_profile: str
    voltage_min: float
    voltage_max: float
    tap: TapChanger | None = None
    capacitors: tuple[CapacitorBank, ...] = ()
    line_limits: tuple[LineLimit, ...] = ()


@attrs.frozen(kw_only=True)
class SettlementSection:
    imbalance_premium: float = 0.5

    def __attrs_post_init__(self) -> None:
        refuse(out_of_range("imbalance_premium", self.imbalance_premium, 0))


@attrs.frozen(kw_only=True)
class CaseFile:
    """A required key is None here only if it is faulty, so that the rest can still be checked."""

    format: int | None
    name: str | None
    currency: str | None
    period_hours: float | None
    profiles: str | None = None
    market: MarketSection | None
    feeder: FeederSection | None
    settlement: SettlementSection = SettlementSection()
    cdg: tuple[CDG, ...] = ()
    ess: tuple[ESS, ...] = ()
    pv: tuple[PV, ...] = ()

    @property
    def units(self) -> tuple[Unit, ...]:
        return (*self.cdg, *self.ess, *self.pv)
