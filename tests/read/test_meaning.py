"""Files whose rows, types or amounts mean something other than they seem to."""

import decimal

import numpy as np
import openpyxl
import pandas as pd
import pyarrow
import pytest

import cbjax as cb

pytestmark = pytest.mark.filterwarnings("ignore::cbjax.CbjaxWarning")
LEDGER = {"date": "day", "risk": "cover", "amount": "paid"}


@pytest.fixture
def read(tmp_path):
    def write_and_read(text, **options):
        (tmp_path / "claims.csv").write_text(text.replace(" | ", "\n") + "\n", encoding="utf-8")
        return cb.read_claims(tmp_path / "claims.csv", **options)

    return write_and_read


def ledger(*amounts, head="day,cover,paid"):
    return " | ".join([head, *(f"2022-05-{13 + k},{row}" for k, row in enumerate(amounts))])


def panel(*labels, head="when"):
    return " | ".join([f"{head},Hail", *(f"{x},{k + 1.5}" for k, x in enumerate(labels))])


@pytest.mark.parametrize(
    ("text", "options", "first", "values"),
    [
        (panel("2019,2,27", "2019,2,28", "2019,3,1", head="yr,mo,dy"), {}, "2019-02-27", None),
        (
            panel("9,2019,11", "10,2019,11", "11,2019,11", head="t,j,m"),
            {"date": [*"jmt"]},
            "2019-11-09",
            None,
        ),
        (panel("2019,11", "2019,12", "2020,1", head="Year,Month"), {}, "2019-11-01", None),
        (panel("2017", "2018", "2019", head="Year"), {}, "2017-01-01", None),
        (panel("2019Q3", "2019Q4", "2020Q1"), {}, "2019-07-01", None),
        (panel("Q3 2019", "Q4 2019", "Q1 2020"), {"freq": "Q"}, "2019-07-01", None),
        (panel("2019M11", "2019M12", "2020M01"), {}, "2019-11-01", None),
        (panel("2019-W51", "2019-W52", "2020-W01"), {}, "2019-12-16", None),
        (panel("2009/10", "2010/11", "2011/12", "2012/13"), {}, None, [1.5, 2.5, 3.5, 4.5]),
        (
            panel("2019.09", "2019.10", "2019.11"),
            {"date": "when", "date_format": "%Y.%m"},
            "2019-09-01",
            None,
        ),
        (
            panel(*pd.date_range("2018", periods=8, freq="QE").date),
            {"freq": "Y"},
            "2018-01-01",
            [12, 28],
        ),
        (
            panel(*pd.bdate_range("2019-04-01", periods=15).date),
            {"freq": "W"},
            "2019-04-01",
            [17.5, 42.5, 67.5],
        ),
        ("peril,2019-06-13,2019-06-14,2019-06-15 | Hail,1.5,2.5,3.5", {}, "2019-06-13", None),
        (
            panel("7,2019", "7,2020", "8,2019", head="policy,Year"),
            {"date": False, "columns": ["Hail"]},
            None,
            None,
        ),
        (panel("Wk 1", "Wk 2", "Wk 3") + " | Mean,2.5", {}, None, None),
    ],
)
def test_what_a_row_is(read, text, options, first, values):
    claims = read(text, **options)
    assert claims.to_dict("list") == {"Hail": values or [1.5, 2.5, 3.5]}
    assert first is None or claims.index[0] == pd.Timestamp(first)


@pytest.mark.parametrize(
    ("text", "sums"),
    [
        (ledger("Hail,1.5 MIO", "Hail,20k", "Hail,0.25bn", "Hail,7"), {"Hail": 251_520_007}),
        (ledger("2.1,5", "2.10,7", "02.1,9"), {"2.1": 5, "2.10": 7, "02.1": 9}),
        (
            ledger("Hail,5") + " | 2022-05-13,Wind,7 | 2022-05-13,All perils,12",
            {"Hail": 5, "Wind": 7},
        ),
        (
            ledger("Hail,5", "Hail,7") + " | Subtotal,Hail,12 | 2022-05-20,Wind,1",
            {"Hail": 12, "Wind": 1},
        ),
    ],
)
def test_what_an_amount_is(read, text, sums):
    assert read(text, **LEDGER).sum().to_dict() == sums


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (ledger("Hail,5,USD", "Hail,700,JPY", head="day,cover,paid,ccy"), "currenc"),
        (ledger("Hail,5", "Hail,7 pending"), "'7 pending'"),
        (ledger("Hail,5", "Hail,#REF!"), "#REF!"),
        (ledger("Hail,5") + " | ,Hail,7", "Row 3 has no date.*bad_rows"),
        ("day,cover,paid | (date),(name),EUR | 2022-05-13,Hail,5", "units"),
        (ledger("Hail,5") + " | 1975-03-02,Hail,1 | 1970-01-01,Hail,7 | 1999-01-02,Hail,1", "1970"),
    ],
)
def test_the_error_names_the_real_cause(read, text, message):
    with pytest.raises(cb.DataError, match=message):
        read(text, **LEDGER)


