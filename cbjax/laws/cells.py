"""The cells: all that the margins pass on to a copula, its estimators and their sandwiches."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from cbjax.numerics import qmc
from cbjax.numerics.pytree import Array


class Cells(NamedTuple):
    """What is known of each cell's latent uniform U, given its own u = 1 - exp(log_tail).

    An `active` cell has U = u, one that is `above` has U > u, any other that is `observed` has
    U <= u, and of the rest nothing is known. Arrays are (d, rows), since CPUs vectorise along the
    last axis.
    """

    log_tail: Array
    active: Array
    observed: Array
    seed: Array  # (rows,): picks each row's quasi-Monte Carlo shift
    above: Array | None = None
    # The log tail that each cell would have as a zero; (d, 1) where a risk's zeros share it.
    zero_tail: Array | None = None
    # In continuous time rows are events, and this is how long there was none.
    duration: Array | None = None

    @property
    def bounded(self) -> Array:
        """Cells whose uniform is known only to lie on one side of their own u."""
        return self.observed & ~self.active

    @property
    def below(self) -> Array:
        """Cells without a claim."""
        return self.bounded if self.above is None else self.bounded & ~self.above

    @property
    def claimed(self) -> Array:
        """Cells with a claim, whether exact or at its limit."""
        return self.active if self.above is None else self.active | self.above

    @property
    def zero_bounds(self) -> Array:
        """`zero_tail`, which a whole table has and a row taken from it has not."""
        assert self.zero_tail is not None
        return self.zero_tail

    @property
    def zeros_share_bounds(self) -> bool:
        """Whether each risk has one claim probability for all the rows."""
        return self.zero_tail is not None and self.zero_tail.shape[1] == 1

    @property
    def log_thresholds(self) -> Array:
        """Each risk's bound for a zero, (d,), where its zeros share one."""
        assert self.zeros_share_bounds
        return self.zero_bounds[:, 0]

    @property
    def alike(self) -> Array:
        """Rows of zeros that all have one likelihood, which is then computed once."""
        return (self.below.sum(0) == len(self.below)) & self.zeros_share_bounds

    @property
    def distinct(self) -> Array:
        """The other rows in which something is observed, whose likelihoods are their own."""
        return self.observed.any(0) & ~self.alike

    @property
    def in_periods(self) -> bool:
        """Whether the rows are periods, and not the events of continuous time."""
        return self.duration is None

    @property
    def quiet_time(self) -> Array:
        """How often the likelihood holds the log-probability of a unit of time without a claim."""
        if self.duration is None:
            return self.alike.sum(dtype=self.log_tail.dtype)
        return self.duration

    def row_arrays(self) -> "Cells":
        """The arrays with an entry for each row, which are all that a copula needs."""
        return self._replace(zero_tail=None, duration=None)

    def take(self, rows: Array) -> "Cells":
        """Some of the rows, with what a copula needs of them."""
        return jax.tree.map(lambda part: part[..., rows], self.row_arrays())

    def only(self, kept: Array) -> "Cells":
        """The same rows, with nothing known of those that are not `kept`."""
        return self._replace(
            active=self.active & kept[None],
            observed=self.observed & kept[None],
            above=None if self.above is None else self.above & kept[None],
        )

    def shifted(self, log_factor: Array) -> "Cells":
        """Every tail probability times a factor."""
        zero_tail = None if self.zero_tail is None else self.zero_tail + log_factor
        return self._replace(log_tail=self.log_tail + log_factor, zero_tail=zero_tail)

    def seeded(self) -> "Cells":
        """Give each row a shift of its own, so that Monte Carlo errors average out over the rows.

        The shift is a hash of the row, so it depends on neither row order nor currency unit.
        """
        bits = lax.bitcast_convert_type(self.log_tail.astype(jnp.float32), jnp.uint32)
        return self._replace(seed=self.seed + qmc.row_seed((bits >> 6).T))

    def by_row(self) -> "Cells":
        """The copula's arguments with rows along the first axis, to be mapped over."""
        return jax.tree.map(lambda part: part.T, self.row_arrays())
