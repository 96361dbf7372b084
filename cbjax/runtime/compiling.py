"""How the estimation layer runs JAX: in float64, with few shapes, and with tuned compilation."""

import os
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache, lru_cache, partial, wraps
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

from cbjax.numerics.pytree import Array, is_traced

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_OPTIONS: dict[str, Any] = {
    # XLA's older CPU code generator compiles these programs sooner, and they run faster.
    "xla_cpu_use_fusion_emitters": False,
    # Handing sums and products over to YNNPACK nearly doubles the time of a Student-t fit.
    "xla_cpu_experimental_ynn_fusion_type": "",
    # Each part costs a set-up, so there are no more than can be compiled at once.
    "xla_cpu_parallel_codegen_split_count": min(os.cpu_count() or 1, 32),
}
_BRIEF_OPTIONS: dict[str, Any] = {"xla_backend_optimization_level": 0}


def in_float64(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Run with 64-bit types on, and leave JAX's configuration as it was."""

    @wraps(function)
    def wrapper(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with jax.enable_x64(True):
            return function(*args, **kwargs)

    return wrapper


def in_background(function: Callable[..., Result], *args: Any) -> Future[Result]:
    """Start a call on a thread. A first call mostly compiles, which leaves a core idle."""
    pool = ThreadPoolExecutor(1)
    started = pool.submit(in_float64(function), *args)
    pool.shutdown(wait=False)
    return started


def with_exact_products(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Trace with full-precision matrix products, which a GPU would otherwise round to TF32.

    The setting belongs to a thread, so it is made where the tracing happens.
    """

    @wraps(function)
    def wrapper(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    return wrapper


@cache
def _is_known(name: str, value: Any) -> bool:
    try:
        jax.jit(lambda x: x).lower(np.float32(0)).compile({name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True


def compiler_options(brief: bool = False) -> dict[str, Any]:
    """The options above, if this is a CPU, as far as this version of XLA knows them."""
    options = _OPTIONS | (_BRIEF_OPTIONS if brief else {}) if jax.default_backend() == "cpu" else {}
    return {name: value for name, value in options.items() if _is_known(name, value)}


def program(static: int = 0, brief: bool = False) -> Callable[[Callable[..., Any]], Any]:
    """`jax.jit` for a whole step of a fit, whose first `static` arguments are hashable settings.

    `brief`, here or in a call, marks a step that takes longer to compile than to run. Only the
    latest settings keep their compiled code. JAX takes compiler options for the outermost call
    alone, so a traced call goes without them.
    """

    def decorate(function: Callable[..., Any]) -> Any:
        @lru_cache(maxsize=32)
        def compiled(traced: bool, brief: bool, *settings: Any) -> Any:
            options = None if traced else compiler_options(brief) or None
            bound = partial(with_exact_products(function), *settings)
            bound.__name__ = function.__name__  # type: ignore[attr-defined]
            return jax.jit(bound, compiler_options=options)

        @wraps(function)
        def wrapper(*args: Any, brief: bool = brief) -> Any:
            return compiled(is_traced(args[static:]), brief, *args[:static])(*args[static:])

        return wrapper

    return decorate


def bucket(count: int, least: int = 64) -> int:
    """Round up to 2^k or 1.5 * 2^k, so that data of a similar size share compiled code."""
    power = 1 << max(count - 1, least - 1).bit_length()
    return 3 * power // 4 if least <= 3 * power // 4 >= count else power


def padded(array: Array, width: int, filler: float | None = None) -> np.ndarray:
    """An array filled out to `width` along its last axis, by default with its last entries."""
    result = np.empty((*array.shape[:-1], width), array.dtype)
    result[..., : array.shape[-1]] = array
    result[..., array.shape[-1] :] = array[..., -1:] if filler is None else filler
    return result
