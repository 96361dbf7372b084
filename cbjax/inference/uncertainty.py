"""Sets of parameters that scatter as their estimates do, for scenarios to share.

The sets are normal on the link scales, so each parameter stays in its range. They follow a fixed,
balanced design, so that a few dozen stand for the whole law, whatever the seed of the scenarios.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, special

from cbjax.dependence.protocol import NO_SANDWICH
from cbjax.errors import DataError, quietly
from cbjax.fitting.estimate import Estimate
from cbjax.inference.bootstrap import bootstrap
from cbjax.inference.godambe import godambe, sandwich
from cbjax.inference.intervals import Errors, draws_of, link, link_slope, on_ranges, unlink
from cbjax.inference.replicas import mean_size_terms, model_near
from cbjax.model.base import ClaimsModel
from cbjax.model.parameters import spans, to_vector, without_weight
from cbjax.numerics.correlation import floor_eigenvalues

SETS = 64  # Or twice as many, where the parameters are too many for them to be balanced
_REPLICAS = 100
_MOST_PAIRS_TOGETHER = 45
# A dependence parameter that the data hardly bound keeps within this spread, on its link scale.
_WIDEST = 1.0
_LEAST_ROWS = 10.0


class _Spread(NamedTuple):
    """The estimates' covariance on their link scales."""

    places: np.ndarray  # In the vector of parameters
    covariance: np.ndarray  # Of the parameters at those places
    variances: np.ndarray  # Of all of them


def _pairs_of(model: ClaimsModel) -> np.ndarray:
    """Which parameters are correlations."""
    return np.concatenate([np.full(len(b.values), b.group == "rho") for b, _ in spans(model)])


def _free_places(estimate: Estimate, variances: np.ndarray, with_pairs: bool) -> np.ndarray:
    """The places of the parameters that are drawn together, in order."""
    model = estimate.model
    is_free = np.isfinite(variances) & (variances > 0) & ~without_weight(model)
    is_pair = _pairs_of(model)
    if not with_pairs or is_pair.sum() > _MOST_PAIRS_TOGETHER:
        is_free &= ~is_pair
    return np.flatnonzero(is_free)


