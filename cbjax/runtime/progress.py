"""Progress bars, on standard error."""

import sys
from typing import Any

from tqdm import tqdm


def progress_bar(show: bool | None, **settings: Any) -> tqdm:
    """A progress bar in plain text, which by default shows in a terminal or a notebook."""
    if show is None:
        show = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return tqdm(disable=not show, leave=False, delay=1, **settings)
