"""Run a function of (shared arguments, index) for many indices, on whatever hardware JAX sees.

A result depends on its index alone, so neither the devices nor the chunk size can change it.
"""

import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import is_dataclass
from functools import lru_cache
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from cbjax.errors import check_choice
from cbjax.numerics.pytree import Array
from cbjax.runtime.compiling import compiler_options, in_float64, with_exact_products

# On a CPU a batch should stay near the cache, and a chunk be short enough for Ctrl-C to be heard.
_CPU_BATCH_BYTES = 2**22
_ACCELERATOR_SHARE = 0.25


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


def batch_size(bytes_each: float, device: Any = None) -> int:
    """How many items of this working size one device should hold at once: a power of two."""
    device = device or jax.local_devices()[0]
    limit = (device.memory_stats() or {}).get("bytes_limit")
    budget = _ACCELERATOR_SHARE * limit if limit and device.platform != "cpu" else _CPU_BATCH_BYTES
    return 1 << max(int(budget / bytes_each), 1).bit_length() - 1


@lru_cache(maxsize=32)
def sharded(function: Callable[..., Any], plan: Any, batch: int, devices: tuple[Any, ...]) -> Any:
    """`function(plan, shared, index)` compiled for a vector of indices split over the devices."""

    @with_exact_products
    def on_one_device(shared: Any, indices: Array) -> Any:
        def one(index: Array) -> Any:
            return function(plan, shared, index)

        if batch == 1:
            return jax.lax.map(one, indices)
        return (
            jax.vmap(one)(indices)
            if len(indices) == batch
            else jax.lax.map(one, indices, batch_size=batch)
        )

    # Fits, which have a plan to follow, gain from the tuned options. Plain simulation loses.
    options = compiler_options() if is_dataclass(plan) else None
    if len(devices) == 1:
        return jax.jit(on_one_device, compiler_options=options)
    mesh = Mesh(np.array(devices), ("items",))
    split = PartitionSpec("items")
    whole = PartitionSpec()
    mapped = jax.shard_map(
        on_one_device, mesh=mesh, in_specs=(whole, split), out_specs=split, check_vma=False
    )
    return jax.jit(mapped, out_shardings=NamedSharding(mesh, whole), compiler_options=options)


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


def map_indices(
    function: Callable[..., Any],
    plan: Any,
    shared: Any,
    indices: Sequence[int] | Array,
    batch: int,
    batches: int = 1,
    out: np.ndarray | None = None,
) -> Iterator[Any]:
    """Yield NumPy results in order, a chunk of `batch * batches` indices a device at a time.

    `plan` is hashable and static. Every host of a distributed run gets every result. With `out`,
    the workers also copy their results into it.
    """
    devices = tuple(jax.devices())
    compiled = sharded(function, plan, batch, devices)
    size = batch * batches * len(devices)
    shared = in_float64(_on_devices)(shared, devices, PartitionSpec())

    @in_float64
    def run(start: int) -> Any:
        chunk = np.asarray(indices[start : start + size], np.uint32)
        placed = _on_devices(np.resize(chunk, size), devices, PartitionSpec("items"))
        results = jax.tree.map(
            lambda leaf: np.asarray(leaf)[: len(chunk)], compiled(shared, placed)
        )
        if out is not None:
            out[start : start + len(chunk)] = results
        return results

    # One CPU device uses its cores badly on small arrays, so it runs several chunks at once.
    alone = len(devices) == 1 and devices[0].platform == "cpu"
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    workers = min(cores or 1, 16) if alone else 1
    pool = ThreadPoolExecutor(workers)
    waiting = deque[Future[Any]]()
    try:
        for start in range(0, len(indices), size):
            waiting.append(pool.submit(run, start))
            # The first chunk compiles; the others would each compile too if they did not wait.
            if start == 0 or len(waiting) > workers:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
