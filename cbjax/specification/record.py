"""The specification: what a user asked of a fit, checked once. It is what is saved and refitted."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import jax
import numpy as np

from cbjax.claims.by_risk import amounts_by_risk, by_risk, is_by_risk
from cbjax.claims.formulas import formulas_by_risk, parsed, term_label
from cbjax.errors import DataError, Finding, check_choice, check_count, listing
from cbjax.hints import Amounts, Optimizer
from cbjax.laws.copulas import Copula
from cbjax.laws.copulas.base import FAMILIES, scalar
from cbjax.laws.copulas.elliptical import EllipticalCopula
from cbjax.laws.copulas.event import PREFIX
from cbjax.laws.severities import SHAPE_NAMES, Severity
from cbjax.laws.severities.base import FAMILIES as SEVERITIES
from cbjax.model.parameters import Search
from cbjax.numerics.pytree import Array
from cbjax.numerics.random import as_key
from cbjax.numerics.ranges import checked

MOST_RISKS = 1000
MOST_FOR_STUDENT_PAIRS = 500
# Up to here the full likelihood of an elliptical copula is evaluated; above, it is sampled.
MOST_FOR_QUADRATURE = 10
# Above this an elliptical copula is fitted pair by pair, unless the full likelihood is asked for.
_MOST_FOR_FULL_BY_DEFAULT = 3
UNSTATED = ""  # A severity that was left to its margin, each kind of which has a usual one


class _Default(str):
    """An argument's default, which can be told from the same text if a user gives it."""


USUAL_SEVERITY = _Default("lognormal")


@dataclass(frozen=True)
class Specification:
    """The options of a fit, checked and in one form. The field names are keys of saved files.

    Attributes:
        family: the copula's class.
        method: "full" or "pairwise", the likelihood that is maximised.
        stochastic: whether the full likelihood is climbed by sampling, rather than evaluated.
        factors: the number of factors in the correlation matrix, or None for a free matrix.
        shrinkage: the target's weight in the matrix, or None to choose it from the data.
        df: Student's degrees of freedom if they are held fixed.
        optimizer: the user's own, if any.
        event: whether the copula takes its event form.
        persistence: whether the latent normals are correlated over time.
        common_memory: whether the risks' sum has a persistence of its own.
        severity: the name of each risk's severity law, or "auto".
        tail_from: each risk's threshold for a spliced tail, or None for the default rule. Empty
            if none was given.
        occurrence: each risk's formula for its claim rate, with "" for no terms.
        size: each risk's formula for its claim size, likewise.
        pool: the terms whose coefficients are pooled over the risks.
        min_claims: if set, risks with fewer claims are left out.
        seed: the random key, as one 64-bit number.
        large_from: for a ledger, where each risk's large claims begin, or None for the default
            rule. Empty for a table.
        tail_prior: whether the tails' shapes take the beta prior.
        drift: whether forecasts follow the drifting levels of the counts and the sizes.
    """

    family: type[Copula]
    method: str
    stochastic: bool = False
    factors: int | None = None
    shrinkage: float | None = None
    df: float | None = None
    optimizer: Optimizer | None = None
    event: bool = False
    persistence: bool = False
    common_memory: bool = False
    severity: tuple[str, ...] = ()
    tail_from: tuple[float | None, ...] = ()
    occurrence: tuple[str, ...] = ()
    size: tuple[str, ...] = ()
    pool: tuple[str, ...] = ()
    min_claims: int | None = None
    seed: int = 0
    large_from: tuple[float | None, ...] = ()
    tail_prior: bool = False
    drift: bool = False

    @property
    def elliptical(self) -> bool:
        """Whether the family has a correlation matrix."""
        return issubclass(self.family, EllipticalCopula)

    @property
    def copula(self) -> str:
        """The copula's name, as `cb.fit` takes it."""
        return PREFIX + self.family.name if self.event else self.family.name

    def for_columns(self, dim: int) -> "Specification":
        """The specification as far as it applies to `dim` columns, since a refit may have fewer."""
        if dim > 1:
            return replace(self, factors=self.factors and min(self.factors, dim - 1))
        # Even one risk needs a latent normal to carry persistence.
        family = FAMILIES["gaussian" if self.persistence else "independence"]
        of_pairs = dict.fromkeys(("factors", "shrinkage", "df", "optimizer"))
        switched_off = dict.fromkeys(("stochastic", "event", "common_memory"), False)
        changes: dict[str, Any] = of_pairs | switched_off
        return replace(self, family=family, method="full", **changes)

    def search(self, dim: int, copula: Copula | None = None) -> Search:
        """The parameters that a fit varies: those of the family, or of a fitted `copula`."""
        ranges = (copula or self.family).ranges(dim)
        fixed = () if self.df is None else ("df",)
        return Search.over(ranges, fixed, self.factors)

    def start(self, corr: Array) -> Copula:
        """The member of the family that a fit starts from, given a rough correlation matrix."""
        copula = self.family.initial(corr)
        if self.df is None:
            return copula
        zero = 0 * corr[0, 0]  # Gives df the matrix's precision and kind of array.
        return copula.replace(df=self.df + zero)

    def options(self, names: Sequence[Hashable], dim: int) -> dict[str, Any]:
        """The arguments of `cb.fit` that give this specification, for a copula of `dim` columns."""
        always = {
            "copula": self.copula,
            "severity": _as_option(self.severity, names),
            "persistence": self.persistence,
        }
        usual_method = _usual_method(self.family, dim)
        unless_default = {
            "method": None if self.method == usual_method else self.method,
            "integration": self._integration(dim),
            "common_memory": self.common_memory or None,
            "tail_prior": self.tail_prior or None,
            "drift": self.drift or None,
            "pool": list(self.pool) or None,
            "key": self.seed if self.stochastic else None,
            "factors": self.factors,
            "shrinkage": self.shrinkage,
            "df": self.df,
            "min_claims": self.min_claims,
            "tail_from": _as_option(self.tail_from, names),
            "large_from": _as_option(self.large_from, names),
            "occurrence": _as_option(self.occurrence, names),
            "size": _as_option(self.size, names),
        }
        return always | {name: value for name, value in unless_default.items() if value is not None}

    def _integration(self, dim: int) -> str | None:
        """The option `integration`, or None where it need not be stated."""
        if self.stochastic:
            return "stochastic"
        large = self.elliptical and self.method == "full" and dim > MOST_FOR_QUADRATURE
        return "quadrature" if large else None


