"""Maximising a smooth function with optax.

The search returns a status and never raises, so a batch of fits survives a failed member.
Internally it minimises the loss, which is minus the objective.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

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
MOST_EVALUATIONS = 600


def _largest(values: Any) -> Array:
    """The largest absolute entry, in the array's own library."""
    return abs(values).max(initial=0.0)


class Optimum(NamedTuple):
    """Where a search ended.

    Attributes:
        point: The last accepted point, of shape (n,).
        value: The objective there.
        converged: Whether the gradient there is as small as was asked.
        steepness: The largest absolute entry of that gradient.
        next_step: The move that the search would have tried next.
    """

    point: Array
    value: Array
    converged: Array
    steepness: Array
    next_step: Array


class Climb(NamedTuple):
    """A search under way. Its arrays are NumPy's on the host, and traced in a compiled loop."""

    point: Array  # (n,): the last accepted point
    loss: Array  # At that point
    gradient: Array  # (n,): of the loss, at that point
    step: Array  # (n,): the move to try next
    optimizer_state: optax.OptState
    evaluations: Array

    @classmethod
    def starting_from(
        cls, start: Array, optimizer: optax.GradientTransformation | None = None
    ) -> "Climb":
        """A step of zero from an infinite loss is accepted, so the first pass is at `start`."""
        return cls(
            point=start,
            loss=jnp.array(jnp.inf, start.dtype),
            gradient=jnp.ones_like(start),
            step=jnp.zeros_like(start),
            optimizer_state=(optimizer or _lbfgs(start)).init(start),
            evaluations=jnp.array(0),
        )

    @property
    def steepness(self) -> Array:
        """The largest absolute entry of the gradient."""
        return _largest(self.gradient)

    def unfinished(
        self, tolerance: Array | float, most_evaluations: int = MOST_EVALUATIONS
    ) -> Array:
        """Whether L-BFGS should go on."""
        moving = (_largest(self.step) > 1e-14) & (self.steepness > tolerance)
        return (moving | (self.evaluations == 0)) & (self.evaluations < most_evaluations)

    def optimum(self, tolerance: Array | float) -> Optimum:
        """The result. A search that rounding stopped a little short has still arrived."""
        is_flat = (self.steepness <= 10 * tolerance) | (self.steepness <= 1e-5)
        converged = is_flat & (_largest(self.loss) < math.inf)
        return Optimum(self.point, -self.loss, converged, self.steepness, self.step)


def _lbfgs(point: Array) -> optax.GradientTransformation:
    return optax.scale_by_lbfgs(memory_size=min(4 + 2 * point.size, 16))


def lbfgs_step(climb: Climb, value: Array, gradient: Array) -> Climb:
    """Take the step that was tried, or shorten it, given the loss and its gradient at its end.

    optax's own line searches call the loss from several places, and each is compiled apart.
    Backtracking inside the main loop needs one.
    """
    trial = climb.point + climb.step
    rounding = 50 * jnp.finfo(value.dtype).eps * (1 + jnp.abs(value))
    required_change = _SUFFICIENT_DECREASE * climb.gradient @ climb.step
    low_enough = value <= climb.loss + required_change + rounding
    accepted = low_enough & jnp.isfinite(value + gradient.sum())

    # The quasi-Newton direction is the estimated inverse Hessian times the gradient.
    direction, state = _lbfgs(trial).update(gradient, climb.optimizer_state, trial)
    is_descent = gradient @ direction > 0
    # Negative curvature spoils that estimate. Then follow the gradient for twice the length of
    # the last step, and forget the curvature seen so far.
    gradient_multiple = 2 * jnp.linalg.norm(climb.step) / (jnp.linalg.norm(gradient) + 1e-30)
    step = -jnp.where(is_descent, direction, gradient_multiple * gradient)
    step /= jnp.maximum(jnp.abs(step).max(initial=0.0) / _LONGEST_STEP, 1.0)
    state = state._replace(weights_memory=jnp.where(is_descent, state.weights_memory, 0.0))

    moved = Climb(trial, value, gradient, step, state, climb.evaluations)
    shortened = climb._replace(step=climb.step / _BACKTRACK)
    chosen = jax.tree.map(lambda new, old: jnp.where(accepted, new, old), moved, shortened)
    return chosen._replace(evaluations=climb.evaluations + 1)


def _by_optimizer(
    loss: Objective,
    start: Array,
    optimizer: optax.GradientTransformation,
    tolerance: Array | float,
    most: int,
) -> Optimum:
    """Follow the user's optimiser, whose schedule may start from a learning rate of zero."""
    method = optax.with_extra_args_support(optimizer)

    def iterate(climb: Climb) -> Climb:
        point = climb.point + climb.step
        value, gradient = jax.value_and_grad(loss)(point)
        step, state = method.update(
            gradient, climb.optimizer_state, point, value=value, grad=gradient, value_fn=loss
        )
        return Climb(point, value, gradient, step, state, climb.evaluations + 1)

    def unfinished(climb: Climb) -> Array:
        return (climb.steepness > tolerance) & (climb.evaluations < most)

    return lax.while_loop(unfinished, iterate, Climb.starting_from(start, method)).optimum(
        tolerance
    )


def maximise(
    objective: Objective,
    start: Array,
    optimizer: optax.GradientTransformation | None = None,
    tolerance: Array | float = 1e-8,
    most_evaluations: int = MOST_EVALUATIONS,
) -> Optimum:
    """Climb a function of a vector until its gradient vanishes, as traceable code.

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
        return Optimum(start, objective(start), jnp.array(True), jnp.array(0.0), start)
    tolerance = jnp.maximum(tolerance, 1e3 * jnp.finfo(start.dtype).eps)
    if optimizer is not None:
        # First-order methods need many more steps, and hover near the top without settling.
        return _by_optimizer(
            loss, start, optimizer, jnp.maximum(tolerance, 1e-6), 30 * most_evaluations
        )

    def iterate(climb: Climb) -> Climb:
        return lbfgs_step(climb, *stored(jax.value_and_grad(loss)(climb.point + climb.step)))

    def unfinished(climb: Climb) -> Array:
        return climb.unfinished(tolerance, most_evaluations)

    return lax.while_loop(unfinished, iterate, Climb.starting_from(start)).optimum(tolerance)
