"""Finding a column by its name, and looking at what it holds."""

import numpy as np
import pandas as pd

from cbjax.errors import DataError, listing
from cbjax.io.formats.headers import fold, squeeze, tidy


def find(table: pd.DataFrame, name: object, option: str) -> str:
    """The column of this name, whatever its case and spacing."""
    for form in (fold, squeeze):
        found = [str(column) for column in table.columns if form(column) == form(name)]
        if len(found) == 1:
            return found[0]
    raise DataError(
        f"{option} names {name!r}, but the columns are {listing(table.columns, 30)}. Use one of "
        "them."
    )


def sample(column: pd.Series) -> pd.Series:
    """A few thousand of the filled cells, evenly spread."""
    return column.iloc[:: max(len(column) // 2000, 1)].dropna()


def risk_labels(column: pd.Series) -> tuple[np.ndarray, list[str]]:
    """Each row's risk, -1 if blank, and the sorted names. Spellings that fold alike are one."""
    codes, distinct = pd.factorize(column)
    counts = np.bincount(codes + 1, minlength=len(distinct) + 1)[1:]
    spelled = pd.Series(counts, [tidy(label) for label in distinct]).groupby(level=0).sum()
    # The commonest spelling comes last, and of equally common ones, that with capitals.
    commonest = {
        fold(label): str(label) for label in spelled[::-1].sort_values(kind="stable").index if label
    }
    order = {key: position for position, key in enumerate(sorted(commonest))}
    positions = np.array([order.get(fold(label), -1) for label in distinct] + [-1])
    return positions[codes], [commonest[key] for key in order]
