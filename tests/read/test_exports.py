"""Exports whose rows repeat, cancel or swallow each other, or whose labels are no labels."""

import warnings

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import cbjax as cb

pytestmark = pytest.mark.filterwarnings("ignore::cbjax.CbjaxWarning")
NAMED = {"date": "Day", "risk": "Cover", "amount": "Cost"}
NUMBERED = NAMED | {"claim": "Claim ref"}


@pytest.fixture
def read(tmp_path):
    def write_and_read(content, **options):
        text = content if isinstance(content, str) else content.to_csv(index=False)
        (tmp_path / "claims.csv").write_text(text, encoding="utf-8")
        return cb.read_ledger(tmp_path / "claims.csv", **options)

    return write_and_read


def claims(count=12, seed=0):
    rng = np.random.default_rng(seed)
    days = pd.Timestamp("2021-02-01") + pd.to_timedelta(rng.geometric(0.2, count).cumsum(), "D")
    return pd.DataFrame(
        {
            "Claim ref": [f"K{number + 1}" for number in range(count)],
            "Day": days,
            "Cover": rng.choice(["Fire", "Hail"], count),
            "Entry": "Payment",
            "Cost": rng.lognormal(7, 1, count).round(2),
        }
    )


def payments():
    """One to three rows to a claim."""
    whole = claims()
    rows = whole.loc[whole.index.repeat(1 + whole.index % 3)].reset_index(drop=True)
    return rows.assign(Cost=claims(len(rows), 1)["Cost"])


def total(ledger):
    return ledger.claims["amount"].sum()


@pytest.mark.parametrize(
    "texts",
    [
        ['"Leak', "Door", 'Burst 2" pipe', "Roof"],
        ['"Leak', "Door", 'Pipe of 2"', "Roof"],
        ['"Screen of 40""', '"Door"', '"Pipe"', '"Roof"'],
        ['"Leak', "Door", "Pipe", "Roof"],
    ],
)
@pytest.mark.parametrize("form", ["{day},Fire,{cost},{text}", "{day},{text},Fire,{cost}"])
def test_a_quote_never_swallows_rows(read, texts, form):
    def file(cells):
        rows = (form.format(day=f"2022-05-1{k}", cost=k + 1, text=x) for k, x in enumerate(cells))
        head = form.format(day="Day", cost="Cost", text="Text").replace("Fire", "Cover")
        return "\n".join([head, *rows])

    with pytest.raises(cb.DataError, match="quote in row 3"):
        read(file(["Hail", *texts]), **NAMED)
    proper = [
        "Hail",
        '"Two\nlines, with, many, commas"',
        '"A 2"" pipe"',
        'A 3" pipe',
        '"Last\nrow"',
    ]
    assert total(read(file(proper), **NAMED)) == 15


@pytest.mark.parametrize("is_above", [False, True])
@pytest.mark.parametrize(
    "marks",
    [
        {"Claim ref": "{} Total"},
        {"Entry": "Sum of claim {}"},
        {"Entry": None},
        {"Day": None},
        {"Cover": None},
    ],
)
def test_each_claims_subtotal_is_left_out(read, marks, is_above):
    rows = payments()
    pieces = []
    for number, own in rows.groupby("Claim ref", sort=False):
        cells = {name: mark and mark.format(number) for name, mark in marks.items()}
        subtotal = own[:1].assign(Cost=own["Cost"].sum().round(2), **cells)
        pieces += [subtotal, own] if is_above else [own, subtotal]
    grand = pd.DataFrame({"Claim ref": ["Grand total"], "Cost": rows["Cost"].sum()})
    with pytest.warns(cb.CbjaxWarning, match="Left out rows .* with an amount of"):
        ledger = read(pd.concat([*pieces, grand]), **NUMBERED)
    assert len(ledger.claims) == 12
    assert_allclose(total(ledger), rows["Cost"].sum())


def test_subtotals_that_nothing_marks_are_asked_about(read):
    rows = payments()
    sums = rows.groupby("Claim ref").agg(dict.fromkeys(rows, "first") | {"Cost": "sum"})
    both = pd.concat([rows, sums], ignore_index=True).sort_values("Day", kind="stable")
    with pytest.warns(cb.CbjaxWarning, match="Kept rows 6, .*look like subtotals"):
        read(both, **NUMBERED)