def _usual_method(family: type[Copula], dim: int) -> str:
    many = dim > _MOST_FOR_FULL_BY_DEFAULT
    return "pairwise" if many and issubclass(family, EllipticalCopula) else "full"


def _as_option(values: Sequence[str | float | None], names: Sequence[Hashable]) -> object:
    """Each risk's value as a user would give it: once if they all agree, and None for none."""
    if not values:
        return None
    if len(set(values)) == 1:
        return None if values[0] == "" else values[0]
    pairs = zip(names, values, strict=True)
    return {name: value for name, value in pairs if value not in ("", None)}


def checked_df(df: float | None, family: type[Copula], dim: int) -> float | None:
    """The degrees of freedom to hold fixed, if any, which must suit the family."""
    if df is None:
        return None
    if "df" not in family.ranges(dim):
        raise DataError(f"df applies to copula='student_t', not {family.name!r}. Leave it out.")
    return float(checked("df", scalar("df", df), 1.0, closed=True))


def copula_names() -> list[str]:
    """The name of every family, and of its event form."""
    return [*FAMILIES, *(PREFIX + name for name in FAMILIES)]


def _name_of(choice: object) -> Any:
    """The name of a class of laws. Anything else is left as it is, to be checked."""
    return getattr(choice, "name", choice) if isinstance(choice, type) else choice


def severities_by_risk(severity: Any, names: Sequence[Hashable]) -> tuple[str, ...]:
    """The name of each risk's severity, from one law, a list of them, or a mapping by risk."""
    if isinstance(severity, list | tuple):
        if len(severity) != len(names):
            raise DataError(
                f"severity lists {len(severity)} laws. Give one for each of {len(names)} risks."
            )
        severity = dict(zip(names, severity, strict=True))
    choices = list(map(_name_of, by_risk("severity", severity, names, USUAL_SEVERITY)))
    for choice in choices:
        if not isinstance(choice, _Default):
            check_choice("severity", choice, [*SEVERITIES, "auto"])
    return tuple(UNSTATED if isinstance(choice, _Default) else choice for choice in choices)


