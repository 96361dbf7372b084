"""A search that the host drives: optax's update is compiled once, apart from any objective."""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import jax
import numpy as np

from cbjax.numerics.optimize import Climb, Optimum, lbfgs_step
from cbjax.numerics.pytree import Array, to_numpy
from cbjax.runtime.compiling import program

_step = program(brief=True)(lbfgs_step)
# The curvature is measured over this step, and taken to be at least this in every direction.
_NUDGE = 1e-4
_LEAST_CURVATURE = 1e-2


class Descent(NamedTuple):
    """A loss at one point."""

    loss: Array
    gradient: Array
    meaning: Any  # What the point stands for, such as a copula


@cache
def prepare_climb(size: int) -> Climb:
    """Start to compile the update for so many numbers. The result is a search from zero."""
    zeros = np.zeros(size)
    shapes = jax.eval_shape(Climb.starting_from, zeros)
    # L-BFGS starts with an empty memory, which is all zeros.
    blank = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)
    first = blank._replace(loss=np.array(np.inf), gradient=zeros + 1)
    _step.ahead(first, np.zeros(()), zeros)
    return first


def minimise_on_host(
    evaluate: Callable[[Array], Descent], start: np.ndarray, tolerance: float
) -> tuple[Optimum, Any]:
    """`numerics.optimize.maximise` for minus a compiled loss, with the meaning of its result."""
    climb = prepare_climb(start.size)._replace(point=start)
    meaning = None
    while climb.unfinished(tolerance):
        trial = climb.point + climb.step
        found = evaluate(trial)
        climb = to_numpy(_step(climb, found.loss, found.gradient))
        if meaning is None or np.array_equal(climb.point, trial):
            meaning = found.meaning
    return climb.optimum(tolerance), to_numpy(meaning)


def whitening(evaluate: Callable[[Array], Descent], point: np.ndarray) -> np.ndarray:
    """A root of the loss's inverse Hessian: along its columns, the curvature at `point` is 1.

    A search in those coordinates starts as Newton's method would. Differences of the compiled
    gradient are close enough for that, and need no program of their own.
    """
    axes = np.eye(len(point))
    nudged = [point, *(point[None] + _NUDGE * axes)]
    gradients = np.array([evaluate(each).gradient for each in nudged])
    changes = gradients[1:] - gradients[:1]
    hessian = (changes + changes.T) / (2 * _NUDGE)
    if not np.isfinite(hessian).all():
        return axes
    values, vectors = np.linalg.eigh(hessian)
    return (vectors / np.sqrt(np.abs(values).clip(_LEAST_CURVATURE))) @ vectors.T
