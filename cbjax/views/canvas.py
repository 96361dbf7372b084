"""What the plots share: axes, colours, and names shown as they are."""

import math
import warnings
from collections.abc import Iterable, Sequence
from functools import cache
from typing import Any

import matplotlib
import pandas as pd
from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure

from cbjax.errors import warn

BLUE = "#1f5fa8"
ORANGE = "#d9730d"
GREY = "#666666"


def new_figure(width: float, height: float) -> Figure:
    """A pyplot figure of this size in inches."""
    from matplotlib import pyplot  # It picks a backend, which a report does not need.

    return pyplot.figure(figsize=(width, height), layout="constrained")


def axes(ax: Axes | None, width: float = 7.0, height: float = 4.0) -> Axes:
    """The given axes or new ones, without a frame at the top and right."""
    ax = ax or new_figure(width, height).subplots()
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def panels(figure: Figure | None, count: int) -> tuple[Figure, list[Axes]]:
    """The given figure or a new one, and `count` axes on it, at most four abreast."""
    width = min(count, 4)
    height = math.ceil(count / width)
    figure = figure or new_figure(max(2.8 * width + 0.5, 4.5), 2.7 * height + 0.4)
    return figure, [axes(figure.add_subplot(height, width, k + 1)) for k in range(count)]


def text(name: object) -> str:
    """A name as matplotlib must be given it, to show it as it is."""
    plain = str(name)
    return (plain if len(plain) <= 40 else plain[:39] + "…").replace("$", r"\$")


@cache
def _letters(path: str) -> frozenset[int]:
    try:
        return frozenset(font_manager.get_font(path).get_charmap())
    except (OSError, RuntimeError):
        return frozenset()


@cache
def _font_files() -> list[str]:
    """The list that matplotlib keeps is cached, and misses fonts that were installed since."""
    known = [font.fname for font in font_manager.fontManager.ttflist]
    return [
        path
        for path in dict.fromkeys(known + font_manager.findSystemFonts())
        if "lastresort" not in path.lower()
    ]


@cache
def _warn_of_boxes() -> None:
    warn(
        "No installed font has the letters of some risks' names, so plots show boxes for them. "
        "Install one such as Noto Sans CJK."
    )
    # matplotlib would say so again for each letter.
    warnings.filterwarnings("ignore", "Glyph .* missing from")


def fonts(names: Iterable[object]) -> list[str]:
    """The default font families, followed by installed ones for any letters that they lack."""
    families = list(matplotlib.rcParams["font.family"])
    wanted = {ord(letter) for name in names for letter in str(name) if letter.isprintable()}
    lacking = wanted - _letters(str(font_manager.findfont(font_manager.FontProperties())))
    while lacking:
        best = max(_font_files(), key=lambda path: len(lacking & _letters(path)))
        if not lacking & _letters(best):
            _warn_of_boxes()
            break
        if best not in (font.fname for font in font_manager.fontManager.ttflist):
            font_manager.fontManager.addfont(best)
        families.append(font_manager.get_font(best).family_name)
        lacking -= _letters(best)
    return families


def label(axis: Axis, names: Sequence[object] | pd.Index, **style: Any) -> None:
    """Put names at the ticks 0, 1, 2 and so on, thinned to at most 100."""
    step = math.ceil(len(names) / 100)
    size = 9 if len(names) <= 20 else 7 if len(names) <= 50 else 5
    labels = [text(name) for name in names[::step]]
    axis.set_ticks(range(0, len(names), step), labels, fontsize=size, family=fonts(labels), **style)


def title(ax: Axes, words: str) -> None:
    """Set a title, in fonts that have its letters."""
    ax.set_title(words, fontsize=9, family=fonts([words]))
