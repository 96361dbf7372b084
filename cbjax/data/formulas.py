"""From formulas, one for each risk, to one design matrix.

formulaic reads the syntax. It would evaluate a term by running it as Python, so `Factor` does that.
"""

import itertools
import math
import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from cbjax.data.factors import Columns, Factor
from cbjax.errors import DataError, listing
from cbjax.numerics.pytree import Array

# The factors of one term: each one's text, and whether that is a column's name.
Term = tuple[tuple[str, bool], ...]
_MOST_COLUMNS = 500
_MOST_LENGTH = 5000


@lru_cache(maxsize=256)
def parsed(formula: str) -> tuple[Term, ...]:
    if formula.strip() in ("", "1"):
        return ()
    import formulaic  # Slow to import

    try:
        if len(formula) > _MOST_LENGTH or re.search(r"\)\s*(\^|\*\*)\s*([4-9]|\d\d)", formula):
            raise ValueError("it is too large")
        terms: Any = formulaic.Formula(formula, _ordering="none")
    except Exception as error:  # It passes on the errors of Python's own parser, too.
        cause = str(error).splitlines()[0] if str(error) else type(error).__name__
        raise DataError(
            f"Cannot read the formula {formula!r} ({cause}). Write terms as in 'age + log(size)'."
        ) from None
    if not isinstance(terms, formulaic.SimpleFormula):
        raise DataError(
            f"The formula {formula!r} has several parts. Give the right-hand side alone."
        )
    if "1" not in map(str, terms):
        raise DataError(f"The formula {formula!r} drops the intercept, which every risk needs.")
    return tuple(
        tuple((factor.expr, factor.eval_method.name == "LOOKUP") for factor in term.factors)
        for term in terms
        if str(term) != "1"
    )


def term_label(term: Term) -> str:
    return ":".join(text for text, _ in term)


def _term_columns(term: Term, terms: Sequence[Term], factors: dict[Any, Factor]) -> Columns:
    """A level is the baseline where the term without that factor is present, as in R."""
    choices = []
    for key in term:
        factor = factors[key]
        rest = set(term) - {key}
        columns = list(factor.columns.items())
        if factor.categorical and (not rest or rest in map(set, terms)):
            columns = [(f"T.{level}", column) for level, column in columns[1:]]
        named = [(f"{factor.text}[{tag}]" if tag else factor.text, x) for tag, x in columns]
        choices.append(named)
    if math.prod(map(len, choices)) > _MOST_COLUMNS:
        raise DataError(f"{term_label(term)!r} has over {_MOST_COLUMNS} columns. Group its levels.")
    return {
        ":".join(name for name, _ in parts): np.prod([column for _, column in parts], axis=0)
        for parts in itertools.product(*choices)
    }


def _evaluated(
    formulas: Sequence[str], rows: pd.DataFrame, memory: dict[str, Any]
) -> tuple[Columns, dict[str, str], dict[str, list[str]]]:
    """Every column, the term that each belongs to, and the columns of each formula."""
    distinct = {formula: parsed(formula) for formula in formulas}
    keys = dict.fromkeys(key for terms in distinct.values() for term in terms for key in term)
    factors = {key: Factor(*key, rows, memory.setdefault(key[0], {})) for key in keys}
    columns: Columns = {}
    owners = dict[str, str]()
    used = {}
    for formula, terms in distinct.items():
        used[formula] = list[str]()
        for term in terms:
            own = _term_columns(term, terms, factors)
            columns |= own
            owners |= dict.fromkeys(own, term_label(term))
            used[formula] += own
    return columns, owners, used


def _check_independent(names: Sequence[str], matrix: np.ndarray) -> None:
    scaled = np.vstack([np.ones(matrix.shape[1]), matrix])
    scaled /= np.maximum(np.linalg.norm(scaled, axis=1, keepdims=True), 1e-300)
    triangle = np.asarray(np.linalg.qr(scaled.T, mode="r"))
    sizes = np.append(np.abs(np.diag(triangle)), np.zeros(len(scaled)))[: len(scaled)]
    if sizes.min() < 1e-9:
        last = int(np.argmax(sizes < 1e-9))
        weights = np.linalg.solve(triangle[:last, :last], triangle[:last, last])
        others = np.array(["the intercept", *names])[:last][np.abs(weights) > 1e-7]
        cause = f"collinear with {listing(others)}" if len(others) else "0, so collinear,"
        raise DataError(
            f"The term {names[last - 1]!r} is {cause} in every row, so its effect cannot be told. "
            "Leave one of them out of the formula."
        )


@dataclass(frozen=True)
class Design:
    """The columns of all the risks' formulas together, and what codes new rows in the same way."""

    formulas: tuple[str, ...]
    memory: dict[str, Any]
    columns: tuple[str, ...]
    owners: tuple[str, ...]  # Each column's term
    unused: tuple[tuple[int, int], ...]  # (risk, column)
    origins: tuple[float, ...] = ()  # What each column is measured from, if not from 0

    @classmethod
    def learn(cls, formulas: Sequence[str], rows: pd.DataFrame) -> "Design":
        memory: dict[str, Any] = {}
        columns, owners, used = _evaluated(formulas, rows, memory)
        for names in filter(None, used.values()):
            _check_independent(names, np.array([columns[name] for name in names]))
        unused = [
            (risk, place)
            for risk, formula in enumerate(formulas)
            for place, name in enumerate(columns)
            if name not in used[formula]
        ]
        return cls(tuple(formulas), memory, tuple(columns), tuple(owners.values()), tuple(unused))

    def matrix(self, rows: pd.DataFrame) -> np.ndarray | None:
        """Shape (columns, rows), or None if there are no terms."""
        if not self.columns:
            return None
        columns = _evaluated(self.formulas, rows, self.memory)[0]
        matrix = np.array([columns[name] for name in self.columns])
        return matrix - np.array(self.origins)[:, None] if self.origins else matrix

    def centred(self, matrix: Array) -> "Design":
        """With the columns that lie far from 0, such as years, measured from their least value."""
        far = np.abs(matrix).min(1) > 3 * np.ptp(matrix, axis=1)
        return replace(self, origins=tuple(np.where(far, matrix.min(1), 0.0).tolist()))


def formulas_by_risk(option: str, value: Any, names: Sequence[Hashable]) -> tuple[str, ...]:
    given = dict(value.items()) if hasattr(value, "items") else dict.fromkeys(names, value)
    if unknown := [name for name in given if name not in names]:
        raise DataError(f"{option} names {listing(unknown)}, but the risks are {listing(names)}.")
    formulas = tuple("" if given.get(name) is None else given[name] for name in names)
    for formula in formulas:
        if not isinstance(formula, str):
            raise DataError(f"{option} must be a formula such as 'trend + age', not {formula!r}.")
    return tuple(formula if parsed(formula) else "" for formula in formulas)