def _memory_as_a_whole(model: ClaimsModel, refits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which parameters are of persistence, and each refit's gaps from them on their link scales.

    The data fix the total weight and the typical lifetime far better than the split between the
    fast and the slow component. So the gaps follow those two, and keep the split as it was fitted.
    """
    fitted = to_vector(model)
    is_memory = np.zeros(len(fitted), bool)
    gaps = np.zeros(refits.shape)
    places = {block.group: span for block, span in spans(model)}
    for prefix in model.persistence.parts if model.persistence else ():
        weights = places[prefix + "weight"]
        decays = places[prefix + "decay"]
        is_memory[weights.start : decays.stop] = True
        vectors = np.vstack([fitted, refits])
        total = vectors[:, weights].sum(1)
        if total[0] == 0:
            continue
        shares = vectors[:, weights] / np.where(total > 0, total, 1.0)[:, None]
        # A decay's link is the log of its lifetime.
        log_lifetime = (shares * special.logit(vectors[:, decays])).sum(1)
        gaps[:, weights] = np.outer(total[1:] / total[0] - 1, fitted[weights])
        gaps[:, decays] = np.where(total > 0, log_lifetime - log_lifetime[0], 0.0)[1:, None]
    return is_memory, gaps


def _from_sandwich(estimate: Estimate) -> _Spread:
    found = sandwich(estimate)
    tail_prior = estimate.specification.tail_prior
    slopes = on_ranges(found.model, link_slope, to_vector(found.model), tail_prior)
    with np.errstate(divide="ignore", invalid="ignore"):
        variances = found.variances / slopes**2
    is_memory, gaps = _memory_as_a_whole(estimate.model, found.jackknife)
    gaps = (gaps - gaps[:1]) * (len(gaps) - 1) ** 0.5
    variances[is_memory] = gaps.var(0)[is_memory]
    places = _free_places(estimate, variances, not found.is_pairwise)
    covariance = found.covariance(places) / np.outer(slopes[places], slopes[places])
    if (drawn := is_memory[places]).any():
        covariance[np.ix_(drawn, drawn)] = np.cov(gaps[:, places[drawn]].T, ddof=0)
    return _Spread(places, covariance, variances)


def _from_bootstrap(estimate: Estimate, progress: bool | None) -> _Spread:
    with quietly():
        replicas = draws_of(bootstrap(estimate, _REPLICAS, 0, progress=progress)).values
    tail_prior = estimate.specification.tail_prior
    linked = on_ranges(estimate.model, link, replicas.to_numpy(), tail_prior)
    is_memory, of_memory = _memory_as_a_whole(estimate.model, replicas.to_numpy())
    linked[:, is_memory] = of_memory[:, is_memory]
    gaps = linked - linked[:1]  # So that a parameter that is held has a variance of exactly 0.
    variances = gaps.var(0, ddof=1)
    places = _free_places(estimate, variances, with_pairs=False)
    return _Spread(places, np.atleast_2d(np.cov(gaps[:, places].T)), variances)


def rough_errors(estimate: Estimate) -> Errors:
    """Godambe's errors, or where there is no sandwich a short bootstrap's."""
    try:
        return godambe(estimate)
    except DataError as error:
        if error.finding.kind != NO_SANDWICH:
            raise
        return bootstrap(estimate, _REPLICAS, 0)


def balanced_normals(sets: int, count: int) -> np.ndarray:
    """A design (sets, count), in which rows 2i and 2i + 1 are opposite.

    The first column has evenly spaced probabilities. The first sets / 2 columns have exactly the
    standard normal's covariance, and the rest have its variances.
    """
    half = sets // 2
    rng = np.random.default_rng(0)
    scores = special.ndtri(0.5 + (np.arange(half) + 0.5) / sets)
    columns = rng.permuted(np.tile(scores, (count, 1)), axis=1) * rng.choice([-1, 1], (count, half))
    design = columns.T
    orthogonal, triangle = np.linalg.qr(design[:, :half])
    design[:, :half] = orthogonal * np.sign(triangle.diagonal())
    design /= np.sqrt((design**2).mean(0))
    return np.stack([design, -design], axis=1).reshape(sets, count)


def _offsets(model: ClaimsModel, spread: _Spread) -> np.ndarray:
    """Normal draws (sets, places) with this covariance."""
    count = len(spread.places)
    is_shape = np.zeros(len(spread.variances), bool)
    widest = np.full(len(spread.variances), np.inf)
    for block, span in spans(model):
        is_shape[span] = block.is_tail_shape
        if block.columns is None or block.group == "dispersion":
            widest[span] = _WIDEST
    errors = np.sqrt(spread.covariance.diagonal())
    # The tails' shapes matter most, so they take the best balanced columns.
    order = np.argsort(~is_shape[spread.places], kind="stable")
    correlation = (spread.covariance / np.outer(errors, errors))[np.ix_(order, order)]
    root = linalg.cholesky(floor_eigenvalues(correlation, 1e-12), lower=True)
    normals = balanced_normals(SETS if 2 * count <= SETS else 2 * SETS, count) @ root.T
    return normals[:, np.argsort(order)] * np.minimum(errors, widest[spread.places])


def _scattered(corr: np.ndarray, rows: float, number: int) -> np.ndarray:
    """A matrix that strays from `corr` about as that of a sample of so many rows would."""
    noise = np.random.default_rng(number // 2).normal(size=corr.shape) * (-1) ** number
    root = np.linalg.cholesky(corr) @ (np.eye(len(corr)) + (noise + noise.T) / (8 * rows) ** 0.5)
    return root @ root.T


class ParameterDraws(NamedTuple):
    """How the sets depart from the fitted parameters.

    Attributes:
        places: those of the parameters that are drawn together.
        offsets: (sets, places), on their link scales.
        pair_rows: if the correlations are not among them, the size of a complete sample that would
            estimate a typical one as well as the data do.
        size_terms: the mean of each size term over the fitted rows.
        source: where the covariance came from, in words.
    """

    places: np.ndarray
    offsets: np.ndarray
    pair_rows: float | None
    size_terms: np.ndarray | None
    source: str

    @classmethod
    def of(cls, estimate: Estimate, progress: bool | None = None) -> "ParameterDraws":
        """Draw under Godambe's covariance, or under a bootstrap's where there is no sandwich."""
        estimate = estimate.as_fitted
        data = estimate.observations("The parameters' uncertainty")
        try:
            spread = _from_sandwich(estimate)
            source = "Godambe's covariance"
        except DataError as error:
            if error.finding.kind != NO_SANDWICH:
                raise
            spread = _from_bootstrap(estimate, progress)
            source = "a bootstrap's covariance"
        apart = np.setdiff1d(np.flatnonzero(_pairs_of(estimate.model)), spread.places)
        typical = np.nanmedian(spread.variances[apart]) if len(apart) else 0.0
        pair_rows = max(float(1 / typical), _LEAST_ROWS) if typical > 0 else None
        # Rounded, so that a saved fit is small and gives the very same figures.
        offsets = _offsets(estimate.model, spread).astype(np.float32).astype(float, order="C")
        return cls(spread.places, offsets, pair_rows, mean_size_terms(data), source)

    @property
    def are_balanced(self) -> bool:
        """Whether the sets have exactly the estimates' covariance."""
        return 2 * len(self.places) <= len(self.offsets)

    def fewer(self, sets: int) -> "ParameterDraws":
        """The first few, with the spread of them all."""
        some = self.offsets[:sets]
        return self._replace(offsets=some * self.offsets.std(0) / some.std(0))

    def models(self, estimate: Estimate) -> list[ClaimsModel]:
        """A model for each set. They all have any parameters that were assumed."""
        fitted = estimate.as_fitted.bare_model
        tail_prior = estimate.specification.tail_prior
        vectors = np.tile(to_vector(fitted), (len(self.offsets), 1))
        linked = on_ranges(fitted, link, vectors, tail_prior)
        linked[:, self.places] += self.offsets
        vectors[:, self.places] = on_ranges(fitted, unlink, linked, tail_prior)[:, self.places]
        is_pair = _pairs_of(fitted)
        for number, vector in enumerate(vectors):
            if self.pair_rows is not None:
                matrix = _scattered(fitted.copula.corr, self.pair_rows, number)
                vector[is_pair] = floor_eigenvalues(matrix, 1e-6)[np.triu_indices(fitted.dim, 1)]
        return [
            model_near(estimate, vector, self.size_terms) for vector in estimate.holding(vectors)
        ]

    def to_json(self) -> dict[str, Any]:
        """The key `uncertainty` of a saved fit."""
        return {
            "places": self.places.tolist(),
            "offsets": [[float(str(x)) for x in row] for row in self.offsets.astype(np.float32)],
            "pair_rows": self.pair_rows,
            "size_terms": None if self.size_terms is None else self.size_terms.tolist(),
            "source": self.source,
        }

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> "ParameterDraws":
        """The inverse of `to_json`."""
        return cls(
            np.array(saved["places"], int),
            np.array(saved["offsets"], np.float32).astype(float),
            saved["pair_rows"],
            None if saved["size_terms"] is None else np.array(saved["size_terms"]),
            saved["source"],
        )
