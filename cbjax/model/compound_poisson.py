"""The compound Poisson process: its likelihood, its intensities, and exact simulation."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from cbjax.errors import DataError
from cbjax.laws.copulas import Copula
from cbjax.laws.copulas.levy import LevyCopula
from cbjax.laws.sampling import BLOCK_CELLS, claims_from_tails
from cbjax.laws.severities import Severity
from cbjax.margins.claims import MarginClaims
from cbjax.margins.totals.margin import EventAmounts
from cbjax.model.base import ClaimsModel
from cbjax.numerics.pytree import Array, Numbers, Pytree, cast, is_traced, stored
from cbjax.numerics.random import Key, as_key, exponentials
from cbjax.numerics.ranges import Above, checked
from cbjax.runtime.compiling import bucket, program

_MOST_CELLS = 2 * 10**9
NO_GAUSSIAN = (
    "The Gaussian copula has no tail dependence, so its Lévy limit is independence: no two risks "
    "would ever share an event. Use 'student_t' or 'clayton'."
)


def checked_duration(duration: Numbers) -> Array:
    """A length of time, which must be one positive number."""
    duration = checked("duration", duration, 0.0)
    if duration.shape:
        raise DataError("duration must be one positive number: the length of time observed.")
    return duration


class CompoundPoisson(ClaimsModel):
    """Claims in continuous time, where a Lévy copula makes one event hit several risks.

    The model is an immutable pytree. Below, d is the number of risks.

    Args:
        rate: each risk's expected number of claims in a unit of time, shape (d,).
        severity: one law whose parameters have an entry for each risk, or a list of d laws.
        copula: a `ClaytonLevyCopula` or a `StudentTLevyCopula`.
        names: the risks' names, if they have any.
    """

    kind = EventAmounts
    frequency_name = "rate"
    frequency_range = Above()
    copula: LevyCopula
    rate: Array

    def __init__(
        self,
        rate: Numbers,
        severity: Severity | Sequence[Severity],
        copula: Copula,
        names: Sequence[Hashable] | None = None,
    ) -> None:
        self.rate = checked("rate", rate, 0.0)
        if not isinstance(copula, LevyCopula):
            gaussian = getattr(copula, "name", None) == "gaussian"
            raise DataError(
                NO_GAUSSIAN
                if gaussian
                else "copula must be a ClaytonLevyCopula or a StudentTLevyCopula."
            )
        self._assemble(severity, copula, names)

    def total_intensity(self) -> jax.Array:
        """The rate of events of any kind.

        Returns:
            The expected number of events in a unit of time, as a scalar.
        """
        return _total_intensity(
            cast(self.replace(names=None), jnp.result_type(*jax.tree.leaves(self)))
        )

    def active_set_intensity(self, mask: Numbers) -> jax.Array:
        """The rate of the events that hit some risks and no others.

        Args:
            mask: booleans of shape (..., d), true for the risks that are hit.

        Returns:
            One rate for each row of the mask, shape (...).
        """
        return self._over_rows(_intensities, "mask", mask)

    def log_likelihood(self, events: Numbers, duration: Numbers) -> jax.Array:
        """The sum of the events' log intensity densities, less the number of events expected.

        Args:
            events: each event's amounts, shape (n, d), with 0 for a risk that it did not hit.
            duration: the length of time in which they were seen.

        Returns:
            The log-likelihood, as a scalar.
        """
        self._check_claims(events)
        if not is_traced(events) and not (np.asarray(events) > 0).any(-1).all():
            raise DataError("An event has no positive amount. Drop such rows: they are not events.")
        densities = self._over_rows(_log_densities, "events", events)
        return densities.sum() - checked_duration(duration) * self.total_intensity()

    def sample(self, key: Key, duration: float) -> tuple[np.ndarray, np.ndarray]:
        """Draw the events of a stretch of time. Their number n is random, so this is not for jit.

        Args:
            key: a JAX key, or a whole number.
            duration: the length of the stretch.

        Returns:
            The events' times in order, shape (n,), and their amounts, shape (n, d).
        """
        duration = float(checked_duration(duration))
        expected = duration * float(np.sum(self.rate))
        if expected * self.dim > _MOST_CELLS:
            raise DataError(
                f"That is about {expected:.3g} events. Simulate a shorter duration, in parts."
            )
        # A Poisson process may be cut into independent stretches, each of which fits one block.
        stretches = math.ceil(expected * self.dim / (8 * BLOCK_CELLS))
        source = Events.of(self, duration / stretches)
        key = as_key(key)
        times = []
        cells = []
        count = 0
        for stretch in range(stretches):
            moments, log_tail, claimed = jax.device_get(_stretch(source, key, stretch))
            kept = np.flatnonzero(claimed.any(0))
            kept = kept[np.argsort(moments[kept])]
            times.append((stretch + moments[kept].astype(np.float64)) * duration / stretches)
            risks, events = np.nonzero(claimed.take(kept, axis=1))
            claims = source.amounts(risks, log_tail[risks, kept[events]])
            cells.append((count + events, risks, claims))
            count += len(kept)
        events, risks, claims = map(np.concatenate, zip(*cells, strict=True))
        amounts = np.zeros((count, self.dim), claims.dtype)
        amounts[events, risks] = claims
        return np.concatenate(times), amounts


class Events(Pytree):
    """Draws the events of a stretch of time as (d, capacity), with NaN in the unused places.

    Each risk's claims are drawn with the other risks conditional on them. An event is kept only
    for its first active risk, so each is counted once. That costs O(d^3) an event at worst.
    """

    static = ("capacity",)
    model: CompoundPoisson
    prepared: Any
    expected: Array
    capacity: int

    @classmethod
    def of(cls, model: CompoundPoisson, duration: float, dtype: Any = None) -> Events:
        """The source of this model's events in a time of `duration`."""
        expected = duration * float(np.sum(model.rate))
        bare = model.replace(names=None)
        # Nine standard deviations: a count beyond the capacity has no chance in practice.
        capacity = bucket(int(expected + 9 * expected**0.5 + 30))
        source = cls.unchecked(
            model=bare, prepared=_prepare(bare.copula), expected=expected, capacity=capacity
        )
        return cast(source, dtype or jnp.result_type(float))

    def log_tails(self, key: Array) -> tuple[Array, Array]:
        """Each place's log tail integrals, and which cells are claims of an event that is kept."""
        log_tail, claimed = self.candidates(key)
        return log_tail, claimed & (jnp.arange(self.capacity) < self.count(key))[None]

    def count(self, key: Array) -> Array:
        """How many `candidates` the stretch has."""
        return jax.random.poisson(jax.random.split(key, 4)[0], self.expected)

    def candidates(self, key: Array) -> tuple[Array, Array]:
        """`log_tails`, with every place filled."""
        _, risk_key, size_key, rest_key = jax.random.split(key, 4)
        model = self.model
        shape = (self.capacity,)
        log_rates = jnp.log(model.rate)
        index = jnp.arange(model.dim)[:, None]
        risk = jax.random.choice(risk_key, model.dim, shape, p=model.rate / model.rate.sum())
        own_tail = log_rates[risk] - exponentials(size_key, shape, log_rates.dtype)
        own_tail = jnp.minimum(own_tail, jnp.nextafter(log_rates, -jnp.inf)[risk] - 1e-30)
        log_tail = model.copula.draw_around(self.prepared, rest_key, index == risk[None], own_tail)
        log_tail = stored(log_tail)
        claimed = jnp.less(log_tail, log_rates[:, None])
        first = ~(claimed & (index < risk[None])).any(0)
        return log_tail, claimed & first[None]

    def __call__(self, key: Array) -> Array:
        """One stretch's amounts, shape (d, capacity)."""
        log_tail, claimed = self.log_tails(key)
        return jnp.where(jnp.any(claimed, axis=0)[None], _amounts(self.model, log_tail), jnp.nan)

    def amounts(self, risks: np.ndarray, log_tail: np.ndarray) -> np.ndarray:
        """The claims of cells in order of risk. Few cells have one, so these are packed first."""
        places = np.arange(len(risks)) - np.searchsorted(risks, risks)
        most = self.expected * self.model.rate.max() / self.model.rate.sum()
        width = bucket(int(max(most + 6 * most**0.5, places.max(initial=0) + 1)))
        packed = np.zeros((self.model.dim, width), log_tail.dtype)
        packed[risks, places] = log_tail
        return np.asarray(_amounts(self.model, packed))[risks, places]


@program()
def _amounts(model: CompoundPoisson, log_tail: Array) -> Array:
    return claims_from_tails(model.severity, jnp.log(model.rate), log_tail)


@program(brief=True)
def _prepare(copula: LevyCopula) -> Any:
    return copula.prepare()


@program()
def _stretch(source: Events, key: Array, index: Array) -> tuple[Array, Array, Array]:
    time_key, event_key = jax.random.split(jax.random.fold_in(key, index))
    return jax.random.uniform(time_key, (source.capacity,)), *source.log_tails(event_key)


@program()
def _total_intensity(model: CompoundPoisson) -> Array:
    return -model.copula.log_no_claim(jnp.log(model.rate))


@program()
def _log_densities(model: CompoundPoisson, events: Array) -> Array:
    claims = (MarginClaims(events),)
    return model.log_margins(claims) + model.copula.log_partials(model.cells(claims), model.dim - 1)


@program()
def _intensities(model: CompoundPoisson, mask: Array) -> Array:
    some = jnp.any(mask > 0, axis=0)
    sets = (mask > 0) | ~some[None]
    values = lax.map(lambda active: model.copula.log_intensity(jnp.log(model.rate), active), sets.T)
    return jnp.where(some, jnp.exp(values), 0.0)