def test_a_name_alone_drops_nothing(read):
    rows = claims(30).assign(Cover=["Fire", "Hail", "Total", "Hull subtotal", "Average"] * 6)
    rows = rows.drop(columns="Claim ref")
    with pytest.warns(cb.CbjaxWarning, match="labelled as totals, but do not sum"):
        assert_allclose(total(read(rows, **NAMED)), rows["Cost"].sum())
    wide = pd.DataFrame(np.random.default_rng(0).lognormal(size=(9, 3)), columns=list("ABC"))
    wide = wide.assign(**{"Lump sum": wide["A"] ** 2, "Mean": wide.mean(axis=1)})
    wide.insert(2, "AB subtotal", wide["A"] + wide["B"])
    assert list(cb.aggregate_claims(wide.drop(columns="Mean"))) == [*"ABC", "Lump sum"]
    assert list(cb.aggregate_claims(wide.drop(columns="Lump sum"))) == [*"ABC"]
    with pytest.raises(cb.DataError, match="Row 2 has no date"):
        read(rows.assign(Cover="General average", Day=rows["Day"].shift()), **NAMED)


@pytest.mark.parametrize("options", [NAMED, NUMBERED])
@pytest.mark.parametrize(
    ("name", "usual", "mark"),
    [("Kind", "Paid", "Storno"), ("Is reversal", 0, 1), ("Void", None, "X")],
)
def test_a_reversal_cancels_its_payment(read, options, name, usual, mark):
    rows = claims().assign(**{name: usual})
    taken_back = rows.iloc[[2, 7]].assign(**{name: mark}, Day=pd.Timestamp("2021-05-01"))
    with pytest.warns(cb.CbjaxWarning, match=f"reversals whose '{name}'"):
        ledger = read(pd.concat([rows, taken_back]), **options)
    assert_allclose(total(ledger), rows["Cost"].sum() - taken_back["Cost"].sum())


@pytest.mark.parametrize(
    ("mark", "share", "words"), [("Z9", 1, "repeat"), ("Reversal", 0.5, "take back")]
)
def test_rows_that_may_be_reversals_are_asked_about(read, mark, share, words):
    rows = claims()
    both = pd.concat([rows, rows[:3].assign(Entry=mark, Cost=rows["Cost"] * share)])
    with pytest.warns(cb.CbjaxWarning, match=f"'Entry' is '{mark}' seem to {words}"):
        assert_allclose(total(read(both, **NUMBERED)), both["Cost"].sum())


@pytest.mark.parametrize(
    "number", ["0", "000000", "tbc", "not known", "?", "99999999", "K0000", "-1", "9999-99"]
)
def test_a_stand_in_for_a_claim_number_joins_nothing(read, number):
    rows = claims()
    rows.loc[[1, 5, 9], "Claim ref"] = number
    with pytest.raises(cb.DataError, match="Row 3 has an amount but no 'Claim ref'"):
        read(rows, **NUMBERED)


