"""A few paragraphs and tables that print in a terminal and render in a notebook."""

import re
import textwrap
from collections.abc import Iterable
from html import escape

import pandas as pd

# A table under its caption, or a paragraph.
Section = tuple[str, pd.DataFrame | None]


def number(value: float) -> str:
    return (
        f"{value:,.1f}"
        if 1e3 <= abs(value) < 1e12
        else f"{value:.4f}"
        if 0.01 <= abs(value) < 10
        else f"{value:.4g}"
    )


def html_table(table: pd.DataFrame, most_rows: int | None = None) -> str:
    # The class keeps MathJax from reading two dollar signs as a formula.
    classes = "tex2jax_ignore mathjax_ignore"
    return table.to_html(
        float_format=number, na_rep="", border=0, max_rows=most_rows, classes=classes
    )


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
                part += "\n" + table.to_string(float_format=number, na_rep="", index_names=False)
            parts.append(part)
        # A control character in a risk's name must not reach the terminal.
        summary = cls(re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", "\ufffd", "\n\n".join(parts)))
        summary.heading, summary.sections = title, sections
        return summary

    def __repr__(self) -> str:
        return str.__str__(self)

    def _repr_html_(self) -> str:
        parts = [f"<h4>{escape(self.heading)}</h4>"]
        for text, table in self.sections:
            parts.append("<p>" + escape(text).replace("\n", "<br>") + "</p>")
            parts += [] if table is None else [html_table(table)]
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


class Summarised:
    """A result that shows as its summary."""

    def summary(self) -> Summary:
        raise NotImplementedError

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()
