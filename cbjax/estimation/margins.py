"""Stage one: each risk's frequency and severity, from its own column alone."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cbjax.errors import DataError, check_choice, listing
from cbjax.model.base import ClaimsModel
from cbjax.model.copulas import Cells, IndependenceCopula
from cbjax.model.severities import Mixed, Severity
from cbjax.model.severities.base import FAMILIES
from cbjax.model.severities.mixed import columns_by_family
from cbjax.numerics import normal, qmc
from cbjax.numerics.correlation import to_correlation
from cbjax.numerics.pytree import Array
from cbjax.runtime.compiling import program

Families = tuple[type[Severity], ...]
AUTOMATIC = ("lognormal", "gamma", "weibull", "gpd", "loglogistic", "burr")


def families_of(model: ClaimsModel) -> Families:
    found = {c: type(part) for columns, part in model.severity.groups(model.dim) for c in columns}
    return tuple(found[column] for column in range(model.dim))


@program(static=2)
def fit_margins(
    kind: type[ClaimsModel], families: Families, claims: Array, duration: Array | None
) -> tuple[Any, Array]:
    """A model of independent risks for claims (d, rows), and whether each severity converged.

    A frequency is the count of claims over the periods observed, or over `duration`.
    """
    grouped = columns_by_family(families)
    fits = [jax.vmap(family.fit)(claims[np.array(columns)]) for family, columns in grouped.items()]
    converged = jnp.concatenate([flags for _, flags in fits])
    exposure = (claims >= 0).sum(1, dtype=claims.dtype) if duration is None else duration
    counts = (claims > 0).sum(1, dtype=claims.dtype)
    model = kind.unchecked(
        # A compiler may divide by multiplying, which would leave n / n short of 1.
        **{kind.frequency_name: jnp.where(counts == exposure, 1.0, counts / exposure)},
        severity=Mixed.of([part for part, _ in fits], list(grouped.values())),
        copula=IndependenceCopula(),
        names=None,
    )
    return model, converged[np.argsort(np.concatenate(list(grouped.values())))]


def seeded(cells: Cells) -> Cells:
    """Give each row a shift of its own, so that Monte Carlo errors average out over the rows.

    The shift is a hash of the row, so it depends on neither row order nor currency unit.
    """
    bits = jax.lax.bitcast_convert_type(cells.log_tail.astype(jnp.float32), jnp.uint32)
    return cells._replace(seed=cells.seed + qmc.row_seed((bits >> 6).T))


def rough_correlation(cells: Cells) -> Array:
    """A valid matrix to start from: of normal scores, with censored ones set to their means."""
    z = normal.score(cells.log_tail)
    censored_mean = -jnp.exp(normal.log_pdf(z)) / -jnp.expm1(cells.log_tail)
    filled = jnp.where(cells.active, z, jnp.where(cells.observed, censored_mean, 0.0))
    return to_correlation(filled @ filled.T + jnp.eye(len(z), dtype=z.dtype))


@program(static=1)
def _bic(family: type[Severity], claims: Array) -> Array:
    fitted, converged = jax.vmap(family.fit)(claims)
    value = fitted.by_risk(lambda one, row: one.log_likelihood(row).sum(), claims)
    bic = len(family.ranges) * jnp.log((claims > 0).sum(1)) - 2 * value
    return jnp.where(converged & jnp.isfinite(bic), bic, jnp.inf)


def choose_families(severity: Any, names: Sequence[Hashable], claims: np.ndarray) -> Families:
    """A family for each risk, from the `severity` argument of a fit."""
    if isinstance(severity, Mapping):
        unknown = [name for name in severity if name not in names]
        if unknown:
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
        check_choice("severity", choice, [*FAMILIES, "auto"])
    if "auto" in choices:
        best = np.argmin([_bic(FAMILIES[name], claims) for name in AUTOMATIC], axis=0)
        choices = [AUTOMATIC[k] if c == "auto" else c for c, k in zip(choices, best, strict=True)]
    return tuple(FAMILIES[choice] for choice in choices)
