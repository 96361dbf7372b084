"""How the estimation layer runs JAX: in float64, with few shapes, and with tuned compilation."""

import os
import threading
from collections.abc import Callable, Hashable
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextvars import copy_context
from functools import cache, lru_cache, partial, update_wrapper, wraps
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

from cbjax.numerics.pytree import Array, is_traced
from cbjax.runtime.eviction import RESIDENTS

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_LEVEL = "xla_backend_optimization_level"
_OPTIONS: dict[str, Any] = {
    # XLA's older CPU code generator compiles in half the time. See `stored` for its one weakness.
    "xla_cpu_use_fusion_emitters": False,
    # YNNPACK's matrix products are quick, but its sums nearly double the time of a Student-t fit.
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
    # Where a CPU has AVX-512, a replica then takes a fifth less time.
    "xla_cpu_prefer_vector_width": 512,
    # Each part costs a set-up, so there are no more than can be compiled at once.
    "xla_cpu_parallel_codegen_split_count": min(os.cpu_count() or 1, 32),
    # The third level compiles for a tenth longer, and runs no faster.
    _LEVEL: 2,
}
# What a user has set in XLA_FLAGS stands.
_OPTIONS = {k: value for k, value in _OPTIONS.items() if k not in os.environ.get("XLA_FLAGS", "")}
# Unoptimised code compiles in under a third of the time, and runs about three times as long.
_BRIEF_OPTIONS: dict[str, Any] = {
    _LEVEL: 0,
    "xla_cpu_parallel_codegen_split_count": 1,
}
_MOST_BRIEF_CELLS = 2**14
# Held around a cache of programs, which would make one for each thread that misses it at once.
CHOOSING = threading.Lock()


def in_float64(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Run with 64-bit types on, and leave JAX's configuration as it was."""

    @wraps(function)
    def wrapper(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with jax.enable_x64(True):
            return function(*args, **kwargs)

    return wrapper


def submitted(pool: Executor, function: Callable[..., Result], *args: Any) -> Future[Result]:
    """Start a call in a pool, in float64 and as quiet as its caller."""
    return pool.submit(copy_context().run, partial(in_float64(function), *args))


def in_background(function: Callable[..., Result], *args: Any) -> Future[Result]:
    """Start a call on a thread. A first call mostly compiles, which leaves a core idle."""
    pool = ThreadPoolExecutor(1)
    started = submitted(pool, function, *args)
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
def _are_known(*options: tuple[str, Any]) -> bool:
    try:
        jax.jit(lambda x: x).lower(np.float32(0)).compile(dict(options))
    except jax.errors.JaxRuntimeError:
        return False
    return True


def compiler_options(brief: bool = False) -> dict[str, Any]:
    """The options above, if this is a CPU, as far as this version of XLA knows them."""
    if jax.default_backend() != "cpu":
        return {}
    options = _OPTIONS | (_BRIEF_OPTIONS if brief else {})
    if _are_known(*(_OPTIONS | _BRIEF_OPTIONS).items()):
        return options
    return {name: value for name, value in options.items() if _are_known((name, value))}


def _signature(arguments: tuple[Any, ...]) -> Hashable:
    leaves, structure = jax.tree.flatten(arguments)
    return structure, *map(jax.typeof, leaves)


def bytes_needed(executable: Any) -> float:
    """The working memory of a compiled program, with its results, on one device."""
    found = executable.memory_analysis()
    return found.temp_size_in_bytes + found.output_size_in_bytes


class Compiled:
    """One function with its settings, and any compilations of it that were started ahead."""

    def __init__(self, jitted: Any) -> None:
        self.jitted = jitted
        self.results: dict[Hashable, Any] = {}
        self.sizes: dict[Hashable, float] = {}
        self.started: list[Future[Any]] = []
        # Two threads that both met a new shape would both compile it.
        self.turn = threading.RLock()

    def ahead(self, arguments: tuple[Any, ...]) -> Any:
        signature = _signature(arguments)
        with self.turn:
            if signature not in self.results:
                lowered = self.jitted.lower(*arguments)
                self.results[signature] = jax.tree.map(
                    lambda info: jax.ShapeDtypeStruct(info.shape, info.dtype), lowered.out_info
                )
                self.started.append(in_background(lowered.compile))
        return self.results[signature]

    def memory(self, arguments: tuple[Any, ...]) -> float:
        """Compile for these arguments, and give the `bytes_needed`."""
        signature = _signature(arguments)
        with self.turn:
            if signature not in self.sizes:
                self.sizes[signature] = bytes_needed(self.jitted.lower(*arguments).compile())
        return self.sizes[signature]

    def evict(self) -> None:
        """Drop the compiled code, unless another thread is using it."""
        if self.turn.acquire(blocking=False):
            self.jitted.clear_cache()
            self.turn.release()

    def __call__(self, arguments: tuple[Any, ...]) -> Any:
        RESIDENTS.use(self)
        with self.turn:
            while self.started:
                self.started.pop().result()
            return self.jitted(*arguments)


class Program:
    """`jax.jit` for a whole step of a fit, whose first `static` arguments are hashable settings.

    `brief`, here or in a call, marks a step that takes longer to compile than to run. Only the
    latest settings keep their compiled code. JAX takes compiler options for the outermost call
    alone, so a traced call goes without them.
    """

    def __init__(self, function: Callable[..., Any], static: int, brief: bool) -> None:
        update_wrapper(self, function)
        self.function = function
        self.static = static
        self.brief = brief
        self._compiled = lru_cache(maxsize=32)(self._with_settings)

    def _with_settings(self, traced: bool, brief: bool, *settings: Any) -> Compiled:
        options = None if traced else compiler_options(brief) or None
        bound = partial(with_exact_products(self.function), *settings)
        # A class or a method among the settings is what the program runs, so a profile names it.
        named = [str(getattr(x, "__name__", x)) for x in settings if isinstance(x, type | str)]
        bound.__name__ = "_".join([self.function.__name__, *named])  # type: ignore[attr-defined]
        return Compiled(jax.jit(bound, compiler_options=options))

    def _chosen(self, arguments: tuple[Any, ...], brief: bool | None) -> Compiled:
        traced = is_traced(arguments[self.static :])
        brief = self.brief if brief is None else brief
        with CHOOSING:
            return self._compiled(traced, brief, *arguments[: self.static])

    def __call__(self, *arguments: Any, brief: bool | None = None) -> Any:
        return self._chosen(arguments, brief)(arguments[self.static :])

    def ahead(self, *arguments: Any, brief: bool | None = None) -> Any:
        """Trace now, and compile on a thread. Gives the result's shapes, as arrays may be given."""
        return self._chosen(arguments, brief).ahead(arguments[self.static :])


def program(static: int = 0, brief: bool = False) -> Callable[[Callable[..., Any]], Program]:
    """Decorate a function as a `Program`."""
    return partial(Program, static=static, brief=brief)


def is_small(*tables: Any) -> bool:
    """Whether steps that pass over these tables a few times are `brief`."""
    return sum(table.size for table in tables) <= _MOST_BRIEF_CELLS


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