def _thresholds(
    tail_from: Amounts | None, severities: Sequence[str], names: Sequence[Hashable]
) -> tuple[float | None, ...]:
    """The option `tail_from` for each risk. One amount is for all the spliced risks."""
    if tail_from is None:
        return ()
    spliced = [name for name, law in zip(names, severities, strict=True) if law == "spliced"]
    given = tail_from if is_by_risk(tail_from) else dict.fromkeys(spliced or names, tail_from)
    thresholds = amounts_by_risk("tail_from", given, names)
    stated = [name for name, amount in zip(names, thresholds, strict=True) if amount is not None]
    if others := [name for name in stated if name not in spliced]:
        raise DataError(
            f"tail_from applies to risks with severity='spliced', and not to {listing(others)}. "
            "Change their severity, or leave it out."
        )
    return thresholds


def _has_another_heavy_tail(severity: str) -> bool:
    """Whether its mean may be infinite, by a parameter that is no generalised Pareto shape."""
    family = SEVERITIES.get(severity)
    if family is None:
        return severity == "auto"
    return family not in SHAPE_NAMES and family.tail_index is not Severity.tail_index


def tail_prior_obstacle(
    severity: Sequence[str], large_from: Sequence[float | None]
) -> Finding | None:
    """Why `tail_prior` cannot go with these severities and a ledger's thresholds, if it cannot."""
    if unreached := [name for name in dict.fromkeys(severity) if _has_another_heavy_tail(name)]:
        message = (
            f"The tail prior cannot keep the mean of the severity {listing(unreached)} finite."
        )
    elif {"spliced", "gpd"} & set(severity) or any(each != 0 for each in large_from):
        return None
    else:
        message = "The tail prior is on a generalised Pareto shape, and these severities have none."
    return Finding("options", message, "Use severity='spliced' or 'gpd'.")


def _pooled_terms(pool: object, formulas: Sequence[str]) -> tuple[str, ...]:
    if pool is None or pool is False:
        return ()
    present = dict.fromkeys(term_label(term) for each in formulas for term in parsed(each))
    if pool is True and present:
        return tuple(present)
    texts = []
    if isinstance(pool, str):
        texts = [pool]
    elif isinstance(pool, list | tuple):
        texts = list(pool)
    wanted = [term_label(term) for text in texts for term in parsed(str(text))]
    if not wanted or not set(wanted) <= set(present):
        raise DataError(
            "pool must be True, or name terms of occurrence or size "
            f"({listing(present) or 'none'}), not {pool!r}."
        )
    return tuple(wanted)


def specify(
    names: Sequence[Hashable],
    options: Mapping[str, Any],
    dim: int,
    large_from: tuple[float | None, ...] = (),
) -> Specification:
    """Check the arguments of `cb.fit`, given by name in `options`, for risks of these `names`.

    The copula has `dim` columns, and a ledger comes with its checked `large_from`.
    """
    specification = _dependence(len(names), dim, options)
    specification = _with_persistence(
        specification, dim, options["persistence"], options["common_memory"]
    )
    severity = severities_by_risk(options["severity"], names)
    occurrence = formulas_by_risk("occurrence", options["occurrence"], names)
    size = formulas_by_risk("size", options["size"], names)
    check_choice("drift", options["drift"], (False, True))
    check_choice("tail_prior", options["tail_prior"], (False, True))
    if options["tail_prior"] and (obstacle := tail_prior_obstacle(severity, large_from)):
        raise DataError(obstacle)
    key_words = jax.random.key_data(as_key(options["key"]))
    high, low = np.asarray(key_words).tolist()
    return replace(
        specification,
        severity=severity,
        tail_from=_thresholds(options["tail_from"], severity, names),
        occurrence=occurrence,
        size=size,
        pool=_pooled_terms(options["pool"], occurrence + size),
        min_claims=options["min_claims"],
        seed=high << 32 | low,
        large_from=large_from,
        tail_prior=options["tail_prior"],
        drift=options["drift"],
    )


