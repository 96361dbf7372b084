"""The reader shows its work: the schema repeats the reading, and the reconciliation adds up."""

import inspect
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import cbjax as cb
from cbjax.cli import run
from cbjax.cli.flags import READING

pytestmark = pytest.mark.filterwarnings("ignore::cbjax.CbjaxWarning")
NAMED = {"date": "Day", "risk": "Cover", "amount": "Cost"}
HEAD = "Claim no,Day,Cover,State,Cost"
ROWS = (
    "K1,2022-05-13,Fire,Shut,100 | K1,2022-05-19,Fire,Shut,-30 | K2,2022-05-14,Hail,Open,47"
    " | K3,2022-06-02,Fire,Denied,9 | K4,2022-06-20,Hail,Shut,260 | K5,2022-07-01,Fire,Shut,11"
)
# Each is a file, how it is read, the sum of its amounts, and the sum of its claims.
CASES = {
    "netted": (f"{HEAD} | {ROWS}", NAMED | {"claim": "claim no"}, 397, 397),
    "filtered": (f"{HEAD} | {ROWS}", {"where": {"State": "Shut"}, "negatives": "net"}, 397, 341),
    "cut": (
        f"{HEAD} | {ROWS}",
        NAMED | {"start": pd.Timestamp("2022-06"), "columns": np.array(["fire"])},
        397,
        20,
    ),
    "ignored": (f"{HEAD} | {ROWS}", NAMED | {"negatives": "ignore", "min_claims": 3}, 397, 120),
    "bad": (
        f"{HEAD} | K0,,Fire,Open,5 | {ROWS}",
        NAMED | {"bad_rows": "drop", "claim": "Claim no"},
        402,
        397,
    ),
    "total": (f"{HEAD} | {ROWS} | ,,,, | Total,,,,397", NAMED | {"claim": "Claim no"}, 794, 397),
    "continental": (
        "Title | Tag;Sparte;Betrag | 13.01.22;A;1.000,5 | 02.02.22;B;3 | 02.02.22;A;4",
        {},
        1007.5,
        1007.5,
    ),
    "wide": (
        "Day,A,B,Total | 2022-05-13,1.5,0,1.5 | 2022-05-14,2,5,7 | 2022-05-19,0,3,3",
        {},
        23,
        11.5,
    ),
    "undated": ("A,B | 1.5,0 | 2,5 | 0,3", {}, 11.5, 11.5),
    "quarters": ("When,A | 2020Q1,1.5 | 2020Q2,2 | 2020Q4,4", {}, 7.5, 7.5),
    "parts": (
        "yr,mo,A | 2020,1,1.5 | 2020,2,2 | 2020,3,4",
        {"freq": "Q-FEB", "absent": "zero"},
        7.5,
        7.5,
    ),
    "numbers": (
        "Date,Paid,Fees | 44000,1.5,1 | 44003,2,7 | 44003,4,0",
        {"amount": "Paid,Fees"},
        15.5,
        15.5,
    ),
}


def written(folder, text, name="claims.csv"):
    (folder / name).write_text(text.replace(" | ", "\n") + "\n", encoding="utf-8")
    return folder / name


@pytest.mark.parametrize(("text", "options", "in_file", "in_ledger"), CASES.values(), ids=CASES)
def test_the_lines_lead_from_the_file_to_the_ledger(tmp_path, text, options, in_file, in_ledger):
    read = cb.read_ledger(written(tmp_path, text), **options)
    assert_allclose(read.claims["amount"].sum(), in_ledger)
    for ledger in (read, read.indexed(0.1)) if "Day" in text else (read,):
        lines = ledger.reconciliation.loc[:"In the ledger"]
        assert_allclose(lines.iloc[0], [text.count("|") - text.count("Title"), in_file])
        assert_allclose(lines.iloc[:-1].sum(), lines.iloc[-1])
        assert_allclose(lines.iloc[-1], [len(ledger.claims), ledger.claims["amount"].sum()])
        further = ledger.reconciliation.loc["In the ledger":]
        assert_allclose(further["amount"].iloc[-1], np.nansum(ledger.totals()))


