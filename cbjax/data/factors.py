"""The factors that a formula may hold, each as columns of numbers.

A factor's text is parsed, and never run: whatever is not known here is refused.
"""

import ast
import calendar
import operator
import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from cbjax.data.timeline import dates_of
from cbjax.errors import DataError, listing, warn

Columns = dict[str, np.ndarray]
KNOWN = "log, log1p, sqrt, exp, abs, I, C, poly, bs, ns, trend, season(k) and weekday"
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
}
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "log": np.log,
    "log1p": np.log1p,
    "sqrt": np.sqrt,
    "exp": np.exp,
    "abs": np.abs,
    "I": np.positive,
}
_SPLINES = ("bs", "ns", "cr", "spline")
_MOST_LEVELS = 200
_MOST_ORDER = 30
_YEAR = np.timedelta64(31_557_600, "s")  # 365.25 days


class Factor:
    """One factor on some rows. What it learns from the fitted rows goes in `memory`, as JSON.

    That is levels, knots and ranges, so that new rows are coded as the fitted ones were.
    """

    def __init__(
        self, text: str, is_name: bool, rows: pd.DataFrame, memory: dict[str, Any]
    ) -> None:
        self.text = text
        self.rows = rows
        self.memory = memory
        self.categorical = False
        self._quoted = dict(enumerate(re.findall("`([^`]*)`", text)))
        node = ast.Name(text) if is_name else self._parsed()
        with np.errstate(all="ignore"):
            self.columns = self._expand(node)

    def _refusal(self) -> DataError:
        return DataError(
            f"The term {self.text!r} is not one that a formula may hold. Use columns of "
            f"covariates, with {KNOWN}; or compute it as a column."
        )

    def _parsed(self) -> ast.expr:
        numbers = iter(self._quoted)
        plain = re.sub("`[^`]*`", lambda _: f"quoted__{next(numbers)}", self.text)
        try:
            return ast.parse(plain.replace("^", "**"), mode="eval").body
        except (SyntaxError, ValueError, RecursionError):
            raise self._refusal() from None

    def _name(self, node: ast.expr) -> str:
        """A column's name. R's may hold dots."""
        if isinstance(node, ast.Attribute):
            return f"{self._name(node.value)}.{node.attr}"
        if not isinstance(node, ast.Name):
            raise self._refusal()
        quoted = re.fullmatch(r"quoted__(\d+)", node.id)
        return self._quoted.get(int(quoted[1]), node.id) if quoted else node.id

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
            origin = np.datetime64(self.memory.setdefault("origin", str(dates.min())))
            return pd.Series((dates - origin) / _YEAR, self.rows.index)
        if name not in self.rows and name == "weekday":
            days = pd.Categorical.from_codes(self._dates().day_of_week, list(calendar.day_abbr))
            return pd.Series(days, self.rows.index)
        if name not in self.rows:
            have = f"The covariates are {listing(self.rows.columns)}" if self.rows.shape[1] else ""
            raise DataError(
                f"The formula needs the covariate {name!r}. {have or 'There are no covariates'}: "
                "give a DataFrame that has it."
            )
        column = self.rows[name]
        if column.isna().any():
            raise DataError(
                f"The covariate {name!r} is missing in row {column.isna().idxmax()}. Fill it in, "
                "or leave the row out of both tables."
            )
        return column

    def _numbers(self, node: ast.expr) -> Any:
        if isinstance(node, ast.Constant) and type(node.value) in (int, float):
            return np.float64(str(node.value))
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub):
            return -self._numbers(node.operand)
        if isinstance(node, ast.BinOp) and type(node.op) in _OPERATORS:
            return _OPERATORS[type(node.op)](self._numbers(node.left), self._numbers(node.right))
        if isinstance(node, ast.Call):
            function = _FUNCTIONS.get(self._name(node.func).removeprefix("np."))
            if function is None or len(node.args) != 1 or node.keywords:
                raise self._refusal()
            return function(self._numbers(node.args[0]))
        name = self._name(node)
        column = self._column(name)
        numbers = (
            pd.to_numeric(column.astype(object), errors="coerce")
            if column.dtype.kind not in "iufb"
            else column
        )
        if numbers.isna().any():
            row = int(np.argmax(numbers.isna()))
            raise DataError(
                f"The covariate {name!r} holds {column.iloc[row]!r} in row {column.index[row]}, "
                f"where {self.text!r} needs a number. Correct it."
            )
        return numbers.to_numpy(float)

    def _finite(self, node: ast.expr) -> np.ndarray:
        values = np.broadcast_to(self._numbers(node), len(self.rows))
        if not np.isfinite(values).all():
            row = self.rows.index[np.argmin(np.isfinite(values))]
            raise DataError(f"{self.text!r} is not finite in row {row}. Correct the covariate.")
        low, high = self.memory.setdefault("range", [values.min().item(), values.max().item()])
        far = np.abs(values - (low + high) / 2) > high - low
        if far.any():
            warn(
                f"{self.text!r} is {values[far][0]:.4g} in row {self.rows.index[far.argmax()]}, "
                f"far beyond the fitted {low:.4g} to {high:.4g}. This extrapolation may be far "
                "off."
            )
        return values

    def _levels(self, name: str) -> Columns:
        self.categorical = True
        codes, distinct = pd.factorize(self._column(name), sort=True)
        # 2004 and 2004.0 are one level.
        found = [re.sub(r"^(-?\d+)\.0$", r"\1", str(level)) for level in distinct]
        levels = self.memory.setdefault("levels", list(dict.fromkeys(found)))
        if not 1 < len(levels) <= _MOST_LEVELS:
            raise DataError(
                f"The covariate {name!r} has {len(levels):,} levels, such as {levels[0]!r}, and "
                f"needs 2 to {_MOST_LEVELS}. Leave it out, group its levels, or make it numeric."
            )
        places = pd.Index(levels).get_indexer(pd.Index(found))[codes]
        if (places < 0).any():
            row = int(np.argmax(places < 0))
            raise DataError(
                f"The covariate {name!r} has the level {found[codes[row]]!r} in row "
                f"{self.rows.index[row]}, which the fit never saw. Use one of {listing(levels)}."
            )
        return {level: 1.0 * (places == place) for place, level in enumerate(levels)}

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
        knots = np.array(self.memory.setdefault("knots", np.quantile(x, shares).tolist()))
        if (np.diff(knots) <= 0).any():
            raise DataError(f"{self.text!r} has too few distinct values for its knots. Lower df.")
        inside = x.clip(knots[0], knots[-1])
        if not natural:
            return interpolate.BSpline(np.pad(knots, 3, "edge"), np.eye(count + 1), 3)(inside).T[1:]
        curves = interpolate.CubicSpline(knots, np.eye(count + 1), bc_type="natural")
        return (curves(inside) + curves(inside, 1) * (x - inside)[:, None]).T[1:]

    def _expand(self, node: ast.expr) -> Columns:
        if not isinstance(node, ast.Call):
            column = self._column(self._name(node)) if isinstance(node, ast.Name) else None
            numeric = column is None or column.dtype.kind in "iuf" or "range" in self.memory
            if column is not None and column.dtype == object and not self.memory:
                numeric = pd.api.types.infer_dtype(column) in (
                    "integer",
                    "floating",
                    "decimal",
                    "mixed-integer-float",
                )
            if "levels" in self.memory or not numeric:
                return self._levels(self._name(node))
            return {"": self._finite(node)}
        function = self._name(node.func)
        if function in ("C", "factor") and len(node.args) == 1 and not node.keywords:
            return self._levels(self._name(node.args[0]))
        if function == "season":
            years = (self._dates().to_numpy() - np.datetime64("1970-01-01")) / _YEAR
            harmonics = range(1, self._order(node, 0, 1) + 1)
            waves = (np.sin, np.cos)
            return {f"{w.__name__}{k}": w(2 * np.pi * k * years) for k in harmonics for w in waves}
        if function == "poly":
            degree = self._order(node, 1, 1)
            x = self._finite(node.args[0])
            low, high = self.memory["range"]
            basis = np.polynomial.legendre.legvander(
                (2 * x - low - high) / (high - low or 1), degree
            ).T[1:]
        elif function in _SPLINES:
            count = self._order(node, 1, 3 if function == "bs" else 4, 3 if function == "bs" else 1)
            basis = self._spline(self._finite(node.args[0]), count, function != "bs")
        else:
            return {"": self._finite(node)}
        return {str(number): column for number, column in enumerate(basis, start=1)}
