"""The checks of exposure, limits and floors, and of the claims against them."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from cbjax.errors import DataError, row_label
from cbjax.numerics.pytree import Array

# Words for where an entry of an array is, from its indices with the row first.
Place = Callable[..., str]


def in_cells(index: pd.Index, names: Sequence[Hashable]) -> Place:
    """The places of arrays (d, rows)."""
    return lambda row, risk: f"of {names[risk]!r} in row {row_label(index[row])}"


def refuse_first(bad: Array, place: Place, message: str, *arrays: Array) -> None:
    """Raise if any entry is `bad`. `message` takes the first one's place, and the arrays there."""
    if bad.any():
        first = tuple(np.argwhere(bad.T)[0])
        values = (f"{np.broadcast_to(array, bad.shape).T[first]:.10g}" for array in arrays)
        more = f" (and {bad.sum() - 1:,} more)" if bad.sum() > 1 else ""
        raise DataError(message.format(place(*first) + more, *values))


def check_amounts(amounts: Mapping[str, Any], place: Place) -> None:
    """Refuse the first exposure, limit or floor that cannot be right."""
    if (exposure := amounts.get("exposure")) is not None:
        message = "The exposure {} is {}. Give every risk a finite one, with 0 for not covered."
        refuse_first(~np.isfinite(exposure) | (exposure < 0), place, message, exposure)
    if (limit := amounts.get("limits")) is not None:
        message = "The limit {} is {}. Limits must be positive; a blank or inf is no limit."
        refuse_first(limit <= 0, place, message, limit)
    if (floor := amounts.get("floors")) is not None:
        message = "The floor {} is {}. Floors must be finite and not negative; 0 is no floor."
        refuse_first((floor < 0) | (floor == np.inf), place, message, floor)
    if limit is not None and floor is not None:
        message = "The floor {} is {}, which is not below its limit, {}. Correct one of them."
        refuse_first(floor >= limit, place, message, floor, limit)


def within_bounds(
    claims: np.ndarray, limit: Array | None, floor: Array | None, place: Place
) -> np.ndarray:
    """The claims, with those that round to their limit set to it. Any beyond a bound is refused."""
    if limit is not None:
        claims = np.where(np.isclose(claims, limit, rtol=1e-9, atol=0), limit, claims)
        message = "The claim {} is {}, above its limit of {}. Correct it, or limits=."
        refuse_first(claims > limit, place, message, claims, limit)
    if floor is not None:
        message = "The claim {} is {}, under its floor of {}. Set it to 0, or lower floors=."
        refuse_first((claims > 0) & (claims < floor), place, message, claims, floor)
    return claims
