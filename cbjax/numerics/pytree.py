"""Immutable objects that JAX can transform."""

from collections.abc import Callable, Iterable, Sequence
from types import ModuleType
from typing import Any, ClassVar, NamedTuple, Protocol, Self, TypeAlias, TypeVar

import jax
import numpy as np
from jax.typing import DTypeLike

from cbjax.errors import DataError

# A JAX array, a tracer or a NumPy array. Fitted parameters are NumPy arrays, which keep their
# float64 values whatever precision JAX is set to.
Array: TypeAlias = jax.Array | np.ndarray
Tree = TypeVar("Tree")


class SupportsArray(Protocol):
    """Anything that NumPy can read as an array, such as a NumPy scalar or a pandas Series."""

    def __array__(self) -> np.ndarray: ...


# What a user may give for one number, and for a number or an array of them.
Scalar: TypeAlias = Array | float | SupportsArray
Numbers: TypeAlias = Scalar | Sequence[Scalar] | Sequence[Sequence[Scalar]]


def is_traced(value: object) -> bool:
    """Whether JAX is tracing any part of `value`, so that its numbers cannot be inspected."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def namespace(value: object) -> ModuleType:
    """`jax.numpy` if `value` is traced, and otherwise NumPy, which has nothing to compile."""
    return jax.numpy if is_traced(value) else np


def while_loop(
    xp: ModuleType, unfinished: Callable[[Tree], Array], step: Callable[[Tree], Tree], state: Tree
) -> Tree:
    """`lax.while_loop`, or a plain loop if the `namespace` is NumPy."""
    if xp is not np:
        return jax.lax.while_loop(unfinished, step, state)
    while unfinished(state):
        state = step(state)
    return state


def as_floats(value: Numbers) -> jax.Array:
    """A JAX array. Integers become floats, and floats keep their precision."""
    return 1.0 * jax.numpy.asarray(value)


def as_parameter(name: str, value: object) -> Array:
    """A float array: JAX's if it came from JAX, otherwise a read-only float64 copy."""
    if isinstance(value, jax.Array) or is_traced(value):
        return 1.0 * jax.numpy.asarray(value)
    try:
        array = np.array(value, dtype=np.float64)
    except (TypeError, ValueError):
        raise DataError(f"{name} must be a number or an array of numbers, not {value!r}.") from None
    array.flags.writeable = False
    return array


def _fresh(value: Any) -> Any:
    # JAX remembers its conversion of a NumPy array by identity, even after its precision has
    # changed. A fresh view each time lets one model serve in both precisions.
    return value.view() if type(value) is np.ndarray else value


class _Structure(NamedTuple):
    """What JAX keeps of an instance besides its leaves."""

    leaf_names: tuple[str, ...]
    static_items: tuple[tuple[str, object], ...]


class Pytree:
    """Attributes are leaves, except those named in `static`. Subclasses register themselves.

    JAX rebuilds an instance without calling `__init__`, so a constructor may check its arguments.
    """

    static: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_with_keys(cls, cls._with_keys, cls._unflatten, cls._flatten)

    def _flatten(self) -> tuple[list[object], _Structure]:
        fields, static = vars(self), type(self).static
        names = tuple(name for name in fields if name not in static)
        children = [_fresh(fields[name]) for name in names]
        return children, _Structure(names, tuple((name, fields[name]) for name in static))

    def _with_keys(self) -> tuple[list[tuple[jax.tree_util.GetAttrKey, object]], _Structure]:
        children, structure = self._flatten()
        keys = map(jax.tree_util.GetAttrKey, structure.leaf_names)
        return list(zip(keys, children, strict=True)), structure

    @classmethod
    def _unflatten(cls, structure: _Structure, children: Iterable[object]) -> Self:
        names, static = structure
        return cls.unchecked(**dict(zip(names, children, strict=True)), **dict(static))

    @classmethod
    def unchecked(cls, **fields: object) -> Self:
        """An instance with exactly these attributes, bypassing the constructor."""
        instance = object.__new__(cls)
        vars(instance).update(fields)
        return instance

    def replace(self, **changes: object) -> Self:
        """A copy with some attributes changed.

        Args:
            **changes: New values by attribute name, each of the old value's shape. They are not
                checked, so they may be JAX tracers.

        Returns:
            An object of the same class. The original is unchanged.
        """
        return self.unchecked(**{**vars(self), **changes})

    def __getattribute__(self, name: str) -> Any:
        return _fresh(object.__getattribute__(self, name))

    def __setattr__(self, name: str, value: object) -> None:
        if name in vars(self):
            raise AttributeError(f"{type(self).__name__} is immutable. Use .replace({name}=...).")
        vars(self)[name] = value

    def __repr__(self) -> str:
        with np.printoptions(precision=4, threshold=12):
            fields = ", ".join(f"{name}={value}" for name, value in vars(self).items())
        return f"{type(self).__name__}({fields})"


