"""Columns that hold something other than their type or name suggests."""

import numpy as np
import openpyxl
import pandas as pd
import pytest

import cbjax as cb

pytestmark = pytest.mark.filterwarnings("ignore::cbjax.CbjaxWarning")
DAYS = ["2022-05-13", "2022-05-13", "2022-05-14", "2022-05-17", "2022-05-17", "2022-05-18"]
LINES = ["Hail", "Hail", "Wind", "Hail", "Wind", "Wind"]
PAID = [41000, 12500, 23000, 57000, 18250, 30000]
SUMS = {"Hail": 110_500, "Wind": 71_250}


@pytest.fixture
def read(tmp_path):
    def write_and_read(columns, **options):
        pd.DataFrame({"Date": DAYS} | columns).to_csv(tmp_path / "claims.csv", index=False)
        return cb.read_claims(tmp_path / "claims.csv", **options)

    return write_and_read


@pytest.mark.parametrize(
    "name",
    ["Paid to Date", "IncurredToDate", "Reserve at valuation date", "Updated", "Due date amount"],
)
def test_an_amount_may_have_a_date_in_its_name(read, name):
    assert read({"Line": LINES, name: PAID}).sum().to_dict() == SUMS
    with pytest.raises(cb.DataError, match=name):
        read({"Line": LINES, name: PAID, "Outstanding": [0, 5.5, 0, 7, 0, 1]})


@pytest.mark.parametrize("name", ["PolicyID", "Loss ID", "claim_no", "Vertragsnummer", "Policy"])
@pytest.mark.parametrize("third", ["88123", "7AB1"])
def test_identifiers_are_not_risks(read, name, third):
    claims = read({name: ["5012", "77104", third, "5012", third, "9"], "ClaimCost": PAID})
    assert claims.sum().to_dict() == {"ClaimCost": sum(PAID)}


def test_years_are_not_risks(read):
    years = [1990, 2004, 1987, 2011, 1999, 1962]
    assert list(read({"YearBuilt": years, "Cost": PAID})) == ["Cost"]


def test_codes_are_risks_or_are_asked_about(read):
    codes = [31, 31, 47, 31, 47, 47]
    for name in ("Risk", "LOB", "Peril code"):
        assert read({"Paid": PAID, name: codes}).sum().to_dict() == {"31": 110_500, "47": 71_250}
    grouped = [f"{100 * code:,}" for code in codes]
    assert list(read({"Paid": PAID, "Risk": grouped}).sum()) == [110_500, 71_250]
    for values in (
        codes,
        [34, 71, 0, 58, 23, 45],
        [9912345, 1283741, 5519283, 7712839, 3319284, 6123987],
    ):
        with pytest.raises(cb.DataError, match=r"'XQ'.*risk="):
            read({"Paid": PAID, "XQ": values})


def test_letters_are_multipliers_only_in_company(read):
    claims = read({"Line": LINES, "Paid": ["1.5K", "2.25M", "0.5B", "0", "3K", "1M"]})
    assert claims.sum().to_dict() == {"Hail": 2_251_500, "Wind": 501_003_000}
    assert "M as 1,000,000" in " ".join(claims.attrs["notes"])
    for others in ("7", "2MM"):
        with pytest.raises(cb.DataError, match="a thousand or a million") as refusal:
            read({"Line": LINES, "Paid": ["2.25M", *[others] * 5]})
        assert "drop" not in str(refusal.value)


@pytest.mark.parametrize(
    ("name", "debit", "credit"),
    [("D/C", "D", "C"), ("Side", "Dr", "Cr"), ("X", "+", "-"), ("Sign", 1, -1), ("S/H", "S", "H")],
)
def test_credits_are_never_added_to_debits(read, name, debit, credit):
    columns = {"Line": LINES, "Paid": PAID, name: [debit, credit, *[debit] * 4]}
    with pytest.raises(cb.DataError, match=f"'{name}'.*negatives='net'"):
        read(columns)
    assert read(columns, negatives="net")["Hail"].iloc[0] == 28_500
    signed = columns | {"Paid": [41000, -12500, *PAID[2:]]}
    assert read(signed, negatives="net")["Hail"].iloc[0] == 28_500


