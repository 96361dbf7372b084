"""The Comb-Bernoulli model: likelihood, probabilities and simulation."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from cbjax.errors import DataError, check_count
from cbjax.laws.copulas import Copula, EventCopula
from cbjax.laws.sampling import TABLE_ROWS, Sampler, make_sampler
from cbjax.laws.severities import Sample, Severity
from cbjax.laws.severities.truncated import Truncated
from cbjax.margins.claims import MarginClaims
from cbjax.margins.totals.margin import PeriodTotals
from cbjax.model.base import ClaimsModel
from cbjax.numerics.pytree import Array, Numbers, is_traced
from cbjax.numerics.random import Key, as_key
from cbjax.numerics.ranges import PROBABILITY, checked
from cbjax.runtime.compiling import program, with_exact_products
from cbjax.runtime.devices import Batching, aligned_empty, batched, map_indices

# A model is immutable, so its sampler is built once, and goes when the model does.
_SAMPLERS: WeakKeyDictionary[CombBernoulli, dict[Any, Sampler]] = WeakKeyDictionary()
_BLOCKS_A_CHUNK = 16


class CombBernoulli(ClaimsModel):
    """Risk j has a claim with probability p[j], sized by its severity; a copula joins the risks.

    The model is an immutable pytree, and its methods work under jit, vmap, grad and hessian. They
    follow the caller's precision. Below, d is the number of risks.

    Args:
        p: each risk's probability of a claim in a period, shape (d,).
        severity: one law whose parameters have an entry for each risk, or a list of d laws.
        copula: what joins the risks, such as `cb.GaussianCopula(corr)`.
        names: the risks' names, if they have any.

    Examples:
        >>> import cbjax as cb
        >>> copula = cb.GaussianCopula([[1.0, 0.5], [0.5, 1.0]])
        >>> model = cb.CombBernoulli([0.4, 0.3], cb.LogNormal(0.0, 1.0), copula)
        >>> model.sample(0, 365).shape
        (365, 2)
        >>> round(float(model.active_set_prob([True, True])), 3)
        0.192
    """

    kind = PeriodTotals
    frequency_name = "p"
    frequency_range = PROBABILITY
    p: Array

    def __init__(
        self,
        p: Numbers,
        severity: Severity | Sequence[Severity],
        copula: Copula,
        names: Sequence[Hashable] | None = None,
    ) -> None:
        self.p = checked("p", p, 0.0, 1.0)
        self._assemble(severity, copula, names)
        if isinstance(copula, EventCopula) and not is_traced(self) and self.p.max() > copula.event:
            raise DataError(
                f"event must be at least the largest p, {np.max(self.p):g}, since a claim needs "
                "an event. Raise it, or lower p."
            )

    def log_prob(self, x: Numbers) -> jax.Array:
        """The log-likelihood of each row of claims.

        If the risks in the set S have a claim, it is the log of the copula's mixed partial
        derivative in S, plus the sum over S of log(p * density).

        Args:
            x: claims, shape (..., d). 0 is no claim, and NaN is integrated out.

        Returns:
            One value for each row, shape (...).
        """
        self._check_claims(x)
        return self._over_rows(_log_prob, "x", x)

    def cdf(self, x: Numbers) -> jax.Array:
        """The probability that no risk's claim exceeds its bound.

        Args:
            x: the bounds, shape (..., d). NaN is no bound.

        Returns:
            P(X <= x in every risk), shape (...).
        """
        return self._over_rows(partial(_beyond, False), "x", x)

    def survival(self, x: Numbers) -> jax.Array:
        """The probability that every risk's claim exceeds its bound.

        Args:
            x: the bounds, shape (..., d). NaN is no bound.

        Returns:
            P(X > x in every risk), shape (...).
        """
        return self._over_rows(partial(_beyond, True), "x", x)

    def active_set_prob(self, mask: Numbers) -> jax.Array:
        """The probability that some risks have a claim, and the others have none.

        Args:
            mask: booleans of shape (..., d), true for the risks with a claim.

        Returns:
            One probability for each row of the mask, shape (...).
        """
        return self._over_rows(_active_set_prob, "mask", mask)

    def sample(self, key: Key, shape: int | Sequence[int] = ()) -> jax.Array:
        """Draw the claims of independent periods.

        Args:
            key: a JAX key, or a whole number.
            shape: how many periods to draw, or the shape to arrange them in.

        Returns:
            Claims of shape `(*shape, d)`, with 0 where there is none.
        """
        sizes = shape if isinstance(shape, Sequence) else (shape,)
        sizes = tuple(check_count("shape", size, least=0) for size in sizes)
        rows = math.prod(sizes)
        key = as_key(key)
        sampler = self._sampler(rows >= TABLE_ROWS)
        blocks = -(-rows // sampler.block_rows)
        on_one_cpu = jax.default_backend() == "cpu" and jax.process_count() == 1
        if is_traced((sampler, key)) or blocks < 2 * _BLOCKS_A_CHUNK or not on_one_cpu:
            return _sample(sampler, key, sizes)
        # One compiled loop would leave all but one core idle.
        claims = aligned_empty((blocks, sampler.block_rows, self.dim), sampler.log_p.dtype)
        singly = Batching(1, 1, batches=_BLOCKS_A_CHUNK)
        for _ in map_indices(_block, None, (sampler, key), range(blocks), singly, claims):
            pass
        return jax.device_put(claims.reshape(-1, self.dim)[:rows].reshape(*sizes, self.dim))

    def _sampler(self, tabulate: bool) -> Sampler:
        def built() -> Sampler:
            severity = self.severity if self.floor is None else Truncated(self.severity, self.floor)
            return make_sampler(self.p, severity, self.copula, tabulate)

        if is_traced(self):
            return built()
        kept = _SAMPLERS.setdefault(self, {})
        settings = (tabulate, jnp.result_type(float))
        if settings not in kept:
            with jax.core.eval_context():  # The caller may be tracing, though the model is known.
                kept[settings] = built()
        return kept[settings]


@batched
def _block(_: None, shared: tuple[Sampler, Array], index: Array) -> Array:
    sampler, key = shared
    return sampler.block(jax.random.fold_in(key, index), sampler.block_rows).T


@partial(jax.jit, static_argnames="sizes")
@with_exact_products
def _sample(sampler: Sampler, key: Array, sizes: tuple[int, ...]) -> Array:
    rows = math.prod(sizes)
    dim = len(sampler.log_p)
    if rows < sampler.block_rows:
        claims = sampler.block(key, max(rows, 1)).T
    else:
        blocks = jnp.arange(-(-rows // sampler.block_rows))
        claims = lax.map(partial(_block, None, (sampler, key)), blocks).reshape(-1, dim)
    return claims[:rows].reshape(*sizes, dim)


@program()
def _log_prob(model: CombBernoulli, values: Array) -> Array:
    claims = (MarginClaims(values),)
    margins = model.log_margins(claims)
    cells = model.cells(claims)
    # Periods without a claim are the commonest and the dearest rows, and all have one value.
    quiet = model.copula.log_no_claim(cells.log_thresholds)
    dependence = jnp.where(cells.alike, quiet, model.copula.log_partials(cells, model.dim - 1))
    return jnp.where(margins == -jnp.inf, margins, margins + dependence)


def _orthants(
    model: CombBernoulli, log_tail: Array, above: Array, always: Array, never: Array
) -> Array:
    """Orthant probabilities, where the masks mark cells that always or never exceed their bound."""
    observed = ~(always | never)
    rows = (jnp.where(observed, log_tail, -1.0).T, above.T, observed.T)
    batch = min(observed.shape[1], 256 if model.dim <= 3 else 1)
    values = lax.map(lambda row: model.copula.log_orthant(*row), rows, batch_size=batch)
    return jnp.where(jnp.where(above, never, always).any(0), 0.0, jnp.exp(values))


@program(static=1)
def _beyond(above: bool, model: CombBernoulli, x: Array) -> Array:
    def log_survival(law: Severity, own: Sample) -> Array:
        values = law.log_survival(law.filled(own.claims)) - law.log_recorded(own.floor)
        return jnp.where(own.claims > 0, jnp.minimum(values, 0.0), 0.0)

    floor = None if model.floor is None else model.floor[:, None]
    sample = Sample(jnp.where(jnp.isfinite(x), x, 0.0), floor=floor)
    log_tail = model.severity.by_risk(log_survival, sample)
    log_tail += jnp.log(model.p)[:, None]
    # A NaN bound is no bound at all.
    always = jnp.where(jnp.isnan(x), above, (x < 0) | (log_tail >= 0) & (x < jnp.inf))
    never = jnp.where(jnp.isnan(x), not above, (x == jnp.inf) | (log_tail == -jnp.inf))
    return _orthants(model, log_tail, jnp.full(x.shape, above), always, never)


@program()
def _active_set_prob(model: CombBernoulli, mask: Array) -> Array:
    margin = PeriodTotals.unchecked(p=model.p)
    log_tail = jnp.broadcast_to(margin.log_thresholds[:, None], mask.shape)
    always = jnp.broadcast_to(margin.certain[:, None], mask.shape)
    return _orthants(model, log_tail, mask > 0, always, jnp.zeros(mask.shape, bool))