class Wrapper(Pytree):
    """A pytree that shows the attributes of the one that it wraps as its own."""

    wrapped: ClassVar[str]

    def __getattr__(self, name: str) -> Any:
        inner = vars(self).get(self.wrapped)
        if inner is None or name not in vars(inner):
            raise AttributeError(f"{type(self).__name__} has no attribute {name!r}")
        return getattr(inner, name)

    def replace(self, **changes: object) -> Self:
        # A copy with some attributes changed, whether its own or those of the wrapped object.
        own = {name: changes.pop(name) for name in vars(self) if name in changes}
        inner = own.get(self.wrapped, getattr(self, self.wrapped))
        assert isinstance(inner, Pytree)
        return super().replace(**own | {self.wrapped: inner.replace(**changes)})


def to_numpy(tree: Tree) -> Tree:
    """The tree with its leaves as NumPy arrays."""
    return jax.tree.map(np.asarray, tree)


def on_host(tree: Tree) -> Tree:
    """The tree as NumPy arrays, whose operations need no compiling, unless it is being traced."""
    return tree if is_traced(tree) else jax.device_get(tree)


def in_precision(tree: Tree, dtype: DTypeLike) -> Tree:
    """The tree with its floating-point leaves in `dtype`, as NumPy's unless they are traced."""

    def convert(leaf: Array) -> Array:
        if not jax.numpy.issubdtype(jax.numpy.result_type(leaf), np.floating):
            return leaf
        # On the host, since every new conversion of a JAX array is a program to compile.
        return leaf.astype(dtype) if is_traced(leaf) else np.asarray(leaf, dtype).view()

    return jax.tree.map(convert, tree)


def cast(tree: Tree, dtype: DTypeLike) -> Tree:
    """The tree with its floating-point leaves as JAX arrays of `dtype`."""

    def placed(leaf: Array) -> Array:
        is_rounded = isinstance(leaf, np.ndarray) and leaf.dtype == dtype
        return jax.device_put(leaf) if is_rounded else leaf

    return jax.tree.map(placed, in_precision(tree, dtype))


def _goes_on(state: tuple[Array, Any]) -> Array:
    return state[0]


def _blank(tree: Tree) -> Tree:
    return jax.tree.map(jax.numpy.zeros_like, tree)


@jax.custom_jvp
def _through_a_loop(tree: Tree) -> Tree:
    never = jax.lax.optimization_barrier(jax.numpy.array(False))
    return jax.lax.while_loop(_goes_on, _blank, (never, tree))[1]


_through_a_loop.defjvp(lambda values, tangents: (_through_a_loop(*values), *tangents))


def stored(tree: Tree) -> Tree:
    """The identity, through a loop that never runs and that XLA cannot fuse across.

    XLA would otherwise repeat the arithmetic behind these values in every loop that reads them.
    They also get memory of their own: a CPU does not vectorise a loop that writes over its input.
    """
    return _through_a_loop(tree) if is_traced(tree) else tree


def fused(value: Array) -> Array:
    """The identity, for a quotient, root or exponential that one formula reads several times.

    XLA gives such a value a loop of its own. The loop that follows then writes over it, and a CPU
    does not vectorise that. Behind this cheap step it has one reader, so the formula is one loop.
    """
    if not is_traced(value):
        return value
    layout = jax.numpy.finfo(value.dtype)
    return jax.lax.reduce_precision(value, layout.nexp, layout.nmant)
