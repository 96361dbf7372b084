"""What the discrete and continuous-time models share: each risk's frequency and severity."""

from collections.abc import Callable, Hashable, Sequence
from types import ModuleType
from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from cbjax.errors import DataError
from cbjax.laws.cells import Cells
from cbjax.laws.copulas import Copula
from cbjax.laws.levels import log_p_at_level
from cbjax.laws.severities import Mixed, Sample, Severity
from cbjax.margins.effects import NO_CONDITIONS, Conditions, Effects, take_rows
from cbjax.model.persistence import Persistence
from cbjax.numerics import qmc
from cbjax.numerics.logspace import log_exponential_cdf, log_minus_log1mexp
from cbjax.numerics.pytree import Array, Numbers, Pytree, as_parameter, cast, is_traced
from cbjax.numerics.ranges import LogRate, Range
from cbjax.runtime.compiling import program

# Log rates and log probabilities stop here, so that gradients stay finite.
LEAST_LOG = -600.0
NEVER = -1e30  # The log-probability of a claim where a risk is not covered


class CellLaws(NamedTuple):
    """Each cell's law, as arrays (d, rows), or (d, 1) for a constant.

    A cell has a claim with probability exp(log_p). The claim is exp(log_scale) times a draw from
    the severity's top exp(log_recorded), and is capped at `limit`. An absent option is a neutral
    value here, so code that reads these need not know which options a fit has.
    """

    log_p: Array
    log_scale: Array
    log_recorded: Array
    floor: Array
    limit: Array

    def take(self, rows: Array) -> "CellLaws":
        """Some of the rows. Indices beyond the last mean the last."""
        return jax.tree.map(lambda part: take_rows(part, rows), self)

    def at_levels(self, frequency: Array, size: Array) -> "CellLaws":
        """A table's laws with these log factors, (d, 1) each."""
        log_p = log_p_at_level(self.log_p, frequency)
        return self._replace(log_p=log_p, log_scale=self.log_scale + size)

    def as_recorded(self, draws: Array) -> Array:
        """Draws from the severities, scaled, and held between their floors and limits."""
        return jnp.clip(draws * jnp.exp(self.log_scale), self.floor, self.limit)