def test_repeated_claims_are_pointed_out(read):
    text = "claim no,day,cover,paid | K1,2022-05-13,Hail,5 | K2,2022-05-14,Hail,7"
    with pytest.warns(cb.CbjaxWarning, match="(?i)repeat"):
        assert read(text + " | K2,2022-05-14,Hail,7", **LEDGER)["Hail"].sum() == 19


def test_bad_rows_can_be_dropped_and_are_kept(read):
    text = ledger("Hail,5", "Hail,7") + " | ,Hail,100 | 2022-02-30,Hail,20 | 1900-01-01,Hail,3"
    with pytest.warns(cb.CbjaxWarning, match="3 .*123"):
        claims = read(text, bad_rows="drop", **LEDGER)
    assert list(claims["Hail"]) == [5, 7]
    assert len(claims.attrs["dropped"]) == 3


@pytest.mark.parametrize(
    "times",
    [
        *(
            [f"2022-05-13 23:30:00{z}"] * 2
            for z in ("Z", "+00", "+0000", " +00:00", " GMT", " UTC")
        ),
        ["2022-05-13T18:30:00-05:00", "2022-05-14T08:30:00+09:00"],
    ],
)
def test_timezone_holds_for_every_spelling(read, times):
    claims = read(panel(*times), timezone="Europe/Oslo")
    assert claims["Hail"].to_dict() == {pd.Timestamp("2022-05-14"): 4.0}


def test_types_in_memory():
    exact = pd.ArrowDtype(pyarrow.decimal128(9, 2))
    frame = pd.DataFrame(
        {
            "Loss  Date": [3122021, 4122021],
            "Hail": pd.Series([decimal.Decimal("1.25"), decimal.Decimal(0)], dtype=exact),
            "Wind": pd.Categorical([0, 700]),
        }
    )
    claims = cb.aggregate_claims(frame, date="lossdate", date_format="%d%m%Y")
    assert claims.to_dict("list") == {"Hail": [1.25, 0], "Wind": [0, 700]}
    assert claims.index[0] == pd.Timestamp("2021-12-03")


def r_frame(**columns):
    """An .rds file in R's text format. A column is its doubles, and its attributes."""

    def strings(values):
        return [16, len(values), *(x for v in values for x in (262153, len(v), v))]

    def attributes(pairs):
        tagged = ([1026, 1, 262153, len(name), name, *value] for name, value in pairs.items())
        return [*(x for part in tagged for x in part), 254]

    parts = ["A", 2, 262912, 131840, 787, len(columns)]
    for values, own in columns.values():
        own = {name: strings(value) for name, value in own.items()}
        parts += [782 if own else 14, len(values), *values, *(attributes(own) if own else [])]
    frame = {"names": strings(list(columns)), "class": strings(["data.frame"])}
    parts += attributes(frame | {"row.names": [13, 2, "NA", -2]})
    return "\n".join(map(str, parts)) + "\n"


def test_r_types(tmp_path):
    bits = [repr(float(x)) for x in np.array([1500, 2**33]).view(np.float64)]
    (tmp_path / "a.rds").write_text(
        r_frame(
            day=([86400 * 19000, 86400 * 19001], {"class": ["POSIXct", "POSIXt"], "tzone": [""]}),
            closed=(["Inf", 19100], {"class": ["Date"]}),
            Hail=(bits, {"class": ["integer64"]}),
        )
    )
    with pytest.warns(cb.CbjaxWarning, match="UTC"):
        claims = cb.read_claims(tmp_path / "a.rds", date="day", columns=["Hail"])
    assert list(claims["Hail"]) == [1500, 2**33]


def test_excel_cells(tmp_path):
    def workbook(last, merge=None):
        book, day = openpyxl.Workbook(), pd.Timestamp("2022-05-13")
        for row in (
            ["day", "cover", "paid"],
            [day, "Hail", 5],
            [None if merge else day, "Wind", last],
        ):
            book.active.append(row)
        if merge:
            book.active.merge_cells(merge)
        book.save(tmp_path / "a.xlsx")
        return cb.read_claims(tmp_path / "a.xlsx", blanks="zero", **LEDGER)

    assert workbook(7, "A2:A3").to_dict("list") == {"Hail": [5], "Wind": [7]}
    for cell in ("#DIV/0!", "=C2*2"):
        with pytest.raises(cb.DataError, match="C3"):
            workbook(cell)


def test_labels_that_stop_and_start_again_in_a_large_file(tmp_path):
    rows = ["2020-01-01,z,2\n"] * 300_000 + [",,\n"] * 600_000 + ["2020-01-02,a,3\n"] * 10
    (path := tmp_path / "ledger.csv").write_text("date,risk,amount\n" + "".join(rows))
    claims = cb.read_claims(path, risk="risk", amount="amount")
    assert claims.to_dict("list") == {"a": [0, 30], "z": [600_000, 0]}
