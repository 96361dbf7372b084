"""The optax loop. It returns a status and never raises, so a batch survives a failed member."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import lax

from cbjax.numerics.pytree import Array, stored


class Optimum(NamedTuple):
    point: Array
    value: Array
    converged: Array
    steepness: Array


class _Search(NamedTuple):
    point: Array
    value: Array
    gradient: Array
    step: Array
    memory: Any
    evaluations: Array


def _steepness(search: _Search) -> Array:
    return jnp.abs(search.gradient).max(initial=0.0)


def _lbfgs_step(loss: Callable[[Array], Array], lbfgs: Any, search: _Search) -> _Search:
    """Try one step, and either take it or shorten it.

    optax's own line searches call the loss from several places, and each is compiled apart.
    Backtracking inside the main loop needs one.
    """
    trial = search.point + search.step
    value, gradient = stored(jax.value_and_grad(loss)(trial))
    rounding = 50 * jnp.finfo(value.dtype).eps * (1 + jnp.abs(value))
    enough = search.value + 1e-4 * search.gradient @ search.step + rounding
    accepted = (value <= enough) & jnp.isfinite(value + gradient.sum())
    direction, memory = lbfgs.update(gradient, search.memory, trial)
    # Negative curvature spoils the memory: go downhill, further than last time, and start afresh.
    downhill = gradient @ direction > 0
    length = 2 * jnp.linalg.norm(search.step) / (jnp.linalg.norm(gradient) + 1e-30)
    step = -jnp.where(downhill, direction, length * gradient)
    step /= jnp.maximum(jnp.abs(step).max() / 2, 1.0)
    memory = memory._replace(weights_memory=jnp.where(downhill, memory.weights_memory, 0.0))
    moved = _Search(trial, value, gradient, step, memory, search.evaluations)
    shortened = search._replace(step=search.step / 3)
    return jax.tree.map(lambda new, old: jnp.where(accepted, new, old), moved, shortened)


def _optax_step(loss: Callable[[Array], Array], optimizer: Any, search: _Search) -> _Search:
    point = search.point + search.step
    value, gradient = jax.value_and_grad(loss)(point)
    step, memory = optimizer.update(
        gradient, search.memory, point, value=value, grad=gradient, value_fn=loss
    )
    return _Search(point, value, gradient, step, memory, search.evaluations)


def maximise(
    objective: Callable[[Array], Array],
    start: Array,
    optimizer: Any = None,
    tolerance: Array | float = 1e-8,
    most_evaluations: int = 600,
) -> Optimum:
    """Climb a function of a vector until no slope exceeds `tolerance`. The default is L-BFGS."""

    def loss(point: Array) -> Array:
        return -objective(point)

    if start.size == 0:
        return Optimum(start, objective(start), jnp.array(True), jnp.array(0.0))
    tolerance = jnp.maximum(tolerance, 1e3 * jnp.finfo(start.dtype).eps)
    advance: Callable[..., _Search]
    if optimizer is None:
        advance = _lbfgs_step
        optimizer = optax.scale_by_lbfgs(min(4 + 2 * start.size, 16))
    else:
        advance = _optax_step
        optimizer = optax.with_extra_args_support(optimizer)
        # First-order methods need many more steps, and hover near the top without settling.
        tolerance = jnp.maximum(tolerance, 1e-6)
        most_evaluations = 30 * most_evaluations

    def unfinished(search: _Search) -> Array:
        moving = (jnp.abs(search.step).max() > 1e-14) | (search.evaluations == 0)
        moving |= advance is _optax_step  # A schedule may start from a rate of zero.
        return (_steepness(search) > tolerance) & moving & (search.evaluations < most_evaluations)

    def iterate(search: _Search) -> _Search:
        return advance(loss, optimizer, search)._replace(evaluations=search.evaluations + 1)

    worst = jnp.array(jnp.inf, start.dtype)
    memory = optimizer.init(start)
    first = _Search(start, worst, jnp.ones_like(start), jnp.zeros_like(start), memory, jnp.array(0))
    last = lax.while_loop(unfinished, iterate, first)
    # A search that rounding stopped a little short has still arrived.
    converged = _steepness(last) <= jnp.maximum(10 * tolerance, 1e-5)
    return Optimum(last.point, -last.value, converged & jnp.isfinite(last.value), _steepness(last))
