"""Each risk's total over a horizon, net of deductibles and limits, and its derivatives."""

from collections.abc import Callable, Iterator, Sequence
from numbers import Real
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from cbjax.capital.layers import Tower
from cbjax.errors import DataError, listing
from cbjax.model.comb_bernoulli import CombBernoulli
from cbjax.model.effects import Conditions
from cbjax.model.parameters import from_vector, to_vector
from cbjax.model.process import Process, claims_at, schedule
from cbjax.model.sampling import BLOCK_CELLS, make_sampler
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
    tower: Tower | None = None

    def per_period(self, claims: Array, xp: Any = jnp) -> Array:
        """For claims (d, rows): each risk's payments, and below them each layer's loss."""
        paid = (claims - self.deductible[:, None]).clip(0, self.limit[:, None])
        return paid if self.tower is None else xp.concatenate([paid, self.tower.per_period(paid)])

    @property
    def is_gross(self) -> bool:
        return not self.deductible.any() and bool(np.isinf(self.limit).all())

    def on_total(self, total: Array) -> Array:
        return (total - self.total_deductible).clip(0, self.total_limit)


def checked_terms(
    names: Sequence[Any], deductible: Any, limit: Any, total_deductible: Any, total_limit: Any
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


def _sum_over_horizon(
    horizon: int,
    process: Process,
    key: Array,
    draw: Callable[[Any, Array, Array], tuple[Any, Array]],
) -> Array:
    """Sum `draw(path, key, rows)` over the rows. Long horizons go in blocks, to bound memory."""
    blocks = -(-horizon * process.dim // BLOCK_CELLS)
    count = -(-horizon // blocks)
    path = process.begin(key)
    if blocks == 1:
        return draw(path, key, jnp.arange(count))[1].sum(1)

    def one(path: Any, index: Array) -> tuple[Any, Array]:
        rows = index * count + jnp.arange(count)
        path, values = draw(path, jax.random.fold_in(key, index), rows)
        return path, jnp.where((rows < horizon)[None], values, 0.0).sum(1)

    return lax.scan(jax.checkpoint(one), path, jnp.arange(blocks))[1].sum(0)


def scenario(horizon: int, shared: tuple[Process, Terms, Array], index: Array) -> Array:
    process, terms, key = shared

    def draw(path: Any, key: Array, rows: Array) -> tuple[Any, Array]:
        path, claims = process.block(path, key, rows)
        return path, terms.per_period(claims)

    return _sum_over_horizon(horizon, process, jax.random.fold_in(key, index), draw)


def totals(
    process: Process, horizon: int, terms: Terms, key: Array, indices: Sequence[int]
) -> Iterator[np.ndarray]:
    """Chunks of shape (scenarios, d + layers). Scenario i depends only on the key and i."""
    cells = horizon * process.dim
    count = len(indices)
    batch = min(batch_size(96.0 * min(cells, BLOCK_CELLS)), 1 << (count - 1).bit_length())
    batches = 16 if count >= 32 * batch and cells <= BLOCK_CELLS else 1
    shared = (process, cast(terms, process.sampler.log_p.dtype), key)
    return map_indices(scenario, horizon, shared, indices, batch, batches)


class _Tail(NamedTuple):
    fitted: CombBernoulli
    process: Process
    conditions: Conditions
    terms: Terms
    key: Array
    var: Array


def _gradient(horizon: int, shared: _Tail, index: Array) -> Array:
    """The derivative of one scenario's total in every parameter, its random numbers held fixed.

    A larger p turns a zero into the least of claims. The exact derivative of those has infinite
    variance, so theirs is taken along the chord from zero, which moves the same mass.
    """

    def total(vector: Array) -> Array:
        model = from_vector(shared.fitted, vector)
        process = shared.process.replace(
            sampler=make_sampler(model.p, model.severity, model.copula, False),
            schedule=schedule(model, shared.conditions),
            persistence=model.persistence,
        )

        def draw(path: Any, key: Array, rows: Array) -> tuple[Any, Array]:
            now = process.during(rows)
            path, latent = process.latent(path, key, rows)
            level = model.copula.from_latent(latent) - now.log_p
            fixed = lax.stop_gradient(level)
            tiny = (level > _RAMP) & (level < 0)
            chord = claims_at(model.severity, now, jnp.full_like(now.log_p, _RAMP)) / _RAMP
            claims = claims_at(model.severity, now, jnp.where(tiny, fixed, level))
            claims += jnp.where(tiny, lax.stop_gradient(chord) * (level - fixed), 0.0)
            paid = shared.terms.per_period(claims).sum(0)
            return path, jnp.stack([paid, model.copula.log_weights(latent)])

        paid, log_weight = _sum_over_horizon(
            horizon, process, jax.random.fold_in(shared.key, index), draw
        )
        # Whether an event happens has no derivative, so its chance acts as a weight instead.
        paid = shared.terms.on_total(paid)
        return paid + lax.stop_gradient(paid - shared.var) * log_weight

    return jax.grad(total)(to_vector(shared.fitted, jnp))


def gradients(
    model: CombBernoulli,
    process: Process,
    conditions: Conditions,
    horizon: int,
    terms: Terms,
    key: Array,
    var: float,
    indices: np.ndarray,
) -> Iterator[np.ndarray]:
    batch = min(batch_size(400.0 * (horizon + model.dim) * model.dim), 256)
    return map_indices(
        _gradient,
        horizon,
        _Tail(model, process, conditions, terms, key, np.asarray(var)),
        indices,
        batch,
    )
