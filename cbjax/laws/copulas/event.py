"""Common events: a period has one or it has none, and any copula joins the risks if it has."""

from __future__ import annotations

import math
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from cbjax.errors import DataError
from cbjax.laws.cells import Cells
from cbjax.laws.copulas.base import Copula, Prepared, scalar
from cbjax.numerics.logspace import log1mexp
from cbjax.numerics.pytree import Array, Numbers, Wrapper, namespace
from cbjax.numerics.random import exponentials
from cbjax.numerics.ranges import Closed, Range, checked

PREFIX = "event_"
EVENT = Closed(0.0, 1.0)
NO_EVENT = -1e30  # The latent value of every risk in a period without an event


def _for_each_risk(values: Array) -> Array:
    """A scalar as it is, and a value for each row as (1, rows)."""
    return values[None] if values.ndim else values


class EventCopula(Wrapper, Copula):
    """With probability `event`, `inner` joins the risks, at claim probabilities p / event.

    Otherwise no risk has a claim, so `event` must be at least the largest p. This is an ordinal
    sum: the uniforms lie all above 1 - event, or all below it, where they are independent.

    Args:
        inner: the copula of the periods that have an event.
        event: the probability that a period has an event, above 0 and at most 1.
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
        """Such as "event_gaussian"."""
        return PREFIX + self.inner.name

    @property
    def most_above(self) -> float:  # type: ignore[override]
        """The inner copula's limit on the censored claims in a row."""
        return self.inner.most_above

    def ranges(self, dim: int) -> dict[str, Range]:  # type: ignore[override]
        """The inner copula's parameters, and then `event`."""
        return {**self.inner.ranges(dim), "event": EVENT}

    def check_dimension(self, dim: int) -> None:
        """Raise `DataError` if the inner copula cannot join `dim` risks."""
        self.inner.check_dimension(dim)

    def subset(self, risks: Array) -> Self:
        """The copula of some of the risks, with the same event probability."""
        return self.replace(inner=self.inner.subset(risks))

    def censoring_levels(self, dim: int) -> tuple[int, ...]:
        """The inner copula's counts of censored cells."""
        return self.inner.censoring_levels(dim)

    def is_sampled(self, dim: int) -> bool:
        """Whether the inner copula's likelihood has a Monte Carlo error."""
        return self.inner.is_sampled(dim)

    def correlation(self, dim: int) -> Array:
        """The correlation in the periods that have an event."""
        return self.inner.correlation(dim)

    def _given_event(self, log_tail: Array) -> Array:
        """The log tail probabilities, given that there is an event."""
        within = log_tail - _for_each_risk(jnp.log(self.event))
        return jnp.minimum(within, -jnp.finfo(log_tail.dtype).eps)

    def _combined(self, cells: Cells, log_given_event: Array) -> Array:
        """The likelihood of rows (d, rows), from what it would be given an event."""
        dtype = cells.log_tail.dtype
        log_event = jnp.log(self.event)
        log_no_event = jnp.log(jnp.maximum(1 - self.event, jnp.finfo(dtype).eps))
        exact_count = cells.active.sum(0, dtype=dtype)
        outside = cells.observed & (cells.log_tail > _for_each_risk(log_event))  # u < 1 - event

        # With an event, every uniform is above 1 - event. Each exact one has a Jacobian 1 / event.
        log_with_event = (1 - exact_count) * log_event + log_given_event
        rules_out_event = (outside & (cells.active | cells.below)).any(0)
        log_with_event = jnp.where(rules_out_event, -1e30, log_with_event)

        # Without one, the uniforms are independent on (0, 1 - event).
        may_be_quiet = ~(cells.claimed & ~outside).any(0)
        log_u = log1mexp(jnp.where(outside, cells.log_tail, -1.0)) - _for_each_risk(log_no_event)
        log_on_its_side = jnp.where(cells.below, log_u, log1mexp(jnp.minimum(log_u, -1e-30)))
        log_bounded = jnp.where(outside & cells.bounded, log_on_its_side, 0.0).sum(0)
        density = jnp.exp(-jnp.where(may_be_quiet, exact_count, 0.0) * log_no_event)
        without_event = (1 - self.event) * jnp.exp(log_bounded) * density

        # Adding probabilities, and not their logs, keeps the slope in `event` right at 1.
        either = without_event + jnp.exp(jnp.where(may_be_quiet, log_with_event, 0.0))
        log_either = jnp.log(jnp.maximum(either, jnp.finfo(dtype).tiny))
        return jnp.where(may_be_quiet, log_either, log_with_event)

    def log_partials(self, cells: Cells, most_bounded: int, points: int | None = None) -> Array:
        """Each row's log-likelihood, over both the case of an event and that of none."""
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
        """Log-probability that just the coordinates `above` exceed their u."""
        inner = self.inner.log_orthant(self._given_event(log_tail), above, observed)
        return self._one_row(inner, log_tail, jnp.zeros_like(above), observed, above)

    def log_no_claim(self, log_frequency: Array, likely: bool = False) -> Array:
        """Log-probability of no event, or of an event without a claim."""
        nowhere = jnp.zeros(len(log_frequency), bool)
        inner = self.inner.log_no_claim(self._given_event(log_frequency))
        return self._one_row(inner, log_frequency, nowhere, ~nowhere, nowhere)

    def to_latent(self, log_tail: Array) -> Array:
        """The inner copula's latent value, given an event."""
        return self.inner.to_latent(jnp.minimum(self._given_event(log_tail), -1e-14))

    def from_latent(self, latent: Array) -> Array:
        """The log tail of a latent value, which is 0 in a period without an event."""
        happened = latent > NO_EVENT / 2
        log_tail = self.inner.from_latent(jnp.where(happened, latent, 1.0))
        log_tail += _for_each_risk(jnp.log(self.event))
        return jnp.where(happened, log_tail, 0.0)

    def prepare(self) -> Prepared:
        """What the inner copula's draws share."""
        return self.inner.prepare()

    def draw(
        self, prepared: Prepared, key: Array, shape: tuple[int, int], dtype: DTypeLike
    ) -> Array:
        """Latent values (d, rows): the inner copula's where there is an event."""
        event_key, inner_key = jax.random.split(key)
        return self.in_events(event_key, self.inner.draw(prepared, inner_key, shape, dtype))

    def in_events(self, key: Array, latent: Array) -> Array:
        """The inner copula's latent values (d, rows), in the rows that draw an event."""
        happened = -exponentials(key, latent.shape[1:], latent.dtype) < jnp.log(self.event)
        return jnp.where(happened[None], latent, NO_EVENT)

    def log_weights(self, latent: Array) -> Array:
        """For each row drawn, the log-probability that it had an event, or none, as it did."""
        return jnp.log(jnp.where(latent[0] > NO_EVENT / 2, self.event, 1 - self.event))

    def sample_given(
        self, key: Array, rows: int, log_tail: Array, exact: np.ndarray, below: np.ndarray
    ) -> Array:
        """Log tails (d, rows). A stated claim makes an event certain, and a zero less likely."""
        event_key, inner_key = jax.random.split(key)
        within = self._given_event(log_tail)
        log_event = jnp.log(self.event)
        drawn = self.inner.sample_given(inner_key, rows, within, exact, below) + log_event
        if exact.any():
            return drawn
        with_event = log_event + self.inner.log_partial(within, exact, below)
        log_chance = with_event - jnp.logaddexp(with_event, jnp.log(1 - self.event))
        happened = -exponentials(event_key, (rows,), log_tail.dtype) < log_chance
        return jnp.where(happened[None], drawn, -math.ulp(1.0))


def without_events(copula: Copula) -> Copula:
    """The copula of the periods with an event. For most copulas that is every period."""
    return copula.inner if isinstance(copula, EventCopula) else copula


def with_event_chance(copula: Copula, event: Array) -> Copula:
    """An event copula with another probability, or one for each row. Others stay as they are."""
    return copula.replace(event=event) if isinstance(copula, EventCopula) else copula


def event_chance(copula: Copula, log_p: Array) -> Array:
    """The probability of an event in rows with these log claim probabilities, (d, ...) to (...).

    A claim needs an event. So in a row whose exposure or terms take some p above `event`, the
    probability of an event rises to that p, and no other row is touched.
    """
    xp = namespace((copula, log_p))
    if not isinstance(copula, EventCopula):
        return xp.ones(log_p.shape[1:], log_p.dtype)
    return xp.maximum(copula.event, xp.exp(log_p.max(0)))


def in_rows(copula: Copula, log_p: Array) -> Copula:
    """The copula as it holds in rows with these log claim probabilities, (d,) or (d, rows)."""
    if not isinstance(copula, EventCopula):
        return copula
    return copula.replace(event=event_chance(copula, log_p))
