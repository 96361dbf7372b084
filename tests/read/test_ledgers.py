"""Claims one at a time: several rows to a claim, filters, and ledgers in several parts."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import cbjax as cb
from cbjax.cli.arguments import build_parser
from cbjax.cli.inputs import read_job

pytestmark = pytest.mark.filterwarnings("ignore::cbjax.CbjaxWarning")
NAMED = {"date": "Day", "risk": "Cover", "amount": "Cost"}
NUMBERED = NAMED | {"claim": "Claim ref"}
VALUED = NUMBERED | {"valued": "As at"}


@pytest.fixture
def write(tmp_path):
    def to_file(text, name="claims.csv"):
        (tmp_path / name).write_text(text.replace(" | ", "\n") + "\n", encoding="utf-8")
        return tmp_path / name

    return to_file


def listed(ledger):
    claims = ledger.claims
    return list(zip(claims["date"].dt.day, claims["risk"], claims["amount"], strict=True))


def notes(ledger):
    return " ".join(ledger.totals().attrs["notes"])


def transactions(seed=0, count=400):
    """Claims, and the same as shuffled payments and recoveries."""
    rng = np.random.default_rng(seed)
    claims = pd.DataFrame(
        {
            "Claim ref": [f"K{number:04}" for number in range(count)],
            "Day": pd.Timestamp("2021-01-01") + pd.to_timedelta(rng.integers(300, size=count), "D"),
            "Cover": rng.choice(["Fire", "Theft", "Water"], count),
            "Cost": rng.lognormal(7, 1, count).round(2),
        }
    )
    later = claims.assign(Day=claims["Day"] + pd.Timedelta(days=40))
    rows = [claims.assign(Cost=claims["Cost"] * 0.7), later.assign(Cost=claims["Cost"] * 0.5)]
    rows.append(later.assign(Cost=claims["Cost"] * -0.2))
    return claims, pd.concat(rows, ignore_index=True).sample(frac=1, random_state=seed)


def test_netting_gives_back_the_claims_and_their_totals():
    claims, rows = transactions()
    ledger = cb.Ledger(rows, **NUMBERED, end="2021-09-30")
    expected = claims[claims["Day"] <= "2021-09-30"].set_index("Claim ref")
    found = ledger.claims.set_index("claim").loc[expected.index]
    assert len(ledger.claims) == len(expected)
    assert_allclose(found["amount"], expected["Cost"])
    assert list(found["date"]) == list(expected["Day"])
    assert list(found["risk"]) == list(expected["Cover"])
    assert_frame_equal(ledger.totals(), cb.aggregate_claims(claims, **NAMED, end="2021-09-30"))
    assert "up to 40 days" in notes(ledger)


def test_files_with_their_own_conventions_are_one_ledger(tmp_path):
    _, rows = transactions()
    paths = [tmp_path / name for name in ("a.csv", "b.csv", "c.parquet")]
    rows[:500].to_csv(paths[0], index=False, date_format="%m/%d/%Y")
    continental = {"sep": ";", "decimal": ",", "date_format": "%d.%m.%Y"}
    rows[500:900].rename(columns=str.upper).to_csv(paths[1], index=False, **continental)
    rows[900:].iloc[:, ::-1].to_parquet(paths[2], index=False)
    ledger = cb.read_ledger(paths, **NUMBERED)
    assert_frame_equal(ledger.totals(), cb.Ledger(rows, **NUMBERED).totals())
    assert_frame_equal(ledger.totals(), cb.read_claims(paths, **NUMBERED))
    assert "2 of a.csv" in ledger.claims.index
    flags = ["--date", "Day", "--risk", "Cover", "--amount", "Cost", "--claim", "ClaimRef"]
    job = read_job(build_parser().parse_args(["fit", *map(str, paths), *flags]))
    assert_frame_equal(job.claims, ledger.totals())


def test_sheets_may_lack_risks_and_rows_that_are_wanted(tmp_path):
    head = ["Day", "Cover", "State", "Cost"]
    sheets = {
        "2021": [["2021-12-30", "Fire", "Open", 5.0], ["2021-12-31", "Theft", "Shut", 7.0]],
        "2022": [["2022-01-02", "fire", "Shut", 11.0], ["2022-01-03", "Fire", "Void", 13.0]],
        "2023": [["2023-01-02", "Fire", "Void", 17.0], ["2023-01-03", "Fire", "Void", 19.0]],
    }
    with pd.ExcelWriter(tmp_path / "years.xlsx") as book:
        for name, rows in sheets.items():
            pd.DataFrame(rows, columns=head).to_excel(book, sheet_name=name, index=False)
    where = {"state": ["open", "SHUT"]}
    ledger = cb.read_ledger(tmp_path / "years.xlsx", sheet=list(sheets), where=where, **NAMED)
    assert listed(ledger) == [(30, "Fire", 5), (31, "Theft", 7), (2, "Fire", 11)]
    flags = [
        "--risk",
        "Cover",
        "--sheets",
        "2021,2022,2023",
        "--where",
        "State=Open",
        "--where",
        "State=Shut",
    ]
    job = read_job(build_parser().parse_args(["fit", str(tmp_path / "years.xlsx"), *flags]))
    assert_frame_equal(job.claims, ledger.totals())
    with pytest.raises(cb.DataError, match="list of them"):
        cb.read_ledger(tmp_path / "years.xlsx")


SNAPSHOTS = (
    "Claim ref,Day,As at,Cover,State,Cost"
    " | A,2022-05-13,2022-12-31,Fire,Open,90 | A,2022-05-13,2022-06-30,Fire,Open,400"
    " | B,2022-05-14,2022-06-30,Fire,Open,20 | B,2022-05-15,2022-12-31,Water,Shut,30"
    " | C,2022-05-16,2022-06-30,Fire,Shut,5 | C,2022-05-16,2022-06-30,Water,Open,6"
    " | C,2022-05-16,2022-12-31,Water,Open,7"
    " | D,2022-05-17,2022-06-30,Fire,Open,800 | D,2022-05-17,2022-12-31,Fire,Denied,800"
)
LATEST = [(13, "Fire", 90), (15, "Water", 30), (16, "Fire", 5), (16, "Water", 7)]


def test_the_latest_snapshot_counts_even_if_the_claim_has_moved(write):
    path = write(SNAPSHOTS)
    assert listed(cb.read_ledger(path, **VALUED)) == [*LATEST, (17, "Fire", 800)]
    assert listed(cb.read_ledger(path, **VALUED, columns=["Fire"]))[:2] == [LATEST[0], LATEST[2]]
    standing = cb.read_ledger(path, **VALUED, where={"State": ["Open", "Shut"]})
    assert listed(standing) == LATEST
    assert "latest valuation: 'D'" in notes(standing)
    in_june = cb.read_ledger(path, **VALUED, where={"As at": pd.Timestamp("2022-06-30")})
    assert in_june.claims["amount"].tolist() == [400, 20, 5, 6, 800]


def test_amounts_are_added_and_a_ledger_without_risks_has_one(write):
    frame = pd.DataFrame({"Day": ["2022-05-13", "2022-05-14", "2022-05-14"], "Cover": list("aba")})
    frame = frame.assign(Paid=[10.0, 0.0, 5.0], Reserve=[2.0, 0.0, np.nan])
    amounts = ["Paid", "Reserve"]
    ledger = cb.Ledger(frame, amount=amounts, blanks="zero")
    assert listed(ledger) == [(day, "Paid + Reserve", x) for day, x in [(13, 12), (14, 0), (14, 5)]]
    by_risk = cb.read_ledger(write(frame.to_csv(index=False)), amount="Paid,Reserve", blanks="zero")
    assert by_risk.totals().sum().to_dict() == {"a": 17, "b": 0}
    assert (
        cb.Ledger(frame, amount=amounts, blanks="missing", freq="D").claims["amount"].count() == 2
    )
    with pytest.raises(cb.DataError, match=r"Row 2 has no 'Reserve'.*blanks="):
        cb.Ledger(frame, amount=amounts)


def test_a_column_for_each_risk_gives_a_claim_for_each_amount(real_data):
    ledger = cb.read_ledger(real_data("danish_fire.csv"))
    fires = pd.read_csv(real_data("danish_fire.csv"))[["Building", "Contents", "Profits"]]
    by_risk = ledger.claims.groupby("risk", observed=True)["amount"]
    assert by_risk.size().to_dict() == (fires > 0).sum().to_dict()
    assert_allclose(by_risk.sum(), fires.sum())


def test_a_claim_that_is_recovered_in_full_is_nil_and_credits_are_netted(write):
    rows = "A,2022-05-13,Fire,0.1,Dr | a ,2022-05-13,Fire,0.2,Dr | A,2022-05-15,Fire,0.3,Cr"
    rows += " | 007,2022-05-14,Fire,9,Dr | 7,2022-05-14,Fire,1,Dr"
    path = write(f"Claim ref,Day,Cover,Cost,Side | {rows}")
    assert listed(cb.read_ledger(path, **NUMBERED)) == [
        (13, "Fire", 0),
        (14, "Fire", 9),
        (14, "Fire", 1),
    ]


HEAD = "Claim ref,Day,Cover,Cost"
TWO = "A,2022-05-13,Fire,10{} | {},2022-05-14,Fire,20{}"


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        (SNAPSHOTS, NAMED, "share their 'Claim ref'.*claim=.*valued="),
        (SNAPSHOTS, NAMED, "'As at' are added up.*valued="),
        (SNAPSHOTS, NUMBERED, "'As at' are added up"),
        (f"{HEAD} | {TWO.format('', 'A', '')}", NAMED, "as 'A' do"),
        (
            " | ".join(
                [HEAD, *(f"{x},2022-05-1{k},Fire,{k + 1}" for k in (1, 2) for x in "ABCDE")]
            ),
            NAMED,
            "10 rows share .* as 'A', 'B', 'C' do",
        ),
        (
            f"{HEAD} | A,2022-05-13,Fire,10 | A,2022-05-13,Fire,10",
            NUMBERED,
            "claim 'A' in rows 2, 3",
        ),
        (
            f"{HEAD},Movement type | {TWO.format(',X1', 'B', ',X2')}",
            NAMED,
            "'Movement type'.*where=",
        ),
        (f"{HEAD},What | {TWO.format(',Paid', 'B', ',Salvage')}", NUMBERED, "'What'.*where="),
        (
            "Day,What,Cost | 2022-05-13,Paid,1 | 2022-05-14,Reserve,2 | 2022-05-14,Paid,4",
            {},
            "kinds of",
        ),
    ],
)
def test_overlapping_rows_are_never_summed_without_a_word(write, text, options, expected):
    with pytest.warns(cb.CbjaxWarning, match=expected):
        cb.read_claims(write(text), **options)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (f"{HEAD},As at | {TWO.format(',2022-06-30', 'B', ',2022-12-31')}", NAMED),
        (
            f"{HEAD},Txn type | {TWO.format(',Paid', 'B', ',Fee')}",
            NAMED | {"where": {"Txn type": ["Paid", "Fee"]}},
        ),
        (f"{HEAD} | A,2022-05-13,Fire,10 | A,2022-05-13,Water,20", NAMED),
        (
            "Claim number,Day,Cover,Cost | 0,2022-05-13,Fire,0 | 1,2022-05-14,Fire,5"
            " | 1,2022-05-15,Fire,6",
            NAMED,
        ),
    ],
)
def test_rows_that_do_not_overlap_get_no_such_warning(write, text, options):
    with warnings.catch_warnings():
        warnings.simplefilter("error", cb.CbjaxWarning)
        assert cb.read_claims(write(text), **options).to_numpy().sum() > 0


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("UW year,Dev lag,Cost | 2020,1,5 | 2020,2,8 | 2021,1,6", {}, "development triangle"),
        ("Year,12,24,36 | 2020,5,8,9 | 2021,6,7, | 2022,4,,", {}, "development triangle"),
        ("Origin,2020,2021,2022 | 2020,5,8,9 | 2021,,6,7 | 2022,,,4", {}, "development triangle"),
        (SNAPSHOTS, NAMED | {"valued": "As at"}, "valued needs claim"),
        (SNAPSHOTS, NAMED | {"where": {"State": "Opne"}}, "'opne' in 'State', which holds 'Open'"),
        (SNAPSHOTS, NAMED | {"where": {"Status": "Open"}}, "where names 'Status'"),
        (SNAPSHOTS, NAMED | {"where": {"State": "Denied", "Cover": "Water"}}, "No row meets"),
        (SNAPSHOTS, NAMED | {"where": "State=Open"}, "must map"),
        (SNAPSHOTS, NAMED | {"claim": ["Claim ref", "Cover"]}, "claim names one column"),
        (SNAPSHOTS, NAMED | {"amount": ["Cost", "cost"]}, "each column once"),
        (SNAPSHOTS + " | A,2022-05-13,2022-12-31,Fire,Open,91", VALUED, "claim 'A' in rows 2, 11"),
        (SNAPSHOTS + " | A,2022-05-13,,Fire,Open,91", VALUED, "Row 11 has '' in 'As at'"),
        (f"{HEAD} | {TWO.format('', '', '')}", NUMBERED, "Row 3 has an amount but no 'Claim ref'"),
        (
            f"{HEAD} | A,2022-05-13,Fire,10 | A,2022-05-14,Fire,-11",
            NUMBERED,
            "claim in row 2.* -1 ",
        ),
    ],
)
def test_bad_input_names_the_cause(write, text, options, message):
    with pytest.raises(cb.DataError, match=message):
        cb.read_ledger(write(text), **options)


def test_a_fault_names_its_file_and_no_file_counts_twice(write):
    good = write(f"{HEAD} | {TWO.format('', 'B', '')}", "good.csv")
    bad = write(f"{HEAD} | E,2022-05-15,Fire,4 | F,2022-05-35,Fire,2", "bad.csv")
    with pytest.raises(cb.DataError, match=r"In bad\.csv: Row 3"):
        cb.read_ledger([good, bad], **NAMED)
    totals = cb.read_claims([good, bad], **NAMED, bad_rows="drop")
    assert [row["row"] for row in totals.attrs["dropped"]] == ["3 of bad.csv"]
    assert totals["Fire"].tolist() == [10, 20, 4]
    with pytest.raises(cb.DataError, match="count twice"):
        cb.read_ledger([good, good], **NAMED)
    wide = write("Day,Fire,Water | 2022-05-15,1,0 | 2022-05-16,0,2", "wide.csv")
    other = write("Day,Fire,Wind | 2022-05-17,1,0 | 2022-05-18,0,2", "other.csv")
    with pytest.raises(cb.DataError, match=r"other\.csv is not laid out as wide\.csv"):
        cb.read_ledger([wide, other])


@pytest.mark.parametrize(("first", "second"), [("5,EUR", "7,USD"), ("€5,", "$7,")])
def test_files_in_different_currencies_are_not_added(write, first, second):
    paths = [
        write(f"Day,Cover,Cost,Ccy | 2022-05-1{k},Fire,{cells}", f"{k}.csv")
        for k, cells in enumerate([first, second])
    ]
    with pytest.raises(cb.DataError, match="currenc"):
        cb.read_ledger(paths, **NAMED)


def test_extracts_that_overlap_get_a_warning_and_others_do_not(write):
    claims = transactions()[0].drop(columns="Claim ref")
    early = write(claims[claims["Day"] < "2021-06-01"].to_csv(index=False), "early.csv")
    late = write(claims[claims["Day"] >= "2021-05-01"].to_csv(index=False), "late.csv")
    shared = claims["Day"].between("2021-05-01", "2021-05-31").sum()
    assert f"{shared} of the rows in late.csv" in notes(cb.read_ledger([early, late], **NAMED))
    halves = [write(claims[k::2].to_csv(index=False), f"{k}.csv") for k in (0, 1)]
    assert "they overlap" not in notes(cb.read_ledger(halves, **NAMED))


def test_snapshots_are_noticed_under_any_name_and_chosen_by_day(write):
    claims, _ = transactions()
    june, december = (claims.assign(Run=day) for day in ("2022-06-30", "31/12/2022"))
    paths = [write(rows.to_csv(index=False), f"{k}.csv") for k, rows in enumerate([june, december])]
    assert "'Run' are added up" in notes(cb.read_ledger(paths, **NUMBERED))
    last = cb.read_ledger(paths, **NUMBERED, valued="Run", where={"Run": "2022-12-31"})
    assert_allclose(last.claims["amount"].sum(), claims["Cost"].sum())


def test_claim_numbers_that_recur_under_other_policies_are_not_to_be_netted(real_data):
    path = real_data("fremotor_claims_long.csv")
    assert "needs no claim=" in notes(cb.read_ledger(path))
    assert "leave out claim=" in notes(cb.read_ledger(path, claim="IDclaim"))


def test_a_snapshot_that_may_hide_another_cover_gets_a_warning(write):
    assert "changed their risk, such as claim 'B'" in notes(
        cb.read_ledger(write(SNAPSHOTS), **VALUED)
    )
    pooled = cb.read_ledger(write(SNAPSHOTS), **VALUED | {"risk": False})
    assert "several amounts for claim 'C'" in notes(pooled)


def test_a_repeated_flag_says_that_it_replaces_the_first(capsys):
    assert build_parser().parse_args(["fit", "f", "--amount", "A", "--amount", "B"]).amount == "B"
    assert "Only the last --amount" in capsys.readouterr().err


def test_claims_that_are_passed_as_a_table_are_refused():
    claims, _ = transactions()
    with pytest.raises(cb.DataError, match=r"cb\.Ledger"):
        cb.fit(claims)
    with pytest.raises(cb.DataError, match=r"totals\(\)"):
        cb.levy.fit(cb.Ledger(claims, **NAMED), 365)
