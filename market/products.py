"""The products that a market trades, and values that come by product."""

from collections.abc import Callable, Mapping
from enum import StrEnum
from functools import cache
from operator import attrgetter
from typing import ClassVar, Self

import numpy as np

from derbid.grid.network import Floats


class Product(StrEnum):
    """Energy, or reserve that is held to raise (up) or lower (down) output when called."""

    ENERGY = "energy"
    UP = "up"
    DOWN = "down"


PRODUCTS = tuple(Product)
RESERVES = (Product.UP, Product.DOWN)


class ByProduct:
    """A series for each product, as in `prices[Product.UP]`. It is zero if none is traded."""

    __slots__ = ()
    _FIELD: ClassVar[str] = "{}"

    def __getitem__(self, product: Product | str) -> Floats:
        return np.asarray(getattr(self, _field(self._FIELD, product)))

    @classmethod
    def of(cls, series: Mapping[Product, Floats]) -> Self:
        """From `series` in their own units: one for energy, and one for each traded reserve."""
        none = np.zeros(len(series[Product.ENERGY]))
        return cls(**{_field(cls._FIELD, each): series.get(each, none) for each in PRODUCTS})

    @classmethod
    def from_array(cls, values: Floats) -> Self:
        """From `values` in the class's own unit, by product (energy, up, down) and period."""
        return cls.of(dict(zip(Product, values.reshape(len(Product), -1), strict=True)))

    def to_array(self) -> Floats:
        """By product and period, in the order energy, up, down."""
        return np.array(_series_of(self._FIELD)(self))


@cache
def _series_of(pattern: str) -> Callable[[ByProduct], tuple[Floats, ...]]:
    return attrgetter(*(_field(pattern, product) for product in PRODUCTS))


@cache
def _field(pattern: str, product: Product | str) -> str:
    return pattern.format(Product(product))