def test_letters_that_may_be_classes(read):
    letters = list("DCDDDD")
    assert read({"Line": LINES, "Paid": PAID, "Zone": letters}, risk="Line").sum().to_dict() == SUMS
    with pytest.raises(cb.DataError, match="'Kind'"):
        read({"Line": LINES, "Paid": PAID, "Kind": letters}, negatives="net")
    with pytest.raises(cb.DataError, match="two sides"):
        read({"Debit": [1.5, 0, 2, 0, 9, 4], "Credit": [0, 1.5, 0, 3, 0, 0]})


def test_one_cost_in_two_columns_is_pointed_out():
    rng = np.random.default_rng(0)
    days = pd.date_range("2010", periods=60, freq="MS")
    cost, other = rng.lognormal(6, 1, (2, 60)).round()

    def notes(second):
        frame = pd.DataFrame({"Here": cost, "There": second}, days)
        return " ".join(cb.aggregate_claims(frame).attrs["notes"])

    for rate in (7.46, rng.uniform(1, 2, 5).repeat(12)):
        assert "'Here' and 'There' are multiples" in notes((cost * rate).round())
    assert "multiples" not in notes(cost + other)


@pytest.fixture
def book():
    book = openpyxl.Workbook()
    for row in [("Date", "Line", "Paid"), *zip(DAYS, LINES, PAID, strict=True)]:
        book.active.append(row)
    return book


def read_book(book, folder):
    book.save(folder / "claims.xlsx")
    return cb.read_claims(folder / "claims.xlsx")


@pytest.mark.parametrize("amount", [41000, "$41,000.00"])
@pytest.mark.parametrize("columns", ["C", "ABC"])
def test_a_merged_amount_counts_once(book, tmp_path, amount, columns):
    book.active["C2"] = amount
    for column in columns:
        book.active.merge_cells(f"{column}2:{column}3")
    assert read_book(book, tmp_path)["Hail"].iloc[0] == 41000


def test_an_amount_merged_over_two_risks_is_refused(book, tmp_path):
    book.active.merge_cells("C5:C6")
    with pytest.raises(cb.DataError, match="Row 6 shares a merged amount"):
        read_book(book, tmp_path)


def test_what_is_hidden_is_read_with_a_note(book, tmp_path):
    book.active.row_dimensions[3].hidden = True
    book.active.column_dimensions["C"].hidden = True
    book.create_sheet("Cover")
    book.active = 1
    book["Sheet"].sheet_state = "hidden"
    claims = read_book(book, tmp_path)
    assert claims.sum().to_dict() == SUMS
    for part in ("rows are counted (row 3)", "hidden columns 'Paid'", "hidden sheet 'Sheet'"):
        assert part in " ".join(claims.attrs["notes"])


def test_a_sum_row_is_left_out_although_it_has_a_date(read):
    columns = {"Date": [*DAYS, "2022-05-31"], "Paid": [*PAID, sum(PAID)]}
    with pytest.warns(cb.CbjaxWarning, match="Left out row 8"):
        assert read(columns)["Paid"].sum() == sum(PAID)
    assert read(columns | {"Paid": [*PAID, sum(PAID) + 5]})["Paid"].sum() == 2 * sum(PAID) + 5


@pytest.mark.parametrize("negatives", ["error", "net", "ignore"])
def test_payments_booked_as_outgoings_are_no_recoveries(read, negatives):
    with pytest.raises(cb.DataError, match="Reverse the signs"):
        read({"Line": LINES, "Paid": [500, *(-each for each in PAID[1:])]}, negatives=negatives)


def test_recoveries_that_are_ignored_are_reported(read):
    with pytest.warns(cb.CbjaxWarning, match="1 negative amounts, which add up to -500"):
        read({"Line": LINES, "Paid": [-500, *PAID[1:]]}, negatives="ignore")


def test_a_year_may_come_first_with_slashes(read):
    columns = {"Line": LINES, "Paid": PAID}
    days = pd.to_datetime(DAYS)
    with pytest.raises(cb.DataError, match=r"could be .* or 2022-05-13"):
        read(columns | {"Date": days.strftime("%y/%m/%d")})
    assert read(columns | {"Date": days.strftime("%d/%m/%y")}).index[0] == days[0]


def test_dates_of_two_orders_are_not_bad_rows(read):
    days = ["16/01/2022", "20/01/2022", "01/25/2022", "01/26/2022", "01/27/2022", "02/01/2022"]
    with pytest.raises(cb.DataError, match="mixes two orders: '16/01/2022'"):
        read({"Date": days, "Line": LINES, "Paid": PAID}, bad_rows="drop")
