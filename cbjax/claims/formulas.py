"""From formulas, one for each risk, to one design matrix.

formulaic expands `a * b` and the like into terms. It sees each factor only as a placeholder, since
it would rewrite a factor's text by Python's rules and evaluate it by running it.
"""

import itertools
import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from cbjax.claims.by_risk import by_risk
from cbjax.claims.factors import Coding, Columns, Factor, FactorText
from cbjax.errors import DataError, listing
from cbjax.numerics.pytree import Array

if TYPE_CHECKING:
    from formulaic.parser.types import ASTNode, Token

# A term is the product of its factors, as in age:zone.
Term = tuple[FactorText, ...]

_MOST_CHARACTERS = 5000
_MOST_TERMS = 2000
_MOST_PRODUCTS = 100_000  # Of one term with another, in expanding a formula
_MOST_POWER = 30
_MOST_COLUMNS_OF_A_TERM = 500
_MOST_COLUMNS = 5000


def _with_placeholders(formula: str) -> tuple[str, dict[str, FactorText]]:
    """The formula with a plain name for each factor, and the factor that each name stands for."""
    from formulaic.parser.algos import tokenize  # Slow to import

    placeholders: dict[FactorText, str] = {}
    words = []
    for token in tokenize(formula):
        kind = token.kind.name if token.kind else ""
        if kind == "PYTHON":
            factor = FactorText.of_expression(token.token)
        elif kind == "NAME" and token.token != ".":
            factor = FactorText(token.token, is_name=True)
        else:
            words.append("%in%" if token.token == "in" else token.token)
            continue
        words.append(placeholders.setdefault(factor, f"factor_{len(placeholders)}"))
    return " ".join(words), {name: factor for factor, name in placeholders.items()}


def _exponent(node: "ASTNode | Token") -> int:
    text = getattr(node, "token", "")
    if not text.isdecimal() or not 1 <= int(text) <= _MOST_POWER:
        raise ValueError(f"a power of terms must be a whole number from 1 to {_MOST_POWER}")
    return int(text)


def _check_expansion(formula: str) -> None:
    """Refuse a formula whose expansion would be huge, by counting its terms without making them."""
    from formulaic.parser import DefaultFormulaParser

    nodes: list = [DefaultFormulaParser().get_ast(formula)]
    for node in nodes:  # The list grows, so that each node comes before its operands.
        nodes.extend(getattr(node, "args", ()))
    most_terms: dict[int, int] = {}
    products = 0
    for node in reversed(nodes):
        counts = [most_terms[id(operand)] for operand in getattr(node, "args", ())]
        symbol = node.operator.symbol if counts else ""
        if symbol in ("**", "^"):
            power = _exponent(node.args[1])
            count = sum(math.comb(counts[0], degree) for degree in range(1, power + 1))
            products += power * counts[0] ** power
        elif symbol in ("*", ":"):
            count = math.prod(counts) + (sum(counts) if symbol == "*" else 0)
            products += count
        else:
            count = counts[0] if symbol == "-" else max(sum(counts), 1)
        if count > _MOST_TERMS or products > _MOST_PRODUCTS:
            raise ValueError(f"it is too large to expand; the limit is {_MOST_TERMS:,} terms")
        most_terms[id(node)] = count


@lru_cache(maxsize=256)
def parsed(formula: str) -> tuple[Term, ...]:
    """A formula's terms in their written order, without the intercept."""
    if formula.strip() in ("", "1"):
        return ()
    import formulaic  # Slow to import

    try:
        if len(formula) > _MOST_CHARACTERS:
            raise ValueError("it is too large")
        plain, factors = _with_placeholders(formula)
        _check_expansion(plain)
        terms: object = formulaic.Formula(plain, _ordering="none")
    except Exception as error:  # The errors of Python's own parser come through, too.
        cause = str(error).splitlines()[0] if str(error) else type(error).__name__
        if not isinstance(error, ValueError | SyntaxError):
            cause = "its operators or brackets do not fit together"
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
        tuple(factors.get(each.expr, FactorText(each.expr, is_name=False)) for each in term.factors)
        for term in terms
        if str(term) != "1"
    )


