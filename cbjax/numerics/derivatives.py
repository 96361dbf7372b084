"""Special functions as JAX primitives, each with its derivatives in closed form.

`jax.custom_jvp` will not do. When JAX linearises a `scan` or `lax.map` it replaces each such call
by the function's body, and a Hessian then differentiates the body, silently. A primitive keeps its
rule at every order, and is one equation to trace however long its body.
"""

from collections.abc import Callable, Sequence
from functools import update_wrapper
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from cbjax.numerics.pytree import Array

Function = Callable[..., Array]


def elementwise(slopes: Callable[..., Sequence[Array]]) -> Callable[[Function], Function]:
    """Decorate a function of arrays of one shape, given `slopes(value, *arguments)`.

    That returns the partial derivative in each argument. The function's body is never
    differentiated, and sees the whole array even under `vmap`.
    """

    def decorate(evaluate: Function) -> Function:
        primitive = Primitive(f"cbjax_{evaluate.__name__}")

        def function(*arguments: Array) -> Array:
            dtype = jnp.result_type(*arguments, float)
            arrays = [jnp.asarray(argument) for argument in arguments]
            arrays = [array if array.dtype == dtype else array.astype(dtype) for array in arrays]
            return primitive.bind(*(jnp.broadcast_arrays(*arrays) if arrays[1:] else arrays))

        def differentiate(
            arguments: Sequence[Array], tangents: Sequence[Array | ad.Zero]
        ) -> tuple[Array, Array]:
            """The chain rule, skipping the arguments that do not move."""
            value = primitive.bind(*arguments)
            pairs = zip(slopes(value, *arguments), tangents, strict=True)
            first, *rest = (slope * step for slope, step in pairs if not isinstance(step, ad.Zero))
            return value, sum(rest, first)

        def batch(arguments: Sequence[Array], axes: Sequence[int | None]) -> tuple[Array, int]:
            """The rule for `vmap`: line up the mapped axes, and broadcast."""
            pairs = list(zip(arguments, axes, strict=True))
            axis = next(each for each in axes if each is not None)
            moved = (
                jnp.expand_dims(array, axis) if own is None else jnp.moveaxis(array, own, axis)
                for array, own in pairs
            )
            return function(*moved), axis

        primitive.def_impl(jax.jit(evaluate))
        primitive.def_abstract_eval(lambda *types: min(types, key=lambda each: each.weak_type))
        mlir.register_lowering(primitive, mlir.lower_fun(evaluate, multiple_results=False))
        ad.primitive_jvps[primitive] = differentiate
        batching.primitive_batchers[primitive] = batch
        return update_wrapper(function, evaluate)

    return decorate


def slope_of(function: Function, x: Array) -> Array:
    """The derivative of an elementwise function, by autodiff."""
    _, slope = jax.jvp(function, (x,), (jnp.ones_like(x),))
    return slope


def slope_and_curvature(function: Function, x: Array) -> tuple[Array, Array]:
    """First and second derivatives of an elementwise function."""
    return jax.jvp(lambda y: slope_of(function, y), (x,), (jnp.ones_like(x),))


def tangent_plane(value: Array, gradient: Any, point: Any) -> Array:
    """`value`, as a linear function of the pytree `point` whose slopes are `gradient`."""
    changes = jax.tree.map(
        lambda slope, x: (slope * (x - lax.stop_gradient(x))).sum(), gradient, point
    )
    return value + sum(jax.tree.leaves(changes))


def value_and_forward_gradient(function: Function, point: Array) -> tuple[Array, Array]:
    """A value and its gradient in forward mode, which compiles sooner and passes any loop."""

    def along(direction: Array) -> tuple[Array, Array]:
        return jax.jvp(function, (point,), (direction,))

    return jax.vmap(along, out_axes=(None, 0))(jnp.eye(len(point), dtype=point.dtype))
