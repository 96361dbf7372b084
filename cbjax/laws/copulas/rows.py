"""Work on the cells of single rows, which several families share."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from cbjax.laws.cells import Cells
from cbjax.numerics.pytree import Array


def map_rows(function: Callable[[Cells], Array], cells: Cells, batch: int) -> Array:
    """A function of one row's cells, for every row, about `batch` rows at a time.

    Batches stay in cache, and checkpointing keeps a gradient's memory to one batch.
    """
    rows = len(cells.seed)
    batch = 2 ** (max(batch, 1).bit_length() - 1)  # Rounded down to a power of two
    if rows <= batch:
        per_row = Cells(cells.log_tail, cells.active, cells.observed, cells.seed, cells.above)
        return jax.vmap(function, in_axes=-1)(per_row)
    # The first rows are repeated to fill the last batch, so that one program serves all batches.
    padding = -rows % batch
    padded = jax.tree.map(lambda part: jnp.concatenate([part, part[:padding]]), cells.by_row())
    return lax.map(jax.checkpoint(function), padded, batch_size=batch)[:rows]


def into_slots(mask: Array, slots: int) -> Array:
    """Shape (slots, d): row k marks the k-th of the cells in `mask`, or none if there are fewer."""
    return mask[None] & (jnp.cumsum(mask)[None] == np.arange(1, slots + 1)[:, None])


class AlternatingSum(NamedTuple):
    """A sum that equals exp(log_first) * share, where the first term is the largest."""

    log_first: Array
    share: Array


def alternating_sum(log_term: Callable[[Array], Array], above: Array, slots: int) -> AlternatingSum:
    """Inclusion and exclusion over the first `slots` cells that are `above`.

    P(all of them exceed their bounds) is the sum over their subsets S of (-1)^|S| P(those in S are
    below their bounds). `log_term` gives the log of the latter from the mask of S, of shape (d,).
    """
    subsets = np.array(list(itertools.product([False, True], repeat=slots)))  # (2^slots, slots)
    slot_cells = into_slots(above, slots)
    terms = jax.vmap(lambda subset: log_term((subset[:, None] & slot_cells).any(0)))(subsets)
    slot_is_filled = slot_cells.T.any(0, keepdims=True)
    possible = (~subsets | slot_is_filled).all(1)
    signs = jnp.where(possible, (-1) ** subsets.sum(1), 0).astype(terms.dtype)
    return AlternatingSum(terms[0], (signs * jnp.exp(terms - terms[0])).sum())
