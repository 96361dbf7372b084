"""How the latent values of one simulated row follow on from those before it."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from scipy import linalg

from cbjax.laws.copulas import Copula
from cbjax.laws.copulas.elliptical import EllipticalCopula
from cbjax.laws.sampling import BLOCK_CELLS, Sampler
from cbjax.margins.effects import take_rows
from cbjax.model.base import ClaimsModel
from cbjax.model.persistence import Path, Persistence, State
from cbjax.numerics.pytree import Array, Pytree, stored
from cbjax.numerics.random import folded, normals


class IndependentRows(Pytree):
    """Draws the latent values of rows that do not depend on each other."""

    in_order = False  # Whether a block of rows must wait for the one before it

    def blocks_of(self, horizon: int, dim: int) -> tuple[int, int]:
        """How many blocks a horizon takes, and the rows in each."""
        blocks = -(-horizon * dim // BLOCK_CELLS)
        return blocks, -(-horizon // blocks)

    def numbered(self, number: Array) -> Self:
        """The series of the scenario with this number."""
        return self

    def begin(self, key: Array, sampler: Sampler) -> Path | None:
        """Where one simulated history starts."""
        return None

    def weight(self, path: Any) -> Array | float:
        """The likelihood ratio of the rows that led to this path."""
        return 1.0

    def draw(
        self, copula: Copula, sampler: Sampler, path: Path | None, key: Array, rows: Array
    ) -> tuple[Path | None, Array]:
        """The path after the rows with these numbers, and their latent values (d, rows)."""
        shape = (len(sampler.log_p), len(rows))
        return None, copula.draw(sampler.prepared, key, shape, sampler.log_p.dtype)

    def followed_by(self, series: "IndependentRows", dim: int, rows: int) -> "IndependentRows":
        """The series of some later rows, in the form that this one has."""
        return series

    def under(self, model: ClaimsModel, fitted: ClaimsModel) -> Self:
        """The series of a `model` with other parameters than the `fitted` one's."""
        return self


class Start(NamedTuple):
    """The latent state before the first row, as `mean + root @ normals`.

    It is in the coordinates of the uncorrelated noise, which the Cholesky factor then mixes.
    """

    mean: Array
    root: Array

    @classmethod
    def of(cls, state: State, corr: Array) -> "Start":
        inverse = np.linalg.inv(np.linalg.cholesky(corr))
        common_count = len(state.mean) - 2 * len(corr)
        unmix = linalg.block_diag(inverse, inverse, np.eye(common_count))
        values, vectors = np.linalg.eigh(unmix @ state.covariance @ unmix.T)
        # The symmetric root is unique, so that a seeded draw does not depend on LAPACK.
        root = (vectors * np.sqrt(values.clip(0))) @ vectors.T
        return cls(unmix @ state.mean, root)


class PersistentRows(IndependentRows):
    """Draws latent values that go on from those of the rows before."""

    in_order = True
    common_share: Array | float = 1.0  # As for `Persistence.noise`

    def __init__(self, persistence: Persistence, steps: Array, start: Start | None) -> None:
        self.persistence = persistence
        self.steps = steps  # (rows,) or (1,): the periods before each row
        self.start = start  # None for the long-run law

    def begin(self, key: Array, sampler: Sampler) -> Path:
        count = 2 * (len(sampler.log_p) + len(self.persistence.parts) - 1)
        draws = normals(folded(key, 2**31), (count,), sampler.log_p.dtype)
        if self.start is not None:
            draws = self.start.mean + self.start.root @ draws
        return self.persistence.path(draws)

    def draw(
        self, copula: Copula, sampler: Sampler, path: Path | None, key: Array, rows: Array
    ) -> tuple[Path, Array]:
        assert isinstance(copula, EllipticalCopula) and path is not None
        steps = jnp.broadcast_to(take_rows(self.steps, rows), rows.shape).astype(path.mean.dtype)
        noise_key, scale_key = folded(key, 0), folded(key, 1)
        factor = copula.factor(sampler.prepared)
        path, noise = self.persistence.noise(path, noise_key, steps, factor, self.common_share)
        return path, copula.from_noise(sampler.prepared, scale_key, lambda _: stored(noise))

    def under(self, model: ClaimsModel, fitted: ClaimsModel) -> Self:
        """Each risk's state stays where the history left it, whatever the correlations become."""
        if self.start is None:
            return self.replace(persistence=model.persistence)
        new, old = (jnp.linalg.cholesky(m.copula.correlation(m.dim)) for m in (model, fitted))
        change = jnp.linalg.inv(new) @ old
        common = jnp.eye(len(self.start.mean) - 2 * model.dim, dtype=change.dtype)
        remix = jax.scipy.linalg.block_diag(change, change, common)
        start = Start(remix @ self.start.mean, remix @ self.start.root)
        return self.replace(persistence=model.persistence, start=start)


def latent_series(model: ClaimsModel, steps: Array | None, state: State | None) -> IndependentRows:
    """How the model's rows follow each other, from `state` or else from the long-run law."""
    if model.persistence is None:
        return IndependentRows()
    start = None if state is None else Start.of(state, model.copula.correlation(model.dim))
    return PersistentRows(model.persistence, np.ones(1) if steps is None else steps, start)
