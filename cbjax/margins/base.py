"""`Margin`: the law of some of a model's columns, apart from how they depend on each other.

A margin has a rate of claims and a severity, and each may have terms. A new kind gives
`log_frequency`, `log_likelihoods` and `fitted`. Everything else has a default that suits one amount
in each cell, and is written in terms of those three.
"""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from cbjax.laws.cells import Cells
from cbjax.laws.severities import Sample, Severity
from cbjax.laws.severities.mixed import (
    Families,
    families_of,
    log_survivals_by_risk,
    of_columns,
    of_risks,
    quantiles_by_risk,
)
from cbjax.margins.claims import MarginClaims, Panel
from cbjax.margins.draws import NEVER, CellLaws, Draws, amounts_sampler
from cbjax.margins.effects import Conditions, Effects
from cbjax.numerics.pytree import Array, Pytree, namespace, on_host
from cbjax.numerics.ranges import LogRate, Range
from cbjax.runtime.compiling import bucket, padded, program

if TYPE_CHECKING:
    from cbjax.margins.estimation.steps import Steps

LEAST_CLAIMS = 3  # The fewest that a severity of two parameters can be fitted to
LEAST_LOG = -600.0  # Log rates and log probabilities stop here, so that gradients stay finite.
# The copula takes log tail probabilities within these bounds.
_LEAST_LOG_BOUND = -70.0
_MOST_LOG_TAIL = -1e-15
_CELLS_AT_ONCE = 2**22


