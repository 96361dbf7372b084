"""What the discrete and continuous-time models share: each risk's frequency and severity."""

from collections.abc import Hashable, Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from cbjax.errors import DataError
from cbjax.model.cells import Cells
from cbjax.model.copulas import Copula
from cbjax.model.effects import Conditions, Effects
from cbjax.model.persistence import Persistence
from cbjax.model.severities import Mixed, Sample, Severity
from cbjax.numerics import qmc
from cbjax.numerics.logspace import log, log_exponential_cdf, log_minus_log1mexp
from cbjax.numerics.pytree import Array, Pytree, as_parameter, cast, is_traced
from cbjax.numerics.ranges import Range

NO_CONDITIONS = Conditions()


class ClaimsModel(Pytree):
    """Risks that each have claims at some frequency, joined by a copula."""

    static = ("names",)
    # The attribute that holds the frequencies, and the range that they live in.
    frequency_name: ClassVar[str]
    frequency_range: ClassVar[Range]
    severity: Severity
    copula: Copula
    names: tuple[Hashable, ...] | None
    # Only a fit sets these. A model without them has no such leaves.
    effects: Effects | None = None
    floor: Array | None = None  # (d,): for rows that state no floor of their own
    persistence: Persistence | None = None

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
        self.severity = severity.for_risks(dim)
        self.copula = copula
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

    def log_frequency(self, conditions: Conditions) -> Array:
        """Shape (d, rows), or (d, 1) if every row has the same."""
        if self.is_constant(conditions):
            return log(jnp.asarray(self.frequency))[:, None]
        # A cell that is not covered gets a finite value, so that gradients stay finite.
        return log_exponential_cdf(jnp.maximum(self.log_rate(conditions), -600.0))

    def is_constant(self, conditions: Conditions) -> bool:
        return conditions.log_exposure is None and self.effects is None

    def log_rate(self, conditions: Conditions) -> Array:
        """log(-log(1 - p)), in which exposure is an offset."""
        if self.effects is None:
            total = log_minus_log1mexp(jnp.minimum(log(self.frequency), -1e-30))[:, None]
        else:
            total = self.effects.intercept[:, None]
            terms = self.effects.occurrence(conditions.occurrence)
            total = total if terms is None else total + terms
        return total if conditions.log_exposure is None else total + conditions.log_exposure

    def log_scale(self, conditions: Conditions) -> Array | None:
        return None if self.effects is None else self.effects.size(conditions.size)

    def floors(self, conditions: Conditions) -> Array | None:
        if conditions.floor is None and self.floor is not None:
            return self.floor[:, None]
        return conditions.floor

    def sample_of(self, claims: Array, conditions: Conditions) -> Sample:
        """Claims (d, rows) as the severities see them: with the size terms divided out."""
        censored = None if conditions.limit is None else claims >= conditions.limit
        sample = Sample(claims, censored, self.floors(conditions))
        return sample.deflated(self.log_scale(conditions))

    def log_survivals(self, sample: Sample, in_sample: bool = False) -> Array:
        """For each recorded claim, the log-probability that another is larger.

        `in_sample` says that the severities were fitted to these very claims.
        """

        def one_risk(law: Severity, own: Sample) -> Array:
            if in_sample and not law.parametric:
                return law.sample_log_survival(own.claims)
            values = law.log_survival(law.filled(own.claims)) - law.log_recorded(own.floor)
            # Stay on the survival scale: 1 - cdf rounds to 0 for the claims that matter most.
            return values if own.floor is None else jnp.minimum(values, -1e-9)

        values = self.severity.by_risk(one_risk, sample)
        values = jnp.minimum(values, -1e3 * jnp.finfo(sample.claims.dtype).tiny)
        return jnp.where(values == -jnp.inf, -1.0, values)

    def cells(
        self, claims: Array, conditions: Conditions = NO_CONDITIONS, in_sample: bool = False
    ) -> Cells:
        """Claims of shape (d, rows), NaN where not observed, as the copula sees them."""
        sample = self.sample_of(claims, conditions)
        log_p = self.log_frequency(conditions)
        # A certain claim has no threshold, and gets a harmless stand-in.
        zero_tail = (
            self.log_thresholds()[:, None]
            if self.is_constant(conditions)
            else log_p.clip(-70, -1e-15)
        )
        log_tail = jnp.where(claims > 0, log_p + self.log_survivals(sample, in_sample), zero_tail)
        active = sample.exact
        observed = ~jnp.isnan(claims)
        seed = qmc.row_seed((active + 2 * observed).T)
        return Cells(log_tail, active, observed, seed, sample.censored, zero_tail)

    def log_margins(self, claims: Array, conditions: Conditions = NO_CONDITIONS) -> Array:
        """Summed log(frequency * density) of each row's exact claims: (d, rows) to (rows,)."""
        sample = self.sample_of(claims, conditions)
        log_scale = self.log_scale(conditions)
        terms = self.severity.by_risk(lambda law, own: law.log_likelihood(own), sample)
        terms += self.log_frequency(conditions) - (0.0 if log_scale is None else log_scale)
        impossible = (claims < 0) | (claims == jnp.inf) | (claims > 0) & (terms == -jnp.inf)
        if self.is_constant(conditions):
            impossible |= (claims == 0) & self._certain()[:, None]
        if sample.floor is not None:
            impossible |= (claims > 0) & (sample.claims < sample.floor)
        return jnp.where(impossible.any(0), -jnp.inf, jnp.where(sample.exact, terms, 0.0).sum(0))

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
