"""Persistence: its weights and decays from the cells' autocovariances.

A cell's expected normal score g is a function of its latent normal z. By Mehler's formula, two
cells whose normals have correlation r have Cov(g, g') = sum over n of a_n a'_n r^n / n!, where
a_n = E[g He_n(z)]. That is inverted at each lag, pooled over the risks, and the two components
are fitted to the result by weighted least squares.
"""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from cbjax.model.cells import Cells
from cbjax.model.persistence import Persistence, common_loadings
from cbjax.numerics import normal
from cbjax.numerics.logspace import horner
from cbjax.numerics.pytree import Array
from cbjax.runtime.compiling import program

_HERMITE_TERMS = 8
_DECAYS = 120
_LAG_RATIO = 1.35
# The least gain in chi-square for a first component, and for a second. Below it the weight is 0.
_EVIDENCE = (11.0, 7.0)
_MOST_WEIGHT = 0.99


def _expected_scores(cells: Cells) -> tuple[Array, Array]:
    """Each cell's g, 0 if it is missing, and each risk's mean a_n / sqrt(n!), shape (terms, d)."""
    z = normal.score(cells.log_tail).clip(-6, 6)
    side = jnp.where(cells.below, -1.0, 1.0)
    beyond = side * jnp.exp(normal.log_pdf(z) - normal.log_cdf(-side * z))
    scores = jnp.where(cells.active, z, jnp.where(cells.observed, beyond, 0.0))
    # A risk that never has a zero has no threshold.
    c = jnp.where(cells.below.any(1, keepdims=True), normal.score(cells.zero_bounds), -6.0).clip(
        -6, 6
    )
    density = jnp.exp(normal.log_pdf(c))
    mean_below = -density / normal.cdf(c)
    hermite = [jnp.ones_like(c), c]
    terms = [1 - normal.cdf(c) + density * (c - mean_below)]
    for n in range(2, _HERMITE_TERMS + 1):
        hermite.append(c * hermite[-1] - (n - 1) * hermite[-2])
        value = density * (hermite[n] - mean_below * hermite[n - 1] + n * hermite[n - 2])
        terms.append(value / math.sqrt(math.factorial(n)))
    observed = cells.observed.astype(z.dtype)
    return scores, (jnp.stack(terms) * observed[None]).sum(2) / jnp.maximum(observed.sum(1), 1)[
        None
    ]


