"""What a user should know of how a fit ended."""

from collections.abc import Iterator

import numpy as np

from cbjax.claims.encoding import RowEncoder
from cbjax.claims.observations import Observations
from cbjax.dependence.protocol import Solution
from cbjax.errors import Finding, listing
from cbjax.fitting.estimate import parameter_index
from cbjax.margins.estimation import tails
from cbjax.model.base import ClaimsModel
from cbjax.model.parameters import spans
from cbjax.specification.record import Specification

_MOST_PILES_NAMED = 3
# Above this share of rows with a claim, exposure can hardly move the chance of one.
_NEARLY_ALWAYS = 0.9


def out_of_proportion(message: str) -> Finding:
    """A finding that totals do not follow exposure, with the remedies for that."""
    return Finding(
        "exposure out of proportion",
        f"{message} Exposure moves only the chance that a period has a claim, and not the size of "
        "the period's total.",
        "Fit shorter periods, or let the size follow it too: for a column named 'cover', fit with "
        "size='log(cover)' and exposure='cover'.",
    )


def pile_notes(data: Observations) -> Iterator[Finding]:
    """Claims that pile up at one large amount, where no limit explains it."""
    piles = []
    for name, claims in zip(data.claims.columns, data.amounts, strict=True):
        amount, count = tails.pile_at_top(claims)
        if not count and "limits" not in data.inputs.given():
            amount, count, p_value = tails.pile(claims)
            count *= p_value < 1e-5
        if count:
            piles.append(f"{count:,} claims of {name!r} are piled at {amount:g}")
    if piles:
        others = len(piles) - _MOST_PILES_NAMED
        more = f", and likewise in {others} more risks" if others > 0 else ""
        yield Finding(
            "piled amounts",
            f"{'; '.join(piles[:_MOST_PILES_NAMED])}{more}. If that is a policy limit, the tail is "
            "fitted too light.",
            "Give it with limits=.",
        )


def condition_notes(data: Observations, encoder: RowEncoder) -> Iterator[Finding]:
    """Exposure and floors that cannot do all that a user would expect of them."""
    names = data.claims.columns
    if (log_exposure := data.conditions.log_exposure) is not None:
        covered = np.ma.masked_invalid(log_exposure)
        varies = np.ma.filled(np.ma.ptp(covered, axis=1), 0.0) > 0.1
        share = (data.values > 0).sum(1) / (data.values >= 0).sum(1)
        busy = varies & (share > _NEARLY_ALWAYS)
        if busy.any() and not encoder.size_follows_exposure:
            yield out_of_proportion(
                f"Nearly every row has a claim of {listing(names[busy])}, so exposure has almost "
                "no effect there."
            )
    unknown = np.isnan(encoder.floors.base) & (data.values == 0).any(1)
    if unknown.any():
        yield Finding(
            "floors of claims alone",
            f"The floors of {listing(names[unknown])} differ from claim to claim, and are not "
            "given for the rows without one. So they truncate the severity, and leave the "
            "fitted chance of a claim as it is.",
            "If every row has a floor, give them all.",
        )


def edge_notes(model: ClaimsModel, specification: Specification) -> Iterator[Finding]:
    """Parameters that ended at the boundary of their range."""
    for block, span in spans(model):
        is_fixed = block.group == "df" and specification.df is not None
        if block.group == model.frequency_name or block.terms or is_fixed:
            continue
        if block.group == "df" and block.values[0] > 100:
            yield Finding(
                "boundary",
                f"df ended at {block.values[0]:.0f}, so large that the data show no tail "
                "dependence. The Gaussian copula fits as well.",
            )
        elif block.group == "event" and block.values[0] > 0.98:
            family = specification.family.name
            yield Finding(
                "boundary",
                f"event ended at {block.values[0]:.3g}, on or near its boundary of 1, so the data "
                "show no common events.",
                f"copula={family!r} fits as well.",
            )
        elif (at_edge := block.range.at_edge(block.values)).any():
            yield Finding(
                "boundary",
                f"{listing(parameter_index(model)[span][at_edge])} ended on the boundary of its "
                "range, where intervals are unreliable. Another family may suit the data better.",
            )


def solution_notes(specification: Specification, solution: Solution) -> Iterator[Finding]:
    """A second stage that was repaired, is nearly singular, or did not converge."""
    yield from solution.notes
    is_valid_matrix = specification.elliptical and not solution.notes
    if is_valid_matrix and np.linalg.eigvalsh(solution.copula.corr)[0] <= 2e-3:
        yield Finding(
            "boundary",
            "The correlation matrix is nearly singular, on the boundary of the valid ones.",
        )
    if not solution.converged:
        yield Finding(
            "no convergence",
            "The dependence fit did not converge, so its estimates may be far from the maximum.",
            "Use the default optimizer and shrinkage, or a simpler copula.",
        )
