"""Signs that a file's rows overlap, so that their sum would count one cost several times."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from cbjax.errors import DataError, listing
from cbjax.read.account import Account
from cbjax.read.cells.text import claim_numbers, fold, sample, tidy
from cbjax.read.entries import Entries
from cbjax.read.options import Options
from cbjax.read.proposing import names
from cbjax.read.schema import Layout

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
_CUMULATIVE = re.compile(r"(?i)to[ _]?date|cumul")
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


def check_no_triangle(table: pd.DataFrame, options: Options) -> None:
    """A raw table with a row for each origin and age, or a row an origin and a column an age."""
    words = {str(name): names.words(name) for name in table.columns}
    if options.claim is not None or any(map(names.names_claim_numbers, words)):
        return
    ages = [name for name, word in words.items() if _DEVELOPMENT.fullmatch(word)]
    origins = [name for name, word in words.items() if _ORIGIN.fullmatch(word)]
    for age in ages:
        if origins and not options.filters_by(age) and table[age].nunique() > 1:
            raise DataError(_TRIANGLE.format(f"it has {origins[0]!r} by {age!r}"))
    across = [name for name, word in words.items() if _AGE.fullmatch(word)]
    first = next(iter(words), "")
    is_by_origin = bool(origins) or names.is_date_part(first) or not words.get(first)
    is_small = 3 <= len(across) < 500 and len(table) < 500
    if is_by_origin and is_small and _is_staircase(table[across]):
        raise DataError(_TRIANGLE.format("each row is shorter than the row above"))


def _dates_snapshots(column: pd.Series, claims: np.ndarray | None) -> bool:
    """Whether a column dates snapshots: by its name, or by a few dates that come once a claim."""
    word, some = names.words(column.name), sample(column)
    if _VALUATION.fullmatch(word) or _DEVELOPMENT.fullmatch(word):
        return column.nunique() > 1
    if claims is not None and re.search(r"\bage\b", word):
        return bool((column.groupby(claims).nunique() > 1).any())
    if claims is None or len(claims) < 20 or not 1 < some.nunique() <= min(len(claims) / 5, 250):
        return False
    are_dates = some.astype(str).str.contains(r"\d{4}|\d\d?[-./]\d\d?[-./]\d|Q[1-4]").all()
    return are_dates and pd.MultiIndex.from_arrays([claims, column]).is_unique


def _mixes_kinds(column: pd.Series) -> bool:
    labels = set(map(fold, sample(column).drop_duplicates().iloc[:60]))
    if _TRANSACTION.fullmatch(names.words(column.name)):
        return column.nunique() > 1
    kinds = [kind for kind in _KINDS.values() if any(re.fullmatch(kind, each) for each in labels)]
    return len(kinds) > 1 and len(labels) <= 12


def _shared_claims(entries: Entries, numbers: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    """Which rows share their claim and risk with another, and a key for each of those."""
    if numbers.dtype != np.int64:
        numbers = claim_numbers(numbers).mask(lambda text: text == "")
    codes, _ = pd.factorize(numbers)
    keys = codes * len(entries.names) + (0 if entries.risks is None else entries.risks)
    is_shared = pd.Index(keys).duplicated(keep=False) & (codes >= 0)
    return is_shared, keys[is_shared]


def overlap_notes(account: Account, layout: Layout) -> Iterator[str]:
    """Ask about claim numbers that repeat, valuation dates, and kinds of transaction."""
    options = account.options
    others = rows = account.rows([name for name in layout.others if not options.filters_by(name)])
    claims = None
    if layout.numbers is not None:
        is_shared, claims = _shared_claims(account.entries, account.column(layout.numbers))
        rows = others[is_shared]
        policies = [x for x in rows if _POLICY.fullmatch(names.words(x))]
        differing = [x for x in policies if (rows[x].groupby(claims).nunique() > 1).mean() > 0.5]
        examples = listing(map(tidy, account.column(layout.numbers)[is_shared].unique()[:3]))
        fact = f"{len(rows):,} rows share their {layout.numbers!r} with another, as {examples} do."
        if differing:
            advice = "needs no claim=" if options.claim is None else "you should leave out claim="
            yield f"{fact} They differ in {differing[0]!r}, so each is a claim, and {advice}."
        elif len(rows) and options.claim is None:
            yield (
                f"{fact} Each counts as a claim, even a repeat. To net a claim's rows, give "
                f"claim={layout.numbers!r}, and valued= too if they are snapshots."
            )
        elif len(rows) and options.valued is None and _CUMULATIVE.search(layout.amounts[0]):
            yield f"{fact} Their amounts are added up. If those are cumulative, give valued=."
    for name in rows if options.valued is None else ():
        if _dates_snapshots(rows[name], claims):
            yield (
                f"Rows with different values of {name!r} are added up. If they are snapshots, that "
                "counts each claim several times: give claim= and valued=, or choose with where=."
            )
    guessed = [layout.risk] if layout.risk and options.risk is None else []
    for name, column in account.rows([*others.columns, *guessed]).items():
        if _mixes_kinds(column):
            yield (
                f"The column {name!r} holds the kinds of transaction "
                f"{listing(column.dropna().unique(), 6)}, and all count as claims. Choose those "
                f"that do with where=.{' For one risk, give risk=False.' * (name in guessed)}"
            )
