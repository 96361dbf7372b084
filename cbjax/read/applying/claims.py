"""Several rows to a claim: transactions are netted, and of snapshots the latest counts."""

import numpy as np
import pandas as pd

from cbjax.errors import DataError
from cbjax.read.account import Account, Remark, rows_in_words
from cbjax.read.cells.text import BLANKS, claim_numbers

_ROUNDED = r"\d(?:[.,]\d+)?E\+\d+"
_PLACEHOLDER = r"[^1-9]*|[^1-8]*9{4}[^1-8]*|-1|-9+"


def _is_placeholder(number: str, real: pd.Series) -> bool:
    """Whether a number without a telling digit stands for none, as TBD, 0 and 99999 do."""
    if real.empty:  # Then the claims are named by letters.
        return number in ("TBD", "TBA", "TBC", "UNKNOWN", "PENDING", "-")
    if number.isalpha():  # A code of letters and digits may happen to lack the digits.
        alike = real[real.str.len() == len(number)]
        return len(number) > 1 and not alike.str.contains(r"\d[A-Z]").any()
    # Numbers may count up from 0, or through 9999.
    return not (real == number[:-1] + ("8" if number.endswith("9") else "1")).any()


def read_claim_numbers(account: Account, name: str) -> None:
    """Refuse the numbers that would join different claims: blank, stand-in or rounded ones."""
    numbers = claim_numbers(account.column(name))
    codes, distinct = pd.factorize(numbers)
    written = pd.Series(distinct)
    is_shared = np.bincount(codes) > 1
    # A spreadsheet keeps 15 digits, and shows fewer.
    is_rounded = written.str.fullmatch(_ROUNDED) | written.str.fullmatch(r"\d{15}0+").all()
    if (is_rounded & is_shared).any():
        raise DataError(
            f"The numbers in {name!r} have lost digits, as {written[is_rounded].iloc[0]!r} "
            "has, so different claims would be joined. Export the column as text, or leave out "
            "claim= if each row is a claim."
        )
    is_doubted = written.str.fullmatch(_PLACEHOLDER)
    real = written[~is_doubted]
    doubted = written[is_doubted & is_shared].head(100)
    stand_ins = [x for x in doubted if _is_placeholder(x, real)]
    is_none = written.str.lower().isin(BLANKS) | written.isin(stand_ins)
    lacking = is_none.to_numpy(bool)[codes]
    account.entries = account.entries._replace(claim_numbers=numbers.to_numpy(object))
    is_nothing = lacking & account.entries.without_claim
    account.leave_out(is_nothing, "no claim number or amount")
    message = "Row {row} has an amount but no {column}, since {cell} stands for none. Fill it in."
    account.refuse(lacking[~is_nothing], "no claim number", message, name)


def _example(account: Account, marked: pd.Series) -> str:
    """The first of the marked rows' claims, with where its marked rows are."""
    rows = account.entries.where(marked.to_numpy())
    assert rows.claim_numbers is not None
    number = rows.claim_numbers[0]
    return f"claim {number!r} in {rows_in_words(rows.row_numbers[rows.claim_numbers == number])}"


def _keep_latest(account: Account, rows: pd.DataFrame) -> None:
    """Keep each claim as it was last valued."""
    notes = account.notes
    # A claim that is under two risks at once has a part in each. Otherwise it has only moved.
    risks_at_once = rows.groupby(["claim", "valued"])["risk"].transform("nunique")
    has_parts = risks_at_once.groupby(rows["claim"]).transform("max") > 1
    parts = [rows["claim"], rows["risk"].where(has_parts, -1)]
    is_latest = rows["valued"] == rows["valued"].groupby(parts).transform("max")
    is_copy = rows.drop(columns="day").duplicated()
    snapshots = [rows["claim"], rows["risk"], rows["valued"]]
    is_one_of_several = (~is_copy).groupby(snapshots).transform("sum") > 1
    if (conflicts := is_one_of_several & is_latest).any():
        raise DataError(
            f"One valuation date has different amounts for {_example(account, conflicts)}. If they "
            "are of different covers, give risk=. If they are of different kinds, such as paid and "
            "reserved, choose with where=. If they are movements, leave out valued=."
        )
    has_moved = ~is_latest.groupby([rows["claim"], rows["risk"]]).transform("any")
    doubts = {
        "Some claims have changed their risk, such as {}. The latest counts.": has_moved,
        "An earlier valuation has several amounts for {}, and the latest replaces them all. If "
        "they are of different covers, give risk=.": is_one_of_several,
        "Some latest values are repeated, as for {}. Each counts once.": is_copy & is_latest,
    }
    notes += [text.format(_example(account, x)) for text, x in doubts.items() if x.any()]
    if account.dropped:
        notes.append("Where a dropped row was a claim's latest, its earlier valuation now counts.")
    latest = account.entries.where((is_latest & ~is_copy).to_numpy())
    account.change("Left out: earlier and repeated valuations", latest)


def _net(account: Account, rows: pd.DataFrame, has_loss_dates: bool) -> None:
    """Make one entry of each claim and risk: the sum of its rows, at the claim's first date."""
    entries = account.entries
    if (repeated := rows.duplicated(keep=False) & ~entries.without_claim).any():
        account.notes.append(
            f"{repeated.sum():,} rows repeat the date and amount of another row of their claim, as "
            f"with {_example(account, repeated)}. All are added: remove any that were sent twice."
        )
    first_days = rows.groupby("claim")["day"].transform("min")
    if (shifts := rows["day"] - first_days).any():
        note = (
            f"Rows count at their claim's first date, which moves {(shifts > 0).sum():,} of them "
            f"by up to {shifts.max():,} days, as for {_example(account, shifts == shifts.max())}."
        )
        # Payments have dates of their own, but a claim has one date of loss.
        account.notes.append(note if has_loss_dates else Remark(note))
    groups = rows.groupby(["claim", "risk"], sort=False).ngroup()
    sums, sizes = (
        np.stack([np.bincount(groups, column) for column in each.T], axis=1)
        for each in (entries.amounts, np.abs(entries.amounts))
    )
    sums[np.abs(sums) <= 1e-13 * sizes] = 0.0  # A full recovery leaves rounding, not a tiny claim.
    claims = entries._replace(days=first_days.to_numpy().view(entries.days.dtype))
    claims = claims.where(~groups.duplicated().to_numpy())._replace(amounts=sums)
    account.change("Rows netted into their claims", claims)


def join_rows_of_claims(account: Account, has_loss_dates: bool) -> None:
    """Leave one entry for each claim and risk, with its first report date."""
    entries = account.entries
    rows = pd.DataFrame(entries.amounts).assign(
        claim=pd.factorize(entries.claim_numbers)[0],
        risk=0 if entries.risks is None else entries.risks,
        day=entries.days.view(np.int64),
    )
    if entries.reported is not None:
        first = pd.Series(entries.reported).groupby([rows["claim"], rows["risk"]]).transform("min")
        # A later snapshot may have moved the claim to after its first report.
        reported = np.maximum(first.to_numpy().astype("M8[D]"), entries.days)
        account.entries = entries._replace(reported=reported)
    if entries.valued is None:
        _net(account, rows, has_loss_dates)
    else:
        _keep_latest(account, rows.assign(valued=entries.valued.view(np.int64)))
