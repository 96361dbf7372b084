"""Stage one: each risk's frequency and severity, from its own column alone."""

from collections.abc import Hashable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from cbjax.data.formulas import Design
from cbjax.data.observations import Designs, Observations
from cbjax.errors import DataError, listing
from cbjax.estimation.margins import regression, tails
from cbjax.estimation.margins.regression import Prior, Regression
from cbjax.estimation.specification import Specification
from cbjax.model.base import ClaimsModel
from cbjax.model.copulas import IndependenceCopula
from cbjax.model.effects import Coefficients, Conditions, Effects
from cbjax.model.parameters import with_effects
from cbjax.model.severities import LogNormal, Mixed, Sample, Severity, Spliced
from cbjax.model.severities.base import FAMILIES
from cbjax.model.severities.mixed import columns_by_family, in_column_order, of_columns
from cbjax.model.severities.spliced import TailAdvice
from cbjax.numerics.pytree import Array
from cbjax.runtime.compiling import program

Families = tuple[type[Severity], ...]
AUTOMATIC = ("lognormal", "gamma", "weibull", "gpd", "loglogistic", "burr")


class FarOriginError(DataError):
    """The size terms put the severity's scale beyond what floats can hold."""


class Advice(NamedTuple):
    """What the data settled once, and every refit then holds fixed: priors and thresholds."""

    occurrence: Prior | None = None
    size: Prior | None = None
    tail: TailAdvice | None = None


class Margins(NamedTuple):
    model: Any  # Of independent risks
    converged: bool
    advice: Advice
    notes: list[str]


def families_of(model: ClaimsModel) -> Families:
    found = {c: type(part) for columns, part in model.severity.groups(model.dim) for c in columns}
    return tuple(found[column] for column in range(model.dim))


def _sample(claims: Array, conditions: Conditions) -> Sample:
    censored = None if conditions.limit is None else claims >= conditions.limit
    return Sample(claims, censored, conditions.floor)


@program(static=1)
def _severities(families: Families, sample: Sample, tail: TailAdvice | None) -> tuple[Any, Array]:
    grouped = columns_by_family(families)
    fits = []
    for family, columns in grouped.items():
        own = of_columns((sample, tail), columns)
        # A search that is batched runs until its slowest member is done.
        searches = (
            len(columns) > 4 and family.parametric and not (family is LogNormal and sample.is_plain)
        )
        fit = family.fit
        fits.append(
            jax.lax.map(lambda x, fit=fit: fit(*x), own) if searches else jax.vmap(fit)(*own)
        )
    converged = in_column_order([flags for _, flags in fits], grouped.values())
    return Mixed.of([part for part, _ in fits], list(grouped.values())), converged


def _counts(claims: Array, duration: Any) -> tuple[Array, Array]:
    """Each risk's count of claims, and the periods observed or the `duration`."""
    counts = (claims > 0).sum(1, dtype=claims.dtype)
    exposure = (claims >= 0).sum(1, dtype=claims.dtype) if duration is None else duration
    return counts, exposure


def anchor_factors(effects: Effects, moved: Effects, conditions: Conditions) -> Array:
    """What keeps a threshold at the same amount in the mean row, as the size coefficients move."""
    if conditions.size is None:
        return jnp.ones_like(effects.intercept)
    return jnp.exp((effects.size.values - moved.size.values) @ conditions.size.mean(1))


@program()
def refit_margins(
    model: Any, advice: Advice, claims: Array, conditions: Conditions, duration: Array | None
) -> tuple[Any, Array]:
    """The margins of `model` for other claims (d, rows), and whether they all converged."""
    families = families_of(model)
    sample = _sample(claims, conditions)
    tail = advice.tail
    counts, exposure = _counts(claims, duration)
    # A compiler may divide by multiplying, which would leave n / n short of 1.
    frequency = jnp.where(counts == exposure, 1.0, counts / exposure)
    refitted = model.replace(**{model.frequency_name: frequency})
    converged = jnp.array(True)
    if model.effects is not None:
        occurrence = regression.fit_occurrence(claims, conditions, advice.occurrence)
        size = model.effects.size
        converged = occurrence.converged.all()
        if size.terms:
            fitted = regression.fit_size(families, sample, conditions.size, advice.size)
            size = size.replace(values=fitted.values)
            converged = converged & fitted.converged.all()
        terms = model.effects.occurrence.replace(values=occurrence.values)
        refitted = with_effects(model, Effects(occurrence.intercept, terms, size))
        sample = sample.deflated(size(conditions.size))
        if tail is not None:
            factors = anchor_factors(model.effects, refitted.effects, conditions)
            tail = tail._replace(threshold=tail.threshold * factors)
    severity, settled = _severities(families, sample, tail)
    return refitted.replace(severity=severity), converged & settled.all()


