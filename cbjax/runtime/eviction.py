"""Let old compiled code go before there is no room for more.

Each kernel takes a few memory mappings, and Linux limits how many a process may have. At that limit
XLA aborts the process, which a notebook that chooses models for a dozen ledgers would reach.
"""

import threading
import time
from pathlib import Path
from typing import Protocol
from weakref import WeakKeyDictionary

_MOST_SHARE = 0.5  # Of the limit
_SECONDS_BETWEEN_COUNTS = 2.0  # A count can take a hundredth of a second.


class Evictable(Protocol):
    def evict(self) -> None:
        """Drop the compiled code. It is compiled again if it is wanted."""


def share_of_mappings() -> float:
    """This process's, as a share of the limit. It is 0 where there is no such limit."""
    try:
        limit = int(Path("/proc/sys/vm/max_map_count").read_text())
        return Path("/proc/self/maps").read_bytes().count(b"\n") / limit
    except OSError:
        return 0.0


class Residents:
    """The programs that hold compiled code, by when each was last used."""

    def __init__(self) -> None:
        self._last_used = WeakKeyDictionary[Evictable, float]()
        self._last_count = time.monotonic()
        self._lock = threading.Lock()

    def use(self, program: Evictable) -> None:
        """Note the use. If room is short, evict the half that has been idle longest."""
        with self._lock:
            now = self._last_used[program] = time.monotonic()
            if now - self._last_count < _SECONDS_BETWEEN_COUNTS:
                return
            self._last_count = now
            if share_of_mappings() < _MOST_SHARE:
                return
            oldest_first = sorted(self._last_used, key=self._last_used.__getitem__)
            for idle in oldest_first[: len(oldest_first) // 2]:
                del self._last_used[idle]
                idle.evict()


RESIDENTS = Residents()