class ClaimsModel(Pytree):
    """Risks that each have claims at some frequency, joined by a copula."""

    static: ClassVar[tuple[str, ...]] = ("names",)
    # The attribute that holds the frequencies, and the range that they live in.
    frequency_name: ClassVar[str]
    frequency_range: ClassVar[Range]
    severity: Severity
    copula: Copula
    names: tuple[Hashable, ...] | None
    # Only a fit sets these. A model without them has no such leaves.
    effects: Effects | None = None
    floor: Array | None = None  # (d,): the floor at which the frequencies hold
    persistence: Persistence | None = None
    shock: Array | None = None  # See `Collective`.

    def _assemble(
        self,
        severity: Severity | Sequence[Severity],
        copula: Copula,
        names: Sequence[Hashable] | None,
    ) -> None:
        if self.frequency.ndim != 1 or not self.frequency.size:
            raise DataError(f"{self.frequency_name} must be a vector with one entry a risk.")
        dim = self.dim
        parts = list(severity) if isinstance(severity, Sequence) else [severity]
        if not parts or not all(isinstance(part, Severity) for part in parts):
            raise DataError("severity must be a law such as cb.LogNormal(0, 1), or a list of them.")
        if not isinstance(severity, Severity):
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
        """Each risk's probability or rate of a claim, shape (d,)."""
        return getattr(self, self.frequency_name)

    @property
    def dim(self) -> int:
        """The number of risks, d."""
        return self.frequency.shape[-1]

    @property
    def owners(self) -> np.ndarray:
        """Each column's risk. In a model of a table, the columns are the risks."""
        return np.arange(self.dim)

    def with_effects(self, effects: Effects, xp: ModuleType = jnp) -> Self:
        """The model with these effects, and with the claim probabilities of their intercepts."""
        return self.replace(effects=effects, p=LogRate().shown(effects.intercept, xp))

    def is_rescaled(self) -> np.ndarray:
        """Which columns' amounts grow with their claim rate."""
        return np.zeros(self.dim, bool)

    def _certain(self) -> Array:
        """Which risks have a claim in every row."""
        return jnp.zeros(self.dim, bool)

    def log_thresholds(self) -> Array:
        """Log frequencies. A certain risk has no threshold, and gets a harmless stand-in."""
        return jnp.log(jnp.where(self._certain(), 0.5, self.frequency))

    def autocorrelation(self, lags: np.ndarray) -> Array:
        """That of the sum of the latent normals, at each of these lags."""
        if self.persistence is None:
            return np.zeros(len(lags))
        return self.persistence.autocorrelation(lags)

    def _has_one_rate(self, conditions: Conditions) -> bool:
        is_scaled = conditions.log_exposure is not None or conditions.log_levels is not None
        return not is_scaled and self.effects is None

    def is_constant(self, conditions: Conditions) -> bool:
        """Whether each risk's claim probability is its `frequency` in every row."""
        return self._has_one_rate(conditions) and conditions.base_floor is None

    def log_rate(self, conditions: Conditions) -> Array:
        """The linear predictor log(-log(1 - p)), in which exposure is an offset."""
        if self.effects is None:
            total = log_minus_log1mexp(jnp.minimum(jnp.log(self.frequency), -1e-30))[:, None]
        else:
            total = self.effects.intercept[:, None]
            terms = self.effects.occurrence(conditions.occurrence)
            total = total if terms is None else total + terms
        if conditions.log_levels is not None:
            total = total + conditions.log_levels[0]
        return total if conditions.log_exposure is None else total + conditions.log_exposure

    def log_scale(self, conditions: Conditions) -> Array | None:
        """The size terms and level (d, rows), or None if there are none."""
        terms = None if self.effects is None else self.effects.size(conditions.size)
        if conditions.log_levels is None:
            return terms
        return conditions.log_levels[1] + (0.0 if terms is None else terms)

    def floors(self, conditions: Conditions) -> Array | None:
        """Each cell's floor: the one stated, or else the model's own."""
        if conditions.floor is None and self.floor is not None:
            return self.floor[:, None]
        return conditions.floor

    def _log_passing(self, floor: Array, conditions: Conditions) -> Array:
        """log S(floor / scale): the log-probability that a claim passes this floor."""
        log_scale = self.log_scale(conditions)
        if log_scale is not None and conditions.log_levels is not None:
            # A level is measured on recorded claims, so a rise scales those and lets no more in.
            log_scale = log_scale - jnp.maximum(conditions.log_levels[1], 0.0)
        unscaled = floor if log_scale is None else floor * jnp.exp(-log_scale)
        passing = self.severity.by_risk(lambda law, row: law.log_recorded(row), unscaled)
        return jnp.maximum(passing, LEAST_LOG)

    def log_thinning(self, conditions: Conditions) -> Array | None:
        """log S(floor) - log S(base floor): the share of claims that a cell's floor leaves."""
        if conditions.base_floor is None or conditions.floor is None:
            return None
        own = self._log_passing(conditions.floor, conditions)
        return own - self._log_passing(conditions.base_floor, conditions)

    def log_frequency(self, conditions: Conditions) -> Array:
        """The log frequency of a recorded claim, (d, rows), or (d, 1) if all rows have the same.

        Under a floor below the base floor, a probability may come out above 1.
        """
        if self._has_one_rate(conditions):
            at_base: Array = jnp.log(jnp.asarray(self.frequency))[:, None]
        else:
            at_base = log_exponential_cdf(jnp.maximum(self.log_rate(conditions), LEAST_LOG))
        thinning = self.log_thinning(conditions)
        return at_base if thinning is None else at_base + thinning

    def cell_laws(self, conditions: Conditions) -> CellLaws:
        """The law of every cell under these conditions, for predicting and simulating."""
        log_frequency = self.log_frequency(conditions)
        log_p = jnp.where(log_frequency > 0, 0.0, log_frequency)
        nothing = jnp.zeros((self.dim, 1), log_p.dtype)
        floor = self.floors(conditions)
        log_recorded: Array = nothing
        if floor is not None:
            # Once a claim is certain, a still lower floor has no more claims to let through.
            log_recorded = self._log_passing(floor, conditions) - (log_frequency - log_p)
        if conditions.log_exposure is not None:
            log_p = jnp.where(conditions.log_exposure == -jnp.inf, NEVER, log_p)
        log_scale = self.log_scale(conditions)
        return CellLaws(
            log_p=log_p,
            log_scale=nothing if log_scale is None else log_scale,
            log_recorded=log_recorded,
            floor=nothing if floor is None else floor,
            limit=nothing + jnp.inf if conditions.limit is None else conditions.limit,
        )

    def sample_of(self, claims: Array, conditions: Conditions) -> Sample:
        """Claims (d, rows) as the severities see them: with the size terms divided out."""
        sample = Sample(claims, conditions.censored(claims), self.floors(conditions))
        return sample.deflated(self.log_scale(conditions))

    def log_survivals(self, sample: Sample, in_sample: bool = False) -> Array:
        """For each recorded claim, the log-probability that another is larger.

        `in_sample` says that the severities were fitted to these very claims.
        """

        def one_risk(law: Severity, own: Sample) -> Array:
            if in_sample and not law.parametric:
                return law.sample_log_survival(own.claims)
            # Stay on the survival scale: 1 - cdf rounds to 0 for the claims that matter most.
            values = law.log_survival(law.filled(own.claims)) - law.log_recorded(own.floor)
            return values if own.floor is None else jnp.minimum(values, -1e-9)

        values = self.severity.by_risk(one_risk, sample)
        values = jnp.minimum(values, -1e3 * jnp.finfo(sample.claims.dtype).tiny)
        return jnp.where(values == -jnp.inf, -1.0, values)

    def cells(
        self, claims: Array, conditions: Conditions = NO_CONDITIONS, in_sample: bool = False
    ) -> Cells:
        """Claims of shape (d, rows), NaN where not observed, as the copula sees them.

        A claim x has the tail probability p S(x), and a zero lies below the bound p.
        """
        sample = self.sample_of(claims, conditions)
        log_p = self.log_frequency(conditions)
        claim_tail = log_p + self.log_survivals(sample, in_sample)
        if self.is_constant(conditions):
            zero_tail = self.log_thresholds()[:, None]
        else:
            zero_tail = log_p.clip(-70, -1e-15)
            claim_tail = jnp.where(claim_tail < 0, claim_tail, -1e-15)
        active = sample.exact
        observed = ~jnp.isnan(claims)
        return Cells(
            log_tail=jnp.where(claims > 0, claim_tail, zero_tail),
            active=active,
            observed=observed,
            seed=qmc.row_seed((active + 2 * observed).T),
            above=sample.censored,
            zero_tail=zero_tail,
        )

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
        total = jnp.where(sample.exact, terms, 0.0).sum(0)
        return jnp.where(impossible.any(0), -jnp.inf, total)

    def ahead(self, conditions: Conditions) -> Self:
        """The model of future rows with these conditions. It is usually that of the fitted ones."""
        return self

    def margins_alone(self) -> Self:
        """The model without what its margins do not need, so that they share compiled code."""
        kept = {name: value for name, value in vars(self).items() if name != "persistence"}
        return self.unchecked(**kept | {"copula": None, "names": None})

    def _over_rows(self, function: Callable[..., Array], name: str, x: Numbers) -> jax.Array:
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
        columns = x.reshape(-1, self.dim).T.astype(dtype)
        return jnp.reshape(function(model, columns), x.shape[:-1])

    def _check_claims(self, x: Numbers) -> None:
        if not is_traced(x) and (np.asarray(as_parameter("x", x)) < 0).any():
            raise DataError(
                "x holds a negative amount. Claims are 0 or more, or NaN if unobserved."
            )


@program(brief=True)
def _cell_laws(model: ClaimsModel, conditions: Conditions) -> CellLaws:
    return model.cell_laws(conditions)


def cell_laws(model: ClaimsModel, conditions: Conditions) -> CellLaws:
    """`model.cell_laws`, compiled, as NumPy arrays."""
    margins = model.margins_alone()
    if margins.floors(conditions) is None:  # Then every severity shares one program.
        margins = margins.unchecked(**vars(margins) | {"severity": None})
    return jax.device_get(_cell_laws(margins, conditions._replace(steps=None)))