def term_label(term: Term) -> str:
    """The term as a formula, which `parsed` reads back as the same term."""
    return ":".join(factor.in_formula() for factor in term)


def variables(formula: str) -> list[str]:
    """The names of the columns that a formula reads, each once.

    `trend` and `weekday` are among them, since a column may bear either name.
    """
    names = (name for term in parsed(formula) for factor in term for name in factor.variables())
    return list(dict.fromkeys(names))


class _Choice(NamedTuple):
    """One of a factor's columns, as a part of one of a term's columns."""

    factor: FactorText
    label: str
    values: np.ndarray
    is_baseline: bool


def _choices(key: FactorText, factor: Factor, against_baseline: bool) -> list[_Choice]:
    choices = []
    for place, (tag, values) in enumerate(factor.columns.items()):
        is_baseline = factor.categorical and place == 0
        if factor.categorical and against_baseline:
            if is_baseline:
                continue
            tag = f"T.{tag}"
        label = f"{key.text}[{tag}]" if tag else key.text
        choices.append(_Choice(key, label, values, is_baseline))
    return choices


def _term_columns(
    term: Term, earlier: set[frozenset[FactorText]], factors: Mapping[FactorText, Factor]
) -> Columns:
    """The columns that a term adds to the `earlier` terms, of which the intercept is one.

    As in R, a categorical factor is coded against its first category if the term without that
    factor is present. Otherwise each category has a column, less those that the earlier terms make
    redundant: `z:w` alone has a column for every pair of categories but the first.
    """
    whole = frozenset(term)
    choices = [_choices(key, factors[key], whole - {key} in earlier) for key in term]
    if math.prod(map(len, choices)) > _MOST_COLUMNS_OF_A_TERM:
        raise DataError(
            f"{term_label(term)!r} has over {_MOST_COLUMNS_OF_A_TERM} columns. Group categories."
        )
    numeric = {key for key in term if not factors[key].categorical}
    with_same_numbers = [
        other
        for other in earlier
        if numeric <= other and all(factors[key].categorical for key in other - numeric)
    ]
    columns = {}
    for parts in itertools.product(*choices):
        off_baseline = {part.factor for part in parts if not part.is_baseline}
        if not any(off_baseline <= other for other in with_same_numbers):
            label = ":".join(part.label for part in parts)
            columns[label] = np.prod([part.values for part in parts], axis=0)
    return columns


def _formula_columns(formula: str, factors: Mapping[FactorText, Factor]) -> dict[Term, Columns]:
    """Each term's columns. Terms are coded from the simplest up, and returned as written."""
    earlier: set[frozenset[FactorText]] = {frozenset()}
    coded = {}
    count = 0
    for term in sorted(parsed(formula), key=len):
        coded[term] = _term_columns(term, earlier, factors)
        earlier.add(frozenset(term))
        count += len(coded[term])
        if count > _MOST_COLUMNS:
            raise DataError(
                f"The formula {formula!r} has over {_MOST_COLUMNS:,} columns. Leave out some "
                "interactions, or group the categories."
            )
    return {term: coded[term] for term in parsed(formula)}


class _Evaluation(NamedTuple):
    columns: Columns
    owners: dict[str, str]  # The term of each column
    used: dict[str, list[str]]  # The columns of each formula


def _factors_in(formulas: Sequence[str]) -> list[FactorText]:
    keys = dict.fromkeys(key for each in formulas for term in parsed(each) for key in term)
    for key in keys:
        if key.is_name and FactorText(key.text, is_name=False) in keys:
            raise DataError(
                f"The formula has both a column and an expression called {key.text!r}. Rename "
                "the column."
            )
    return list(keys)


def _evaluate(
    formulas: Sequence[str], rows: pd.DataFrame, codings: dict[str, Coding]
) -> _Evaluation:
    factors = {
        key: Factor(key, rows, codings.setdefault(key.text, {})) for key in _factors_in(formulas)
    }
    result = _Evaluation({}, {}, {})
    for formula in dict.fromkeys(formulas):
        result.used[formula] = []
        for term, columns in _formula_columns(formula, factors).items():
            result.columns.update(columns)
            result.owners.update(dict.fromkeys(columns, term_label(term)))
            result.used[formula].extend(columns)
    return result


