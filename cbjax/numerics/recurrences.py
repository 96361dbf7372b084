"""Recurrences over time: a loop on a CPU, and a few wide steps on an accelerator.

A GPU launches kernels for every step of a loop, so there the steps are combined in a tree.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from cbjax.numerics.pytree import Array


def _loops_are_cheap() -> bool:
    # `lax.platform_dependent` would trace both forms, and the tree takes half a second.
    return jax.default_backend() == "cpu"


def _autoregression_in_order(start: Array, factors: Array, shocks: Array) -> Array:
    def step(value: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        factor, shock = inputs
        value = factor * value + shock
        return value, value

    _, values = lax.scan(step, start, (factors, shocks))
    return values


def _autoregression_in_parallel(start: Array, factors: Array, shocks: Array) -> Array:
    def compose(first: tuple[Array, Array], second: tuple[Array, Array]) -> tuple[Array, Array]:
        return second[0] * first[0], second[0] * first[1] + second[1]

    kept, added = lax.associative_scan(compose, (factors, shocks))
    return kept * start[None] + added


def autoregression(start: Array, factors: Array, shocks: Array) -> Array:
    """x[t] = factors[t] x[t - 1] + shocks[t], elementwise, with time along the first axis."""
    form = _autoregression_in_order if _loops_are_cheap() else _autoregression_in_parallel
    return form(start, factors, shocks)


class TwoStates(NamedTuple):
    """Two autoregressions of variance 1, seen together as loadings @ state + white noise."""

    kept: Array  # (rows, 2): each one's correlation with its value in the row before
    loadings: Array  # (2,)
    white: Array  # The noise's variance


class Innovation(NamedTuple):
    """What one observation does to the Kalman filter of `TwoStates`."""

    gain: Array  # (2,): how far a surprise of one standard deviation moves the state's mean
    spread: Array  # The standard deviation of the forecast's error
    covariance: Array  # (2, 2): the state's, after the observation


def _observe(system: TwoStates, covariance: Array, kept: Array) -> Innovation:
    predicted = covariance * kept[:, None] * kept[None] + jnp.diag(1 - kept * kept)
    with_observation = (predicted * system.loadings[None]).sum(1)
    spread = jnp.sqrt((with_observation * system.loadings).sum() + system.white)
    gain = with_observation / spread
    return Innovation(gain, spread, predicted - jnp.outer(gain, gain))


def _innovations_in_order(system: TwoStates, start: Array) -> Innovation:
    def step(covariance: Array, kept: Array) -> tuple[Array, Innovation]:
        innovation = _observe(system, covariance, kept)
        return innovation.covariance, innovation

    _, innovations = lax.scan(step, start, system.kept)
    return innovations


class _Stretch(NamedTuple):
    """Some rows' observations, given the state before them (Särkkä and García-Fernández, 2021)."""

    transition: Array  # (..., 2, 2): the slope of the last state's mean in that state
    covariance: Array  # Of the last state
    information: Array  # What the observations tell of the state before them


def _product(first: Array, second: Array) -> Array:
    return (first[..., :, :, None] * second[..., None, :, :]).sum(-2)


def _joined(early: _Stretch, late: _Stretch) -> _Stretch:
    eye = jnp.eye(2, dtype=early.covariance.dtype)[None]
    matrix = eye + _product(early.covariance, late.information)
    trace = matrix[:, :1, :1] + matrix[:, 1:, 1:]
    determinant = matrix[:, :1, :1] * matrix[:, 1:, 1:] - matrix[:, :1, 1:] * matrix[:, 1:, :1]
    inverse = (trace * eye - matrix) / determinant
    forward = _product(late.transition, inverse)
    backward = _product(inverse, early.transition).mT
    carried = _product(_product(forward, early.covariance), late.transition.mT)
    told = _product(_product(backward, late.information), early.transition)
    return _Stretch(
        _product(forward, early.transition), carried + late.covariance, told + early.information
    )


def _innovations_in_parallel(system: TwoStates, start: Array) -> Innovation:
    def one_row(kept: Array) -> _Stretch:
        gain, spread, covariance = _observe(system, 0 * start, kept)
        slopes = system.loadings * kept / spread
        transition = jnp.diag(kept) - jnp.outer(gain, slopes)
        return _Stretch(transition, covariance, jnp.outer(slopes, slopes))

    before = _Stretch(0 * start, start, 0 * start)
    rows = jax.vmap(one_row)(system.kept[:-1])
    stretches = jax.tree.map(lambda one, rest: jnp.concatenate([one[None], rest]), before, rows)
    covariances = lax.associative_scan(_joined, stretches).covariance
    return jax.vmap(_observe, (None, 0, 0))(system, covariances, system.kept)


def innovations(system: TwoStates, start: Array) -> Innovation:
    """Every row's `Innovation`, from the state's covariance `start` (2, 2) before the first."""
    form = _innovations_in_order if _loops_are_cheap() else _innovations_in_parallel
    return form(system, start)
