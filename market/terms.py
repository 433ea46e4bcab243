"""The terms on which a site trades: its connection to the grid, and the market's rules for it."""

from collections.abc import Iterator
from typing import Literal

import attrs

from derbid.grid.validation import Problem, mistyped, out_of_range, refuse

ReserveRule = Literal["paper", "deliverable"]

RULES = 3
"""The edition of the rules by which days are played. A saved day names its own, or else has 1.

The second carries state over midnight, and settles a deviation at the price that it would have
caused. Under the third, the units deliver nothing that the market refuses, and may miss a duty.
"""


@attrs.frozen(kw_only=True)
class Connection:
    """Where the whole fleet meets the grid. Each value is a number, or the name of a profile.

    Attributes:
        export_max_mw, import_max_mw: Limits on the fleet's net output, also with all reserve
            called. By default there is none.
        export_fee, import_fee: For each MWh of net export, and of net import, in a period.
    """

    export_max_mw: float | str | None = None
    import_max_mw: float | str | None = None
    export_fee: float | str = 0.0
    import_fee: float | str = 0.0

    def __attrs_post_init__(self) -> None:
        refuse(mistyped(self) or self._problems())

    @property
    def has_limits(self) -> bool:
        """Whether export or import is limited."""
        return self.export_max_mw is not None or self.import_max_mw is not None

    @property
    def has_fees(self) -> bool:
        """Whether export or import costs anything."""
        return bool(self.export_fee or self.import_fee)

    def columns(self) -> dict[str, str]:
        """The profile that each field names, for those that name one."""
        return {key: value for key, value in attrs.asdict(self).items() if isinstance(value, str)}

    def _problems(self) -> Iterator[Problem]:
        for key, value in attrs.asdict(self).items():
            if value is not None and not isinstance(value, str):
                yield from out_of_range(key, value, 0)


@attrs.frozen(kw_only=True)
class ImbalancePrice:
    """The profiles at which an imbalance of energy is settled, each a price for each MWh.

    Attributes:
        short: What is paid for energy that was sold and not delivered.
        surplus: What is earned for energy that was delivered and not sold.
    """

    short: str
    surplus: str

    def __attrs_post_init__(self) -> None:
        refuse(mistyped(self))

    @classmethod
    def of(cls, given: "str | ImbalancePrice | None") -> "ImbalancePrice | None":
        """The prices that are `given`, where one profile stands for both."""
        return cls(short=given, surplus=given) if isinstance(given, str) else given


@attrs.frozen(kw_only=True)
class Terms:
    """What holds for an aggregator on every day of a case.

    Attributes:
        reserve_rule: "deliverable" lets storage sell only reserve that fits beside the period's own
            energy. "paper" is (2a)-(2b) and (6g)-(6h).
        imbalance_price: If the case gives one, it takes the premium's place for energy.
        rules: Their edition, which is older than `RULES` only for a day that was saved under it.
    """

    connection: Connection = Connection()
    reserve_rule: ReserveRule = "paper"
    imbalance_price: ImbalancePrice | None = None
    rules: int = RULES

    @property
    def imbalance_profiles(self) -> tuple[str, ...]:
        """The profiles of `imbalance_price`."""
        given = self.imbalance_price
        return tuple(dict.fromkeys((given.short, given.surplus))) if given else ()
