"""Common events: a period has one or it has none, and any copula joins the risks if it has."""

import math
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from cbjax.errors import DataError
from cbjax.model.cells import Cells
from cbjax.model.copulas.base import Copula, scalar
from cbjax.numerics.logspace import log, log1mexp
from cbjax.numerics.pytree import Array, Numbers, Wrapper
from cbjax.numerics.random import exponentials
from cbjax.numerics.ranges import Closed, Range, checked

PREFIX = "event_"
EVENT = Closed(0.0, 1.0)
_NO_EVENT = -1e30  # The latent value of every risk in a period without an event


class EventCopula(Wrapper, Copula):
    """With probability `event`, `inner` joins the risks, at claim probabilities p / event.

    Otherwise no risk has a claim, so `event` must be at least the largest p. This is an ordinal
    sum: the uniforms lie all above 1 - event, or all below it, where they are independent.
    """

    wrapped = "inner"

    def __init__(self, inner: Copula, event: Numbers) -> None:
        if not isinstance(inner, Copula) or inner.registry is not Copula.registry:
            raise DataError(
                f"inner must be a copula such as cb.GaussianCopula(corr), not {inner!r}."
            )
        if isinstance(inner, EventCopula):
            raise DataError("inner is an EventCopula already. Multiply the two probabilities.")
        self.inner = inner
        self.event = checked("event", scalar("event", event), 0.0, 1.0)

    @property
    def name(self) -> str:  # type: ignore[override]
        return PREFIX + self.inner.name

    @property
    def most_above(self) -> float:  # type: ignore[override]
        return self.inner.most_above

    def ranges(self, dim: int) -> dict[str, Range]:  # type: ignore[override]
        return {**self.inner.ranges(dim), "event": EVENT}

    def check_dimension(self, dim: int) -> None:
        self.inner.check_dimension(dim)

    def subset(self, risks: Array) -> Self:
        return self.replace(inner=self.inner.subset(risks))

    def censoring_levels(self, dim: int) -> tuple[int, ...]:
        return self.inner.censoring_levels(dim)

    def is_sampled(self, dim: int) -> bool:
        return self.inner.is_sampled(dim)

    def correlation(self, dim: int) -> Array:
        return self.inner.correlation(dim)

    def _given_event(self, log_tail: Array) -> Array:
        return jnp.minimum(log_tail - log(self.event), -jnp.finfo(log_tail.dtype).eps)

    def _combined(self, cells: Cells, log_given_event: Array) -> Array:
        """The likelihood of rows (d, rows), from what it would be given an event."""
        log_event = log(self.event)
        dtype = cells.log_tail.dtype
        outside = cells.observed & (cells.log_tail > log_event)  # u is below 1 - event
        log_rest = log(jnp.maximum(1 - self.event, jnp.finfo(dtype).eps))
        count = cells.active.sum(0, dtype=dtype)
        with_event = (1 - count) * log_event + log_given_event
        with_event = jnp.where((outside & (cells.active | cells.below)).any(0), -1e30, with_event)

        log_u = log1mexp(jnp.where(outside, cells.log_tail, -1.0)) - log_rest
        log_chance = jnp.where(cells.below, log_u, log1mexp(jnp.minimum(log_u, -1e-30)))
        log_chance = jnp.where(outside & cells.bounded, log_chance, 0.0).sum(0)
        quiet = (1 - self.event) * jnp.exp(log_chance)
        possible = ~(cells.claimed & ~outside).any(0)
        quiet = quiet * jnp.exp(-jnp.where(possible, count, 0.0) * log_rest)
        # Adding probabilities, and not their logs, keeps the slope in `event` right at 1.
        total = quiet + jnp.exp(jnp.where(possible, with_event, 0.0))
        return jnp.where(possible, log(jnp.maximum(total, jnp.finfo(dtype).tiny)), with_event)

    def log_partials(self, cells: Cells, most_bounded: int, points: int | None = None) -> Array:
        within = cells._replace(log_tail=self._given_event(cells.log_tail))
        return self._combined(cells, self.inner.log_partials(within, most_bounded, points))

    def _one_row(self, log_given_event: Array, *row: Array) -> Array:
        log_tail, active, observed, above = (jnp.asarray(part)[:, None] for part in row)
        cells = Cells(log_tail, active, observed, np.zeros(1, np.uint32), above & observed)
        return self._combined(cells, log_given_event[None])[0]

    def log_partial(self, log_tail: Array, active: Array, observed: Array) -> Array:
        inner = self.inner.log_partial(self._given_event(log_tail), active, observed)
        return self._one_row(inner, log_tail, active, observed, jnp.zeros_like(active))

    def log_orthant(self, log_tail: Array, above: Array, observed: Array) -> Array:
        inner = self.inner.log_orthant(self._given_event(log_tail), above, observed)
        return self._one_row(inner, log_tail, jnp.zeros_like(above), observed, above)

    def log_no_claim(self, log_frequency: Array, likely: bool = False) -> Array:
        nowhere = jnp.zeros(len(log_frequency), bool)
        inner = self.inner.log_no_claim(self._given_event(log_frequency))
        return self._one_row(inner, log_frequency, nowhere, ~nowhere, nowhere)

    def to_latent(self, log_tail: Array) -> Array:
        return self.inner.to_latent(jnp.minimum(self._given_event(log_tail), -1e-14))

    def from_latent(self, latent: Array) -> Array:
        happened = latent > _NO_EVENT / 2
        log_tail = self.inner.from_latent(jnp.where(happened, latent, 1.0)) + log(self.event)
        return jnp.where(happened, log_tail, 0.0)

    def prepare(self) -> Any:
        return self.inner.prepare()

    def draw(self, prepared: Any, key: Array, shape: tuple[int, int], dtype: Any) -> Array:
        event_key, inner_key = jax.random.split(key)
        happened = -exponentials(event_key, shape[1:], dtype) < log(self.event)
        return jnp.where(
            happened[None], self.inner.draw(prepared, inner_key, shape, dtype), _NO_EVENT
        )

    def log_weights(self, latent: Array) -> Array:
        return log(jnp.where(latent[0] > _NO_EVENT / 2, self.event, 1 - self.event))

    def sample_given(
        self, key: Array, rows: int, log_tail: Array, exact: np.ndarray, below: np.ndarray
    ) -> Array:
        event_key, inner_key = jax.random.split(key)
        within = self._given_event(log_tail)
        log_event = log(self.event)
        drawn = self.inner.sample_given(inner_key, rows, within, exact, below) + log_event
        if exact.any():
            return drawn
        with_event = log_event + self.inner.log_partial(within, exact, below)
        log_chance = with_event - jnp.logaddexp(with_event, log(1 - self.event))
        happened = -exponentials(event_key, (rows,), log_tail.dtype) < log_chance
        return jnp.where(happened[None], drawn, -math.ulp(1.0))


def without_events(copula: Copula) -> Copula:
    return copula.inner if isinstance(copula, EventCopula) else copula
