"""How a benchmark is timed, and the row that it reports."""

import time
from typing import NamedTuple


class Row(NamedTuple):
    job: str
    ours: float
    compile: float | None = None
    baseline: str = ""
    theirs: float | None = None


def once(function):
    start = time.perf_counter()
    function()
    return time.perf_counter() - start


def best(function, repeats=3):
    return min(once(function) for _ in range(repeats))


def timed(function, repeats=3, warm_up=None):
    """The warm time, and what the first call took beyond a warm one."""
    first = once(warm_up or function)
    warm = best(function, repeats)
    return warm, max(first - (once(warm_up) if warm_up else warm), 0.0)
