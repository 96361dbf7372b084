"""From the arguments of `cb.fit` to a `Specification`, or to an error that names the remedy."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import jax
import numpy as np

from cbjax.claims.by_risk import amounts_by_risk, by_risk, is_by_risk
from cbjax.claims.formulas import formulas_by_risk, parsed, term_label
from cbjax.errors import DataError, Finding, check_choice, check_count, listing
from cbjax.hints import Amounts
from cbjax.laws.copulas import Copula
from cbjax.laws.copulas.base import FAMILIES, scalar
from cbjax.laws.copulas.elliptical import EllipticalCopula
from cbjax.laws.copulas.event import PREFIX
from cbjax.laws.severities import SHAPE_NAMES, Severity
from cbjax.laws.severities.base import FAMILIES as SEVERITIES
from cbjax.numerics.random import as_key
from cbjax.numerics.ranges import checked
from cbjax.specification.record import MOST_FOR_QUADRATURE, UNSTATED, Specification, usual_method

MOST_RISKS = 1000
MOST_FOR_STUDENT_PAIRS = 500


class _Default(str):
    """An argument's default, which can be told from the same text if a user gives it."""


USUAL_SEVERITY = _Default("lognormal")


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
        method = usual_method(family, dim) if integration == "auto" else "full"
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
