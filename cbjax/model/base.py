"""What every model shares: margins for its columns, and a copula that joins them."""

import operator
from collections.abc import Callable, Hashable, Sequence
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from cbjax.errors import DataError
from cbjax.laws.cells import Cells
from cbjax.laws.copulas import Copula
from cbjax.laws.severities import Mixed, Severity
from cbjax.laws.severities.mixed import Families, families_of, joined, of_risks
from cbjax.laws.severities.pareto_tail import ParetoTail
from cbjax.margins.base import Margin
from cbjax.margins.claims import ModelClaims
from cbjax.margins.effects import NO_CONDITIONS, Conditions, Effects, stacked
from cbjax.margins.parts import Parts
from cbjax.model.persistence import Persistence
from cbjax.numerics import qmc
from cbjax.numerics.pytree import Array, Numbers, Pytree, as_parameter, cast, is_traced, namespace
from cbjax.numerics.ranges import LogRate, Range


class ClaimsModel(Pytree):
    """Risks that each have claims at some frequency, joined by a copula.

    The model holds the parameters of all its columns together. `margins` shows them a kind at a
    time, and `with_margins` takes them back.
    """

    static: ClassVar[tuple[str, ...]] = ("names",)
    kind: ClassVar[type[Margin]]  # The margin of every risk, unless `parts` says otherwise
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
    shock: Array | None = None  # See `LargeClaims`.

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
    def parts(self) -> Parts:
        """Each column's kind of margin, and its risk."""
        return Parts((self.kind,), (tuple(range(self.dim)),))

    @property
    def families(self) -> Families:
        """Each column's family of severity."""
        return families_of(self.severity, self.dim)

    @property
    def severity_names(self) -> tuple[str, ...]:
        """For each risk, the family that the option `severity` stands for: its last column's."""
        names = ("gpd" if family is ParetoTail else family.name for family in self.families)
        by_risk = dict(zip(self.parts.owners.tolist(), names, strict=True))
        return tuple(by_risk[risk] for risk in sorted(by_risk))

    @property
    def margins(self) -> tuple[Margin, ...]:
        """The law of each kind of column."""
        return tuple(
            kind.unchecked(
                columns=columns,
                owners=owners,
                severity=self.severity and of_risks(self.severity, self.dim, columns),
                effects=self.effects and self.effects.of_columns(columns),
                **{name: getattr(self, name) for name in kind.fields},
            )
            for kind, columns, owners in self.parts.groups()
        )

    def with_margins(self, margins: Sequence[Margin]) -> Self:
        """The model with the parameters of these margins, which are its own with other values."""
        fields = {name: getattr(each, name) for each in margins for name in each.fields}
        severity = joined([each.severity for each in margins], [each.columns for each in margins])
        model = self.replace(severity=severity, **{k: fields[k] for k in fields if k in vars(self)})
        if self.effects is None:
            return model
        by_margin = [jax.tree.leaves(each.effects) for each in margins]
        values = map(namespace(by_margin).concatenate, zip(*by_margin, strict=True))
        return model.with_effects(self.effects.with_values(*values))

    def with_effects(self, effects: Effects) -> Self:
        """The model with these effects, and with the claim probabilities of their intercepts."""
        p = LogRate().shown(effects.intercept, namespace(effects))
        return self.replace(effects=effects, p=p)

    def ahead(self, conditions: Conditions) -> Self:
        """The model of future rows with these conditions. It is usually that of the fitted ones."""
        margins = self.margins
        moved = [margin.ahead(conditions) for margin in margins]
        return self if all(map(operator.is_, moved, margins)) else self.with_margins(moved)

    def cells(
        self, claims: ModelClaims, conditions: Conditions = NO_CONDITIONS, in_sample: bool = False
    ) -> Cells:
        """The claims as the copula sees them.

        `in_sample` says that the severities were fitted to these very claims.
        """
        pairs = zip(self.margins, claims, strict=True)
        found = [margin.cells(own, conditions, in_sample) for margin, own in pairs]
        active = stacked([each.active for each in found])
        observed = stacked([each.observed for each in found])
        above = [each.active & False if each.above is None else each.above for each in found]
        return Cells(
            log_tail=stacked([each.log_tail for each in found]),
            active=active,
            observed=observed,
            seed=qmc.row_seed((active + 2 * observed).T),
            above=None if all(each.above is None for each in found) else stacked(above),
            zero_tail=stacked([each.zero_bounds for each in found]),
        )

    def log_margins(self, claims: ModelClaims, conditions: Conditions = NO_CONDITIONS) -> Array:
        """Each row's log-likelihood, less the part that the copula gives."""
        pairs = zip(self.margins, claims, strict=True)
        return jnp.sum(
            jnp.stack([each.log_margins(own, conditions) for each, own in pairs]), axis=0
        )

    def log_chances(self, conditions: Conditions) -> Array:
        """The log-probability that each cell has a claim, (columns, rows)."""
        return stacked([margin.laws(conditions).log_p for margin in self.margins])

    def typical_totals(self, conditions: Conditions) -> np.ndarray:
        """For each risk and row, a figure to which the mean total is about proportional."""
        if conditions.are_neutral and self.effects is None:
            return np.asarray(self.frequency)[:, None]
        totals = [m.mean_totals(m.laws(conditions), m.typical_sizes()) for m in self.margins]
        return self.parts.by_risk(np.asarray(stacked(totals)))

    def autocorrelation(self, lags: np.ndarray) -> Array:
        """The autocorrelation of the sum of the latent normals, at each of these lags."""
        if self.persistence is None:
            return np.zeros(len(lags))
        return self.persistence.autocorrelation(lags)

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