def _check_independent(names: Sequence[str], matrix: np.ndarray) -> None:
    """Refuse the first column that is a linear combination of the intercept and those before it."""
    scaled = np.vstack([np.ones(matrix.shape[1]), matrix])
    scaled /= np.maximum(np.linalg.norm(scaled, axis=1, keepdims=True), 1e-300)
    # The diagonal of R in a QR factorisation is each column's distance from those before it.
    triangle = np.asarray(np.linalg.qr(scaled.T, mode="r"))
    distances = np.zeros(len(scaled))
    distances[: len(triangle)] = np.abs(np.diag(triangle))
    if distances.min() < 1e-9:
        last = int(np.argmax(distances < 1e-9))
        weights = np.linalg.solve(triangle[:last, :last], triangle[:last, last])
        others = np.array(["the intercept", *names])[:last][np.abs(weights) > 1e-7]
        cause = f"collinear with {listing(others)}" if len(others) else "0, so collinear,"
        raise DataError(
            f"The term {names[last - 1]!r} is {cause} in every row, so its effect cannot be told. "
            "Leave one of them out of the formula."
        )


@dataclass(frozen=True)
class Design:
    """The columns of all the risks' formulas together, and what codes new rows in the same way.

    The fields' names are the keys of a saved fit.

    Attributes:
        formulas: One formula per risk.
        memory: Each factor's coding, by its text: the fitted rows' categories, knots or range.
        columns: The columns' labels.
        owners: The label of the term that each column belongs to.
        unused: The pairs (risk, column) in which the risk's formula lacks the column.
        origins: The value that each column is measured from. If empty, all are 0.
    """

    formulas: tuple[str, ...]
    memory: dict[str, Coding]
    columns: tuple[str, ...]
    owners: tuple[str, ...]
    unused: tuple[tuple[int, int], ...]
    origins: tuple[float, ...] = ()

    @classmethod
    def learn(cls, formulas: Sequence[str], rows: pd.DataFrame) -> "Design":
        """The design of these formulas, with categories, knots and ranges taken from `rows`."""
        codings: dict[str, Coding] = {}
        columns, owners, used = _evaluate(formulas, rows, codings)
        for names in filter(None, used.values()):
            _check_independent(names, np.array([columns[name] for name in names]))
        unused = [
            (risk, place)
            for risk, formula in enumerate(formulas)
            for place, name in enumerate(columns)
            if name not in used[formula]
        ]
        return cls(tuple(formulas), codings, tuple(columns), tuple(owners.values()), tuple(unused))

    def matrix(self, rows: pd.DataFrame) -> np.ndarray | None:
        """Shape (columns, rows), or None if there are no terms."""
        if not self.columns:
            return None
        self._check_as_fitted()
        columns = _evaluate(self.formulas, rows, self.memory).columns
        matrix = np.array([columns[name] for name in self.columns])
        return matrix - np.array(self.origins)[:, None] if self.origins else matrix

    def _check_as_fitted(self) -> None:
        """A saved fit may come from a version that lost the brackets around `^`."""
        written = [key.text for key in _factors_in(self.formulas)]
        if unfitted := [text for text in written if text not in self.memory]:
            fitted = [text for text in self.memory if text not in written] or list(self.memory)
            raise DataError(
                f"The saved formula asks for {listing(unfitted)}, but the version of cbjax that "
                f"fitted it read that as {listing(fitted)}. Fit the model again."
            )

    def centred(self, matrix: Array) -> "Design":
        """Measure the columns that lie far from 0, such as years, from their least value."""
        far = np.abs(matrix).min(1) > 3 * np.ptp(matrix, axis=1)
        return replace(self, origins=tuple(np.where(far, matrix.min(1), 0.0).tolist()))


def formulas_by_risk(option: str, value: object, names: Sequence[Hashable]) -> tuple[str, ...]:
    """One formula per risk, from a formula for all or a mapping by risk. "" means no terms."""
    formulas = []
    for formula in by_risk(option, value, names, ""):
        if not isinstance(formula, str):
            raise DataError(f"{option} must be a formula such as 'trend + age', not {formula!r}.")
        formulas.append(formula if parsed(formula) else "")
    return tuple(formulas)
