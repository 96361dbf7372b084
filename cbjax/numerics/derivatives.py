"""Custom derivatives that stay right to second order inside loops.

When JAX linearises a `scan` or `lax.map`, it replaces each `custom_jvp` call by the function's
body, and a Hessian then differentiates that body. So in this package a body must have the right
first derivative by itself, whatever rule is attached to it.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from cbjax.numerics.pytree import Array


def with_differential(evaluate: Callable[..., Array], differential: Callable[..., Array]) -> Any:
    """`evaluate`, whose derivative is given by `differential(value, arguments, tangents)`."""

    @jax.custom_jvp
    @jax.jit
    def function(*arguments: Array) -> Array:
        frozen = lax.stop_gradient(arguments)
        value = evaluate(*frozen)
        zero = differential(value, frozen, jax.tree.map(jnp.subtract, arguments, frozen))
        return value + jnp.where(jnp.isfinite(zero), zero, 0.0)

    @function.defjvp
    def rule(arguments: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
        value = function(*arguments)
        return value, differential(value, arguments, tangents)

    return function
