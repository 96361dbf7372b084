"""Maximising a smooth function with optax.

The search returns a status and never raises, so a batch of fits survives a failed member.
Internally it minimises the loss, which is minus the objective.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import lax

from cbjax.numerics.pytree import Array, stored

Objective = Callable[[Array], Array]
# Armijo's rule accepts a step that gains at least this share of what the gradient promises.
_SUFFICIENT_DECREASE = 1e-4
_LONGEST_STEP = 2.0  # In any one coordinate
_BACKTRACK = 3  # A rejected step is divided by this.


class Optimum(NamedTuple):
    """Where a search ended.

    Attributes:
        point: The last accepted point, of shape (n,).
        value: The objective there.
        converged: Whether the gradient there is as small as was asked.
        steepness: The largest absolute entry of that gradient.
    """

    point: Array
    value: Array
    converged: Array
    steepness: Array


class _Search(NamedTuple):
    point: Array  # (n,): the last accepted point
    loss: Array  # At that point
    gradient: Array  # (n,): of the loss, at that point
    step: Array  # (n,): the move to try next
    optimizer_state: optax.OptState
    evaluations: Array

    @property
    def steepness(self) -> Array:
        return jnp.abs(self.gradient).max(initial=0.0)


def _lbfgs_step(loss: Objective, lbfgs: optax.GradientTransformation, search: _Search) -> _Search:
    """Try one step, and either take it or shorten it.

    optax's own line searches call the loss from several places, and each is compiled apart.
    Backtracking inside the main loop needs one.
    """
    trial = search.point + search.step
    value, gradient = stored(jax.value_and_grad(loss)(trial))
    rounding = 50 * jnp.finfo(value.dtype).eps * (1 + jnp.abs(value))
    required_change = _SUFFICIENT_DECREASE * search.gradient @ search.step
    low_enough = value <= search.loss + required_change + rounding
    accepted = low_enough & jnp.isfinite(value + gradient.sum())

    # The quasi-Newton direction is the estimated inverse Hessian times the gradient.
    direction, state = lbfgs.update(gradient, search.optimizer_state, trial)
    is_descent = gradient @ direction > 0
    # Negative curvature spoils that estimate. Then follow the gradient for twice the length of
    # the last step, and forget the curvature seen so far.
    gradient_multiple = 2 * jnp.linalg.norm(search.step) / (jnp.linalg.norm(gradient) + 1e-30)
    step = -jnp.where(is_descent, direction, gradient_multiple * gradient)
    step /= jnp.maximum(jnp.abs(step).max() / _LONGEST_STEP, 1.0)
    state = state._replace(weights_memory=jnp.where(is_descent, state.weights_memory, 0.0))

    moved = _Search(trial, value, gradient, step, state, search.evaluations)
    shortened = search._replace(step=search.step / _BACKTRACK)
    return jax.tree.map(lambda new, old: jnp.where(accepted, new, old), moved, shortened)


def _optax_step(
    loss: Objective, optimizer: optax.GradientTransformationExtraArgs, search: _Search
) -> _Search:
    """Take the step that the user's optimiser proposed, and ask it for the next."""
    point = search.point + search.step
    value, gradient = jax.value_and_grad(loss)(point)
    step, state = optimizer.update(
        gradient, search.optimizer_state, point, value=value, grad=gradient, value_fn=loss
    )
    return _Search(point, value, gradient, step, state, search.evaluations)


def maximise(
    objective: Objective,
    start: Array,
    optimizer: optax.GradientTransformation | None = None,
    tolerance: Array | float = 1e-8,
    most_evaluations: int = 600,
) -> Optimum:
    """Climb a function of a vector until its gradient vanishes.

    Args:
        objective: A differentiable function from shape (n,) to a scalar.
        start: The first point, of shape (n,).
        optimizer: Any optax optimiser. The default is L-BFGS with backtracking.
        tolerance: The search stops once no entry of the gradient exceeds this.
        most_evaluations: The limit on evaluations of the objective by L-BFGS. Another optimiser
            gets 30 times as many.

    Returns:
        The last point, and whether it is a peak.
    """

    def loss(point: Array) -> Array:
        return -objective(point)

    if start.size == 0:
        return Optimum(start, objective(start), jnp.array(True), jnp.array(0.0))
    tolerance = jnp.maximum(tolerance, 1e3 * jnp.finfo(start.dtype).eps)
    backtracks = optimizer is None
    if optimizer is None:
        method = optax.scale_by_lbfgs(memory_size=min(4 + 2 * start.size, 16))
    else:
        method = optax.with_extra_args_support(optimizer)
        # First-order methods need many more steps, and hover near the top without settling.
        tolerance = jnp.maximum(tolerance, 1e-6)
        most_evaluations = 30 * most_evaluations

    def unfinished(search: _Search) -> Array:
        moving = (jnp.abs(search.step).max() > 1e-14) | (search.evaluations == 0)
        moving |= not backtracks  # A schedule may start from a learning rate of zero.
        return (search.steepness > tolerance) & moving & (search.evaluations < most_evaluations)

    def iterate(search: _Search) -> _Search:
        advance = _lbfgs_step if backtracks else _optax_step
        return advance(loss, method, search)._replace(evaluations=search.evaluations + 1)

    # A step of zero from an infinite loss is accepted, so the first pass evaluates the start.
    first = _Search(
        point=start,
        loss=jnp.array(jnp.inf, start.dtype),
        gradient=jnp.ones_like(start),
        step=jnp.zeros_like(start),
        optimizer_state=method.init(start),
        evaluations=jnp.array(0),
    )
    last = lax.while_loop(unfinished, iterate, first)
    # A search that rounding stopped a little short has still arrived.
    is_flat = last.steepness <= jnp.maximum(10 * tolerance, 1e-5)
    return Optimum(last.point, -last.loss, is_flat & jnp.isfinite(last.loss), last.steepness)
