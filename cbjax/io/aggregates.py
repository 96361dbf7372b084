"""What would be counted twice, or added to unlike things: totals, averages, repeats, currencies."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from cbjax.errors import DataError, listing
from cbjax.io.columns import risk_labels, sample
from cbjax.io.formats.headers import fold, tidy
from cbjax.io.numbers import CURRENCY, MULTIPLIERS

TOTAL = re.compile(
    r"(grand |sub-?)?(totals?|totale?|totalt|totaal|sum|summe|summa|gesamt\w*|i alt)\b.*", re.I
)
# A line of business may well be called "All risks", so such a name counts only if the sums agree.
_ALL = re.compile(r"\(?(all|alle|tous|overall|combined)\b.*", re.I)
# These are never claims of their own.
DERIVED = re.compile(
    r"(.*\W)?(sub[- ]?totals?|zwischensumme|sous-total)(\W.*)?|.+[ _](totals?|sum|average|mean)"
    r"|(average|avg|mean|median|mittelwert|durchschnitt|moyenne)(\W+(of|per|all)\b.*)?\W*",
    re.I,
)
_CURRENCY_NAME = re.compile(
    r"(.*[\W_])?(currency|ccy|curr?|währung|waehrung|devise|valuta|moneda)([\W_]?code)?"
)
_CLAIM_ID = re.compile(
    r"((claim|loss|payment|transaction|case)s?[\W_]*)?(id|no|nr|num|number|ref|reference|key|#)|claim"
)


def _sum_column(values: np.ndarray, names: Sequence[str]) -> int | None:
    """The position of a column that is the sum of the others, to within rounding."""
    filled = np.nan_to_num(values[:: max(len(values) // 50_000, 1)])
    total = filled.sum(1)
    called = [bool(TOTAL.fullmatch(name) or _ALL.fullmatch(name)) for name in names]
    for position in sorted(range(len(names)), key=lambda k: (not called[k], -k)):
        column = filled[:, position]
        if not column.any() or len(names) < (2 if called[position] else 3):
            continue
        # A telling name earns more slack, and may be wrong in more rows.
        share = 0.05 if called[position] else 0.005
        needed = 0.8 if called[position] else 0.99
        slack = 1e-3 * np.abs(column) + share * np.median(np.abs(column[column != 0]))
        if np.mean(np.abs(total - 2 * column)[total != 0] <= slack[total != 0]) > needed:
            return position
    return None


def true_risks(
    values: np.ndarray, names: Sequence[str], by_label: bool, notes: list[str]
) -> list[int]:
    """The columns of `values` that are not derived from the others.

    Risks that came `by_label` from a ledger's rows are suspected only under a telling name.
    """
    kept = [place for place, name in enumerate(names) if not DERIVED.fullmatch(name)] or list(
        range(len(names))
    )
    if len(kept) < len(names):
        left_out = [name for place, name in enumerate(names) if place not in kept]
        notes.append(
            f"Left out {listing(left_out)}: subtotals or averages. Choose with columns= "
            "(--columns)."
        )
    suspects = [
        names[place]
        for place in kept
        if TOTAL.fullmatch(names[place]) or _ALL.fullmatch(names[place])
    ]
    some = values[:: max(len(values) // 50_000, 1)][:, kept]
    total = (
        _sum_column(some, [names[place] for place in kept]) if suspects or not by_label else None
    )
    if total is not None:
        notes.append(
            f"Left out {names[kept.pop(total)]!r}: it is the sum of the other "
            f"{'risks' if by_label else 'columns'}."
        )
    elif len(kept) > 1 and suspects:
        advice = "Name the risks with columns= (--columns)."
        if fold(suspects[0]) in ("total", "sum", "grand total"):
            raise DataError(f"{suspects[0]!r} is not the sum of the other columns. {advice}")
        notes.append(
            f"Kept {listing(suspects)} as a risk, since it is not the sum of the others. {advice}"
        )
    return kept


def _texts(table: pd.DataFrame) -> list[str]:
    return [str(name) for name, dtype in table.dtypes.items() if dtype.kind not in "iufbMm"]


def _labels(column: pd.Series) -> list[str]:
    """A column's distinct labels, if they are few."""
    some = sample(column)
    return risk_labels(column)[1] if 0 < some.astype(str).nunique() <= 60 else []


def check_one_unit(others: pd.DataFrame, amounts: Sequence[str]) -> None:
    """`others` are the columns that give neither date, risk nor amount."""
    for name in others:
        named = _CURRENCY_NAME.fullmatch(fold(name))
        labels = _labels(others[name]) if named or name in _texts(others) else []
        if len(labels) > 1 and (
            named or all(re.fullmatch(CURRENCY, label.upper()) for label in labels)
        ):
            raise DataError(
                f"The column {name!r} gives more than one currency: {listing(labels)}. Convert the "
                "amounts to one, and remove the column."
            )
        scales = {fold(label) for label in labels} - {"1", "units", "0"}
        if scales & MULTIPLIERS.keys() and scales <= MULTIPLIERS.keys() | {"m", "b", "mm", "h"}:
            raise DataError(
                f"The column {name!r} scales the amounts by {listing(labels)}. Multiply them out, "
                "and remove the column."
            )
    signs = {
        match[0]
        for name in amounts
        if (match := re.search(rf"(?<=[ (\[])(?:{CURRENCY})", name.replace("_", " ")))
    }
    if len(signs) > 1:
        raise DataError(
            f"The columns are in more than one currency: {listing(sorted(signs))}. Convert them "
            "to one."
        )


def subtotal_rows(others: pd.DataFrame, amounts: np.ndarray, notes: list[str]) -> np.ndarray:
    """Dated rows that a further column, such as a region, marks as the sum of other rows."""
    found = np.zeros(len(others), bool)
    for name in _texts(others):
        labels = _labels(others[name])
        for place, label in enumerate(labels):
            if len(labels) > 1 and (
                TOTAL.fullmatch(label) or _ALL.fullmatch(label) or DERIVED.fullmatch(label)
            ):
                marked = risk_labels(others[name])[0] == place
                if np.isclose(
                    np.nansum(amounts[marked]), np.nansum(amounts[~marked & ~found]), rtol=1e-3
                ):
                    notes.append(
                        f"Left out {marked.sum():,} rows whose {name!r} is {label!r}: they sum "
                        "the others."
                    )
                    found |= marked
                elif fold(label) in ("total", "subtotal", "all", "average"):
                    notes.append(
                        f"Kept {marked.sum():,} rows whose {name!r} is {label!r}. Remove them if "
                        "they repeat others."
                    )
    return found


def note_repeats(table: pd.DataFrame, notes: list[str]) -> None:
    """Equal claims on one day are common, but not under one claim number."""
    identifier = next((name for name in table if _CLAIM_ID.fullmatch(fold(name))), None)
    if identifier is None:
        return
    suspects = table[table[identifier].duplicated(keep=False) & table[identifier].notna()]
    repeated = suspects.index[suspects.duplicated(keep=False)]
    if len(repeated):
        notes.append(
            f"Rows {', '.join(map(str, repeated[:8]))}{' and more' if len(repeated) > 8 else ''} "
            f"repeat each other, down to the {identifier} "
            f"{tidy(table[identifier].loc[repeated[0]])!r}. All are counted: remove them if they "
            "are duplicates."
        )
