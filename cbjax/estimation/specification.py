"""The choices that a user makes for a fit, checked."""

from dataclasses import dataclass
from numbers import Real
from typing import Any

from cbjax.errors import DataError, check_choice, check_count
from cbjax.model.copulas import Copula
from cbjax.model.copulas.base import FAMILIES, scalar
from cbjax.model.copulas.elliptical import EllipticalCopula
from cbjax.model.parameters import Search
from cbjax.numerics.ranges import checked

MOST_RISKS = 1000
MOST_FOR_STUDENT_PAIRS = 500
# Up to here the full likelihood of an elliptical copula is evaluated; above, it is sampled.
MOST_FOR_QUADRATURE = 10


@dataclass(frozen=True)
class Options:
    family: type[Copula]
    method: str
    stochastic: bool = False
    factors: int | None = None
    shrinkage: float | None = None  # None: chosen from the data
    df: float | None = None
    optimizer: Any = None

    @property
    def elliptical(self) -> bool:
        return issubclass(self.family, EllipticalCopula)

    def search(self, dim: int) -> Search:
        return Search.over(self.family, dim, () if self.df is None else ("df",), self.factors)

    def start(self, corr: Any) -> Any:
        copula = self.family.initial(corr)
        return copula if self.df is None else copula.replace(df=self.df + 0 * corr[0, 0])


def checked_df(df: Any, family: type[Copula], dim: int) -> float | None:
    if df is not None and "df" not in family.ranges(dim):
        raise DataError(f"df applies to copula='student_t', not {family.name!r}. Leave it out.")
    return None if df is None else float(checked("df", scalar("df", df), 1.0, closed=True))


def checked_options(
    dim: int,
    copula: Any,
    method: str,
    integration: str,
    factors: Any,
    shrinkage: Any,
    df: Any,
    optimizer: Any,
) -> Options:
    name: Any = getattr(copula, "name", copula) if isinstance(copula, type) else copula
    check_choice("copula", name, FAMILIES)
    check_choice("method", method, ("auto", "full", "pairwise"))
    check_choice("integration", integration, ("auto", "quadrature", "stochastic"))
    automatic = isinstance(shrinkage, str) and shrinkage == "auto"
    if not automatic and not (isinstance(shrinkage, Real) and 0 <= float(shrinkage) <= 1):
        raise DataError(f"shrinkage must be 'auto' or a number from 0 to 1, not {shrinkage!r}.")
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise DataError(f"optimizer must be one such as optax.adam(0.01), not {optimizer!r}.")
    family = FAMILIES[name]
    df = checked_df(df, family, dim)
    if dim == 1:
        return Options(FAMILIES["independence"], "full")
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
        return Options(family, "full", optimizer=optimizer)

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
    return Options(family, method, stochastic, factors, amount, df, optimizer)


def check_size(rows: int, dim: int) -> None:
    if dim > MOST_RISKS:
        hint = " If the rows are the risks, transpose the table." if rows < dim else ""
        raise DataError(f"cbjax fits up to {MOST_RISKS} risks, not {dim}. Merge some.{hint}")