def _lag_bins(span: int) -> np.ndarray:
    """A matrix that sums lags 0, 1, ... into bins that widen geometrically, leaving out lag 0."""
    longest = max(span // 4, 2)
    edges = np.unique(np.round(_LAG_RATIO ** np.arange(math.log(longest, _LAG_RATIO) + 1)))
    lags = np.arange(int(edges[-1]))
    return (lags[None] >= edges[:-1, None]) & (lags[None] < edges[1:, None])


def _spectra(values: Array, times: Array, span: int) -> Array:
    """The transform of each row of `values`, laid on the calendar with room for the lags."""
    grid = jnp.zeros((len(values), span + span // 2), values.dtype).at[:, times].add(values)
    return jnp.fft.rfft(grid)


def _power(spectra: Array) -> Array:
    return spectra.real**2 + spectra.imag**2


def _inverted(series: Array, sums: Array) -> Array:
    """The r at which the sum of series[n] r^(n + 1) is `sums`, in each bin."""

    def refine(_: int, r: Array) -> Array:
        value, slope = jax.jvp(lambda r: r * horner(series, r), (r,), (jnp.ones_like(r),))
        return jnp.clip(r - (value - sums) / slope, -0.3, 1.2)

    return lax.fori_loop(0, 8, refine, jnp.zeros_like(sums))


def _components(
    curves: Array, correlations: Array, weights: Array, precisions: Array
) -> tuple[Array, Array, Array]:
    """The best weights, their rows of `curves`, and how many components the evidence bears.

    `weights` are those of the fit, and `precisions` those that would hold without memory.
    """
    gram = (curves * weights[None]) @ curves.T
    moments = curves @ (weights * correlations)
    own = jnp.diag(gram) + 1e-30
    single = jnp.clip(moments / own, 0, _MOST_WEIGHT)
    best = jnp.argmax(single * (2 * moments - single * own))

    determinant = jnp.outer(own, own) - gram**2
    fast = (moments[:, None] * own[None] - moments[None] * gram) / (determinant + 1e-30)
    slow = fast.T
    excess = jnp.maximum((fast + slow) / _MOST_WEIGHT, 1.0)
    fast = fast / excess
    slow = slow / excess
    gains = fast * (2 * moments[:, None] - fast * own[:, None] - 2 * slow * gram)
    gains += slow * (2 * moments[None] - slow * own[None])
    apart = np.triu(np.ones(gram.shape, bool), _DECAYS // 8)
    gains = jnp.where(apart & (fast > 0) & (slow > 0), gains, -jnp.inf)
    first, second = jnp.unravel_index(jnp.argmax(gains), gains.shape)

    pair = jnp.stack([fast[first, second], slow[first, second]])
    fits = jnp.stack(
        [0 * correlations, single[best] * curves[best], pair @ curves[jnp.stack([first, second])]]
    )
    misfit = (fits - correlations[None]) ** 2 @ precisions
    misfit += np.cumsum([0, *_EVIDENCE]).astype(misfit.dtype)
    count = jnp.argmin(misfit.at[2].set(jnp.where(gains.max() > -jnp.inf, misfit[2], jnp.inf)))
    return (
        jnp.where(count == 2, pair, single[best] * (count == 1)),
        jnp.where(count == 2, jnp.stack([first, second]), best),
        count,
    )


def _fitted(
    curves: Array, decays: Array, widths: Array, correlations: Array, precisions: Array
) -> Persistence:
    # With memory, neighbouring lags err together, so a wide bin is worth less than its width.
    weights = precisions / (1 + widths * (widths @ correlations.clip(0) ** 2).clip(0.02, 1))
    found, places, count = _components(curves, correlations, weights, precisions)
    # A lone component is the slow one if it lasts ten periods. The other keeps a nominal decay.
    kept = jnp.where(count == 2, True, (decays[places] > 0.9) == np.array([False, True])) & (
        count > 0
    )
    nominal = np.array([0.5, 0.97], decays.dtype)
    return Persistence(jnp.where(kept, found, 0.0), jnp.where(kept, decays[places], nominal))


@program(static=2)
def fit_persistence(
    span: int, common: bool, cells: Cells, times: Array, copula: Any
) -> Persistence:
    """`times` (rows,) place the rows on a calendar of `span` periods.

    With `common`, the sum of the risks has weights and decays of its own.
    """
    dtype = cells.log_tail.dtype
    bins = _lag_bins(span).astype(dtype)
    attenuation = copula.attenuation()
    scores, hermite = _expected_scores(cells)
    observed = cells.observed.astype(dtype)
    counts = jnp.maximum(observed.sum(1), 1)
    rows = cells.observed.any(0).sum(dtype=dtype)
    scores = observed * (scores - (scores.sum(1) / counts)[:, None])
    of_scores = _spectra(scores, times, span)
    of_presence = _spectra(observed, times, span)

    def lagged(power: Array) -> Array:
        return jnp.fft.irfft(power, span + span // 2)[..., : bins.shape[1]]

    pairs = lagged(hermite**2 @ _power(of_presence)).clip(0)
    series = pairs @ bins.T + 1e-9
    own = _inverted(series, bins @ lagged(_power(of_scores).sum(0))) / attenuation
    # Without memory, the products at one lag have this variance for each pair of rows.
    noise = ((scores @ scores.T) ** 2).sum() / rows / (hermite[0] ** 2 @ counts)
    precisions = jnp.where(series[0] > 1e-3, series[0] * attenuation**2 / noise, 0.0)

    length = (times.max() + 1).astype(dtype)
    longest = jnp.log(jnp.maximum(length / 3, 4.0))
    scales = jnp.exp(jnp.linspace(math.log(0.4), longest, _DECAYS, dtype=dtype))
    curves = (
        jnp.exp(-np.arange(bins.shape[1], dtype=dtype)[None] / scales[:, None])
        @ (bins * pairs[:1]).T
    )
    # The fitted margins have absorbed each component's own mean, and so some of its variance.
    absorbed = 2 * scales / length * (1 + scales / length * jnp.expm1(-length / scales))
    fit = partial(
        _fitted, curves / series[:1] - absorbed[:, None], jnp.exp(-1 / scales), bins.sum(1)
    )
    if not common:
        return fit(own, precisions)

    # Two risks' normals have the lagged correlation c b b' + r (corr - b b'), where b are their
    # loadings on the sum, c is its autocorrelation, and r that of the rest.
    shared = common_loadings(copula.corr)
    slopes = hermite[0]
    scaled = hermite * jnp.cumprod(jnp.broadcast_to(shared, hermite.shape), 0)
    between = _power(scaled.astype(of_presence.dtype) @ of_presence) - scaled**2 @ _power(
        of_presence
    )
    products = lagged(_power(of_scores.sum(0)) - _power(of_scores).sum(0))
    mixed = _inverted(lagged(between).clip(0) @ bins.T + 1e-9, bins @ products) / attenuation
    through_sum = jnp.maximum(scaled[0].sum() ** 2 - scaled[0] @ scaled[0], 1e-6)
    leak = (slopes @ copula.corr @ slopes - slopes @ slopes) / through_sum - 1
    share = scaled[0] @ scaled[0] / (slopes @ slopes)
    rest = (own - share * mixed) / jnp.maximum(1 - share - share * leak, 0.01)
    strength = (scaled[0].sum() ** 2 * attenuation / (scores.sum(0) ** 2).sum() * rows) ** 2
    of_sum = fit(mixed - leak * rest, strength * (precisions > 0) * series[0] / (slopes @ slopes))
    return fit(rest, precisions * (1 - share)).replace(common=of_sum)
