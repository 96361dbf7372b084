"""Persistence: its weights and decays from the cells' autocovariances.

A cell's expected normal score g is a function of its latent normal z. By Mehler's formula, two
cells whose normals have correlation r have Cov(g, g') = sum over n of a_n a'_n r^n / n!, where
a_n = E[g He_n(z)]. That is inverted at each lag, pooled over the risks, and the two components
are fitted to the result by weighted least squares.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from cbjax.laws.cells import Cells
from cbjax.laws.copulas.elliptical import EllipticalCopula
from cbjax.model.persistence import LARGEST_SCORE, Persistence, common_loadings
from cbjax.numerics import normal
from cbjax.numerics.logspace import horner
from cbjax.numerics.pytree import Array
from cbjax.runtime.compiling import program

_HERMITE_TERMS = 8
_LAG_RATIO = 1.35  # Of each bin's first lag to that of the bin before
_NEWTON_STEPS = 8
_CORRELATION_RANGE = (-0.3, 1.2)  # Noise may carry an estimate beyond 1.

# The decays that are tried have time scales, in periods, on a geometric grid.
_CANDIDATES = 120
_SHORTEST_SCALE = 0.4
_LEAST_APART = _CANDIDATES // 8  # Places on the grid between the fast and the slow component
# The least gain in chi-square for a first component, and for a second. Below it the weight is 0.
_EVIDENCE = (11.0, 7.0)
_MOST_WEIGHT = 0.99
_SLOW_DECAY = 0.9  # A lone component is the slow one if it lasts ten periods.
_NOMINAL_DECAYS = (0.5, 0.97)  # Of a fast and a slow component without weight

# These keep divisions finite: for a bin without pairs of rows, and for a curve of zeros.
_EMPTY_BIN = 1e-9
_TINY = 1e-30


def _expected_scores(cells: Cells) -> Array:
    """Each cell's g = E[z | what is known of the cell], and 0 if it is missing: (d, rows)."""
    z = normal.score(cells.log_tail).clip(-LARGEST_SCORE, LARGEST_SCORE)
    side = jnp.where(cells.below, -1.0, 1.0)
    truncated_mean = side * normal.inverse_mills(-side * z)
    return jnp.where(cells.active, z, jnp.where(cells.observed, truncated_mean, 0.0))


def _hermite_coefficients(cells: Cells) -> Array:
    """Each risk's a_n / sqrt(n!) for n = 1, 2, ..., averaged over its rows: (terms, d).

    With a threshold c for a claim, g is z above c, and m = E[z | z < c] below it. So
    a_1 = 1 - Phi(c) + phi(c) (c - m), and then a_n = phi(c) (He_n - m He_(n-1) + n He_(n-2))(c).
    """
    # A risk that never has a zero has no threshold.
    has_zeros = cells.below.any(1, keepdims=True)
    threshold = jnp.where(has_zeros, normal.score(cells.zero_bounds), -LARGEST_SCORE)
    threshold = threshold.clip(-LARGEST_SCORE, LARGEST_SCORE)
    density = jnp.exp(normal.log_pdf(threshold))
    mean_below = -density / normal.cdf(threshold)

    hermite = [jnp.ones_like(threshold), threshold]
    terms = [1 - normal.cdf(threshold) + density * (threshold - mean_below)]
    for n in range(2, _HERMITE_TERMS + 1):
        hermite.append(threshold * hermite[n - 1] - (n - 1) * hermite[n - 2])
        coefficient = density * (hermite[n] - mean_below * hermite[n - 1] + n * hermite[n - 2])
        terms.append(coefficient / math.sqrt(math.factorial(n)))

    observed = cells.observed.astype(cells.log_tail.dtype)
    totals = jnp.stack([(term * observed).sum(1) for term in terms])
    return totals / jnp.maximum(observed.sum(1), 1)[None]


