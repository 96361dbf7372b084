"""Signs that a file's rows overlap, so that their sum would count one cost several times."""

import re

import numpy as np
import pandas as pd

from cbjax.errors import DataError, listing
from cbjax.io import names
from cbjax.io.choices import Choices
from cbjax.io.claims import claim_numbers
from cbjax.io.columns import sample
from cbjax.io.entries import Entries
from cbjax.io.formats.headers import fold, tidy

_VALUATION = re.compile(
    r"(date of )?(e?valuation|valued|snapshot|extract|as (at|of)|asof|stichtag)"
    r"( (as )?(at|of|on))?( (date|dt|day|month|quarter|year|period))?"
)
_DEVELOPMENT = re.compile(
    r"(dev|development|abwicklungs) ?(year|yr|jahr|period|quarter|month|lag|age)s?"
    r"|dev|development|lag|maturity"
)
_ORIGIN = re.compile(
    r"(accident|origin|underwriting|uw|loss|policy|anfall) ?(year|yr|jahr|period)|ay|origin"
)
_AGE = re.compile(r"([^\W\d]+ )*[^\W\d]*\d{1,4}( ?(m|months?|y|years?))?")
_TRANSACTION = re.compile(
    r"(transaction|trans|txn|trx|movement|entry|booking|amount) ?(type|kind|code)|buchungsart"
)
_KINDS = {
    "paid": r"payments?|paid|zahlung|paiement",
    "reserved": r"(case )?reserves?( .*)?|outstanding|estimate|rückstellung|provision",
    "recovered": r"recover(y|ies|ed)|salvage|subrogation|regress|recours",
    "incurred": r"(total )?incurred",
}
_BARE_NAMES = ("claim", "ref", "reference")
_POLICY = re.compile(r"(id ?)?pol(icy|ice)?( ?(id|no|nr|num|number|ref))?")
_TRIANGLE = (
    "This is a development triangle: {}. Its cells are totals by origin and age, so their sum "
    "would count each payment several times. Give the claims, or a total for each period."
)


def _is_staircase(cells: pd.DataFrame) -> bool:
    """Whether each row is filled from one side, and is a step shorter than the row above."""
    filled = cells.dropna(how="all").notna().to_numpy()
    if not filled[:, 0].all():  # The columns are calendar years, and not ages.
        filled = filled[:, ::-1]
    lengths = filled.sum(1)
    from_the_left = np.array_equal(filled, np.arange(filled.shape[1]) < lengths[:, None])
    steps = -np.diff(lengths[lengths < filled.shape[1]], prepend=filled.shape[1])
    return from_the_left and len(steps) >= 2 and bool((steps == steps[0]).all()) and steps[0] > 0


def check_no_triangle(table: pd.DataFrame, choices: Choices) -> None:
    """A raw table with a row for each origin and age, or a row an origin and a column an age."""
    words = {str(name): names.words(name) for name in table.columns}
    if choices.claim is not None or any(map(names.names_claim_numbers, words)):
        return
    ages = [name for name, word in words.items() if _DEVELOPMENT.fullmatch(word)]
    origins = [name for name, word in words.items() if _ORIGIN.fullmatch(word)]
    for age in ages:
        if origins and not choices.filters_by(age) and table[age].nunique() > 1:
            raise DataError(_TRIANGLE.format(f"it has {origins[0]!r} by {age!r}"))
    across = [name for name, word in words.items() if _AGE.fullmatch(word)]
    first = next(iter(words), "")
    is_by_origin = bool(origins) or names.is_date_part(first) or not words.get(first)
    if (
        is_by_origin
        and 3 <= len(across) < 500
        and len(table) < 500
        and _is_staircase(table[across])
    ):
        raise DataError(_TRIANGLE.format("each row is shorter than the row above"))


def _holds_counts(column: pd.Series) -> bool:
    """Whether a column such as "Claim number" is the number of claims."""
    numbers = pd.to_numeric(sample(column), errors="coerce")
    if numbers.isna().any() or numbers.empty:
        return False
    recur = len(numbers) >= 20 and numbers.value_counts().iloc[0] > 0.1 * len(numbers)
    return bool(numbers.min() == 0 or recur) and bool(numbers.max() < 1000)


def _claim_column(others: pd.DataFrame) -> str | None:
    named = [
        name for name in others if names.names_claim_numbers(name) or fold(name) in _BARE_NAMES
    ]
    return next((str(name) for name in named if not _holds_counts(others[name])), None)


def _claim_keys(entries: Entries, numbers: np.ndarray) -> np.ndarray:
    """One whole number for each claim and risk. Each row without a claim number has its own."""
    codes, _ = pd.factorize(pd.Series(numbers).mask(pd.Series(numbers) == ""))
    keys = codes * len(entries.names) + (0 if entries.risks is None else entries.risks)
    return np.where(codes < 0, -1 - np.arange(len(codes)), keys)


