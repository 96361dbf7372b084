"""How a scenario's net total, or a layer's recovery, moves with each of its amounts.

Treaties are piecewise linear, so a small step in one amount gives its slope. The steps go through
the same function that every other figure does.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cbjax.errors import check_work
from cbjax.numerics.pytree import Array
from cbjax.runtime.compiling import bucket
from cbjax.scenarios.block import Block

_STEP = 1e-7  # As a share of the scenario's total
_AMOUNTS_AT_ONCE = 2**21
_WORK_A_LOSS = 20  # As many draws as it takes to cede one


class Slopes(NamedTuple):
    """Some scenarios' slopes. The last five arrays have a place for each listed loss.

    A pair of slopes is the tangent, and then the chord from an amount of 0.
    """

    of_rest: Array  # (scenarios, risks, 2), where the chord is that of a risk's least claim
    risks: Array  # (scenarios, places), with -1 in the spare places
    rows: Array
    amounts: Array  # Those of single claims, and -1 for a whole cell or a lump
    pairs: Array  # (scenarios, places, 2)


def _moved(block: Block, figure: Callable[[Block], np.ndarray], new: np.ndarray) -> np.ndarray:
    """For each listed loss, the figure of its scenario when it alone has its `new` amount."""
    owners = block.losses.scenario
    counts = np.bincount(owners, minlength=len(block.numbers))
    ranks = np.arange(len(owners)) - (counts.cumsum() - counts)[owners]
    sizes = counts[owners]
    pieces = np.flatnonzero(np.diff((sizes + block.rest.shape[1]).cumsum() // _AMOUNTS_AT_ONCE)) + 1
    found = []
    for own in np.split(np.arange(len(owners)), pieces):
        copies = block.take(owners[own])
        copies.losses.amount[sizes[own].cumsum() - sizes[own] + ranks[own]] = new[own]
        found.append(figure(copies) if len(own) else np.zeros(0))
    return np.concatenate(found)


def slopes_of(
    block: Block, figure: Callable[[Block], np.ndarray], is_claim: np.ndarray, least: np.ndarray
) -> Slopes:
    """The slopes of a figure that each scenario has. `least` is paid on a risk's least claim."""
    losses, count = block.losses, len(block.numbers)
    counts = np.bincount(losses.scenario, minlength=count)
    check_work(_WORK_A_LOSS * float(counts @ counts), "Use fewer scenarios, or a higher layer.")
    before = figure(block)
    steps = _STEP * np.maximum(block.sums, 1e-100)

    def of_rest(risk: int, step: np.ndarray) -> np.ndarray:
        rest = block.rest.copy()
        rest[:, risk] += step
        return (figure(block._replace(rest=rest)) - before) / step

    by_risk = [[of_rest(k, steps), of_rest(k, -steps.clip(x))] for k, x in enumerate(least)]

    before, steps = before[losses.scenario], steps[losses.scenario]
    tangents = (_moved(block, figure, losses.amount + steps) - before) / steps
    chords = (before - _moved(block, figure, 0 * steps)) / losses.amount
    is_single = is_claim[losses.risk] & ~losses.is_lump
    width = bucket(int(counts.max(initial=0)), 8) * bool(len(losses.amount))
    is_filled = np.arange(width) < counts[:, None]

    def in_places(values: np.ndarray) -> np.ndarray:
        places = np.full((count, width, *values.shape[1:]), -1, values.dtype)
        places[is_filled] = values
        return places

    amounts = np.where(is_single, losses.amount, -1.0)
    pairs = np.stack([tangents, np.where(losses.is_lump, tangents, chords)], axis=1)
    listed = map(in_places, (losses.risk, losses.row, amounts, pairs))
    return Slopes(np.transpose(by_risk, (2, 0, 1)), *listed)
