"""What the discrete and continuous-time models share: each risk's frequency and severity."""

from collections.abc import Hashable, Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from cbjax.errors import DataError
from cbjax.model.copulas import Cells, Copula
from cbjax.model.severities import Mixed, Severity
from cbjax.numerics import qmc
from cbjax.numerics.logspace import log
from cbjax.numerics.pytree import Array, Pytree, as_parameter, cast, is_traced
from cbjax.numerics.ranges import Range


class ClaimsModel(Pytree):
    """Risks that each have claims at some frequency, joined by a copula."""

    static = ("names",)
    # The attribute that holds the frequencies, and the range that they live in.
    frequency_name: ClassVar[str]
    frequency_range: ClassVar[Range]
    severity: Severity
    copula: Copula
    names: tuple[Hashable, ...] | None

    def _assemble(self, severity: Any, copula: Copula, names: Sequence[Hashable] | None) -> None:
        if self.frequency.ndim != 1 or not self.frequency.size:
            raise DataError(f"{self.frequency_name} must be a vector with one entry a risk.")
        dim = self.dim
        parts = list(severity) if isinstance(severity, list | tuple) else [severity]
        if not parts or not all(isinstance(part, Severity) for part in parts):
            raise DataError("severity must be a law such as cb.LogNormal(0, 1), or a list of them.")
        if isinstance(severity, list | tuple):
            if len(parts) != dim:
                raise DataError(
                    f"There are {len(parts)} severities for {dim} risks. Give one each."
                )
            severity = Mixed.from_list(parts)
        if not isinstance(copula, Copula):
            raise DataError(f"copula must be one such as cb.GaussianCopula(corr), not {copula!r}.")
        copula.check_dimension(dim)
        if names is not None and (len(names) != dim or len(set(names)) != dim):
            raise DataError(f"names must be {dim} different names, one a risk.")
        self.severity, self.copula = severity.for_risks(dim), copula
        self.names = None if names is None else tuple(names)

    @property
    def frequency(self) -> Array:
        return getattr(self, self.frequency_name)

    @property
    def dim(self) -> int:
        return self.frequency.shape[-1]

    def _certain(self) -> Array:
        """Which risks have a claim in every row."""
        return jnp.zeros(self.dim, bool)

    def log_thresholds(self) -> Array:
        """Log frequencies. A certain risk has no threshold, and gets a harmless stand-in."""
        return log(jnp.where(self._certain(), 0.5, self.frequency))

    def cells(self, claims: Array, in_sample: bool = False) -> Cells:
        """Claims of shape (d, rows), NaN where not observed, as the copula sees them.

        `in_sample` says that the severities were fitted to these very claims.
        """

        def log_survival(one: Severity, row: Array) -> Array:
            return one.sample_log_survival(row) if in_sample else one.log_survival(one.filled(row))

        active, observed = claims > 0, ~jnp.isnan(claims)
        # Stay on the survival scale: 1 - cdf rounds to 0 for the large claims that matter most.
        log_survivals = self.severity.by_risk(log_survival, claims)
        log_survivals = jnp.minimum(log_survivals, -1e3 * jnp.finfo(claims.dtype).tiny)
        log_survivals = jnp.where(log_survivals == -jnp.inf, -1.0, log_survivals)
        log_tail = log(jnp.asarray(self.frequency))[:, None] + log_survivals
        log_tail = jnp.where(active, log_tail, self.log_thresholds()[:, None])
        return Cells(log_tail, active, observed, qmc.row_seed((active + 2 * observed).T))

    def log_margins(self, claims: Array) -> Array:
        """Summed log(frequency * density) of each row's active risks: (d, rows) to (rows,)."""
        densities = self.severity.by_risk(lambda one, row: one.log_likelihood(row), claims)
        terms = jnp.where(claims > 0, log(jnp.asarray(self.frequency))[:, None] + densities, 0.0)
        impossible = (claims < 0) | (claims == jnp.inf) | (claims == 0) & self._certain()[:, None]
        return jnp.where(impossible.any(0), -jnp.inf, terms.sum(0))

    def _over_rows(self, function: Any, name: str, x: Array) -> Array:
        """Apply function(model, array of shape (d, rows)) -> (rows,) to an array (..., d)."""
        x = jnp.asarray(as_parameter(name, x))
        if x.shape[-1:] != (self.dim,):
            raise DataError(
                f"{name} must have shape (..., {self.dim}), a column a risk, not {x.shape}."
            )
        if not x.size:
            return jnp.zeros(x.shape[:-1], x.dtype)
        dtype = jnp.result_type(x, *jax.tree.leaves(self))
        model = cast(self.replace(names=None), dtype)
        return function(model, x.reshape(-1, self.dim).T.astype(dtype)).reshape(x.shape[:-1])

    def _check_claims(self, x: Array) -> None:
        if not is_traced(x) and (np.asarray(as_parameter("x", x)) < 0).any():
            raise DataError(
                "x holds a negative amount. Claims are 0 or more, or NaN if unobserved."
            )
