"""What is paid on claims: deductibles and limits, and then any towers of reinsurance.

The same code serves simulated claims under JAX, and observed ones under NumPy.
"""

from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple

import numpy as np

from cbjax.claims.by_risk import amounts_by_risk, checked_amount
from cbjax.claims.encoding import RowEncoder
from cbjax.errors import DataError, Finding, listing
from cbjax.hints import Amounts
from cbjax.numerics.pytree import Array
from cbjax.treaties.layers import Per
from cbjax.treaties.towers import Passed, Tower

# For each tower, its layers' losses: (layers,) so far, or (layers, amounts) on some amounts.
ByTower = tuple[Array, ...]


class Cover(NamedTuple):
    """min(max(amount - deductible, 0), limit) is paid on each amount, and then on the total.

    An amount is a claim for a ledger, and otherwise a risk's part of a period or of an event.
    """

    deductible: Array  # (d,)
    limit: Array  # (d,)
    # The same for an amount that is known only by period. A total of small claims is paid in full
    # or not at all.
    cell_deductible: Array
    cell_limit: Array
    total_deductible: Array
    total_limit: Array
    towers: tuple[Tower, ...] = ()

    def payments(self, claims: Array) -> Array:
        """What is paid on the amounts (d, rows) that are not listed claim by claim."""
        return (claims - self.cell_deductible[:, None]).clip(0, self.cell_limit[:, None])

    def payments_of(self, risks: Array, claims: Array) -> Array:
        """What is paid on a vector of claims, each of the risk beside it."""
        return (claims - self.deductible[risks]).clip(0, self.limit[risks])

    @property
    def is_gross(self) -> bool:
        """Whether each risk pays its claims in full."""
        return not self.deductible.any() and bool(np.isinf(self.limit).all())

    def has(self, per: Per) -> bool:
        """Whether some layer applies to such amounts."""
        return any(tower.per == per for tower in self.towers)

    def on_total(self, total: Array) -> Array:
        """What is paid on a total over the horizon."""
        return (total - self.total_deductible).clip(0, self.total_limit)

    def no_losses(self, xp: ModuleType) -> ByTower:
        """Where the layers start."""
        return tuple(xp.zeros_like(tower.limits[:, 0]) for tower in self.towers)

    def _through(
        self, per: Per, amounts: Array, so_far: ByTower, step: Callable[..., Passed]
    ) -> tuple[Array, ByTower]:
        losses = []
        for tower, own in zip(self.towers, so_far, strict=True):
            passed = step(tower, amounts, own) if tower.per == per else None
            amounts = amounts if passed is None else passed.net
            losses.append(own[:, None][:, :0] if passed is None else passed.losses)
        return amounts, tuple(losses)

    def through_claims(
        self, paid: Array, risks: Array, so_far: ByTower, xp: ModuleType
    ) -> tuple[Array, ByTower]:
        """What the layers per claim leave of these payments, and their losses on each."""
        return self._through("claim", paid, so_far, lambda t, x, s: t.on_claims(x, risks, s, xp))

    def through_small_claims(self, paid: Array, so_far: ByTower) -> tuple[Array, ByTower]:
        """What the layers per claim leave of totals of small claims (d, rows), and their losses."""
        return self._through("claim", paid, so_far, lambda tower, x, _: tower.on_small_claims(x))

    def through_sums(
        self, per: Per, paid: Array, so_far: ByTower, xp: ModuleType
    ) -> tuple[Array, ByTower]:
        """What the layers per period, or per horizon, leave of some sums, and their losses."""
        return self._through(per, paid, so_far, lambda tower, x, own: tower.on_sums(x, own, xp))


def added(so_far: ByTower, losses: ByTower) -> ByTower:
    """The layers' losses so far, after those on some more amounts."""
    return tuple(own + new.sum(1) for own, new in zip(so_far, losses, strict=True))


def among_small_claims(
    what: str, attachment: Array, limit: Array, small_up_to: np.ndarray, encoder: RowEncoder
) -> np.ndarray:
    """The risks whose small claims lie wholly within these terms. Any partly so are refused."""
    top = small_up_to * (1 - 1e-12)
    is_within = (attachment == 0) & (limit >= top)
    cuts_them = ~is_within & (attachment < top)
    if cuts_them.any():
        risk = int(np.argmax(np.where(cuts_them, encoder.small_up_to, -1.0)))
        # Earlier treaties may have left a share of each claim, and the remedy is in gross terms.
        lowest = (attachment[risk] or limit[risk]) * encoder.small_up_to[risk] / small_up_to[risk]
        risks = listing(np.array(encoder.names)[cuts_them])
        message = (
            f"{what} falls among the small claims of {risks}, which are modelled only as a "
            f"period's total. For {encoder.names[risk]!r} they reach "
            f"{encoder.small_up_to[risk]:,.6g}."
        )
        remedy = f"Fit with large_from={lowest:.10g} or less."
        raise DataError(Finding("among small claims", message, remedy))
    return is_within & (small_up_to > 0)


def checked_cover(
    encoder: RowEncoder,
    deductible: Amounts | None = None,
    limit: Amounts | None = None,
    total_deductible: float | None = None,
    total_limit: float | None = None,
) -> Cover:
    """The cover that the arguments of `Fit.risk` ask for."""

    def on_total(option: str, value: float | None, default: float) -> np.ndarray:
        return np.asarray(default if value is None else checked_amount(option, value))

    deductibles = np.array(amounts_by_risk("deductible", deductible, encoder.names, 0.0))
    limits = np.array(amounts_by_risk("limit", limit, encoder.names, np.inf))
    has_small = encoder.small_up_to > 0
    small_up_to = encoder.small_up_to * (limits > 0)
    paid = among_small_claims("The deductible or limit", deductibles, limits, small_up_to, encoder)
    return Cover(
        deductible=deductibles,
        limit=limits,
        cell_deductible=np.where(has_small, 0.0, deductibles),
        cell_limit=np.where(has_small, np.where(paid, np.inf, 0.0), limits),
        total_deductible=on_total("total_deductible", total_deductible, 0.0),
        total_limit=on_total("total_limit", total_limit, np.inf),
    )
