"""Rows that take back other rows, though their amounts are positive: credits and reversals."""

import re

import numpy as np
import pandas as pd

from cbjax.errors import DataError, listing
from cbjax.read.account import Account, in_words
from cbjax.read.cells.text import fold, risk_labels, sample
from cbjax.read.proposing.signs import is_surely_signs, signs_of

_REVERSAL = r"revers(al|e[ds])|storn\w*|cancel(s|l?ed)?\b|void|contra\b|extourne|^rev$"
_YES = ("y", "yes", "true", "1", "x", "j", "ja", "oui")
_MOST_KINDS = 12


def negate_credits(account: Account, name: str) -> None:
    """Make the amounts negative in the rows that the column marks as credits."""
    column, entries = account.column(name), account.entries
    signs = signs_of(column) or {}
    is_credit = column.isin([mark for mark, sign in signs.items() if sign < 0]).to_numpy()
    amounts = entries.amounts
    if is_credit.all() or not (amounts[is_credit] > 0).any():
        return  # There is one side only, or the amounts carry their signs already.
    if not is_surely_signs(column, signs):
        raise DataError(
            f"The column {name!r} holds {listing(signs)}, which may mark debits and "
            "credits. If it does, rename it 'Dr/Cr'. If not, remove it."
        )
    if (amounts < 0).any() or np.nansum(amounts[is_credit]) > np.nansum(amounts[~is_credit]):
        raise DataError(
            f"The column {name!r} marks debits and credits, but it is not clear which are "
            "the claims. Make claims positive and recoveries negative, and remove the column."
        )
    marked = f"{name!r} marks as credits {in_words(entries.where(is_credit))}"
    if account.options.negatives == "error" and account.options.claim is None:
        raise DataError(f"{marked}. Use negatives='net' to set them against the period's debits.")
    account.notes.append(f"{marked}. They count as negative.")
    signed = entries._replace(amounts=np.where(is_credit[:, None], -amounts, amounts))
    account.change("Credits, made negative", signed)


def _mirrored(keys: pd.Series, marked: np.ndarray) -> tuple[np.ndarray, float]:
    """The pairs of a marked and an unmarked row with one key, and the chance of so many.

    The chance is 1 unless nearly every marked row is in a pair.
    """
    turns = keys.groupby([keys, marked]).cumcount(ascending=False)
    pairs = pd.DataFrame({"key": keys, "turn": turns}).duplicated(keep=False).to_numpy()
    count = (pairs & marked).sum()
    repeats = keys[~marked].duplicated(keep=False)
    chance = ((repeats.sum() + 1) / (len(repeats) + 2)) ** count
    return pairs, chance if count >= 0.9 * marked.sum() else 1.0


def _cancel(account: Account, name: str, keys: pd.Series) -> None:
    """Look for a label in this column whose rows repeat other rows. `keys` are by row number."""
    codes, labels = risk_labels(account.column(name))
    keys = keys.loc[account.entries.row_numbers].reset_index(drop=True)
    has_twin = keys.duplicated(keep=False).to_numpy()
    codes[np.nansum(account.entries.amounts, axis=1) <= 0] = -1  # Those need no cancelling.
    for code, label in enumerate(labels[: 2 * _MOST_KINDS]):
        marked = codes == code
        words = fold(name if fold(label) in _YES else label)
        is_named = len(words.split()) <= 3 and re.search(_REVERSAL, words)
        if not marked.any() or not (is_named or has_twin[marked].mean() >= 0.9):
            continue
        pairs, chance = _mirrored(keys, marked)
        whose = f"whose {name!r} is {label!r}"
        is_proven = bool(is_named) and chance < 0.05
        doubted = marked & ~(pairs & is_proven)
        # "Cancelled" is also a claim's status, so that word needs some rows to repeat.
        is_telling = is_named and (pairs.any() or is_named[0].startswith(("rev", "storn")))
        if doubted.any() and (is_telling or (chance < 0.002 and marked.sum() > 1)):
            account.notes.append(
                f"The rows {whose} seem to {'take back' if is_named else 'repeat'} others, but "
                f"count as claims: {in_words(account.entries.where(doubted))}. If they are "
                "reversals, make them negative. If they are no claims, choose with where=."
            )
        if is_proven:
            account.leave_out(pairs, f"reversals {whose}, and the rows that they reverse")
            codes, keys, has_twin = codes[~pairs], keys[~pairs], has_twin[~pairs]


def cancel_reversals(account: Account, columns: list[str], numbers: str | None) -> None:
    """Leave out each row that these columns mark as a reversal, with the row that it repeats."""
    entries = account.entries
    kinds = [name for name in columns if sample(account.cells[name]).nunique() <= _MOST_KINDS]
    if kinds:
        same = pd.DataFrame({"amount": np.nansum(entries.amounts, axis=1)}, entries.row_numbers)
        same["risk"] = 0 if entries.risks is None else entries.risks
        same["claim"] = pd.factorize(account.column(numbers))[0] if numbers else 0
        keys = pd.util.hash_pandas_object(same, index=False)
        for name in kinds:
            _cancel(account, name, keys)
