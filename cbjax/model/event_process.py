"""The events of a stretch of continuous time, a piece at a time, for scenarios."""

from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from cbjax.laws.sampling import BLOCK_CELLS
from cbjax.margins.draws import Carry, amounts_sampler
from cbjax.model.compound_poisson import CompoundPoisson, Events
from cbjax.model.process import Process
from cbjax.model.series import IndependentRows
from cbjax.numerics.pytree import Array, cast
from cbjax.runtime.compiling import bucket

_PIECES = 6  # In a usual stretch. The last is partly spare.


class EventProcess(Process):
    """Draws events. `events` says which risks each hits, and the sampler gives the amounts."""

    events: Events

    @classmethod
    def of(cls, model: CompoundPoisson, duration: float, dtype: np.dtype) -> "EventProcess":
        expected = duration * float(np.sum(model.rate))
        piece = bucket(int(min(expected / _PIECES, BLOCK_CELLS / model.dim**2)), 16)
        return cls.unchecked(
            sampler=cast(amounts_sampler(model.severity, model.dim, True, dtype), dtype),
            series=IndependentRows(),
            events=Events.of(model, duration, dtype).replace(capacity=piece),
        )

    def cells(self, rows: int) -> float:
        return self.events.capacity * self.dim

    def shaped_like(self, other: Self) -> Self:
        return self.replace(events=self.events.replace(capacity=other.events.capacity))

    def listed_in(self, horizon: int) -> tuple[float, int]:
        return 0.0, 2 * _PIECES * self.events.capacity

    def fold_events(
        self, key: Array, step: Callable[[Carry, Array, Array], Carry], carry: Carry
    ) -> Carry:
        """Pass the events' numbers and amounts (d, places) through `step`. Spare places have 0."""
        events = self.events
        count = events.count(key)

        def piece(number: Array, carry: Carry) -> Carry:
            log_tail, claimed = events.candidates(jax.random.fold_in(key, number + 2**16))
            numbers = number * events.capacity + jnp.arange(events.capacity)
            happened = numbers < count
            amounts = self.sampler.claims(jnp.log(events.model.rate)[:, None] - log_tail)
            return step(carry, numbers, jnp.where(claimed & happened[None], amounts, 0.0))

        return lax.fori_loop(0, -(-count // events.capacity), piece, carry)
