"""What the diagnostics ask of a ledger's claims, and the test of how they cluster."""

from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from scipy import special

from cbjax.errors import Finding
from cbjax.laws.severities import Sample
from cbjax.margins.claims import LedgerClaims
from cbjax.margins.effects import Conditions
from cbjax.margins.large.counts import MOST_LOG_MEAN
from cbjax.model.collective import Collective
from cbjax.numerics.pytree import Array
from cbjax.runtime.compiling import program
from cbjax.validation.check import Check, two_sided

# The chance of a count is that of a negative binomial law with at least this dispersion.
_NEARLY_POISSON = 1e-9


class Amounts(NamedTuple):
    """One part's claims, or its totals."""

    rows: np.ndarray
    sample: Sample  # With the scales divided out
    log_levels: np.ndarray


@program()
def _panels(
    model: Collective, claims: LedgerClaims, conditions: Conditions
) -> tuple[list[tuple[Sample, Array]], Array]:
    panels = model.panels(claims, conditions)
    return [(p.sample, model.log_levels(p)) for p in panels], model.log_rate(conditions)


def amounts_by_part(
    model: Collective, claims: LedgerClaims, conditions: Conditions
) -> tuple[list[Amounts], np.ndarray]:
    """Also gives the log of each cell's mean count."""
    panels, log_rate = jax.device_get(_panels(model.margins_alone(), claims, conditions))
    every_row = np.broadcast_to(np.arange(claims.totals.shape[1]), claims.totals.shape)
    their_rows = [*(listed.rows for listed in claims.lists), every_row]
    their_parts = [*claims.groups, model.parts.small]
    found = {}
    for (sample, levels), rows, parts in zip(panels, their_rows, their_parts, strict=False):
        for place, part in enumerate(parts):
            kept = sample.claims[place] > 0
            censored = None if sample.censored is None else sample.censored[place, kept]
            own = Sample(sample.claims[place, kept], censored)
            found[part] = Amounts(np.asarray(rows[place])[kept], own, levels[place, kept])
    return [found[part] for part in range(model.dim)], log_rate


def totals_of(model: Collective, claims: LedgerClaims) -> np.ndarray:
    """Each risk's total in each row, (risks, rows)."""
    large = claims.counts * model.threshold[:, None]
    for group, listed in zip(claims.groups, claims.lists, strict=True):
        for part, rows, excesses in zip(group, listed.rows, listed.sample.claims, strict=True):
            large[part] += np.bincount(rows, excesses, large.shape[1])
    totals = np.zeros((model.parts.risks, large.shape[1]))
    totals[model.parts.of_large] = large
    totals[model.parts.of_small] += claims.totals
    return totals


def _count_levels(counts: Array, log_mean: Array, dispersion: Array) -> np.ndarray:
    """The middle of each count's step in its distribution function, whose mean is a half."""
    shape = 1 / np.maximum(dispersion, _NEARLY_POISSON)[:, None]
    mean = np.exp(np.minimum(log_mean, MOST_LOG_MEAN))
    success = mean / (shape + mean)
    at_most = special.betaincc(counts + 1, shape, success)
    below = np.where(counts > 0, special.betaincc(np.maximum(counts, 1), shape, success), 0.0)
    return (at_most + below) / 2


def surprises(
    model: Collective, claims: LedgerClaims, conditions: Conditions
) -> tuple[np.ndarray, np.ndarray]:
    """Each risk's surprise in its number of claims, and in their size: (risks, rows) each.

    A busy risk's total of small claims tells how many there were, and a quiet one's how large.
    """
    by_part, log_rate = amounts_by_part(model, claims, conditions)
    large = model.parts.large
    width = claims.totals.shape[1]
    levels = np.full((model.dim, width), np.nan)
    for level, amounts in zip(levels, by_part, strict=True):
        count = np.bincount(amounts.rows, minlength=width)
        total = np.bincount(amounts.rows, 0.5 - np.exp(amounts.log_levels), width)
        np.divide(total, np.sqrt(count), out=level, where=count > 0)
    p = -np.expm1(-np.exp(np.minimum(log_rate[large:], MOST_LOG_MEAN)))
    of_small = np.where(claims.totals > 0, (1 - p) / 2 + p**2 * levels[large:], -p / 2)
    of_small = np.where(claims.totals >= 0, of_small, np.nan)
    of_large = _count_levels(claims.counts, log_rate[:large], model.dispersion) - 0.5
    levels[large:] *= 1 - p

    def by_risk(values: np.ndarray) -> np.ndarray:
        membership = model.parts.membership * 1.0
        known = membership @ ~np.isnan(values) > 0
        return np.where(known, membership @ np.nan_to_num(values), np.nan)

    return by_risk(np.vstack([of_large, of_small])), by_risk(levels)


def count_variances(claims: LedgerClaims) -> np.ndarray:
    """Of a period's number of large claims: summed over the risks on their own, and together."""
    seen = ~np.isnan(claims.counts).all(0)
    if not seen.any():
        return np.zeros(2)
    counts = np.nan_to_num(claims.counts[:, seen])
    return np.array([counts.var(1).sum(), counts.sum(0).var()])


def clustering(seen: np.ndarray, simulated: np.ndarray) -> tuple[pd.DataFrame, Check]:
    """From the `count_variances` of the data, and those of simulated ledgers (ledgers, 2)."""
    lower, upper = np.quantile(simulated, [0.05, 0.95], axis=0)
    table = pd.DataFrame(
        {"observed": seen, "expected": simulated.mean(0), "5%": lower, "95%": upper},
        pd.Index(["each risk apart", "all risks together"], name="variance"),
    )
    # A variance is close to lognormal. One of 0, without any claim, is held short of that.
    least = 1e-3 * seen[1]
    logs = np.log(simulated[:, 1] + least)
    z = (np.log(seen[1] + least) - logs.mean()) / max(logs.std(ddof=1), 1e-3)
    fault = "more, so it understates" if z > 0 else "less, so it overstates"
    message = (
        f"A period's number of large claims, over all the risks, has a variance of {seen[1]:.3g}, "
        f"where the model gives {simulated[:, 1].mean():.3g}. The claims cluster {fault} "
        "catastrophes and the layers on each period."
    )
    cures = (
        "copula='student_t', or a higher large_from",
        "--copula student_t, or a higher --large-from",
    )
    remedies = [f"Try {cure}." for cure in cures] if z > 0 else []
    return table, Check(float(two_sided(z)), Finding("clustering", message, *remedies))