def _differing_policy(others: pd.DataFrame, keys: np.ndarray) -> str | None:
    """A column of policies in which most of the rows that share a claim number differ."""
    for name in others:
        is_policy = _POLICY.fullmatch(names.words(name))
        if is_policy and (others[name].groupby(keys).nunique() > 1).mean() > 0.5:
            return str(name)
    return None


def _could_date_snapshots(column: pd.Series, keys: np.ndarray) -> bool:
    """Whether it has a few values, none twice for a claim, that look like dates or periods."""
    if len(keys) < 20 or not 1 < sample(column).nunique() <= min(len(keys) / 5, 250):
        return False
    are_dates = (
        sample(column).astype(str).str.contains(r"\d{4}|\d\d?[-./]\d\d?[-./]\d|Q[1-4]").all()
    )
    return (
        bool(are_dates)
        and not pd.DataFrame({"key": keys, "at": column.to_numpy()}).duplicated().any()
    )


def _mixes_kinds(column: pd.Series) -> bool:
    labels = set(map(fold, sample(column).drop_duplicates().iloc[:60]))
    if _TRANSACTION.fullmatch(names.words(column.name)):
        return column.nunique() > 1
    kinds = [kind for kind in _KINDS.values() if any(re.fullmatch(kind, each) for each in labels)]
    return len(kinds) > 1 and len(labels) <= 12


def _valuation_notes(others: pd.DataFrame, keys: np.ndarray | None, choices: Choices) -> list[str]:
    """`keys` give the rows' claims, if those are known."""
    for name in others:
        if choices.valued is not None or choices.filters_by(name):
            continue
        word = names.words(name)
        is_named = _VALUATION.fullmatch(word) or _DEVELOPMENT.fullmatch(word)
        is_alike = keys is not None and _could_date_snapshots(others[name], keys)
        if (is_named or is_alike) and others[name].nunique() > 1:
            return [
                f"Rows with different values of {name!r} are added up. If they are snapshots, that "
                "counts each claim several times: give claim= and valued= (--claim, --valued), or "
                "choose one date with where= (--where)."
            ]
    return []


def _repeat_notes(
    others: pd.DataFrame, keys: np.ndarray, column: str | None, choices: Choices
) -> list[str]:
    """Of rows that share their claim, whose numbers are in `column` unless the user named one."""
    policy = _differing_policy(others, keys)
    if column is None:
        notes = []
        if policy is not None:
            notes.append(
                f"Most rows that share their {choices.claim!r} differ in {policy!r}, so they may "
                "be different claims. If they are, leave out claim= (--claim)."
            )
        return notes + _valuation_notes(others, keys, choices)
    examples = listing(map(tidy, others[column].drop_duplicates()[:4]), 3)
    fact = f"{len(keys):,} rows share their {column!r} with another, as {examples} do."
    if policy is not None:
        return [
            f"{fact} They differ in {policy!r}, so each counts as a claim, and needs no claim=."
        ]
    remedy = (
        f"Each row counts as a claim. To net a claim's rows, give claim={column!r} (--claim), and "
        "valued= (--valued) too if they are snapshots."
    )
    return [f"{fact} {remedy}", *_valuation_notes(others, keys, choices)]


def overlap_notes(entries: Entries, others: pd.DataFrame, choices: Choices) -> list[str]:
    """`others` are the columns beside the entries' dates and amounts, row for row."""
    numbers = entries.claim_numbers
    column = _claim_column(others) if numbers is None else None
    if column is not None:
        cells = others[column]
        numbers = cells.to_numpy() if cells.dtype in (np.int64, np.int32) else claim_numbers(cells)
    if numbers is None:
        notes = _valuation_notes(others, None, choices)
    else:
        keys = _claim_keys(entries, numbers)
        shared = pd.Series(keys).duplicated(keep=False).to_numpy()
        notes = _repeat_notes(others[shared], keys[shared], column, choices) if shared.any() else []
    for name in others:
        if not choices.filters_by(name) and _mixes_kinds(others[name]):
            kinds = listing(others[name].dropna().unique(), 6)
            notes.append(
                f"The column {name!r} holds {kinds}, and rows of every kind count as claims. "
                "Choose the kinds that do with where= (--where)."
            )
    return notes


def kinds_as_risks(labels: pd.Series, choices: Choices) -> list[str]:
    """A note if the column that was taken to name the risks names kinds of transaction."""
    if choices.risk is not None or not _mixes_kinds(labels):
        return []
    return [
        f"{labels.name!r} seems to hold kinds of transaction, and each is taken as a risk. Choose "
        "the kinds that count with where= (--where), and for one risk give risk=False (--no-risk)."
    ]
