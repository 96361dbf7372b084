"""What is paid on simulated claims: deductibles and limits, and any layers of reinsurance."""

from collections.abc import Hashable, Sequence
from numbers import Real
from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from cbjax.capital.layers import Layer, Tower, recoveries
from cbjax.errors import DataError, listing
from cbjax.hints import Amounts
from cbjax.numerics.pytree import Array


class Cover(NamedTuple):
    """min(max(claim - deductible, 0), limit) is paid for each risk and period, then in total."""

    deductible: Array  # (d,)
    limit: Array  # (d,)
    total_deductible: Array
    total_limit: Array
    tower: Tower | None = None

    def payments(self, claims: Array) -> Array:
        """What each risk pays on claims (d, rows)."""
        return (claims - self.deductible[:, None]).clip(0, self.limit[:, None])

    def per_period(self, claims: Array, xp: ModuleType = jnp) -> Array:
        """Each risk's payments, and below them each layer's loss: (d + layers, rows)."""
        paid = self.payments(claims)
        return paid if self.tower is None else xp.concatenate([paid, self.tower.per_period(paid)])

    @property
    def is_gross(self) -> bool:
        """Whether each risk pays its claims in full."""
        return not self.deductible.any() and bool(np.isinf(self.limit).all())

    def on_total(self, total: Array) -> Array:
        """What is paid on a total over the horizon."""
        return (total - self.total_deductible).clip(0, self.total_limit)

    def net_total(
        self, by_risk: np.ndarray, by_layer: np.ndarray, layers: Sequence[Layer]
    ) -> np.ndarray:
        """The total less the recoveries, from sums (scenarios, d) and (scenarios, layers)."""
        ceded = sum(recoveries(*each) for each in zip(layers, by_layer.T, strict=True))
        return np.asarray(self.on_total(by_risk.sum(1) - ceded))


def checked_cover(
    names: Sequence[Hashable],
    deductible: Amounts | None = None,
    limit: Amounts | None = None,
    total_deductible: float | None = None,
    total_limit: float | None = None,
) -> Cover:
    """From the arguments of `Fit.risk`."""

    def amount(option: str, value: object, default: float) -> np.ndarray:
        if value is not None and not (isinstance(value, Real) and float(value) >= 0):
            raise DataError(f"{option} must be an amount of 0 or more, not {value!r}.")
        return np.asarray(default if value is None else value, np.float64)

    def by_risk(option: str, value: object, default: float) -> np.ndarray:
        values = dict(value.items()) if hasattr(value, "items") else dict.fromkeys(names, value)
        if unknown := [name for name in values if name not in names]:
            raise DataError(
                f"{option} names the unknown risk {listing(unknown)}. The risks are "
                f"{listing(names)}."
            )
        return np.array([amount(option, values.get(name), default) for name in names])

    return Cover(
        by_risk("deductible", deductible, 0.0),
        by_risk("limit", limit, np.inf),
        amount("total_deductible", total_deductible, 0.0),
        amount("total_limit", total_limit, np.inf),
    )
