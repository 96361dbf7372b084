"""The factors that a formula may hold, each as columns of numbers.

A factor's text is parsed, and never run: whatever is not known here is refused.
"""

import ast
import calendar
import operator
import re
from collections.abc import Callable
from typing import NamedTuple, TypedDict

import numpy as np
import pandas as pd

from cbjax.claims.calendar.dates import dates_of
from cbjax.errors import DataError, listing, row_label, warn

Columns = dict[str, np.ndarray]
KNOWN = "log, log1p, sqrt, exp, abs, I, C, poly, bs, ns, trend, season(k) and weekday"
_OPERATORS: dict[type, Callable[..., np.ndarray]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
}
_FUNCTIONS: dict[str, Callable[..., np.ndarray]] = {
    "log": np.log,
    "log1p": np.log1p,
    "sqrt": np.sqrt,
    "exp": np.exp,
    "abs": np.abs,
    "I": np.positive,
}
_NATURAL_SPLINES = ("ns", "cr", "spline")
_MOST_CATEGORIES = 200
_MOST_ORDER = 30
_YEAR = np.timedelta64(31_557_600, "s")  # 365.25 days
_QUOTED = re.compile("`([^`]*)`")
_NUMERIC_OBJECTS = ("integer", "floating", "decimal", "mixed-integer-float")


class Coding(TypedDict, total=False):
    """What a factor learns from the fitted rows, so that new rows are coded as those were."""

    levels: list[str]  # The categories, under their name in the saved file
    range: list[float]
    knots: list[float]
    origin: str  # The date from which a trend is measured


def _tree(text: str, caret: str = "**") -> ast.expr:
    """The syntax tree of an expression, with `caret` read for ^. Quoted names keep their quotes."""
    quoted = _QUOTED.findall(text)
    plain = _QUOTED.sub(lambda match: f" quoted__{quoted.index(match[1])} ", text)
    tree = ast.parse(plain.replace("^", caret).strip(), mode="eval").body
    names = {name: name for name in quoted}
    names |= {f"quoted__{place}": name for place, name in enumerate(quoted)}
    for node in ast.walk(tree):
        if isinstance(node, ast.Name) and node.id in names:
            node.id = f"`{names[node.id]}`"
    return tree


def _dotted_name(node: ast.expr) -> str | None:
    """The name that a node spells, if it is one. R's names may hold dots."""
    if isinstance(node, ast.Attribute):
        start = _dotted_name(node.value)
        return start and f"{start}.{node.attr}"
    return node.id.strip("`") if isinstance(node, ast.Name) else None


def _names_read(node: ast.AST) -> list[str]:
    if isinstance(node, ast.expr) and (name := _dotted_name(node)):
        return [name]
    operands = list(ast.iter_child_nodes(node))
    if isinstance(node, ast.Call):
        operands.remove(node.func)
    return [name for operand in operands for name in _names_read(operand)]


class FactorText(NamedTuple):
    """A factor as a formula gives it: a column's name, or an expression such as log(age)."""

    text: str
    is_name: bool

    @classmethod
    def of_expression(cls, written: str) -> "FactorText":
        """The factor of an expression, spelled in a standard way so that it serves as a label."""
        tree = _tree(written)
        if isinstance(tree, ast.Name) and tree.id.isidentifier():
            return cls(tree.id, is_name=True)
        # A label keeps the user's ^ where it can. Python binds ^ loosely, so it may drop brackets
        # that a power needs, and then the label has ** instead.
        with_carets = ast.unparse(_tree(written, caret="^"))
        means_the_same = ast.dump(_tree(with_carets)) == ast.dump(tree)
        return cls(with_carets if means_the_same else ast.unparse(tree), is_name=False)

    def tree(self) -> ast.expr:
        return ast.Name(self.text) if self.is_name else _tree(self.text)

    def in_formula(self) -> str:
        """The text, with the quotes or braces that it needs to stand in a formula."""
        if self.is_name:
            is_plain = re.fullmatch(r"[^\W\d][\w.]*", self.text) and self.text != "in"
            return self.text if is_plain else f"`{self.text}`"
        tree = self.tree()
        is_call = isinstance(tree, ast.Call) and not self.text.startswith("`")
        return self.text if is_call or re.fullmatch(r"[\d.]+", self.text) else f"{{{self.text}}}"

    def variables(self) -> list[str]:
        return _names_read(self.tree())


