"""Names for the forms that users' arguments take, as they appear in signatures."""

import os
from collections.abc import Hashable, Mapping, Sequence
from datetime import date
from typing import Literal, TypeAlias, TypeVar

import jax
import numpy as np
import optax
import pandas as pd
from numpy.typing import DTypeLike

from cbjax.numerics.random import Key as Key

# "float64" or "float32", by name or as a type.
Precision: TypeAlias = DTypeLike
FilePath: TypeAlias = str | os.PathLike[str]
Optimizer: TypeAlias = optax.GradientTransformation
# How to make several intervals hold jointly.
Adjustment: TypeAlias = Literal["bonferroni", "ellipse"] | None

_Value = TypeVar("_Value")
# A mapping's keys are invariant, so each usual kind of name is listed.
ByRisk: TypeAlias = Mapping[str, _Value] | Mapping[int, _Value] | Mapping[Hashable, _Value]

# One row for each period and one column for each risk.
Claims: TypeAlias = (
    pd.DataFrame
    | pd.Series
    | np.ndarray
    | jax.Array
    | Sequence[float]
    | Sequence[Sequence[float]]
    | ByRisk[Sequence[float] | np.ndarray | pd.Series]
)
# One amount for all the risks, or one for each.
Amounts: TypeAlias = float | ByRisk[float] | pd.Series
# A number, the name of a covariate, or a value for each row.
RowValues: TypeAlias = float | str | pd.Series | np.ndarray | Sequence[float]
# An exposure, a limit or a floor: the same for every risk, by risk, or a table like the claims.
CellValues: TypeAlias = RowValues | ByRisk[RowValues | None] | pd.DataFrame
Covariates: TypeAlias = pd.DataFrame | pd.Series
Formula: TypeAlias = str | ByRisk[str]
# A label for each row, or the name of a covariate that holds them.
Clusters: TypeAlias = str | pd.Series | pd.Index | np.ndarray | Sequence[Hashable]
# A count of the periods that follow the history, their dates, or their covariates.
Rows: TypeAlias = int | np.integer | pd.Index | pd.DataFrame
# A date, a row's position, or a share of the rows.
FirstWindow: TypeAlias = str | date | np.datetime64 | float
