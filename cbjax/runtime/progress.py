"""Progress bars, on standard error. They keep time even while JAX compiles and nothing advances."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from typing import Any, ParamSpec, TypeVar

from tqdm import tqdm

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_TICK = 0.5  # Seconds, as are the next two
_BEFORE_A_BAR = 1.0
_BEFORE_A_CLOCK = 2.0
_OPEN: list[object] = []  # The bars share one line, which the latest has.


@contextmanager
def progress_bar(show: bool | None, **settings: Any) -> Iterator[tqdm]:
    """A progress bar in plain text, which by default shows in a terminal or a notebook."""
    if show is None:
        show = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    settings = {"delay": _BEFORE_A_BAR, "position": 0, "miniters": 0, "smoothing": 0} | settings
    with tqdm(disable=not show, leave=False, **settings) as bar:
        if not show:
            yield bar
            return
        is_done = threading.Event()

        def keep_time() -> None:
            while not is_done.wait(_TICK):
                if _OPEN[-1:] == [is_done]:
                    bar.update(0)

        clock = threading.Thread(target=keep_time, daemon=True)
        _OPEN.append(is_done)
        clock.start()
        try:
            yield bar
        finally:
            is_done.set()
            clock.join()
            _OPEN.remove(is_done)


def timed(
    description: str,
) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
    """Decorate a call that may be slow, so that it shows a clock whenever it has no other bar."""

    def decorate(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        @wraps(function)
        def wrapper(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
            show: Any = kwargs.get("progress")
            style = {"bar_format": "{desc} [{elapsed}]", "delay": _BEFORE_A_CLOCK}
            with progress_bar(show, desc=description, **style):
                return function(*args, **kwargs)

        return wrapper

    return decorate