class Factor:
    """One factor, evaluated on some rows.

    Attributes:
        columns: The factor's columns by tag, such as a category. A lone column has the tag "".
        categorical: Whether the columns are indicators, one for each category.
        coding: Empty for the rows being fitted, which fill it in. New rows follow it.
    """

    def __init__(self, written: FactorText, rows: pd.DataFrame, coding: Coding) -> None:
        self.text = written.text
        self.rows = rows
        self.coding = coding
        self.categorical = False
        with np.errstate(all="ignore"):
            self.columns = self._expand(written.tree())

    def _refusal(self) -> DataError:
        return DataError(
            f"The term {self.text!r} is not one that a formula may hold. Use columns of "
            f"covariates, with {KNOWN}; or compute it as a column."
        )

    def _name(self, node: ast.expr) -> str:
        name = _dotted_name(node)
        if name is None:
            raise self._refusal()
        return name

    def _dates(self) -> pd.DatetimeIndex:
        dates = dates_of(self.rows.index)
        if dates is None:
            raise DataError(
                f"The term {self.text!r} needs dates, but row {self.rows.index[0]!r} of the index "
                "is not one. Give the rows a DatetimeIndex, or leave the term out."
            )
        return dates

    def _column(self, name: str) -> pd.Series:
        if name not in self.rows and name == "trend":
            dates = self._dates().to_numpy()
            origin = np.datetime64(self.coding.setdefault("origin", str(dates.min())))
            return pd.Series((dates - origin) / _YEAR, self.rows.index)
        if name not in self.rows and name == "weekday":
            days = pd.Categorical.from_codes(self._dates().day_of_week, list(calendar.day_abbr))
            return pd.Series(days, self.rows.index)
        if name not in self.rows:
            have = f"The covariates are {listing(self.rows.columns)}" if self.rows.shape[1] else ""
            raise DataError(
                f"The formula needs the covariate {name!r}. {have or 'There are no covariates'}: "
                "give a table that has it, as the rows to forecast or as covariates."
            )
        column = self.rows[name]
        if column.isna().any():
            raise DataError(
                f"The covariate {name!r} is missing in row {column.isna().idxmax()}. Fill it in, "
                "or leave the row out of both tables."
            )
        return column

    def _numbers(self, node: ast.expr) -> np.ndarray:
        """The value of an arithmetic expression: a scalar, or one number per row."""
        if isinstance(node, ast.Constant) and type(node.value) in (int, float):
            return np.array(float(str(node.value)))
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub):
            return -self._numbers(node.operand)
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.UAdd):
            return self._numbers(node.operand)
        if isinstance(node, ast.BinOp) and type(node.op) in _OPERATORS:
            return _OPERATORS[type(node.op)](self._numbers(node.left), self._numbers(node.right))
        if isinstance(node, ast.Call):
            function = _FUNCTIONS.get(self._name(node.func).removeprefix("np."))
            if function is None or len(node.args) != 1 or node.keywords:
                raise self._refusal()
            return function(self._numbers(node.args[0]))
        return self._numeric_column(self._name(node))

    def _numeric_column(self, name: str) -> np.ndarray:
        column = self._column(name)
        numbers = (
            pd.to_numeric(column.astype(object), errors="coerce")
            if column.dtype.kind not in "iufb"
            else column
        )
        if numbers.isna().any():
            row = int(np.argmax(numbers.isna()))
            raise DataError(
                f"The covariate {name!r} holds {column.iloc[row]!r} in row "
                f"{row_label(column.index[row])}, where {self.text!r} needs a number. Correct it."
            )
        return numbers.to_numpy(float)

    def _finite(self, node: ast.expr) -> np.ndarray:
        values = np.broadcast_to(self._numbers(node), len(self.rows))
        if not np.isfinite(values).all():
            row = self.rows.index[np.argmin(np.isfinite(values))]
            raise DataError(f"{self.text!r} is not finite in row {row}. Correct the covariate.")
        low, high = self.coding.setdefault("range", [values.min().item(), values.max().item()])
        far = np.abs(values - (low + high) / 2) > high - low
        if far.any():
            row = row_label(self.rows.index[far.argmax()])
            warn(
                f"{self.text!r} is {values[far][0]:.4g} in row {row}, "
                f"far beyond the fitted {low:.4g} to {high:.4g}. This extrapolation may be far "
                "off."
            )
        return values

    def _categories(self, name: str) -> Columns:
        self.categorical = True
        codes, distinct = pd.factorize(self._column(name), sort=True)
        # 2004 and 2004.0 are one category.
        found = [re.sub(r"^(-?\d+)\.0$", r"\1", str(category)) for category in distinct]
        categories = self.coding.setdefault("levels", list(dict.fromkeys(found)))
        if not 1 < len(categories) <= _MOST_CATEGORIES:
            raise DataError(
                f"The covariate {name!r} has {len(categories):,} categories, such as "
                f"{categories[0]!r}, and needs 2 to {_MOST_CATEGORIES}. Leave it out, group them, "
                "or make it numeric."
            )
        places = pd.Index(categories).get_indexer(pd.Index(found))[codes]
        if (places < 0).any():
            row = int(np.argmax(places < 0))
            raise DataError(
                f"The covariate {name!r} has the category {found[codes[row]]!r} in row "
                f"{row_label(self.rows.index[row])}, which the fit never saw. "
                f"Use one of {listing(categories)}."
            )
        return {category: 1.0 * (places == place) for place, category in enumerate(categories)}

    def _order(self, call: ast.Call, skip: int, default: int, least: int = 1) -> int:
        """The one whole number that follows `skip` other arguments."""
        given = [*call.args[skip:], *(each.value for each in call.keywords)]
        named = all(each.arg in ("df", "degree", "k") for each in call.keywords)
        misread = self._name(call.func) != "poly" and any(k.arg == "degree" for k in call.keywords)
        if len(given) > 1 or len(call.args) < skip or not named or misread:
            raise self._refusal()
        value = getattr(given[0], "value", None) if given else default
        if type(value) is not int or not least <= value <= _MOST_ORDER:
            raise DataError(f"{self.text!r} needs a whole number from {least} to {_MOST_ORDER}.")
        return value

    def _spline(self, x: np.ndarray, count: int, natural: bool) -> np.ndarray:
        """Cubic, with knots at quantiles. Beyond them a natural one is straight, the other flat."""
        from scipy import interpolate  # Slow to import

        shares = np.linspace(0, 1, count + 1 if natural else count - 1)
        knots = np.array(self.coding.setdefault("knots", np.quantile(x, shares).tolist()))
        if (np.diff(knots) <= 0).any():
            raise DataError(f"{self.text!r} has too few distinct values for its knots. Lower df.")
        inside = x.clip(knots[0], knots[-1])
        if not natural:
            return interpolate.BSpline(np.pad(knots, 3, "edge"), np.eye(count + 1), 3)(inside).T[1:]
        curves = interpolate.CubicSpline(knots, np.eye(count + 1), bc_type="natural")
        return (curves(inside) + curves(inside, 1) * (x - inside)[:, None]).T[1:]

    def _is_categorical(self, name: str) -> bool:
        """The fitted rows decide, whatever type the column has in new rows."""
        if "levels" in self.coding or "range" in self.coding:
            return "levels" in self.coding
        column = self._column(name)
        if column.dtype == object:
            return pd.api.types.infer_dtype(column) not in _NUMERIC_OBJECTS
        return column.dtype.kind not in "iuf"

    def _season(self, harmonics: int) -> Columns:
        years = (self._dates().to_numpy() - np.datetime64("1970-01-01")) / _YEAR
        columns = {}
        for k in range(1, harmonics + 1):
            columns[f"sin{k}"] = np.sin(2 * np.pi * k * years)
            columns[f"cos{k}"] = np.cos(2 * np.pi * k * years)
        return columns

    def _polynomial(self, x: np.ndarray, degree: int) -> np.ndarray:
        """Legendre polynomials of degrees 1 and up, with the fitted range mapped to [-1, 1]."""
        low, high = self.coding["range"]
        scaled = (2 * x - low - high) / (high - low or 1)
        return np.polynomial.legendre.legvander(scaled, degree).T[1:]

    def _expand(self, node: ast.expr) -> Columns:
        if isinstance(node, ast.Name) and self._is_categorical(self._name(node)):
            return self._categories(self._name(node))
        if not isinstance(node, ast.Call):
            return {"": self._finite(node)}
        function = self._name(node.func)
        if function in ("C", "factor") and len(node.args) == 1 and not node.keywords:
            return self._categories(self._name(node.args[0]))
        if function == "season":
            return self._season(self._order(node, skip=0, default=1))
        if function == "poly":
            degree = self._order(node, skip=1, default=1)
            basis = self._polynomial(self._finite(node.args[0]), degree)
        elif function == "bs":
            count = self._order(node, skip=1, default=3, least=3)
            basis = self._spline(self._finite(node.args[0]), count, natural=False)
        elif function in _NATURAL_SPLINES:
            count = self._order(node, skip=1, default=4)
            basis = self._spline(self._finite(node.args[0]), count, natural=True)
        else:
            return {"": self._finite(node)}
        return {str(number): column for number, column in enumerate(basis, start=1)}
