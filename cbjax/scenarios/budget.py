"""Which losses a set of scenarios can keep in memory, as a few of them drawn in full foretell."""

import math

import numpy as np

from cbjax.claims.by_risk import checked_amount
from cbjax.errors import DataError, Finding
from cbjax.scenarios.block import Block, Kept
from cbjax.scenarios.runs import Simulation

# In listed amounts, of 21 bytes each
USUAL_AMOUNTS = 12_500_000
MOST_AMOUNTS = 200_000_000
_USUAL_LUMPS = 2**22  # For a ledger's layers per period, which are rarer than those per claim
_PILOT_CELLS = 2**22
_GOLDEN = (5**0.5 - 1) / 2


def _threshold(amounts: np.ndarray, costs: np.ndarray, budget: float) -> float:
    """An amount of two digits, above which the amounts cost no more than the budget; or 0."""
    if costs.sum() <= budget:
        return 0.0
    falling = np.argsort(-amounts)
    least = amounts[falling[np.searchsorted(costs[falling].cumsum(), budget, side="right")]]
    digit = 10.0 ** (math.floor(math.log10(least)) - 1)
    return float(f"{math.ceil(least / digit) * digit:.2g}")


def _pilot(simulation: Simulation) -> Block:
    """Some scenarios with every loss listed, spread over the sets of parameters."""
    cells = simulation.processes.first.cells(len(simulation.future))
    size = int(np.clip(_PILOT_CELLS / cells, 16, 512))
    numbers = np.unique((np.arange(size) * _GOLDEN % 1 * simulation.count).astype(int))
    return simulation.block(numbers, Kept(0.0, 0.0))


def affordable(
    simulation: Simulation,
    above: float | None,
    count: float,
    most: float = MOST_AMOUNTS,
    whole: float = 0,
) -> Kept:
    """What to keep of `count` such scenarios: what lies `above`, or by default what fits.

    A ledger's periods hold all its small claims, so they are kept only as far as they fit. An hours
    clause needs them all, so all are kept if they fit the usual budget, or that of `whole`
    amounts, or if `above` is 0.
    """
    wanted = 0.0 if above is None else checked_amount("above", above)
    pilot = _pilot(simulation)
    losses = pilot.losses
    share = len(pilot.numbers) / count
    whole = MOST_AMOUNTS if above == 0 else whole or USUAL_AMOUNTS
    if not wanted and len(losses.amount) <= share * whole:
        return Kept(0.0, 0.0)
    periods = losses.groups(np.zeros_like(losses.is_lump))
    sums = np.bincount(periods, losses.amount)
    is_ledger = simulation.outline.is_claim.all()
    claims = losses.amount[~losses.is_lump]
    amounts, costs = (claims, np.ones(len(claims))) if is_ledger else (sums, np.bincount(periods))
    least = _threshold(amounts, costs, share * (USUAL_AMOUNTS if above is None else most))
    if above is not None and wanted < least:
        message = f"The losses above {wanted:,.10g} in so many scenarios are too many to hold."
        raise DataError(Finding("options", message, f"Use above={least:.10g}, or fewer scenarios."))
    least = max(wanted, least)
    if not is_ledger:
        return Kept(least, least)
    lumps = np.bincount(periods, losses.is_lump | (losses.amount <= least))
    return Kept(least, max(wanted, _threshold(sums, lumps, share * _USUAL_LUMPS)))