class Margin(Pytree):
    """One kind of law, for all the columns of a model that have it.

    `ClaimsModel.margins` makes these from the model's own attributes. Arrays by cell are (columns,
    rows), where a single row stands for every row. The conditions are those of the whole model.

    Attributes:
        columns: the margin's places among the model's columns.
        owners: the risk that each of them belongs to.
        severity: the law of an amount, once its scale is divided out.
        effects: the regressions of the rate and of the scale, if there are any.
    """

    static = ("columns", "owners")
    columns: tuple[int, ...]
    owners: tuple[int, ...]
    severity: Severity
    effects: Effects | None

    fields: ClassVar[tuple[str, ...]] = ()  # The further attributes that it takes from the model
    ranges: ClassVar[dict[str, Range]] = {}  # The fields that are parameters, one for each column
    intercept: ClassVar[tuple[str, Range]] = ("p", LogRate())  # How users see the rate's intercept
    unit: ClassVar[str] = "period"  # What the data record: each "claim", "period" or "event"
    suffix: ClassVar[str] = ""  # Tells its column from an earlier one of the same risk
    description: ClassVar[str] = ""  # For a summary
    usual_severity: ClassVar[str] = "lognormal"
    lists_claims: ClassVar[bool] = False  # Whether a cell may hold several amounts
    may_be_certain: ClassVar[bool] = True  # Whether a column without zeros has no rate to estimate
    least_claims: ClassVar[int] = 0  # A replica with fewer in some column has failed.
    draws_class: ClassVar[type[Draws]] = Draws

    # What each kind must give

    def log_frequency(self, conditions: Conditions) -> Array:
        """The log-probability that each cell has a claim."""
        raise NotImplementedError

    def log_likelihoods(
        self, claims: MarginClaims, conditions: Conditions, held: Self | None = None
    ) -> Array:
        """Each cell's log-likelihood on its own, whose gradient is 0 at the estimate.

        A fit in steps takes some earlier estimates as known, and reads those from `held`.
        """
        raise NotImplementedError

    def fitted(self, steps: "Steps") -> Self:
        """The margin with its parameters estimated. The same code fits the data and a replica."""
        raise NotImplementedError

    def with_amounts_fitted(self, steps: "Steps") -> Self:
        """As much of `fitted` as bears on the amounts."""
        return self.fitted(steps)

    # The law of each cell

    @property
    def dim(self) -> int:
        return len(self.columns)

    @property
    def families(self) -> Families:
        return families_of(self.severity, self.dim)

    @property
    def origin(self) -> np.ndarray:
        """For each column, the amount from which its severity is measured."""
        return np.zeros(self.dim)

    def log_exposure(self, conditions: Conditions) -> Array | None:
        """Each cell's exposure, times the share of its claims that has been reported."""
        exposure = of_columns(conditions.log_exposure, self.owners)
        if conditions.log_reported is None:
            return exposure
        reported = of_columns(conditions.log_reported, self.columns)
        return reported if exposure is None else reported + exposure

    def log_rate(self, conditions: Conditions) -> Array:
        """The linear predictor of the claim rate, in which exposure is an offset."""
        total = self._log_base_rate(conditions)
        if conditions.log_levels is not None:
            total = total + of_columns(conditions.log_levels[0], self.columns)
        exposure = self.log_exposure(conditions)
        return (total if exposure is None else total + exposure).clip(min=LEAST_LOG)

    def _log_base_rate(self, conditions: Conditions) -> Array:
        assert self.effects is not None
        terms = self.effects.occurrence(conditions.occurrence)
        return self.effects.intercept[:, None] + (0.0 if terms is None else terms)

    def is_scaled(self, conditions: Conditions) -> bool:
        """Whether the cells' amounts differ in scale."""
        return conditions.size is not None or conditions.log_levels is not None

    def log_scale(self, conditions: Conditions) -> Array:
        """The factor on each cell's amounts: its size terms and any drifting level."""
        terms = None if self.effects is None else self.effects.size(conditions.size)
        total = np.zeros((self.dim, 1), np.float32) if terms is None else terms
        if conditions.log_levels is None:
            return total
        return total + of_columns(conditions.log_levels[1], self.columns)

    def log_tails(self, conditions: Conditions, log_survivals: Array) -> Array:
        """The log-probability that each cell has a claim beyond this log survival."""
        return self.log_frequency(conditions) + log_survivals

    def cell_laws(self, conditions: Conditions) -> CellLaws:
        """The law of every cell, for predicting and simulating."""
        xp = namespace((self, conditions))
        log_p = self.log_frequency(conditions)
        if (exposure := self.log_exposure(conditions)) is not None:
            log_p = xp.where(exposure == -np.inf, NEVER, log_p)
        nothing = xp.zeros((self.dim, 1), log_p.dtype)
        log_scale = nothing + self.log_scale(conditions)
        return CellLaws(log_p, log_scale, nothing, nothing, nothing + np.inf)

    def grown_laws(self, conditions: Conditions, log_growth: Array) -> CellLaws:
        """`cell_laws`, with a factor on each risk's expected number of claims, (risks, 1)."""
        before = 0.0 if conditions.log_exposure is None else conditions.log_exposure
        return self.cell_laws(conditions._replace(log_exposure=before + log_growth))

    @np.errstate(all="ignore")
    def laws(self, conditions: Conditions) -> CellLaws:
        """`cell_laws`, with any assumed growth, as NumPy arrays unless they are traced."""
        margin, conditions = on_host((self, conditions))
        if conditions.log_growth is None:
            return on_host(margin.cell_laws(conditions))
        usual = conditions._replace(log_growth=None)
        return on_host(margin.grown_laws(usual, conditions.log_growth))

    def ahead(self, conditions: Conditions) -> Self:
        """The margin of future rows with these conditions. It is usually that of the past."""
        return self

    # Means

    def recorded_shares(self, laws: CellLaws) -> Iterator[tuple[Array, float]]:
        """The log shares of the severity that floors leave in each cell, each with its chance."""
        yield laws.log_recorded, 1.0

    def mean_totals(self, laws: CellLaws, sizes: Array) -> np.ndarray:
        """Each cell's mean total, if its severity has the mean `sizes`."""
        amounts = self.origin[:, None] + sizes * np.exp(laws.log_scale)
        return laws.counts * np.where(laws.counts > 0, amounts, 0.0)

    def mean_claims(self, conditions: Conditions) -> np.ndarray:
        """Each cell's mean number of claims, as far as the model tells one from another."""
        return self.laws(conditions).counts

    def typical_sizes(self) -> Array:
        """A size for each column, (columns, 1), that is finite whatever its tail: the median."""
        return np.asarray(quantiles_by_risk(self.severity, np.full((self.dim, 1), np.log(0.5))))

    # Observed claims

    def samples(self, claims: MarginClaims, conditions: Conditions) -> list[Panel]:
        """The amounts as they were recorded, with their limits and floors."""
        return [Panel(tuple(range(self.dim)), Sample(claims.values))]

    def deflated(self, samples: list[Panel], conditions: Conditions) -> list[Panel]:
        """The `samples`, with their cells' scales divided out."""
        if not self.is_scaled(conditions):
            return samples
        log_scale = self.log_scale(conditions)
        return [panel.deflated(log_scale) for panel in samples]

    def panels(self, claims: MarginClaims, conditions: Conditions) -> list[Panel]:
        """The amounts as the severities see them."""
        return self.deflated(self.samples(claims, conditions), conditions)

    def log_densities(self, panel: Panel) -> Array:
        """Each amount's log-likelihood, given that there is one; 0 where there is none."""
        severity = of_risks(self.severity, self.dim, panel.columns)
        terms = severity.by_risk(lambda law, own: law.log_likelihood(own), panel.sample)
        return terms if panel.log_scale is None else terms - panel.log_scale * panel.sample.exact

    def log_survivals(self, panel: Panel, in_sample: bool = False) -> Array:
        """For each amount, the log-probability that another with its floor is larger.

        `in_sample` says that the severities were fitted to these very amounts.
        """
        sample = panel.sample
        severity = of_risks(self.severity, self.dim, panel.columns)
        xp = namespace((severity, sample))
        families = families_of(severity, len(panel.columns))
        is_ranked = np.array([in_sample and not family.parametric for family in families])
        # Stay on the survival scale: 1 - cdf rounds to 0 for the claims that matter most.
        values = log_survivals_by_risk(severity, sample.claims)
        if sample.floor is not None:
            values = xp.minimum(values - log_survivals_by_risk(severity, sample.floor), -1e-9)
        if is_ranked.any():
            ranked = _log_ranks(severity, sample.claims)
            values = ranked if is_ranked.all() else xp.where(is_ranked[:, None], ranked, values)
        values = xp.minimum(values, -1e3 * jnp.finfo(sample.claims.dtype).tiny)
        return xp.where(values == -np.inf, -1.0, values)

    def largest(
        self, claims: MarginClaims, conditions: Conditions, in_sample: bool = False
    ) -> tuple[Array, Array | None]:
        """The log survival of each cell's largest amount, and whether that is censored."""
        (panel,) = self.panels(claims, conditions)
        return self.log_survivals(panel, in_sample), panel.sample.censored

    def _bounds(self, conditions: Conditions, log_survivals: Array) -> tuple[Array, Array]:
        """The log tail of each cell if it has a claim, and if it has none."""
        of_claim = self.log_tails(conditions, log_survivals)
        of_claim = namespace(of_claim).minimum(of_claim, _MOST_LOG_TAIL)
        return of_claim, self.log_frequency(conditions).clip(_LEAST_LOG_BOUND, _MOST_LOG_TAIL)

    def cells(self, claims: MarginClaims, conditions: Conditions, in_sample: bool = False) -> Cells:
        """The claims as the copula sees them. The model gives the rows their seeds."""
        log_survivals, censored = self.largest(claims, conditions, in_sample)
        of_claim, of_zero = self._bounds(conditions, log_survivals)
        xp = namespace((of_claim, claims))
        claimed = claims.values > 0
        return Cells(
            log_tail=xp.where(claimed, of_claim, of_zero),
            active=claimed if censored is None else claimed & ~censored,
            observed=~xp.isnan(claims.values),
            seed=np.zeros(0, np.uint32),
            above=censored,
            zero_tail=of_zero,
        )

    def log_margins(self, claims: MarginClaims, conditions: Conditions) -> Array:
        """Each row's log-likelihood, less the part that the copula gives to its cells."""
        cells = self.cells(claims, conditions)
        # The copula counts a zero, or a claim at its limit, as the probability of that side.
        log_side = jnp.where(cells.below, jnp.log(-jnp.expm1(cells.log_tail)), cells.log_tail)
        counted_twice = jnp.where(cells.bounded, log_side, 0.0)
        return (self.log_likelihoods(claims, conditions) - counted_twice).sum(0)

    def totals(self, claims: MarginClaims) -> np.ndarray:
        """Each cell's total amount."""
        return np.asarray(claims.values)

    def surprises(
        self, claims: MarginClaims, laws: CellLaws, sizes: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each cell's surprise in its number of claims, and in their size. Both have mean 0.

        `sizes` is the surprise of the cell's amounts, on the scale of their probabilities.
        """
        return np.sign(claims.values) - np.exp(laws.log_p), sizes

    def arrivals(self, counts: Array, conditions: Conditions) -> tuple[Array, Array]:
        """From the data's `counts` of amounts, each cell's claims and the number expected."""
        return counts, np.exp(self.log_rate(conditions))

    # Estimation error

    def without_each(
        self,
        claims: MarginClaims,
        conditions: Conditions,
        columns: np.ndarray,
        rows: np.ndarray,
        amounts: np.ndarray,
    ) -> np.ndarray:
        """What the log-likelihood gains as each single claim, in order of row, leaves its cell."""
        gains = []
        size = min(bucket(len(rows)), _CELLS_AT_ONCE // self.dim)
        for start in range(0, len(rows), size):
            column, row, amount = (
                padded(x[start : start + size], size) for x in (columns, rows, amounts)
            )
            whole = np.asarray(claims.values)[:, row]
            left = whole - amount * (np.arange(self.dim)[:, None] == column)
            left[left < 1e-9 * whole] = 0.0  # What is left of a lone claim is rounding.
            own = conditions._replace(steps=None).take(row)
            before, after = (_log_likelihoods(self, MarginClaims(x), own) for x in (whole, left))
            gains.append(np.subtract(np.asarray(after), before)[column, np.arange(size)])
        return np.nan_to_num(np.concatenate([np.zeros(0), *gains])[: len(rows)])

    def least_information(self, claims: MarginClaims, conditions: Conditions) -> Array | None:
        """For each column, a floor on the information about the last of the `ranges`, if any."""
        return None

    def shock_influence(self, claims: MarginClaims, conditions: Conditions) -> Array | None:
        """Each row's influence on a shock that the columns share, if they have one."""
        return None

    # Simulation

    def draws(self, conditions: Conditions, tabulate: bool, dtype: DTypeLike) -> Draws:
        """What simulates the rows of `conditions`. Unless it is to `tabulate`, it is traceable."""
        amounts = amounts_sampler(self.severity, self.dim, tabulate, dtype)
        return self.draws_class.unchecked(laws=self.laws(conditions), amounts=amounts)

    def pooled(self, conditions: Conditions, rows: int, above: np.ndarray, dtype: DTypeLike) -> Any:
        """What draws the claims above some amounts without their periods, or None if none can."""
        return None

    def differentiable(self, conditions: Conditions) -> Self:
        """The margin, moved off any boundary at which a draw's slope is infinite."""
        return self


@program(brief=True)
def _log_likelihoods(margin: Margin, claims: MarginClaims, conditions: Conditions) -> Array:
    return margin.log_likelihoods(claims, conditions)


@program(brief=True)
def _log_ranks(severity: Severity, claims: Array) -> Array:
    return severity.by_risk(lambda law, row: law.sample_log_survival(row), claims)
