"""Several rows to a claim: transactions are netted, and of snapshots the latest counts."""

import numpy as np
import pandas as pd

from cbjax.errors import DataError
from cbjax.io.entries import Entries


def claim_numbers(column: pd.Series) -> np.ndarray:
    """Each row's claim number as text, in a form that ignores case and stray spaces."""
    if column.dtype.kind == "f" and (column.dropna() % 1 == 0).all():
        column = column.astype("Int64")  # A blank has turned whole numbers into floats.
    text = column.astype("string").fillna("").str.strip().str.upper()
    return text.str.replace(r"^(\d+)\.0$", r"\1", regex=True).to_numpy(object)


def _keys(entries: Entries) -> pd.DataFrame:
    assert entries.claim_numbers is not None
    claims, _ = pd.factorize(entries.claim_numbers)
    return pd.DataFrame({"claim": claims, "risk": 0 if entries.risks is None else entries.risks})


def _example(entries: Entries, rows: np.ndarray) -> str:
    """The first of the marked rows' claims, with where its marked rows are."""
    assert entries.claim_numbers is not None
    number = entries.claim_numbers[rows.argmax()]
    places = entries.row_numbers[rows & (entries.claim_numbers == number)]
    shown = ", ".join(map(str, places[:4]))
    return f"claim {number!r} in row{'s' * (len(places) > 1)} {shown}"


def first_reported(entries: Entries) -> Entries:
    """Every row with the date on which its claim was first reported under its risk."""
    if entries.reported is None:
        return entries
    keys = _keys(entries)
    days = pd.Series(entries.reported.view(np.int64))
    first = days.groupby([keys["claim"], keys["risk"]]).transform("min").to_numpy()
    first = first.view(entries.reported.dtype)
    # A later snapshot may have moved the claim to after its first report.
    return entries._replace(reported=np.maximum(first, entries.days))


def _repeats(entries: Entries, keys: pd.DataFrame) -> pd.DataFrame:
    """The keys beside each row's amounts, for telling which rows say the same."""
    return pd.concat([keys, pd.DataFrame(entries.amounts)], axis=1)


def _note_superseded(
    entries: Entries, keys: pd.DataFrame, is_latest: np.ndarray, notes: list[str]
) -> None:
    """Earlier rows that may have been other parts of their claims, and not earlier values."""
    is_kept = pd.Series(is_latest).groupby([keys["claim"], keys["risk"]]).transform("any")
    if (moved := ~is_kept.to_numpy()).any():
        notes.append(
            f"Some claims have changed their risk, such as {_example(entries, moved)}. Each counts "
            "under its latest risk alone."
        )
    distinct = ~_repeats(entries, keys).duplicated().to_numpy()
    in_parts = np.zeros(len(keys), bool)
    in_parts[distinct] = keys[distinct].duplicated(keep=False)
    if (in_parts := in_parts & ~is_latest).any():
        notes.append(
            f"An earlier valuation has several amounts for {_example(entries, in_parts)}, and the "
            "latest replaces them all. If they are of different covers, give risk= (--risk)."
        )


def latest_snapshots(entries: Entries, notes: list[str]) -> Entries:
    """Each claim as it was last valued."""
    assert entries.valued is not None
    keys = _keys(entries).assign(valued=entries.valued.view(np.int64))
    # A claim that is under two risks at once has a part in each. Otherwise it has only moved.
    risks_at_once = keys.groupby(["claim", "valued"])["risk"].transform("nunique")
    has_parts = risks_at_once.groupby(keys["claim"]).transform("max") > 1
    parts = [keys["claim"], keys["risk"].where(has_parts, -1)]
    is_latest = (keys["valued"] == keys["valued"].groupby(parts).transform("max")).to_numpy()
    _note_superseded(entries, keys, is_latest, notes)
    entries = entries.where(is_latest)
    keys = keys[is_latest].reset_index(drop=True)

    is_copy = _repeats(entries, keys).duplicated().to_numpy()
    if is_copy.any():
        notes.append(
            f"Some claims' latest values are repeated ({is_copy.sum():,} in all), as for "
            f"{_example(entries, is_copy)}. Each value counts once."
        )
    entries = entries.where(~is_copy)
    conflicts = keys[~is_copy].duplicated(keep=False).to_numpy()
    if conflicts.any():
        raise DataError(
            f"One valuation date has different amounts for {_example(entries, conflicts)}. "
            "If they are of different covers, name their column with risk= (--risk). If they are "
            "of different kinds, such as paid and reserved, choose with where= (--where). If the "
            "rows are movements and not snapshots, leave out valued= (--valued)."
        )
    return entries


def _note_doubts(
    entries: Entries, keys: pd.DataFrame, shifts: np.ndarray, notes: list[str]
) -> None:
    same = _repeats(entries, keys.assign(day=entries.days.view(np.int64)))
    repeated = same.duplicated(keep=False).to_numpy() & ~entries.without_claim
    if repeated.any():
        notes.append(
            f"{repeated.sum():,} rows repeat the date and amount of another row of their claim, as "
            f"with {_example(entries, repeated)}. All are added: remove any that were sent twice."
        )
    if shifts.any():
        notes.append(
            f"Rows count at their claim's first date, which moves {np.count_nonzero(shifts):,} of "
            f"them, by up to {shifts.max():,} days. The furthest is "
            f"{_example(entries, shifts == shifts.max())}."
        )


def netted(entries: Entries, notes: list[str]) -> Entries:
    """One entry for each claim and risk: the sum of its rows, at the claim's first date."""
    keys = _keys(entries)
    days = pd.Series(entries.days.view(np.int64))
    first_days = days.groupby(keys["claim"]).transform("min").to_numpy()
    _note_doubts(entries, keys, days.to_numpy() - first_days, notes)

    groups = keys.groupby(["claim", "risk"], sort=False).ngroup().to_numpy()

    def summed(amounts: np.ndarray) -> np.ndarray:
        return np.stack([np.bincount(groups, column) for column in amounts.T], axis=1)

    sums = summed(entries.amounts)
    # What is left of a claim that was recovered in full is rounding, not a tiny claim.
    sums[np.abs(sums) <= 1e-13 * summed(np.abs(entries.amounts))] = 0.0
    at_first_date = entries._replace(days=first_days.view(entries.days.dtype))
    return at_first_date.where(~keys.duplicated().to_numpy())._replace(amounts=sums)
