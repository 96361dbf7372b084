"""Run a function of (shared arguments, index) for many indices, on whatever hardware JAX sees.

A result depends on its index alone, so neither the devices nor the chunk size can change it.
"""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from functools import lru_cache, partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from cbjax.errors import check_choice
from cbjax.numerics.pytree import Array
from cbjax.runtime.compiling import (
    CHOOSING,
    Compiled,
    Result,
    compiler_options,
    in_background,
    in_float64,
    padded,
    submitted,
    with_exact_products,
)

Item = TypeVar("Item")
Batched = TypeVar("Batched", bound=Callable[..., Any])
BATCHED: list[Callable[..., Any]] = []  # CI compiles every one of them for a GPU.
# On a CPU a batch should stay near the cache, and a chunk be short enough for Ctrl-C to be heard.
_CPU_BATCH_BYTES = 2**22
_ACCELERATOR_SHARE = 0.25
_SPARE = 2**32 - 1  # An index that only fills out a call


def float_type(dtype: Any) -> np.dtype:
    """The argument `dtype`, checked."""
    name = dtype if isinstance(dtype, str) else np.dtype(dtype).name
    check_choice("dtype", name, ("float64", "float32"))
    return np.dtype(name)


def aligned_empty(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """An array on a 64-byte boundary, which JAX on a CPU can take over without a copy."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    memory = np.empty(size + 64, np.uint8)
    start = -memory.ctypes.data % 64
    return memory[start : start + size].view(dtype).reshape(shape)


def batched(function: Batched) -> Batched:
    """Let `map_indices` run a function of (plan, shared arguments, index), and list it."""
    BATCHED.append(function)
    return function


def memory_budget(device: Any) -> float | None:
    """The bytes that a batch may take on an accelerator; None on a CPU."""
    limit = (device.memory_stats() or {}).get("bytes_limit")
    return _ACCELERATOR_SHARE * limit if limit and device.platform != "cpu" else None


def _power_within(count: float) -> int:
    return 1 << max(int(count), 1).bit_length() - 1


class Batching(NamedTuple):
    """How to group the indices. Calls that are alike in this share their compiled code.

    Attributes:
        size: how many a CPU takes at once.
        most: how many any device may.
        bytes_each: a rough working size, from which the search for an accelerator's batch starts.
        batches: how many batches a call to a CPU takes in turn.
        brief: whether the run takes longer to compile than to do.
    """

    size: int
    most: int
    bytes_each: float = 1.0
    batches: int = 1
    brief: bool = False

    @classmethod
    def of(cls, bytes_each: float, count: int, caches: int = 1) -> "Batching":
        """For runs of about `count` items. A CPU takes as many as fill its cache so many times."""
        most = 1 << (count - 1).bit_length()
        return cls(
            min(_power_within(caches * _CPU_BATCH_BYTES / bytes_each), most), most, bytes_each
        )

    def within(self, budget: float, bytes_of: Callable[[int], float]) -> int:
        """The largest batch that fits, by what the compiled program of each size says it needs."""

        def scaled(batch: int) -> int:
            return min(_power_within(batch * budget / max(bytes_of(batch), 1)), self.most)

        batch = scaled(min(_power_within(budget / self.bytes_each), self.most))
        while (smaller := scaled(batch)) < batch:
            batch = smaller
        return batch


def _in_turn(function: Callable[[Array], Any], indices: Array, batch: int) -> Any:
    """Map over the indices a batch at a time, and skip the batches that are spare."""
    if len(indices) == batch:
        return jax.vmap(function)(indices) if batch > 1 else jax.lax.map(function, indices)
    of_batch = jax.jit(jax.vmap(function) if batch > 1 else function)
    batches = indices.reshape(-1, batch) if batch > 1 else indices
    shapes = of_batch.eval_shape(batches[0])

    def skip(_: Array) -> Any:
        return jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), shapes)

    def next_batch(some: Array) -> Any:
        return jax.lax.cond(some.ravel()[0] == np.uint32(_SPARE), skip, of_batch, some)

    results = jax.lax.map(next_batch, batches)
    if batch == 1:
        return results
    return jax.tree.map(lambda leaf: leaf.reshape(len(indices), *leaf.shape[2:]), results)


@lru_cache(maxsize=32)
def sharded(
    function: Callable[..., Any],
    plan: Any,
    batch: int,
    devices: tuple[Any, ...],
    brief: bool = False,
) -> Compiled:
    """`function(plan, shared, index)` compiled for a vector of indices split over the devices."""

    @with_exact_products
    def on_one_device(shared: Any, indices: Array) -> Any:
        return _in_turn(partial(function, plan, shared), indices, batch)

    on_one_device.__name__ = function.__name__
    on_cpu = devices[0].platform == "cpu"
    options = compiler_options(brief) if on_cpu else None
    if len(devices) == 1:
        return Compiled(jax.jit(on_one_device, compiler_options=options))
    mesh = Mesh(np.array(devices), ("items",))
    split = PartitionSpec("items")
    whole = PartitionSpec()
    mapped = jax.shard_map(
        on_one_device, mesh=mesh, in_specs=(whole, split), out_specs=split, check_vma=False
    )
    return Compiled(
        jax.jit(mapped, out_shardings=NamedSharding(mesh, whole), compiler_options=options)
    )


def _on_devices(tree: Any, devices: tuple[Any, ...], spec: PartitionSpec) -> Any:
    if len(devices) == 1:
        return jax.device_put(tree)
    sharding = NamedSharding(Mesh(np.array(devices), ("items",)), spec)

    def place(leaf: Any) -> jax.Array:
        if jax.dtypes.issubdtype(jax.typeof(leaf).dtype, jax.dtypes.prng_key):
            return jax.random.wrap_key_data(
                place(jax.random.key_data(leaf)), impl=jax.random.key_impl(leaf)
            )
        leaf = np.asarray(leaf)
        return jax.make_array_from_callback(leaf.shape, sharding, leaf.__getitem__)

    return jax.tree.map(place, tree)


def batch_on(
    devices: tuple[Any, ...],
    function: Callable[..., Any],
    plan: Any,
    shared: Any,
    batching: Batching,
) -> tuple[int, int]:
    """How many indices a device takes at once, and how many such batches in a call."""
    budget = memory_budget(jax.local_devices()[0])
    if budget is None:
        return batching.size, batching.batches

    @in_float64
    def bytes_of(batch: int) -> float:
        with CHOOSING:
            compiled = sharded(function, plan, batch, devices, batching.brief)
        indices = np.zeros(batch * len(devices), np.uint32)
        return compiled.memory(
            (
                _on_devices(shared, devices, PartitionSpec()),
                _on_devices(indices, devices, PartitionSpec("items")),
            )
        )

    return batching.within(budget, bytes_of), 1  # One batch is work enough for a call.


@in_float64
def compile_ahead(function: Callable[..., Any], plan: Any, shared: Any, batching: Batching) -> None:
    """Trace the program of `map_indices` now, and compile it on a thread, if it has one device."""
    if len(devices := tuple(jax.devices())) > 1:
        return
    batch, batches = batch_on(devices, function, plan, shared, batching)
    with CHOOSING:
        compiled = sharded(function, plan, batch, devices, batching.brief)
    compiled.ahead((shared, np.zeros(batch * batches, np.uint32)))


def map_indices(
    function: Callable[..., Any],
    plan: Any,
    shared: Any,
    indices: Sequence[int] | Array,
    batching: Batching,
    out: np.ndarray | None = None,
) -> Iterator[Any]:
    """Yield NumPy results in order, some batches at a time.

    `plan` is hashable and static. Every host of a distributed run gets every result. With `out`,
    the workers also copy their results into it.
    """
    devices = tuple(jax.devices())
    assert function in BATCHED
    batch, batches = batch_on(devices, function, plan, shared, batching)
    with CHOOSING:
        compiled = sharded(function, plan, batch, devices, batching.brief)
    size = batch * batches * len(devices)
    step = size
    if batch == 1 and len(devices) == 1:  # These are slow, so every thread gets a share.
        step = int(np.clip(len(indices) // (2 * _workers()), 1, size))

    def placed(tree: Any, spec: PartitionSpec) -> Any:
        # A lone call moves its own arguments, and sooner.
        is_lone_call = len(devices) == 1 and len(indices) <= step
        return tree if is_lone_call else in_float64(_on_devices)(tree, devices, spec)

    shared = placed(shared, PartitionSpec())

    @in_float64
    def run(start: int) -> Any:
        chunk = np.asarray(indices[start : start + step], np.uint32)
        filled = padded(padded(chunk, -(-len(chunk) // batch) * batch), size, _SPARE)
        results = compiled((shared, placed(filled, PartitionSpec("items"))))
        results = jax.tree.map(lambda leaf: np.asarray(leaf)[: len(chunk)], results)
        if out is not None:
            out[start : start + len(chunk)] = results
        return results

    starts = range(0, len(indices), step)
    yield from map(run, starts) if len(starts) == 1 else overlapped(run, starts)


def meanwhile(function: Callable[..., Result], *args: Any) -> Future[Result]:
    """`in_background`, for a call that uses every device.

    With several, every host must start the same programs in the same order, so it runs at once.
    """
    started = in_background(function, *args)
    if jax.device_count() > 1:
        wait([started])
    return started


def _workers() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, 16)


def overlapped(
    function: Callable[[Item], Result], items: Iterable[Item], ahead: int = 0
) -> Iterator[Result]:
    """`map`, on several threads if there is one CPU device, which small arrays would underuse.

    Up to `ahead` items are made before any thread is free for them. With several devices, every
    host must start the same programs in the same order, so there is one thread.
    """
    alone = jax.device_count() == 1 and jax.default_backend() == "cpu"
    if not alone:
        yield from map(function, items)
        return
    workers = _workers()
    pool = ThreadPoolExecutor(workers)
    waiting = deque[Future[Result]]()
    try:
        for item in items:
            waiting.append(submitted(pool, function, item))
            while waiting and (waiting[0].done() or len(waiting) > workers + ahead):
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
