"""The specification: what a user asked of a fit, checked once. It is what is saved and refitted."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import jax
import numpy as np

from cbjax.data.formulas import formulas_by_risk, parsed, term_label
from cbjax.errors import DataError, check_choice, check_count, listing
from cbjax.model.copulas import Copula
from cbjax.model.copulas.base import FAMILIES, scalar
from cbjax.model.copulas.elliptical import EllipticalCopula
from cbjax.model.copulas.event import PREFIX
from cbjax.model.parameters import Search
from cbjax.model.severities.base import FAMILIES as SEVERITIES
from cbjax.numerics.pytree import Array
from cbjax.numerics.random import as_key
from cbjax.numerics.ranges import checked

MOST_RISKS = 1000
MOST_FOR_STUDENT_PAIRS = 500
# Up to here the full likelihood of an elliptical copula is evaluated; above, it is sampled.
MOST_FOR_QUADRATURE = 10


@dataclass(frozen=True)
class Specification:
    """Tuples have an entry a risk, or are empty."""

    family: type[Copula]
    method: str
    stochastic: bool = False
    factors: int | None = None
    shrinkage: float | None = None  # None: chosen from the data
    df: float | None = None
    optimizer: Any = None
    event: bool = False
    persistence: bool = False
    common_memory: bool = False
    severity: tuple[str, ...] = ()
    tail_from: tuple[float | None, ...] = ()
    occurrence: tuple[str, ...] = ()
    size: tuple[str, ...] = ()
    pool: tuple[str, ...] = ()  # Terms, not risks
    min_claims: int | None = None
    seed: int = 0

    @property
    def elliptical(self) -> bool:
        return issubclass(self.family, EllipticalCopula)

    @property
    def copula(self) -> str:
        return PREFIX + self.family.name if self.event else self.family.name

    def search(self, dim: int, copula: Copula | None = None) -> Search:
        """The parameters that a fit varies: those of the family, or of a fitted `copula`."""
        ranges = (copula or self.family).ranges(dim)
        return Search.over(ranges, () if self.df is None else ("df",), self.factors)

    def start(self, corr: Array) -> Copula:
        """The member of the family that a fit starts from, given a rough correlation matrix."""
        copula = self.family.initial(corr)
        return copula if self.df is None else copula.replace(df=self.df + 0 * corr[0, 0])

    def options(self, names: Sequence[Hashable]) -> dict[str, Any]:
        """The arguments of `cb.fit` that give this specification."""

        def by_risk(values: Sequence[Any]) -> Any:
            if len(set(values)) <= 1:
                return (values[0] or None) if values else None
            return {name: value for name, value in zip(names, values, strict=True) if value}

        large = self.elliptical and self.method == "full" and len(names) > MOST_FOR_QUADRATURE
        usual = "pairwise" if self.elliptical and len(names) > 3 else "full"
        chosen = {
            "method": None if self.method == usual else self.method,
            "integration": "stochastic" if self.stochastic else "quadrature" if large else None,
            "common_memory": self.common_memory or None,
            "pool": list(self.pool) or None,
            "key": self.seed if self.stochastic else None,
            **{n: getattr(self, n) for n in ("factors", "shrinkage", "df", "min_claims")},
            **{n: by_risk(getattr(self, n)) for n in ("tail_from", "occurrence", "size")},
        }
        always = {"copula": self.copula, "severity": by_risk(self.severity)}
        stated = {name: value for name, value in chosen.items() if value is not None}
        return always | {"persistence": self.persistence} | stated


def checked_df(df: Any, family: type[Copula], dim: int) -> float | None:
    if df is not None and "df" not in family.ranges(dim):
        raise DataError(f"df applies to copula='student_t', not {family.name!r}. Leave it out.")
    return None if df is None else float(checked("df", scalar("df", df), 1.0, closed=True))


def copula_names() -> list[str]:
    return [*FAMILIES, *(PREFIX + name for name in FAMILIES)]


def severities_by_risk(severity: Any, names: Sequence[Hashable]) -> tuple[str, ...]:
    if hasattr(severity, "items"):
        if unknown := [name for name in severity.keys() if name not in names]:  # noqa: SIM118
            raise DataError(
                f"severity names {listing(unknown)}, but the risks are {listing(names)}."
            )
        choices = [severity.get(name, "lognormal") for name in names]
    elif isinstance(severity, list | tuple):
        if len(severity) != len(names):
            raise DataError(
                f"severity lists {len(severity)} laws. Give one for each of {len(names)} risks."
            )
        choices = list(severity)
    else:
        choices = [severity] * len(names)
    choices = [getattr(c, "name", c) if isinstance(c, type) else c for c in choices]
    for choice in choices:
        check_choice("severity", choice, [*SEVERITIES, "auto"])
    return tuple(choices)


def _thresholds(
    tail_from: Any, severities: Sequence[str], names: Sequence[Hashable]
) -> tuple[float | None, ...]:
    if tail_from is None:
        return ()
    spliced = [name for name, law in zip(names, severities, strict=True) if law == "spliced"]
    given = (
        dict(tail_from.items())
        if hasattr(tail_from, "items")
        else dict.fromkeys(spliced or names, tail_from)
    )
    if others := [name for name in given if name not in spliced]:
        raise DataError(
            f"tail_from applies to risks with severity='spliced', and not to {listing(others)}. "
            "Change their severity, or leave it out."
        )
    return tuple(
        None
        if given.get(name) is None
        else float(checked("tail_from", scalar("tail_from", given[name]), 0.0))
        for name in names
    )


def _pooled_terms(pool: Any, formulas: Sequence[str]) -> tuple[str, ...]:
    if pool is None or pool is False:
        return ()
    present = dict.fromkeys(term_label(term) for each in formulas for term in parsed(each))
    if pool is True and present:
        return tuple(present)
    texts = (
        [pool] if isinstance(pool, str) else list(pool) if isinstance(pool, list | tuple) else []
    )
    wanted = [term_label(term) for text in texts for term in parsed(str(text))]
    if not wanted or not set(wanted) <= set(present):
        raise DataError(
            "pool must be True, or name terms of occurrence or size "
            f"({listing(present) or 'none'}), not {pool!r}."
        )
    return tuple(wanted)


def specify(names: Sequence[Hashable], options: Mapping[str, Any]) -> Specification:
    """From the arguments of `cb.fit`."""
    dependence = ("copula", "method", "integration", "factors", "shrinkage", "df", "optimizer")
    specification = _dependence(len(names), *(options[name] for name in dependence))
    check_choice("persistence", options["persistence"], (False, True))
    check_choice("common_memory", options["common_memory"], (False, True))
    if options["common_memory"] and (not options["persistence"] or len(names) == 1):
        raise DataError("common_memory applies with persistence=True, to two risks or more.")
    if options["persistence"] and len(names) == 1:
        specification = replace(specification, family=FAMILIES["gaussian"])
    elif options["persistence"] and (specification.event or not specification.elliptical):
        cause = (
            "an event form, whose quiet periods say nothing of the latent values"
            if specification.elliptical
            else "a copula without latent normals to carry the memory"
        )
        raise DataError(
            f"persistence=True does not work with {specification.copula!r}, {cause}. Use "
            "copula='gaussian' or 'student_t'."
        )
    severity = severities_by_risk(options["severity"], names)
    occurrence, size = (formulas_by_risk(n, options[n], names) for n in ("occurrence", "size"))
    high, low = np.asarray(jax.random.key_data(as_key(options["key"]))).tolist()
    return replace(
        specification,
        persistence=options["persistence"],
        common_memory=options["common_memory"],
        severity=severity,
        tail_from=_thresholds(options["tail_from"], severity, names),
        occurrence=occurrence,
        size=size,
        pool=_pooled_terms(options["pool"], occurrence + size),
        min_claims=options["min_claims"],
        seed=high << 32 | low,
    )


def _dependence(
    dim: int,
    copula: Any,
    method: str,
    integration: str,
    factors: Any,
    shrinkage: Any,
    df: Any,
    optimizer: Any,
) -> Specification:
    name: Any = getattr(copula, "name", copula) if isinstance(copula, type) else copula
    check_choice("copula", name, copula_names())
    event = name not in FAMILIES
    check_choice("method", method, ("auto", "full", "pairwise"))
    check_choice("integration", integration, ("auto", "quadrature", "stochastic"))
    automatic = isinstance(shrinkage, str) and shrinkage == "auto"
    if not automatic and not (isinstance(shrinkage, Real) and 0 <= float(shrinkage) <= 1):
        raise DataError(f"shrinkage must be 'auto' or a number from 0 to 1, not {shrinkage!r}.")
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise DataError(f"optimizer must be one such as optax.adam(0.01), not {optimizer!r}.")
    family = FAMILIES[name.removeprefix(PREFIX) if event else name]
    df = checked_df(df, family, dim)
    if dim == 1:
        return Specification(FAMILIES["independence"], "full")
    if not issubclass(family, EllipticalCopula):
        if (
            method == "pairwise"
            or integration == "stochastic"
            or factors
            or (not automatic and shrinkage)
        ):
            raise DataError(
                f"The {name} copula has no correlation matrix, and its full likelihood is exact at "
                "any size. Leave out method, integration, factors and shrinkage."
            )
        return Specification(family, "full", optimizer=optimizer, event=event)

    if factors is not None and (factors := check_count("factors", factors)) >= dim:
        raise DataError(f"factors must be below the number of risks, {dim}, not {factors}.")
    if method == "pairwise" and integration != "auto":
        raise DataError("integration applies to method='full'. Leave it out of a pairwise fit.")
    if method == "auto":
        method = "full" if dim <= 3 or integration != "auto" else "pairwise"
    if dim > MOST_FOR_STUDENT_PAIRS and not family.quadratic:
        raise DataError(
            f"The {name} copula fits up to {MOST_FOR_STUDENT_PAIRS} risks, not {dim}. "
            "Merge some, or use copula='gaussian'."
        )
    large = dim > MOST_FOR_QUADRATURE and integration == "auto"
    stochastic = method == "full" and (large or integration == "stochastic")
    amount = None if automatic else float(shrinkage)
    return Specification(family, method, stochastic, factors, amount, df, optimizer, event)


def check_size(rows: int, dim: int) -> None:
    if dim > MOST_RISKS:
        hint = " If the rows are the risks, transpose the table." if rows < dim else ""
        raise DataError(f"cbjax fits up to {MOST_RISKS} risks, not {dim}. Merge some.{hint}")
