"""Exposure, limits and floors as arrays (d, rows): what a fit learns of them."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

# A floor that changes from one claim to the next more often than this is each claim's own.
_MOST_CHANGES = 0.1


def narrowed(values: np.ndarray, nothing: float) -> np.ndarray:
    """The values with `nothing` for NaN, and as one column if all the rows are alike."""
    values = np.where(np.isnan(values), nothing, values)
    return values[:, :1] if (values == values[:, :1]).all() else values


def known_for_claims_alone(stated: np.ndarray, claims: np.ndarray) -> np.ndarray:
    """The risks (d,) whose amounts are blank wherever there is no claim, as a ledger's are."""
    known = ~np.isnan(stated)
    return (known & (claims > 0)).any(1) & ~(known & (claims == 0)).any(1)


def carried_over(
    stated: np.ndarray, claims: np.ndarray, risks: np.ndarray, nothing: float
) -> np.ndarray:
    """For these `risks`, a blank cell without a claim takes the amount of the claim before it."""
    if not risks.any() or stated.shape[1] == 1:
        return stated
    known = np.where(np.isnan(stated) & (claims > 0), nothing, stated)
    filled = pd.DataFrame(known.T).ffill().bfill().to_numpy().T
    return np.where(risks[:, None], filled, stated)


@dataclass(frozen=True)
class FittedFloors:
    """What the fitted rows' floors mean for other rows. Arrays have an entry for each risk.

    Attributes:
        base: the lowest floor, at which the fitted frequency holds. A higher one leaves fewer
            claims. It is NaN where each claim has a floor of its own and the rows without a claim
            show none: the frequency is then that of a recorded claim, whatever its floor.
        last: the floor of the latest row, which other rows have by default.
        vary: whether any risk's floor differs from row to row.
    """

    base: np.ndarray
    last: np.ndarray
    vary: bool = False

    @classmethod
    def learn(
        cls, floor: np.ndarray, claims: np.ndarray, claims_alone: np.ndarray, latest: int
    ) -> "FittedFloors":
        """`floor` is (d, rows) or (d, 1), and `latest` is the position of the latest row."""
        floor = np.broadcast_to(floor, claims.shape)
        base = floor.min(1, where=claims >= 0, initial=np.inf)
        varies = floor.max(1, where=claims >= 0, initial=0.0) > base
        for risk in np.flatnonzero(varies & claims_alone):
            changes = np.diff(floor[risk, claims[risk] > 0]) != 0
            if changes.mean() > _MOST_CHANGES or not (claims[risk] == 0).any():
                base[risk] = np.nan
        return cls(base, floor[:, latest].copy(), bool(varies.any()))

    @property
    def of_model(self) -> np.ndarray:
        """The floors of a model that is used alone, without any rows."""
        return np.where(np.isnan(self.base), self.last, self.base)

    def base_for(self, floor: np.ndarray, own: np.ndarray) -> np.ndarray | None:
        """Each cell's base floor, or None if that is its `floor` everywhere.

        `own` are the floors that these rows would have if the user had set no others.
        """
        base = np.where(np.isnan(self.base)[:, None], own, self.base[:, None])
        return None if (base == floor).all() else narrowed(base, 0.0)


@dataclass(frozen=True)
class FittedExposure:
    """Each risk's exposure in the fitted rows: its median where covered, and the latest."""

    usual: np.ndarray
    last: np.ndarray | None  # Older saved fits lack it.

    @classmethod
    def learn(cls, exposure: np.ndarray, latest: int) -> "FittedExposure":
        usual = np.array([np.median(row[row > 0]) if row.any() else 1.0 for row in exposure])
        return cls(usual, exposure[:, min(latest, exposure.shape[1] - 1)].copy())