def _with_persistence(
    specification: Specification, dim: int, persistence: bool, common: bool
) -> Specification:
    check_choice("persistence", persistence, (False, True))
    check_choice("common_memory", common, (False, True))
    if common and (not persistence or dim == 1):
        raise DataError("common_memory applies with persistence=True, to two risks or more.")
    if persistence and dim > 1 and (specification.event or not specification.elliptical):
        cause = (
            "an event form, whose quiet periods say nothing of the latent values"
            if specification.elliptical
            else "a copula without latent normals to carry the memory"
        )
        raise DataError(
            f"persistence=True does not work with {specification.copula!r}, {cause}. Use "
            "copula='gaussian' or 'student_t'."
        )
    return replace(specification, persistence=persistence, common_memory=common).for_columns(dim)


def _checked_shrinkage(shrinkage: object) -> float | None:
    """The amount, or None for "auto"."""
    if isinstance(shrinkage, str) and shrinkage == "auto":
        return None
    if not (isinstance(shrinkage, Real) and 0 <= float(shrinkage) <= 1):
        raise DataError(f"shrinkage must be 'auto' or a number from 0 to 1, not {shrinkage!r}.")
    return float(shrinkage)


def _check_optimizer(optimizer: object) -> None:
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise DataError(f"optimizer must be one such as optax.adam(0.01), not {optimizer!r}.")


def _checked_factors(factors: int | None, dim: int) -> int | None:
    if factors is None:
        return None
    count = check_count("factors", factors)
    if count >= dim:
        raise DataError(f"factors must be below the number of risks, {dim}, not {count}.")
    return count


def _dependence(risks: int, dim: int, options: Mapping[str, Any]) -> Specification:
    """The part of the specification that concerns the copula and how it is fitted."""
    name = _name_of(options["copula"])
    method = options["method"]
    integration = options["integration"]
    optimizer = options["optimizer"]
    check_choice("copula", name, copula_names())
    check_choice("method", method, ("auto", "full", "pairwise"))
    check_choice("integration", integration, ("auto", "quadrature", "stochastic"))
    shrinkage = _checked_shrinkage(options["shrinkage"])
    _check_optimizer(optimizer)
    event = name not in FAMILIES
    family = FAMILIES[name.removeprefix(PREFIX) if event else name]
    df = checked_df(options["df"], family, dim)
    if dim == 1:
        return Specification(FAMILIES["independence"], "full")
    if not issubclass(family, EllipticalCopula):
        if method == "pairwise" or integration == "stochastic" or options["factors"] or shrinkage:
            raise DataError(
                f"The {name} copula has no correlation matrix, and its full likelihood is exact at "
                "any size. Leave out method, integration, factors and shrinkage."
            )
        return Specification(family, "full", optimizer=optimizer, event=event)

    factors = _checked_factors(options["factors"], dim)
    if method == "pairwise" and integration != "auto":
        raise DataError("integration applies to method='full'. Leave it out of a pairwise fit.")
    if method == "auto":
        method = _usual_method(family, dim) if integration == "auto" else "full"
    if dim > MOST_FOR_STUDENT_PAIRS and not family.quadratic:
        raise DataError(
            f"The {name} copula fits up to {MOST_FOR_STUDENT_PAIRS} risks, or half as many with "
            f"both large and small claims, not {risks}. Merge some, or use copula='gaussian'."
        )
    sampled_by_default = integration == "auto" and dim > MOST_FOR_QUADRATURE
    return Specification(
        family=family,
        method=method,
        stochastic=method == "full" and (sampled_by_default or integration == "stochastic"),
        factors=factors,
        shrinkage=shrinkage,
        df=df,
        optimizer=optimizer,
        event=event,
    )


def check_size(rows: int, dim: int) -> None:
    """Refuse a table with more risks than can be fitted."""
    if dim > MOST_RISKS:
        hint = " If the rows are the risks, transpose the table." if rows < dim else ""
        raise DataError(f"cbjax fits up to {MOST_RISKS} risks, not {dim}. Merge some.{hint}")
