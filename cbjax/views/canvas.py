"""What the plots share: axes, colours, and names shown as they are."""

import math
import warnings
from collections.abc import Sequence
from functools import cache
from typing import Any

import matplotlib
import pandas as pd
from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cbjax.errors import warn

BLUE, ORANGE, GREY = "#1f5fa8", "#d9730d", "#666666"


def new_figure(width: float, height: float) -> Figure:
    from matplotlib import pyplot  # It picks a backend, which a report does not need.

    return pyplot.figure(figsize=(width, height), layout="constrained")


def axes(ax: Axes | None, width: float = 7.0, height: float = 4.0) -> Axes:
    ax = ax or new_figure(width, height).subplots()
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def panels(figure: Figure | None, count: int) -> tuple[Figure, list[Axes]]:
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
    """matplotlib's own list is cached, and misses fonts that were installed since."""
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


def fonts(names: Any) -> list[str]:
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


def label(axis: Any, names: Sequence[object] | pd.Index, **style: Any) -> None:
    step = math.ceil(len(names) / 100)
    size = 9 if len(names) <= 20 else 7 if len(names) <= 50 else 5
    labels = [text(name) for name in names[::step]]
    axis.set_ticks(range(0, len(names), step), labels, fontsize=size, family=fonts(labels), **style)


def title(ax: Axes, words: str) -> None:
    ax.set_title(words, fontsize=9, family=fonts([words]))
