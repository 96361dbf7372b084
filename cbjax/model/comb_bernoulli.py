"""The Comb-Bernoulli model: likelihood, probabilities and simulation."""

import math
from collections.abc import Hashable, Sequence
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax

from cbjax.errors import check_count
from cbjax.model.base import ClaimsModel
from cbjax.model.copulas import Cells, Copula
from cbjax.model.sampling import TABLE_ROWS, Sampler, make_sampler
from cbjax.model.severities import Severity
from cbjax.numerics.pytree import Array
from cbjax.numerics.random import as_key
from cbjax.numerics.ranges import PROBABILITY, checked
from cbjax.runtime.compiling import program


class CombBernoulli(ClaimsModel):
    """Risk j has a claim with probability p[j], sized by its severity; a copula joins the risks.

    `severity` is one law with a parameter entry a risk, or a list of laws. The model is an
    immutable pytree, and its methods work under jit, vmap, grad and hessian.
    """

    frequency_name = "p"
    frequency_range = PROBABILITY

    def __init__(
        self,
        p: Array,
        severity: Severity | Sequence[Severity],
        copula: Copula,
        names: Sequence[Hashable] | None = None,
    ) -> None:
        self.p = checked("p", p, 0.0, 1.0)
        self._assemble(severity, copula, names)

    def _certain(self) -> Array:
        return jnp.asarray(self.p) >= 1

    def log_prob(self, x: Array) -> Array:
        """Log-likelihood of each row, (..., d) to (...). 0 is no claim; NaN is integrated out.

        With active set S it is log d^S C(F(x)) plus the sum over S of log(p * density).
        """
        self._check_claims(x)
        return self._over_rows(_log_prob, "x", x)

    def cdf(self, x: Array) -> Array:
        """P(X <= x in every risk), (..., d) to (...)."""
        return self._over_rows(partial(_beyond, False), "x", x)

    def survival(self, x: Array) -> Array:
        """P(X > x in every risk), (..., d) to (...)."""
        return self._over_rows(partial(_beyond, True), "x", x)

    def active_set_prob(self, mask: Array) -> Array:
        """P(exactly the risks in `mask` have a claim): booleans (..., d) to (...)."""
        return self._over_rows(_active_set_prob, "mask", mask)

    def sample(self, key: Array, shape: int | Sequence[int] = ()) -> Array:
        """Claims of shape (*shape, d)."""
        sizes = shape if isinstance(shape, Sequence) else (shape,)
        sizes = tuple(check_count("shape", size, least=0) for size in sizes)
        sampler = make_sampler(self.p, self.severity, self.copula, math.prod(sizes) >= TABLE_ROWS)
        return _sample(sampler, as_key(key), sizes)


@partial(jax.jit, static_argnames="sizes")
def _sample(sampler: Sampler, key: Array, sizes: tuple[int, ...]) -> Array:
    rows = math.prod(sizes)
    if rows < sampler.block_rows:
        claims = sampler.block(key, max(rows, 1)).T
    else:
        claims = sampler.blocks(key, 0, -(-rows // sampler.block_rows))
    return claims[:rows].reshape(*sizes, claims.shape[-1])


def log_dependence(model: ClaimsModel, cells: Cells, points: int | None = None) -> Array:
    """The copula's part of each row's log-likelihood."""
    # Periods without a claim are the commonest and the dearest rows, and all have one value.
    empty = (cells.observed & ~cells.active).all(0)
    others = model.copula.log_partials(cells, model.dim - 1, points)
    return jnp.where(empty, model.copula.log_no_claim(model.log_thresholds()), others)


@program()
def _log_prob(model: CombBernoulli, claims: Array) -> Array:
    margins = model.log_margins(claims)
    return jnp.where(
        margins == -jnp.inf, margins, margins + log_dependence(model, model.cells(claims))
    )


def _orthants(
    model: CombBernoulli, log_tail: Array, above: Array, always: Array, never: Array
) -> Array:
    """Orthant probabilities, where the masks mark cells that always or never exceed their bound."""
    observed = ~(always | never)
    rows = (jnp.where(observed, log_tail, -1.0).T, above.T, observed.T)
    batch = min(len(rows[0]), 256 if model.dim <= 3 else 1)
    values = lax.map(lambda row: model.copula.log_orthant(*row), rows, batch_size=batch)
    return jnp.where(jnp.where(above, never, always).any(0), 0.0, jnp.exp(values))


@program(static=1)
def _beyond(above: bool, model: CombBernoulli, x: Array) -> Array:
    def log_survival(one: Severity, row: Array) -> Array:
        return jnp.where(row > 0, one.log_survival(one.filled(row)), 0.0)

    log_tail = model.severity.by_risk(log_survival, jnp.where(jnp.isfinite(x), x, 0.0))
    log_tail += jnp.log(model.p)[:, None]
    # A NaN bound is no bound at all.
    always = jnp.where(jnp.isnan(x), above, (x < 0) | (log_tail >= 0) & (x < jnp.inf))
    never = jnp.where(jnp.isnan(x), not above, (x == jnp.inf) | (log_tail == -jnp.inf))
    return _orthants(model, log_tail, jnp.full(x.shape, above), always, never)


@program()
def _active_set_prob(model: CombBernoulli, mask: Array) -> Array:
    log_tail = jnp.broadcast_to(model.log_thresholds()[:, None], mask.shape)
    always = jnp.broadcast_to(model._certain()[:, None], mask.shape)
    return _orthants(model, log_tail, mask > 0, always, jnp.zeros(mask.shape, bool))