@pytest.mark.parametrize("name", CASES)
def test_the_schemas_call_repeats_the_reading_with_nothing_left_to_guess(tmp_path, name):
    text, options, *_ = CASES[name]
    ledger = cb.read_ledger(written(tmp_path, text), **options)
    again = eval(ledger.schema.call)
    assert_frame_equal(again.claims, ledger.claims)
    assert_frame_equal(again.totals(), ledger.totals())
    assert ledger.schema.call in str(ledger.schema)
    assert {"date", "decimal", "sep", "skip_rows"} <= ledger.schema.options.keys()
    assert not [note for note in again.totals().attrs["notes"] if "Read as" in note]


def test_the_schema_gives_each_columns_role_and_style(tmp_path):
    schema = cb.read_ledger(written(tmp_path, CASES["continental"][0])).schema
    assert schema.columns["role"].to_dict() == {"Tag": "date", "Sparte": "risk", "Betrag": "amount"}
    assert "%d %m %y" in schema.columns.at["Tag", "read as"]
    assert {"dayfirst": True, "decimal": ",", "skip_rows": 1}.items() <= schema.options.items()


def test_files_that_differ_share_only_the_options_that_hold_for_all(tmp_path):
    paths = [
        written(tmp_path, "Day,Cover,Cost | 05/13/2022,Fire,1.5 | 05/13/2022,Fire,2", "a.csv"),
        written(tmp_path, "Day;Cover;Cost | 14.05.2022;Fire;2,5 | 17.05.2022;Fire;4", "b.csv"),
    ]
    ledger = cb.read_ledger(paths, **NAMED)
    assert not {"dayfirst", "decimal", "sep"} & ledger.schema.options.keys()
    assert_frame_equal(eval(ledger.schema.call).claims, ledger.claims)
    assert ledger.reconciliation.to_numpy().tolist() == [[4, 10], [4, 10]]


@pytest.mark.parametrize("door", [cb.read_ledger, cb.read_claims, cb.Ledger, cb.aggregate_claims])
@pytest.mark.parametrize("days", [1, 30])
def test_a_clean_file_with_its_columns_named_gives_no_warning(tmp_path, door, days):
    rng = np.random.default_rng(0)
    dates = pd.Timestamp("2015") + pd.to_timedelta(np.sort(rng.integers(2000, size=600)), "D")
    frame = pd.DataFrame(
        {
            "Claim no": np.arange(600),
            "Day": dates if days == 1 else dates.to_period("M").start_time,
            "Cover": rng.choice(["All risks", "General average", "Lump sum", "Fire"], 600),
            "Cause": rng.choice(["Total loss", "Reversing", "Trip cancellation", None], 600),
            "Cost": 100 * rng.geometric(0.3, 600),
        }
    )
    frame.to_csv(tmp_path / "clean.csv", index=False)
    source = tmp_path / "clean.csv" if door.__name__.startswith("read") else frame
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        read = door(source, **NAMED)
    totals = read.totals() if isinstance(read, cb.Ledger) else read
    assert totals.sum().to_dict() == frame.groupby("Cover")["Cost"].sum().to_dict()


def test_amounts_in_missing_periods_are_stated(tmp_path):
    path = written(tmp_path, f"{HEAD} | {ROWS} | K6,2022-06-21,Hail,Open,")
    with pytest.warns(cb.CbjaxWarning, match=r"hide 260 of the known 397, or 65\.5%"):
        ledger = cb.read_ledger(path, **NAMED, claim="Claim no", freq="M")
    assert ledger.reconciliation["amount"].tolist()[-3:] == [397, -260, 137]


def test_the_command_line_has_each_option_and_names_its_flag(tmp_path, capsys):
    assert set(READING) == set(inspect.signature(cb.read_ledger).parameters) - {"path"}
    assert run(["fit", str(written(tmp_path, "Day,A | 01/02/2022,1 | 03/02/2022,2"))]) == 2
    assert "--dayfirst or --no-dayfirst" in capsys.readouterr().err
