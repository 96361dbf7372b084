"""The specification: what a user asked of a fit, checked once. It is what is saved and refitted."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from cbjax.hints import Optimizer
from cbjax.laws.copulas import Copula
from cbjax.laws.copulas.base import FAMILIES
from cbjax.laws.copulas.elliptical import EllipticalCopula
from cbjax.laws.copulas.event import PREFIX
from cbjax.model.parameters import Search
from cbjax.numerics.pytree import Array

# Up to here the full likelihood of an elliptical copula is evaluated; above, it is sampled.
MOST_FOR_QUADRATURE = 10
# Above this an elliptical copula is fitted pair by pair, unless the full likelihood is asked for.
_MOST_FOR_FULL_BY_DEFAULT = 3
UNSTATED = ""  # A severity that was left to its margin, each kind of which has a usual one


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
        unless_default = {
            "method": None if self.method == usual_method(self.family, dim) else self.method,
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


def usual_method(family: type[Copula], dim: int) -> str:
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
