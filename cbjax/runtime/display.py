"""A few paragraphs and tables that print in a terminal and render in a notebook."""

import math
import re
import textwrap
from collections.abc import Callable, Iterable
from html import escape
from typing import Any

import numpy as np
import pandas as pd

# A table under its caption, or a paragraph.
Section = tuple[str, pd.DataFrame | None]


def noted(notes: Iterable[str]) -> list[Section]:
    """A paragraph for each note."""
    return [(f"Note: {note}", None) for note in notes]


def bulleted(notes: Iterable[str]) -> Section:
    """One paragraph with a line for each."""
    return "\n".join(f"- {text}" for text in notes), None


def number(value: float) -> str:
    """A number with about the digits that a reader needs."""
    if 1e3 <= abs(value) < 1e12:
        return f"{value:,.1f}"
    return f"{value:.4f}" if 0.01 <= abs(value) < 10 else f"{value:.4g}"


def rounded(values: Any, errors: Any) -> Any:
    """Figures to the place of their errors' second digit. One without a finite error stays."""
    with np.errstate(divide="ignore", invalid="ignore"):
        places = 1 - np.floor(np.log10(errors))
    scale = 10.0 ** np.where(np.isfinite(places), places, 8)
    return np.round(values * scale) / scale


def with_error(value: float, error: float) -> list[str]:
    """A figure and its error, with the digits that the error supports."""
    pair = rounded(np.array([value, error]), error)
    return list(map(column_format(pair), pair))


def column_format(values: Any) -> Callable[[float], str]:
    """One format for a whole column, with the decimals that its typical entry needs."""
    sizes = np.abs(np.asarray(values, float))
    sizes = sizes[np.isfinite(sizes) & (sizes > 0)]
    if len(sizes) and (sizes.max() >= 1e13 or np.median(sizes) < 1e-5):
        return "{:.3e}".format
    if not len(sizes):
        return "{:,.0f}".format
    typical = 3 - math.floor(math.log10(np.median(sizes)))
    # The smallest entry keeps a digit or two, as far as the largest leaves room.
    smallest = min(1 - math.floor(math.log10(sizes.min())), 7 - math.floor(math.log10(sizes.max())))
    most = max(typical, min(smallest, 6), 0)
    exact = (k for k in range(most) if np.allclose(sizes.round(k), sizes, rtol=1e-12, atol=0))
    return f"{{:,.{next(exact, most)}f}}".format


def _as_text(table: pd.DataFrame) -> pd.DataFrame:
    shown = table.astype(object)
    for place, (_, column) in enumerate(table.items()):
        if column.dtype.kind in "iuf":
            text = column.map(column_format(column), na_action="ignore")
            shown.iloc[:, place] = text.to_numpy(object)
    return shown.where(table.notna(), "")


def html_table(table: pd.DataFrame, most_rows: int | None = None) -> str:
    # The class keeps MathJax from reading two dollar signs as a formula.
    classes = "tex2jax_ignore mathjax_ignore"
    return _as_text(table).to_html(border=0, max_rows=most_rows, classes=classes, index_names=False)


class Summary(str):
    """Text, with an HTML form for notebooks."""

    __slots__ = ("heading", "sections")
    heading: str
    sections: list[Section]

    @classmethod
    def of(cls, title: str, sections: Iterable[Section]) -> "Summary":
        sections = list(sections)
        parts = [title]
        for text, table in sections:
            part = "\n".join(textwrap.fill(line, 100) for line in text.split("\n"))
            if table is not None:
                part += "\n" + _as_text(table).to_string(index_names=False)
            parts.append(part)
        # A control character in a risk's name must not reach the terminal.
        summary = cls(re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", "\ufffd", "\n\n".join(parts)))
        summary.heading = title
        summary.sections = sections
        return summary

    def __repr__(self) -> str:
        return str.__str__(self)

    def _repr_html_(self) -> str:
        parts = [f"<h4>{escape(self.heading)}</h4>"]
        for text, table in self.sections:
            parts.append("<p>" + escape(text).replace("\n", "<br>") + "</p>")
            if table is not None:
                parts.append(html_table(table))
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


class Summarised:
    """A result that shows as its summary."""

    def summary(self) -> Summary:
        raise NotImplementedError

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def percent(level: float) -> str:
    return f"{100 * level:.10g}%"
