"""Simulated periods as NumPy arrays: streamed in bounded memory, or under a stress scenario."""

from collections.abc import Hashable, Iterator, Mapping
from numbers import Real
from typing import Any

import jax
import numpy as np

from cbjax.errors import DataError, check_count, listing
from cbjax.model.comb_bernoulli import CombBernoulli
from cbjax.model.sampling import TABLE_ROWS, Sampler, claims_from_tails, make_sampler
from cbjax.numerics.pytree import Array
from cbjax.numerics.random import as_key
from cbjax.runtime.compiling import in_float64, program
from cbjax.runtime.devices import batch_size, float_type, map_indices

_BLOCKS_A_CHUNK = 16
_MOST_CELLS = 10**9


def block(_: None, shared: tuple[Sampler, Array], index: Array) -> Array:
    sampler, key = shared
    return sampler.block(jax.random.fold_in(key, index), sampler.block_rows)


@in_float64
def stream(
    model: CombBernoulli, periods: int, key: Any = 0, dtype: Any = "float64"
) -> Iterator[np.ndarray]:
    """Yield `periods` simulated rows in arrays of shape (rows, d), using every device."""
    periods = check_count("periods", periods)
    wide = jax.tree.map(lambda leaf: np.asarray(leaf, np.float64), model)
    sampler = make_sampler(
        wide.p, wide.severity, wide.copula, periods >= TABLE_ROWS, float_type(dtype)
    )
    blocks = -(-periods // sampler.block_rows)
    batch = min(batch_size(128.0 * sampler.block_rows * model.dim), 1 << blocks.bit_length() - 1)
    batches = _BLOCKS_A_CHUNK if blocks >= _BLOCKS_A_CHUNK * batch else 1
    chunks = map_indices(block, None, (sampler, as_key(key)), range(blocks), batch, batches)

    def trimmed(remaining: int) -> Iterator[np.ndarray]:
        for chunk in chunks:
            rows = np.concatenate(chunk, axis=1).T[:remaining]
            remaining -= len(rows)
            yield rows

    return trimmed(periods)


@program(static=3)
def _given(
    rows: int,
    exact: tuple[bool, ...],
    below: tuple[bool, ...],
    model: CombBernoulli,
    amounts: Array,
    key: Array,
) -> Array:
    log_tail = model.cells(amounts[:, None]).log_tail[:, 0]
    drawn = model.copula.sample_given(key, rows, log_tail, np.array(exact), np.array(below))
    return claims_from_tails(model.severity, jax.numpy.log(model.p), drawn).T


def _stated_amounts(model: CombBernoulli, given: Mapping[Hashable, float]) -> np.ndarray:
    names = list(model.names or range(model.dim))
    amounts = np.full(model.dim, np.nan)
    for name, amount in given.items():
        if name not in names:
            raise DataError(
                f"given names the unknown risk {name!r}. The risks are {listing(names)}."
            )
        if not isinstance(amount, Real) or not 0 <= float(amount) < np.inf:
            raise DataError(
                f"given[{name!r}] must be an amount, or 0 for no claim, not {amount!r}."
            )
        amounts[names.index(name)] = amount
    if not np.isfinite(model.log_margins(jax.numpy.asarray(amounts[:, None]))[0]):
        raise DataError(
            "The model gives this scenario no chance: an amount is beyond its severity's upper "
            "end, or 0 for a risk with p = 1. Change the amount, or the severity."
        )
    return amounts


def simulate(model: CombBernoulli, periods: int, key: Any, given: Any, dtype: Any) -> np.ndarray:
    periods = check_count("periods", periods)
    if periods * model.dim > _MOST_CELLS:
        raise DataError(
            f"{periods:,} periods are too many to hold at once. Use fit.stream, or cbjax simulate."
        )
    if given is not None and not hasattr(given, "items"):
        raise DataError(
            "given must map risks to amounts, as in {'Building': 50.0, 'Profits': 0.0}."
        )
    if given is None or not len(given):
        return np.concatenate(list(stream(model, periods, key, dtype)))
    amounts = _stated_amounts(model, given)
    claims = np.tile(amounts, (periods, 1)).astype(float_type(dtype))
    free, step = np.isnan(amounts), min(1 << (periods - 1).bit_length(), 2**14)
    exact, below = tuple((amounts > 0).tolist()), tuple((amounts == 0).tolist())
    for start in range(0, periods if free.any() else 0, step):
        drawn = _given(
            step,
            exact,
            below,
            model.replace(names=None),
            amounts,
            jax.random.fold_in(as_key(key), start),
        )
        claims[start : start + step, free] = np.asarray(drawn)[: periods - start, free]
    return claims