def test_numbers_that_count_from_zero_are_claim_numbers(read):
    assert len(read(claims().assign(**{"Claim ref": np.arange(12) // 2}), **NUMBERED).claims) >= 6


@pytest.mark.parametrize("form", ["2,0230{}E+17", "4.1{}e+12", "20230100000012{}000"])
def test_rounded_claim_numbers_are_refused(read, form):
    rows = claims().assign(**{"Claim ref": [form.format(k // 4 + 1) for k in range(12)]})
    with pytest.raises(cb.DataError, match="'Claim ref' have lost digits"):
        read(rows, **NUMBERED)


@pytest.mark.parametrize(("program", "origin"), [("sas", "1960"), ("r", "1970")])
def test_day_numbers_of_other_programs(read, program, origin):
    rows = claims()
    numbered = rows.assign(Day=(rows["Day"] - pd.Timestamp(origin)).dt.days)
    with pytest.raises(cb.DataError, match=r"SAS.*date_format="):
        read(numbered, **NAMED)
    assert list(read(numbered, **NAMED, date_format=program).claims["date"]) == list(rows["Day"])


@pytest.mark.parametrize("form", ["{}", "{}m", "Dev {}"])
def test_a_claim_counts_at_its_greatest_age(read, form):
    rows = claims()
    ages = [rows.assign(Age=form.format(age), Cost=rows["Cost"] * age) for age in (12, 108, 6)]
    assert_allclose(
        total(read(pd.concat(ages), **NUMBERED, valued="Age")), 108 * rows["Cost"].sum()
    )
    early = read(pd.concat(ages), **NUMBERED, valued="Age", where={"Age": form.format(12)})
    assert_allclose(total(early), 12 * rows["Cost"].sum())


def test_a_folder_of_parquet_files_is_one_table(tmp_path):
    rows = claims()
    rows.to_parquet(tmp_path / "folder", partition_cols=["Cover"], index=False)
    (tmp_path / "folder" / "_SUCCESS").touch()
    totals = cb.read_claims(tmp_path / "folder", **NAMED)
    assert_allclose(totals.sum(), rows.groupby("Cover")["Cost"].sum())
    (tmp_path / "folder" / "notes.txt").write_text("text")
    with pytest.raises(cb.DataError, match="must hold Parquet files"):
        cb.read_claims(tmp_path / "folder")


def test_dashes_among_claims_are_pointed_out(read):
    rows = claims().assign(State=["Shut"] * 9 + ["Open"] * 3)
    rows["Cost"] = rows["Cost"].astype(object).mask(rows["State"] == "Open", " - ")
    with pytest.warns(cb.CbjaxWarning, match="dashes in 'Cost' count as zero.*State 'Open'"):
        read(rows, **NAMED)


@pytest.mark.parametrize("names", [("Paid", "Outstanding"), ("Gross incurred", "Fees")])
def test_measures_of_one_claim_are_not_two_risks(read, names):
    rows = claims()
    with pytest.raises(cb.DataError, match=f"'{names[0]}', '{names[1]}'.*amount="):
        read(
            rows[["Day"]].assign(
                **dict(zip(names, [rows["Cost"], rows["Cost"] ** 0.5], strict=True))
            )
        )
    with pytest.warns(cb.CbjaxWarning, match="'Cost', 'Extra' is taken as a risk.*amount="):
        read(rows.drop(columns="Cover").assign(Extra=rows["Cost"] ** 0.5))


@pytest.mark.parametrize(
    ("name", "form"), [("Case no", "%Y-%m"), ("Batch ID", "%Y%m%d"), ("Update key", "%F")]
)
def test_an_identifier_that_looks_like_a_date_is_passed_over(read, name, form):
    rows = claims()
    others = pd.date_range("2023", periods=12, freq="MS").strftime(form)
    file = rows.assign(When=rows["Day"].dt.strftime("%Y%m%d"), **{name: others}).drop(columns="Day")
    with pytest.warns(cb.CbjaxWarning, match=f"The date is 'When', not '{name}'"):
        assert list(read(file, risk="Cover", amount="Cost").claims["date"]) == list(rows["Day"])


@pytest.mark.parametrize("column", "ACD")
@pytest.mark.parametrize("cell", ['="Fire"', "#REF!"])
def test_a_broken_cell_is_no_label(tmp_path, column, cell):
    claims().to_excel(tmp_path / "a.xlsx", index=False)
    book = openpyxl.load_workbook(tmp_path / "a.xlsx")
    book.active[f"{column}5"] = cell
    book.save(tmp_path / "a.xlsx")
    with pytest.raises(cb.DataError, match=f"cell {column}5"):
        cb.read_ledger(tmp_path / "a.xlsx", **NUMBERED, where={"Entry": "Payment"})


@pytest.mark.parametrize("zone", ["Europe/Berlin", "Asia/Tokyo", "America/Chicago"])
def test_local_midnights_stored_in_utc_keep_their_days(read, zone):
    rows = claims(60)
    stored = rows.assign(Day=rows["Day"].dt.tz_localize(zone).dt.tz_convert("UTC"))
    for ledger in (cb.Ledger(stored, **NAMED), read(stored, **NAMED)):
        assert list(ledger.claims["date"]) == list(rows["Day"])


@pytest.mark.parametrize("freq", ["Y-JUN", "Q-JAN", "W-WED"])
def test_periods_keep_their_own_first_days(freq):
    periods = pd.period_range("2011", periods=6, freq=freq)
    table = cb.aggregate_claims(pd.DataFrame({"A": np.arange(6) + 0.5}, periods))
    assert list(table.index) == list(periods.start_time)


def test_a_price_index_by_financial_years():
    prices = pd.Series([100, 110, 125.0], pd.period_range("2021", periods=3, freq="Y-JUN"))
    rows = claims(60)
    own = prices[rows["Day"].dt.to_period("Y-JUN")].to_numpy()
    assert_allclose(
        cb.Ledger(rows, **NAMED).indexed(prices).claims["amount"], rows["Cost"] * own[-1] / own
    )


@pytest.mark.parametrize("end", [None, "2021"])
def test_claims_dated_by_year_are_indexed_from_its_middle(end):
    rows = pd.DataFrame({"year": np.repeat(range(2015, 2022), 2), "size": np.arange(14) + 0.5})
    ledger = cb.Ledger(rows, date="year", amount="size", freq="Y", end=end).indexed(0.1)
    assert_allclose(
        ledger.claims["amount"], rows["size"] * 1.1 ** (2021.5 - rows["year"]), rtol=3e-4
    )
    assert "money of 2021-12-31" in ledger.totals().attrs["notes"][-1]


def test_a_risk_without_a_rate_is_not_indexed():
    ledger = cb.Ledger(claims(), **NAMED)
    ratios = ledger.indexed({"Fire": 0.5}).totals().sum() / ledger.totals().sum()
    assert ratios["Hail"] == 1 < ratios["Fire"]


@pytest.mark.parametrize("rates", [[0.03, 0.01, 0.06, 0.08, 0.02], [0.025] * 5])
def test_yearly_rates_are_not_taken_for_prices_without_a_word(rates):
    ledger = cb.Ledger(claims(), **NAMED)
    rates = pd.Series(rates, range(2018, 2023))
    for series in (1 + rates, 100 * rates, 100 + 100 * rates):
        with pytest.warns(cb.CbjaxWarning, match="look like each year's own"):
            ledger.indexed(series)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        ledger.indexed((1 + rates).cumprod())
        ledger.indexed(100 * (1 + rates).cumprod())


@pytest.mark.parametrize(
    "labels", [["Partial", "Total"], ["Low", "Average", "High"], ["ALL", "JB", "Cancelled"]]
)
@pytest.mark.parametrize(("count", "sizes"), [(4, 1), (2000, 4)])
def test_round_amounts_that_agree_by_chance_are_no_sums(read, labels, count, sizes):
    rng = np.random.default_rng(0)
    rows = claims(count).assign(
        Entry=rng.choice(labels, count), Cost=500 * rng.integers(1, sizes + 1, count)
    )
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert total(read(rows, **NAMED, freq="D")) == rows["Cost"].sum()


def test_a_claim_or_instalment_that_equals_those_before_it_is_kept(read):
    rows = claims(9).assign(
        Cost=[1, 1, 2, 7, 7, 14, 3, 3, 6], Entry=["Interim", "Interim", None] * 3
    )
    assert (
        total(read(rows.assign(Cover="Fire", **{"Claim ref": np.arange(9) // 3 + 1}), **NUMBERED))
        == 44
    )
    assert total(read(claims(6).assign(Cost=[1, 2, 1, 5, 1, 10]), **NAMED)) == 20


def test_subtotals_by_risk_under_any_label_are_asked_about(read):
    rows = claims()
    sums = rows.groupby("Cover").last().assign(Cost=rows.groupby("Cover")["Cost"].sum().round())
    both = pd.concat([rows, sums.reset_index().assign(**{"Claim ref": ["*", "**"]})])
    with pytest.warns(cb.CbjaxWarning, match="look like subtotals"):
        read(both.sort_values("Cover", kind="stable"), **NAMED)


def test_ages_keep_their_units_and_are_noticed(read):
    rows = claims()
    both = pd.concat([rows.assign(Age="2 years", Cost=7), rows.assign(Age="18 months")])
    assert total(read(both, **NUMBERED, valued="Age")) == 7 * 12
    with pytest.warns(cb.CbjaxWarning, match="'Age' are added up"):
        read(both, **NUMBERED)


@pytest.mark.parametrize("form", ["%y%m01", "1%y%m%d"])
def test_compact_dates_without_a_century_are_asked_about(read, form):
    rows = claims().assign(Day=pd.date_range("2023", periods=12, freq="MS").strftime(form))
    with pytest.raises(cb.DataError, match="do not start with a year"):
        read(rows, **NAMED)


def test_a_total_is_not_added_to_its_parts(read):
    rows = claims().assign(Fees=5.0, Both=lambda rows: rows["Cost"] + 5)
    with pytest.raises(cb.DataError, match="'Both' is the sum"):
        read(rows, date="Day", amount=["Cost", "Fees", "Both"])


def test_claim_numbers_may_look_like_huge_numbers(read):
    assert (
        len(
            read(
                claims().assign(**{"Claim ref": [f"23E{k}" for k in range(10, 22)]}), **NAMED
            ).claims
        )
        == 12
    )


def test_the_files_of_a_folder_may_differ_in_type_but_not_in_name(tmp_path):
    for cover, cost in {"01": 5, "1": 2.5}.items():
        (tmp_path / f"Cover={cover}").mkdir()
        claims(2)[["Day"]].assign(Cost=cost).to_parquet(tmp_path / f"Cover={cover}" / "a.parquet")
    assert cb.read_claims(tmp_path, **NAMED).sum().to_dict() == {"01": 10, "1": 5}
    claims(2)[["Day"]].assign(COST=1).to_parquet(tmp_path / "Cover=1" / "b.parquet")
    with pytest.raises(cb.DataError, match="differ in their columns"):
        cb.read_claims(tmp_path, **NAMED)
