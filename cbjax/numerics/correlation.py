"""Correlation matrices: checking them, and reaching them from unconstrained numbers."""

import math
from dataclasses import dataclass
from types import ModuleType

import jax.numpy as jnp
import numpy as np

from cbjax.errors import DataError
from cbjax.numerics.pytree import Array, Numbers, as_parameter, is_traced, namespace
from cbjax.numerics.ranges import Between

_PROJECTIONS = 500


def checked_correlation(corr: Numbers) -> Array:
    """`corr` as a parameter, which must be a positive definite correlation matrix."""
    corr = as_parameter("corr", corr)
    if corr.ndim != 2 or corr.shape[0] != corr.shape[1] or corr.size == 0:
        raise DataError(f"corr must be a square matrix, a row a risk, not of shape {corr.shape}.")
    if is_traced(corr):
        return corr
    matrix = np.asarray(corr, np.float64)
    if not np.isfinite(matrix).all():
        raise DataError("corr holds NaN or infinity. Give every pair a correlation.")
    if not np.allclose(matrix, matrix.T, rtol=0, atol=1e-6):
        raise DataError("corr is not symmetric. Make corr[i, j] equal to corr[j, i].")
    if not np.allclose(np.diag(matrix), 1, rtol=0, atol=1e-6):
        raise DataError("corr must have ones on its diagonal. Rescale a covariance matrix first.")
    least = np.linalg.eigvalsh(matrix)[0]
    if least <= 1e-14:
        raise DataError(
            f"corr is not positive definite: its least eigenvalue is {least:.3g}. "
            "Shrink it toward the identity matrix."
        )
    return corr


def to_correlation(covariance: Array) -> Array:
    """Rescale to a unit diagonal. Works on NumPy and JAX arrays alike."""
    scale = covariance.diagonal() ** -0.5
    eye = np.eye(len(scale), dtype=covariance.dtype)
    symmetric = (covariance + covariance.T) / 2
    scaled = symmetric * (scale[:, None] * scale[None])
    return scaled * (1 - eye) + eye  # The diagonal is exactly 1.


def floor_eigenvalues(matrix: Array, floor: float, xp: ModuleType = np) -> Array:
    """A correlation matrix near `matrix`, with eigenvalues of about `floor` or more."""
    values, vectors = xp.linalg.eigh(matrix)
    return to_correlation((vectors * xp.maximum(values, floor)[None]) @ vectors.T)


def nearest_valid(wanted: np.ndarray, valid: np.ndarray, is_free: np.ndarray) -> np.ndarray:
    """The nearest matrix to `wanted` that is clearly valid, and differs from it only where free.

    It alternates projections with Dykstra's correction. The `valid` matrix has the same fixed
    entries, so a last step toward it makes sure of the result.
    """
    margin = min(1e-3, np.linalg.eigvalsh(valid)[0] / 2)  # Enough to survive rounding
    matrix, correction = wanted, np.zeros_like(wanted)
    for _ in range(_PROJECTIONS):
        values, vectors = np.linalg.eigh(matrix - correction)
        projected = (vectors * values.clip(margin)) @ vectors.T
        correction = projected - (matrix - correction)
        matrix = np.where(is_free, projected, wanted)
    least, of_valid = np.linalg.eigvalsh([matrix, valid])[:, 0]
    # The least eigenvalue is concave, so it rises at least in proportion along the way.
    return matrix + (valid - matrix) * max(margin - least, 0) / max(of_valid - least, 1e-12)


def from_pairs(pairs: Array, xp: ModuleType = jnp) -> Array:
    """The symmetric matrix with unit diagonal whose upper triangle, row by row, is `pairs`."""
    dim = (1 + math.isqrt(1 + 8 * len(pairs))) // 2
    index = np.zeros((dim, dim), np.int32)
    index[np.triu_indices(dim, 1)] = np.arange(1, len(pairs) + 1)
    return xp.concatenate([xp.ones(1, pairs.dtype), pairs])[index + index.T]


@dataclass(frozen=True)
class Correlation(Between):
    """Any correlation matrix, as a Cholesky factor with its rows scaled to unit length."""

    def constrain(self, free: Array) -> Array:
        """From the d (d - 1) / 2 entries below a Cholesky factor's unit diagonal, as arcsinh."""
        factor = jnp.tril(from_pairs(jnp.sinh(free)))
        return to_correlation(factor @ factor.T)

    def unconstrain(self, value: Array) -> Array:
        """The inverse of `constrain`."""
        factor = jnp.linalg.cholesky(value)
        return jnp.arcsinh(self.entries((factor / jnp.diag(factor)[:, None]).T))

    def entries(self, value: Array) -> Array:
        """The upper triangle, row by row."""
        return value[np.triu_indices(len(value), 1)]

    def from_entries(self, entries: Array, like: Array) -> Array:
        """The matrix with this upper triangle."""
        return from_pairs(entries, namespace(entries))


@dataclass(frozen=True)
class Factors(Correlation):
    """Loadings on `count` common factors, plus independent noise for each risk."""

    count: int = 1
    # Each risk keeps this share of variance to itself, which bounds the condition number.
    least_unique: float = 0.005

    def constrain(self, free: Array) -> Array:
        """From (d, count) numbers, each row shrunk into a ball to give that risk's loadings."""
        loadings = free * jnp.sqrt((1 - self.least_unique) / (1 + (free**2).sum(1, keepdims=True)))
        return jnp.where(np.eye(len(free), dtype=bool), 1.0, loadings @ loadings.T)

    def unconstrain(self, value: Array) -> Array:
        """Principal components of `value`: a starting point, not an exact inverse."""
        values, vectors = jnp.linalg.eigh(value)
        weights = jnp.maximum(values[-self.count :] - values[: -self.count].mean(), 0.01)
        loadings = vectors[:, -self.count :] * jnp.sqrt(weights)[None]
        return loadings / jnp.sqrt(jnp.maximum(1 - (loadings**2).sum(1, keepdims=True), 0.02))