@program(static=1)
def _bic(family: type[Severity], sample: Sample) -> Array:
    fitted, converged = _severities((family,) * len(sample.claims), sample, None)
    value = fitted.by_risk(lambda law, own: law.log_likelihood(own).sum(), sample)
    bic = len(family.ranges) * jnp.log((sample.claims > 0).sum(1)) - 2 * value
    return jnp.where(converged & jnp.isfinite(bic), bic, jnp.inf)


def _deflated(sample: Sample, size: Regression | None, design: Array | None) -> Sample:
    """`Sample.deflated`, on the host."""
    if size is None or design is None:
        return sample
    log_scale = size.values @ design
    if not np.abs(log_scale).max() < 300:
        raise FarOriginError(
            "With every size term at 0, claims would be too large or small to represent. Centre "
            "large covariates, as in I(Year - 2000)."
        )
    floor = None if sample.floor is None else sample.floor * np.exp(-log_scale)
    return Sample(sample.claims * np.exp(-log_scale), sample.censored, floor)


def _without_ties(sample: Sample, risks: Sequence[int]) -> Sample:
    if not risks:
        return sample
    claims = np.array(sample.claims)
    for risk in risks:
        floor = 0.0 if sample.floor is None else float(sample.floor[risk].min())
        claims[risk] = tails.with_ties_spread(claims[risk], sample.exact[risk], floor)
    if sample.floor is not None:
        claims = np.where(claims > 0, np.maximum(claims, sample.floor), claims)
    return sample._replace(claims=claims)


def _check_ranks_apply(families: Families, sample: Sample, names: Sequence[Hashable]) -> None:
    for risk in np.flatnonzero([not family.parametric for family in families]).tolist():
        floors = [0.0] if sample.floor is None else sample.floor[risk]
        if (sample.censored is not None and sample.censored[risk].any()) or np.ptp(floors):
            raise DataError(
                f"The empirical severity of {names[risk]!r} rests on ranks, which say nothing "
                "beyond a limit, or across floors that vary (as they do under size terms). Use "
                "severity='spliced'."
            )


def _loose_note(
    part: str, loose: np.ndarray, design: Design, names: Sequence[Hashable]
) -> list[str]:
    found = [f"{part}[{names[risk]},{design.columns[term]}]" for risk, term in np.argwhere(loose)]
    if not found:
        return []
    return [
        f"The data do not identify {listing(found, 6)}: a level has no claim, a term separates the "
        "claims from the zeros, or the claims are too few. A weak prior holds each finite. Merge "
        "rare levels, or borrow from the other risks with pool=."
    ]


def _shapes(severity: Severity, dim: int) -> np.ndarray:
    shapes = np.zeros(dim)
    for columns, part in severity.groups(dim):
        shapes[columns] = part.tail_shape if isinstance(part, Spliced) else 0.0
    return shapes


