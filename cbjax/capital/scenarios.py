"""Each risk's total over a horizon, net of deductibles and limits, and its derivatives."""

from collections.abc import Iterator
from numbers import Real
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from cbjax.errors import DataError, listing
from cbjax.model.comb_bernoulli import CombBernoulli
from cbjax.model.parameters import from_vector, to_vector
from cbjax.model.sampling import BLOCK_CELLS, Sampler, claims_from_tails, make_sampler
from cbjax.numerics.pytree import Array, cast
from cbjax.runtime.devices import batch_size, map_indices

# In a derivative, the smallest claims, up to this log survival, are taken to rise linearly from 0.
_RAMP = -0.02


class Terms(NamedTuple):
    """min(max(claim - deductible, 0), limit) is paid for each risk and period, then in total."""

    deductible: Array
    limit: Array
    total_deductible: Array
    total_limit: Array

    def per_period(self, claims: Array) -> Array:
        """For claims of shape (d, rows), from NumPy or JAX."""
        return (claims - self.deductible[:, None]).clip(0, self.limit[:, None])

    def on_total(self, total: Array) -> Array:
        return (total - self.total_deductible).clip(0, self.total_limit)


def checked_terms(
    names: tuple[Any, ...], deductible: Any, limit: Any, total_deductible: Any, total_limit: Any
) -> Terms:
    def amount(option: str, value: Any, default: float) -> np.ndarray:
        if value is not None and not (isinstance(value, Real) and float(value) >= 0):
            raise DataError(f"{option} must be an amount of 0 or more, not {value!r}.")
        return np.asarray(default if value is None else value, np.float64)

    def by_risk(option: str, value: Any, default: float) -> np.ndarray:
        values = dict(value.items()) if hasattr(value, "items") else dict.fromkeys(names, value)
        if unknown := [name for name in values if name not in names]:
            raise DataError(
                f"{option} names the unknown risk {listing(unknown)}. The risks are "
                f"{listing(names)}."
            )
        return np.array([amount(option, values.get(name), default) for name in names])

    return Terms(
        by_risk("deductible", deductible, 0.0),
        by_risk("limit", limit, np.inf),
        amount("total_deductible", total_deductible, 0.0),
        amount("total_limit", total_limit, np.inf),
    )


def _sum_over_horizon(horizon: int, terms: Terms, key: Array, draw: Any) -> Array:
    """Long horizons are cut into blocks, so that memory does not grow with them."""
    blocks = -(-horizon * len(terms.limit) // BLOCK_CELLS)
    rows = -(-horizon // blocks)
    if blocks == 1:
        return terms.per_period(draw(key, rows)).sum(1)

    def one(index: Array) -> Array:
        paid = terms.per_period(draw(jax.random.fold_in(key, index), rows))
        return jnp.where((index * rows + jnp.arange(rows) < horizon)[None], paid, 0.0).sum(1)

    return lax.map(jax.checkpoint(one), jnp.arange(blocks)).sum(0)


def scenario(horizon: int, shared: tuple[Sampler, Terms, Array], index: Array) -> Array:
    sampler, terms, key = shared
    return _sum_over_horizon(horizon, terms, jax.random.fold_in(key, index), sampler.block)


def _batching(horizon: int, dim: int, count: int) -> tuple[int, int]:
    batch = min(batch_size(96.0 * min(horizon * dim, BLOCK_CELLS)), 1 << (count - 1).bit_length())
    return batch, 16 if count >= 32 * batch and horizon * dim <= BLOCK_CELLS else 1


def totals(
    model: CombBernoulli, horizon: int, terms: Terms, key: Array, indices: range, dtype: Any
) -> Iterator[np.ndarray]:
    """Chunks of shape (scenarios, d). Scenario i depends only on the key and i."""
    sampler = make_sampler(model.p, model.severity, model.copula, True, dtype)
    shared = (sampler, cast(terms, dtype), key)
    return map_indices(
        scenario, horizon, shared, indices, *_batching(horizon, model.dim, len(indices))
    )


def _gradient(horizon: int, shared: tuple[CombBernoulli, Terms, Array], index: Array) -> Array:
    """The derivative of one scenario's total in every parameter, its random numbers held fixed.

    A larger p turns a zero into a tiny claim. The exact derivative of such claims has infinite
    variance, so theirs is taken along the chord from zero, which moves the same mass.
    """
    fitted, terms, key = shared

    def total(vector: Array) -> Array:
        model = from_vector(fitted, vector)
        sampler = make_sampler(model.p, model.severity, model.copula, False)
        zero = jnp.zeros(model.dim)
        chord = lax.stop_gradient(
            claims_from_tails(model.severity, zero, zero[:, None] + _RAMP) / _RAMP
        )

        def draw(key: Array, rows: int) -> Array:
            level = model.copula.from_latent(sampler.latent(key, rows)) - sampler.log_p[:, None]
            fixed = lax.stop_gradient(level)
            tiny = (level > _RAMP) & (level < 0)
            claims = claims_from_tails(model.severity, zero, jnp.where(tiny, fixed, level))
            return claims + jnp.where(tiny, chord * (level - fixed), 0.0)

        return terms.on_total(
            _sum_over_horizon(horizon, terms, jax.random.fold_in(key, index), draw).sum()
        )

    return jax.grad(total)(to_vector(fitted, jnp))


def gradients(
    model: CombBernoulli, horizon: int, terms: Terms, key: Array, indices: np.ndarray
) -> Iterator[np.ndarray]:
    batch = min(batch_size(400.0 * (horizon + model.dim) * model.dim), 256)
    return map_indices(_gradient, horizon, (model, terms, key), indices, batch)
