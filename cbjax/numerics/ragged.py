"""Lists of uneven length in arrays of fixed shape: whose item each place holds."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike

from cbjax.numerics.pytree import Array

_WORD = 32


class Runs(NamedTuple):
    """Runs of items that are laid end to end, each with one owner."""

    lengths: Array
    ends: Array

    @classmethod
    def of(cls, lengths: Array) -> "Runs":
        return cls(lengths, jnp.cumsum(lengths, dtype=jnp.int32))

    @property
    def total(self) -> Array:
        return self.ends[-1]

    def at(self, places: Array) -> tuple[Array, Array]:
        """Each place's owner, and its rank in the run. Beyond the total, the last owner's."""
        # A binary search. That of `searchsorted` starts from a gather, which XLA folds very slowly.
        ends = jnp.asarray(self.ends)
        step = 1 << len(ends).bit_length() - 1
        owner = jnp.where(ends[step - 1] <= places, jnp.int32(step), jnp.int32(0))
        while step := step // 2:
            further = jnp.minimum(owner + step, len(ends))
            end = ends.at[further - 1].get(mode="promise_in_bounds", wrap_negative_indices=False)
            owner = jnp.where(end <= places, further, owner)
        owner = jnp.minimum(owner, len(ends) - 1)
        return owner, places - (self.ends - self.lengths)[owner]


class Marked(NamedTuple):
    """The true entries of a long mask. Packed into words, they are counted 32 at a time."""

    words: Array
    runs: Runs

    @classmethod
    def of(cls, mask: Array) -> "Marked":
        bits = jnp.pad(mask, (0, -len(mask) % _WORD)).reshape(-1, _WORD).astype(jnp.uint32)
        words = (bits << jnp.arange(_WORD, dtype=jnp.uint32)[None]).sum(1, dtype=jnp.uint32)
        return cls(words, Runs.of(lax.population_count(words).astype(jnp.int32)))

    @property
    def total(self) -> Array:
        return self.runs.total

    def positions(self, numbers: Array) -> Array:
        """Where the true entries with these numbers stand. Beyond the total, at 0."""
        owner, rank = self.runs.at(numbers)
        word = self.words[owner]
        position = owner * _WORD
        for half in (16, 8, 4, 2, 1):
            in_low_half = lax.population_count(word & (2**half - 1)).astype(jnp.int32)
            is_high = rank >= in_low_half
            rank = jnp.where(is_high, rank - in_low_half, rank)
            word = jnp.where(is_high, word >> half, word)
            position = jnp.where(is_high, position + half, position)
        return jnp.where(numbers < self.total, position, 0)


class Filling(NamedTuple):
    """Arrays that are filled a few items at a time. The last place takes any overflow."""

    filled: Array  # The items so far, including any that found no place
    arrays: tuple[Array, ...]

    @classmethod
    def empty(cls, capacity: int, *dtypes: DTypeLike) -> "Filling":
        """Arrays of these types, of which one with a shape of its own holds such items."""
        types = [np.dtype(each) for each in dtypes]
        return cls(jnp.int32(0), tuple(jnp.zeros((capacity + 1, *t.shape), t.base) for t in types))

    @property
    def capacity(self) -> int:
        return len(self.arrays[0]) - 1

    def with_items(self, is_item: Array, *values: Array) -> "Filling":
        """Append the leading entries of the `values`, which `is_item` marks."""
        filled = self.filled + is_item.sum(dtype=jnp.int32)
        spare = self.capacity
        if not spare:
            return Filling(filled, self.arrays)
        places = jnp.where(is_item, self.filled + jnp.arange(len(is_item)), spare).clip(max=spare)
        pairs = zip(self.arrays, values, strict=True)
        arrays = tuple(jnp.asarray(old).at[places].set(new.astype(old.dtype)) for old, new in pairs)
        return Filling(filled, arrays)