class _Lags(NamedTuple):
    """Sums of lagged products, by Fourier transform, over a calendar of `span` periods."""

    span: int
    bins: np.ndarray  # (bins, lags): 1 where a lag belongs to a bin

    @classmethod
    def over(cls, span: int, dtype: np.dtype) -> "_Lags":
        """Bins that widen geometrically up to a quarter of the span, leaving out lag 0."""
        longest = max(span // 4, 2)
        powers = np.arange(math.log(longest, _LAG_RATIO) + 1)
        edges = np.unique(np.round(_LAG_RATIO**powers))
        lags = np.arange(int(edges[-1]))
        bins = (lags[None] >= edges[:-1, None]) & (lags[None] < edges[1:, None])
        return cls(span, bins.astype(dtype))

    @property
    def length(self) -> int:
        """The calendar's length, padded so that no lag wraps around."""
        return self.span + self.span // 2

    def spectra(self, values: Array, times: Array) -> Array:
        """The transform (d, frequencies) of `values` (d, rows), laid on the calendar."""
        calendar = jnp.zeros((len(values), self.length), values.dtype)
        return jnp.fft.rfft(calendar.at[:, times].add(values))

    def products(self, power: Array) -> Array:
        """The sum over t of x_t x_(t + lag), (..., lags), from the power spectrum of x."""
        return jnp.fft.irfft(power, self.length)[..., : self.bins.shape[1]]


def _power(spectra: Array) -> Array:
    return spectra.real**2 + spectra.imag**2


class _Scores(NamedTuple):
    """The cells' expected scores, and what is needed to read their autocovariances."""

    centred: Array  # (d, rows): 0 where a cell is missing
    hermite: Array  # (terms, d): a_n / sqrt(n!)
    counts: Array  # (d,): each risk's observed cells
    rows: Array  # How many rows have an observed cell
    spectra: Array  # (d, frequencies): of the centred scores
    presence_spectra: Array  # (d, frequencies): of the indicators that cells are observed

    @classmethod
    def of(cls, cells: Cells, times: Array, lags: _Lags) -> "_Scores":
        dtype = cells.log_tail.dtype
        scores = _expected_scores(cells)
        observed = cells.observed.astype(dtype)
        counts = jnp.maximum(observed.sum(1), 1)
        means = scores.sum(1) / counts
        centred = observed * (scores - means[:, None])
        return cls(
            centred=centred,
            hermite=_hermite_coefficients(cells),
            counts=counts,
            rows=cells.observed.any(0).sum(dtype=dtype),
            spectra=lags.spectra(centred, times),
            presence_spectra=lags.spectra(observed, times),
        )

    @property
    def slopes(self) -> Array:
        """Each risk's a_1, (d,): the slope of its score's regression on its latent normal."""
        return self.hermite[0]


class _Correlogram(NamedTuple):
    """The latent normals' estimated autocorrelation in each bin of lags."""

    correlations: Array  # (bins,)
    precisions: Array  # (bins,): the inverse variances that would hold without persistence


class _Candidates(NamedTuple):
    """The autoregressions that a component may be, from the fastest to the slowest."""

    decays: Array  # (candidates,)
    curves: Array  # (candidates, bins): the correlogram that each would give at weight 1
    widths: Array  # (bins,): the number of lags in each bin


def _candidates(lags: _Lags, times: Array, pairs: Array, binned_pairs: Array) -> _Candidates:
    """`pairs` (lags,) is each lag's weight in its bin, and `binned_pairs` (bins,) their sums."""
    dtype = lags.bins.dtype
    length = (times.max() + 1).astype(dtype)
    log_longest = jnp.log(jnp.maximum(length / 3, 4.0))
    log_scales = jnp.linspace(math.log(_SHORTEST_SCALE), log_longest, _CANDIDATES, dtype=dtype)
    scales = jnp.exp(log_scales)
    at_lags = jnp.exp(-np.arange(len(pairs), dtype=dtype)[None] / scales[:, None])
    in_bins = at_lags @ (lags.bins * pairs[None]).T / binned_pairs[None]
    # The fitted margins have absorbed each component's own mean, and so that mean's variance.
    absorbed = 2 * scales / length * (1 + scales / length * jnp.expm1(-length / scales))
    return _Candidates(jnp.exp(-1 / scales), in_bins - absorbed[:, None], lags.bins.sum(1))


def _invert_mehler(series: Array, products: Array) -> Array:
    """In each bin, the r at which the sum of series[n] r^(n + 1) is `products`.

    `series` is (terms, bins), and `products` is (bins,).
    """

    def expected_products(r: Array) -> Array:
        return r * horner(series, r)

    def newton_step(_: int, r: Array) -> Array:
        value, slope = jax.jvp(expected_products, (r,), (jnp.ones_like(r),))
        return jnp.clip(r - (value - products) / slope, *_CORRELATION_RANGE)

    return lax.fori_loop(0, _NEWTON_STEPS, newton_step, jnp.zeros_like(products))


class _Components(NamedTuple):
    """One component, as scalars, or a fast and a slow one, as arrays (2,)."""

    weight: Array
    place: Array  # Among the candidates
    gain: Array  # The fall in the weighted sum of squares


def _best_single(gram: Array, moments: Array) -> _Components:
    """The best curve by least squares, given X'WX (candidates, candidates) and X'Wy."""
    squares = jnp.diag(gram) + _TINY
    weights = jnp.clip(moments / squares, 0, _MOST_WEIGHT)
    gains = weights * (2 * moments - weights * squares)
    best = jnp.argmax(gains)
    return _Components(weights[best], best, gains[best])


def _best_pair(gram: Array, moments: Array) -> _Components:
    """The best two curves. The gain is -inf if no two that lie apart have positive weights."""
    squares = jnp.diag(gram) + _TINY
    # Cramer's rule for every pair at once: the fast curve by row, and the slow one by column.
    determinant = jnp.outer(squares, squares) - gram**2
    fast = (moments[:, None] * squares[None] - moments[None] * gram) / (determinant + _TINY)
    slow = fast.T
    excess = jnp.maximum((fast + slow) / _MOST_WEIGHT, 1.0)
    fast = fast / excess
    slow = slow / excess

    gains = fast * (2 * moments[:, None] - fast * squares[:, None] - 2 * slow * gram)
    gains += slow * (2 * moments[None] - slow * squares[None])
    apart = np.triu(np.ones(gram.shape, bool), _LEAST_APART)
    gains = jnp.where(apart & (fast > 0) & (slow > 0), gains, -jnp.inf)
    best = jnp.unravel_index(jnp.argmax(gains), gains.shape)
    return _Components(jnp.stack([fast[best], slow[best]]), jnp.stack(best), gains.max())


def _component_count(
    curves: Array, correlogram: _Correlogram, single: _Components, pair: _Components
) -> Array:
    """How many components the evidence bears: 0, 1 or 2, by penalised chi-square."""
    correlations = correlogram.correlations
    with_one = single.weight * curves[single.place]
    with_two = pair.weight @ curves[pair.place]
    fitted = jnp.stack([0 * correlations, with_one, with_two])
    misfit = (fitted - correlations[None]) ** 2 @ correlogram.precisions
    misfit += np.cumsum([0, *_EVIDENCE]).astype(misfit.dtype)
    misfit = misfit.at[2].set(jnp.where(pair.gain > -jnp.inf, misfit[2], jnp.inf))
    return jnp.argmin(misfit)


def _fit_correlogram(candidates: _Candidates, correlogram: _Correlogram) -> Persistence:
    """The fast and the slow component, by weighted least squares."""
    decays, curves, widths = candidates
    correlations, precisions = correlogram
    # With persistence, neighbouring lags err together, so a wide bin is worth less than its width.
    overlap = (widths @ correlations.clip(0) ** 2).clip(0.02, 1)
    bin_weights = precisions / (1 + widths * overlap)
    gram = (curves * bin_weights[None]) @ curves.T
    moments = curves @ (bin_weights * correlations)
    single = _best_single(gram, moments)
    pair = _best_pair(gram, moments)
    count = _component_count(curves, correlogram, single, pair)

    weight = jnp.where(count == 2, pair.weight, single.weight * (count == 1))
    decay = decays[jnp.where(count == 2, pair.place, single.place)]
    in_own_slot = (decay > _SLOW_DECAY) == np.array([False, True])
    kept = jnp.where(count == 2, True, in_own_slot) & (count > 0)
    nominal = np.array(_NOMINAL_DECAYS, decays.dtype)
    return Persistence(jnp.where(kept, weight, 0.0), jnp.where(kept, decay, nominal))


def _cross_correlations(scores: _Scores, lags: _Lags, loaded: Array) -> Array:
    """Mehler's formula inverted for the lagged products of different risks' scores: (bins,).

    `loaded` (terms, d) is a_n b^n / sqrt(n!), where b is a risk's loading on the sum.
    """
    presence = scores.presence_spectra
    # Products of different risks are those of the sum, less each risk's with itself.
    pairs_power = _power(loaded.astype(presence.dtype) @ presence) - loaded**2 @ _power(presence)
    scores_power = _power(scores.spectra.sum(0)) - _power(scores.spectra).sum(0)
    series = lags.products(pairs_power).clip(0) @ lags.bins.T + _EMPTY_BIN
    return _invert_mehler(series, lags.bins @ lags.products(scores_power))


def _split_correlogram(
    own: _Correlogram, scores: _Scores, lags: _Lags, binned_pairs: Array, copula: EllipticalCopula
) -> tuple[_Correlogram, _Correlogram]:
    """The correlograms of the risks' sum, and of the rest of each risk given that sum.

    Two risks' normals have the lagged correlation c b b' + r (corr - b b'), where b are their
    loadings on the sum, c is its autocorrelation, and r that of the rest. Pooled over the risks,
    each with itself shows `share` c + (1 - `share`) r, and different ones show c + `leak` r.
    """
    attenuation = copula.attenuation()
    loadings = common_loadings(copula.corr)
    loaded = scores.hermite * jnp.cumprod(jnp.broadcast_to(loadings, scores.hermite.shape), 0)
    cross = _cross_correlations(scores, lags, loaded) / attenuation

    slopes = scores.slopes
    on_sum = loaded[0]  # (d,): each score's slope on the sum
    through_sum = jnp.maximum(on_sum.sum() ** 2 - on_sum @ on_sum, 1e-6)
    leak = (slopes @ copula.corr @ slopes - slopes @ slopes) / through_sum - 1
    share = on_sum @ on_sum / (slopes @ slopes)
    rest = (own.correlations - share * cross) / jnp.maximum(1 - share - share * leak, 0.01)

    # The share of the summed scores' variance that the latent sum explains
    explained = on_sum.sum() ** 2 * attenuation / (scores.centred.sum(0) ** 2).sum() * scores.rows
    sum_precisions = explained**2 * (own.precisions > 0) * binned_pairs / (slopes @ slopes)
    of_sum = _Correlogram(cross - leak * rest, sum_precisions)
    of_rest = _Correlogram(rest, own.precisions * (1 - share))
    return of_sum, of_rest


@program(static=2)
def fit_persistence(
    span: int, common: bool, cells: Cells, times: Array, copula: EllipticalCopula
) -> Persistence:
    """The weights and decays that best match the cells' autocovariances.

    Args:
        span: the number of periods in the calendar.
        common: whether the sum of the risks has weights and decays of its own.
        cells: what the margins say of each latent value.
        times: (rows,), each row's place on the calendar.
        copula: the fitted copula, for its matrix and its attenuation of the autocorrelations.
    """
    lags = _Lags.over(span, cells.log_tail.dtype)
    scores = _Scores.of(cells, times, lags)
    attenuation = copula.attenuation()

    # Mehler's coefficients, summed over the pairs of observed cells at each lag: (terms, lags)
    pairs = lags.products(scores.hermite**2 @ _power(scores.presence_spectra)).clip(0)
    series = pairs @ lags.bins.T + _EMPTY_BIN
    products = lags.bins @ lags.products(_power(scores.spectra).sum(0))
    correlations = _invert_mehler(series, products) / attenuation

    # The linear term leads, so its coefficients say how much each lag and each bin is worth.
    linear_pairs = pairs[0]
    binned_pairs = series[0]
    # Without persistence, the products at one lag have this variance for each pair of rows.
    scatter = scores.centred @ scores.centred.T
    noise = (scatter**2).sum() / scores.rows / (scores.slopes**2 @ scores.counts)
    precisions = jnp.where(binned_pairs > 1e-3, binned_pairs * attenuation**2 / noise, 0.0)

    own = _Correlogram(correlations, precisions)
    candidates = _candidates(lags, times, linear_pairs, binned_pairs)
    if not common:
        return _fit_correlogram(candidates, own)
    of_sum, of_rest = _split_correlogram(own, scores, lags, binned_pairs, copula)
    common_persistence = _fit_correlogram(candidates, of_sum)
    return _fit_correlogram(candidates, of_rest).replace(common=common_persistence)