class _Stage:
    """The first stage on the user's own data, with the choices that refits then keep."""

    def __init__(
        self, specification: Specification, data: Observations, designs: Designs | None
    ) -> None:
        self.specification = specification
        self.designs = designs
        self.names = list(data.claims.columns)
        self.claims, self.conditions = data.arrays()
        self.sample = _sample(self.claims, self.conditions)
        self.notes: list[str] = []
        self.settled = np.ones(len(self.names), bool)

    def regress(self, part: str, fit: Any) -> tuple[Regression, Prior]:
        design: Design = getattr(self.designs, part)
        matrix = getattr(self.conditions, part)
        matrix = np.zeros((0, 1)) if matrix is None else matrix
        used = Coefficients(
            np.zeros((len(self.names), len(matrix))), design.columns, design.unused
        ).used
        pooled = np.isin(design.owners, self.specification.pool)
        starved = (self.claims > 0).sum(1) < 2 * used.sum(1) + 2
        result, prior, loose = regression.stabilised(fit, matrix, used, pooled, starved)
        self.notes += _loose_note(part, loose, design, self.names)
        self.settled &= result.converged
        return result, prior

    def size(self, families: Families) -> tuple[Regression | None, Prior | None]:
        if self.conditions.size is None:
            return None, None
        return self.regress(
            "size", partial(regression.fit_size, families, self.sample, self.conditions.size)
        )

    def families(self) -> Families:
        """Where the user left it to the data, the family with the least BIC."""
        choices = self.specification.severity
        if "auto" not in choices:
            return tuple(FAMILIES[choice] for choice in choices)
        notes = list(self.notes)
        size = self.size((LogNormal,) * len(choices))[0]
        self.notes = notes
        sample = _deflated(
            _without_ties(self.sample, range(len(choices))), size, self.conditions.size
        )
        best = np.argmin([_bic(FAMILIES[name], sample) for name in AUTOMATIC], axis=0)
        return tuple(
            FAMILIES[AUTOMATIC[k] if c == "auto" else c] for c, k in zip(choices, best, strict=True)
        )

    def severities(self, families: Families, sample: Sample) -> tuple[Severity, TailAdvice | None]:
        _check_ranks_apply(families, sample, self.names)
        spliced = np.array([family is Spliced for family in families])
        advice = None
        if spliced.any():
            advice, counts = tails.tail_advice(
                sample, spliced, self.specification.tail_from, self.names
            )
        brief = sample.is_plain and set(families) == {LogNormal} and sample.claims.size < 2**14
        severity, converged = jax.device_get(_severities(families, sample, advice, brief=brief))
        if advice is not None and advice.shape_precision.any():
            if spliced.sum() > 1:
                advice = tails.borrowed(advice, _shapes(severity, len(families)), counts)
                severity, converged = jax.device_get(_severities(families, sample, advice))
            source = "the other risks' shapes" if spliced.sum() > 1 else "a usual shape"
            self.notes.append(
                f"{listing(np.array(self.names, object)[advice.shape_precision > 0])} had fewer "
                f"than {tails.ENOUGH_IN_TAIL} claims in the tail, so each borrows strength from "
                f"{source}."
            )
        self.settled &= converged
        return severity, advice


def fit_margins(
    kind: type[ClaimsModel],
    specification: Specification,
    data: Observations,
    designs: Designs | None,
    duration: float | None = None,
) -> Margins:
    stage = _Stage(specification, data, designs)
    families = stage.families()
    # Two parameters cannot make a spike, and a spliced law's threshold lies between amounts.
    flexible = [risk for risk, f in enumerate(families) if f.smooth and len(f.ranges) > 2]
    stage.sample = _without_ties(stage.sample, flexible)
    size, size_prior = stage.size(families)
    severity, tail = stage.severities(
        families, _deflated(stage.sample, size, stage.conditions.size)
    )
    counts, exposure = _counts(stage.claims, duration)
    fields = {kind.frequency_name: counts / exposure, "severity": severity}
    model = kind.unchecked(**fields, copula=IndependenceCopula(), names=None)
    occurrence_prior = None
    if designs is not None:
        fit = partial(regression.fit_occurrence, stage.claims, stage.conditions._replace(size=None))
        occurrence, occurrence_prior = stage.regress("occurrence", fit)
        values = (occurrence.values, np.zeros((len(families), 0)) if size is None else size.values)
        terms = [Coefficients(v, d.columns, d.unused) for v, d in zip(values, designs, strict=True)]
        model = with_effects(model, Effects(occurrence.intercept, *terms), np)
    if (floor := data.conditions.floor) is not None:
        model = model.replace(floor=floor[:, -1])
    if not stage.settled.all():
        unsettled = listing(data.claims.columns[~stage.settled])
        stage.notes.append(
            f"The severity of {unsettled} did not converge. Try another, or fewer terms."
        )
    return Margins(
        model, bool(stage.settled.all()), Advice(occurrence_prior, size_prior, tail), stage.notes
    )
