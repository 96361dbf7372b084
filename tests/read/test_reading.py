import bz2
import gzip
import zipfile

import numpy as np
import pandas as pd
import pytest
import rdata
from pandas.testing import assert_frame_equal

import cbjax as cb
from cbjax.read.formats import unpacking

pytestmark = pytest.mark.filterwarnings("ignore::cbjax.CbjaxWarning")
DAYS = pd.to_datetime(
    ["2021-01-02", "2021-01-02", "2021-01-05", "2021-01-14", "2021-01-14", "2021-02-01"]
)
LEDGER = pd.DataFrame(
    {
        "Date": DAYS,
        "Risk": ["Fire", "Vandø", "Fire", "Vandø", "Vandø", "Fire"],
        "Amount": [1234.5, 20, 0.25, 1e6, 3, 45.75],
    }
)
EXPECTED = (
    LEDGER.pivot_table("Amount", "Date", "Risk", "sum", fill_value=0)
    .asfreq("D", fill_value=0)
    .astype(float)
)
CLEAN = LEDGER.to_csv(index=False, lineterminator="\n")


@pytest.fixture
def read(tmp_path):
    def write_and_read(content, name="claims.csv", **options):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return cb.read_claims(tmp_path / name, **options)

    return write_and_read


def assert_same(table, expected=EXPECTED):
    assert_frame_equal(
        table,
        expected,
        check_names=False,
        check_freq=False,
        check_index_type=False,
        check_column_type=False,
    )


def amounts(spell, **options):
    return LEDGER.assign(Amount=LEDGER["Amount"].map(spell)).to_csv(index=False, **options)


def dates(form):
    return LEDGER.assign(Date=DAYS.strftime(form)).to_csv(index=False)


TWINS = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-le"),
    "windows": CLEAN.replace("\n", "\r\n").encode("cp1252"),
    "old mac": CLEAN.replace("\n", "\r"),
    "stray forms of a label": CLEAN.replace("05,Fire", "05,Fire.").replace(
        "01,Fire", "01,\uff26ire"
    ),
    "an empty column": CLEAN.replace("\n", ",\n").replace("Amount,", "Amount,Reserve"),
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "tabs": CLEAN.replace(",", "\t"),
    "decimal commas": LEDGER.to_csv(index=False, sep=";", decimal=","),
    "declared separator": "sep=;\n" + CLEAN.replace(",", ";"),
    "thousands": amounts("${:,.2f}".format),
    "european": amounts(
        lambda x: f"{x:,.2f} kr.".translate({44: ".", 46: ","}).replace("kr,", "kr."), sep=";"
    ),
    "spaced thousands": amounts(lambda x: f"{x:,.2f} EUR".replace(",", "\u202f")),
    "full-width digits": CLEAN.replace("45.75", "\uff14\uff15\uff0e\uff17\uff15"),
    "a closing rule": CLEAN + "-----\n",
    "dash": CLEAN + "2021-01-20,Fire, - \n",
    "titles": "Claims report\nExported,2024-05-06\n\n" + CLEAN,
    "padded title": "Claims report,,\n,,\n" + CLEAN,
    "blank rows and total": CLEAN.replace("\n", "\n\n", 3) + ",,\nTotal,,1001303.5\n",
    "unlabelled total": CLEAN + ",,1001303.5\n",
    "footnote": CLEAN + "\nSource: the claims system\n",
    "index": LEDGER.to_csv(),
    "spaces and case": CLEAN.replace("Date,Risk", " DATE , risk").replace("05,Fire", "05, fire "),
    "day first": dates("%d/%m/%Y"),
    "month first": dates("%m/%d/%y"),
    "dotted": dates("%d.%m.%Y"),
    "month names": dates("%a, %B %d, %Y"),
    "compact": dates("%Y%m%d"),
    "zones": dates("%Y-%m-%dT23:30:00-05:00"),
    "excel days": LEDGER.assign(Date=(DAYS - pd.Timestamp("1899-12-30")).days).to_csv(index=False),
    "unsorted": LEDGER[::-1].to_csv(index=False),
    "identifiers": LEDGER.assign(PolicyID=[88, 12, 12, 907, 5, 61], Note=list("uvwxyz")).to_csv(
        index=False
    ),
    "a column a risk": EXPECTED[EXPECTED.any(axis=1)]
    .assign(Total=lambda f: f.sum(axis=1))
    .to_csv(),
    "a row a period": EXPECTED.to_csv(),
}


@pytest.mark.parametrize("content", TWINS.values(), ids=TWINS)
def test_a_file_as_people_save_it_reads_as_its_clean_twin(read, content):
    assert_same(read(content))


def test_other_formats(tmp_path):
    LEDGER.to_excel(tmp_path / "a.xlsx", startrow=2)
    LEDGER.to_parquet(tmp_path / "a.parquet")
    for_r = pd.DataFrame(
        {name: column.astype(str).to_numpy(object) for name, column in LEDGER.items()}, dtype=object
    )
    rdata.write_rds(tmp_path / "a.rds", for_r)
    rdata.write_rda(tmp_path / "a.rda", {"claims": for_r})
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("claims.csv", CLEAN)
    for path in tmp_path.iterdir():
        assert_same(cb.read_claims(path))
    assert_same(cb.aggregate_claims(LEDGER, date="date", risk="RISK", amount="Amount"))
    with pd.ExcelWriter(tmp_path / "two.xlsx") as book:
        LEDGER[:2].to_excel(book, sheet_name="old")
        LEDGER.to_excel(book, sheet_name="new")
    with pytest.raises(cb.DataError, match="sheet="):
        cb.read_claims(tmp_path / "two.xlsx")
    assert_same(cb.read_claims(tmp_path / "two.xlsx", sheet="new"))


@pytest.mark.parametrize(("freq", "rule"), [("W", "W-MON"), ("M", "MS"), ("Y", "YS")])
def test_longer_periods(read, freq, rule):
    assert_same(read(CLEAN, freq=freq), EXPECTED.resample(rule, closed="left", label="left").sum())


def test_span_and_zones(read):
    assert_same(
        read(CLEAN, start="2021", end="2021-01"),
        EXPECTED.reindex(pd.date_range("2021", "2021-01-31"), fill_value=0.0),
    )
    assert_same(read(TWINS["zones"], timezone="UTC"), EXPECTED.shift(freq="D"))


@pytest.mark.parametrize(
    ("content", "message", "option", "first_row"),
    [
        ("date,a\n01/02/2021,1\n03/02/2021,2\n", "dayfirst", {"dayfirst": True}, [1]),
        ("date;a\n2021-01-01;1.234\n2021-01-02;5\n", "decimal=", {"decimal": ","}, [1234]),
        ('date,a\n2021-01-01,"1,234"\n2021-01-02,5\n', "decimal=", {"decimal": "."}, [1234]),
        ("date,a,b\n2021-01-01,,2\n2021-01-02,5,\n", "blanks=", {"blanks": "zero"}, [0, 2]),
        (
            "date,a\n2021-01-01,9\n2021-01-01,(4)\n",
            "Row 3 .* negatives=",
            {"negatives": "net"},
            [5],
        ),
        ("date,a\n2021-01-01,9\n2021-01-01,-4\n", "Row 3", {"negatives": "ignore"}, [9]),
        (CLEAN + "0221-01-01,Fire,1\n", "Row 8", None, None),
        (CLEAN + "2221-01-01,Fire,1\n", "Row 8 is dated 2221", {"end": "2021"}, [1234.5, 20]),
        (CLEAN + "2021-02-30,Fire,1\n", "Row 8 has '2021-02-30'", None, None),
        (CLEAN + ",Fire,1\n", "Row 8", None, None),
        (CLEAN + "2021-01-03,,1\n", "Row 8 has an amount but no 'Risk'", None, None),
        (CLEAN + "2021-01-03,Fire,1O0\n", "'1O0' in row 8", None, None),
        (CLEAN + "2021-01-03,Fire,1,000\n", "Row 8 .* no name", None, None),
        (CLEAN + "2021-01-03,Fire,inf\n", "row 8", None, None),
        (CLEAN + "2021-01-03,Fire,$1\n2021-01-03,Fire,€1\n", "currencies", None, None),
        (CLEAN.encode() + b"2021-01-03,Vand\x81,1\n", "not UTF-8.*encoding=", None, None),
        ("date,a,A\n2021-01-01,1,2\n", "More than one", None, None),
        ("2021-01-01,1.5\n2021-01-02,2.5\n", "header", None, None),
        ("date,a\n", "no rows", None, None),
        ("", "empty", None, None),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "unpack", None, None),
    ],
)
def test_doubt_is_refused_with_the_option_that_settles_it(
    read, content, message, option, first_row
):
    with pytest.raises(cb.DataError, match=message):
        read(content)
    if option:
        assert list(read(content, **option).iloc[0]) == first_row


@pytest.mark.parametrize("word", ["Vandø", "Ü", "½ €", "Dégâts des eaux", "\u2019s \u2013 £"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "cp1252", "utf-16", "utf-16-be"])
def test_names_survive_the_usual_encodings(read, word, encoding):
    for text in (CLEAN, CLEAN.replace(",", "|")):
        content = text.replace("Vandø", word).encode(encoding)
        assert set(read(content)) == set(read(content, encoding=encoding)) == {"Fire", word}


def test_another_code_page_is_shown_as_it_was_read(read):
    content = CLEAN.replace("Vandø", "Вода").encode("cp1251")
    with pytest.warns(cb.CbjaxWarning, match="Windows-1252, as in 'Âîäà'.*encoding="):
        read(content)
    assert list(read(content, encoding="cp1251")) == ["Fire", "Вода"]
    for wrong in ("utf-8", "no such thing"):
        with pytest.raises(cb.DataError, match=f"not {wrong} text"):
            read(content, encoding=wrong)


def test_absent_days_of_a_panel_are_not_zeros(read):
    panel = EXPECTED.drop(EXPECTED.index[5:9])
    panel.iloc[1, 0] = np.nan
    with pytest.warns(cb.CbjaxWarning, match="panel: 4 days"):
        assert_same(read(panel.to_csv()), panel)
    assert len(read(panel.to_csv(), absent="zero")) == len(EXPECTED)
    assert read(panel.to_csv(), freq="M").isna().all(axis=None)
    assert_same(
        read(panel.reset_index().melt("Date", value_name="Amount").to_csv(index=False)), panel
    )


def test_rare_risks_can_be_left_out(read):
    with pytest.warns(cb.CbjaxWarning, match="Left out 'Vandø'"):
        assert list(read(CLEAN, min_claims=3)) == ["Fire"]


def test_limits_are_refused_before_allocating(read, monkeypatch):
    many = pd.DataFrame({"date": DAYS[0], "risk": [f"r{k}" for k in range(3000)], "amount": 1.0})
    with pytest.raises(cb.DataError, match="over the limit"):
        cb.aggregate_claims(many, risk="risk", amount="amount", start="1900", end="2200")
    monkeypatch.setattr(unpacking, "MOST_BYTES", 10_000)
    with pytest.raises(cb.DataError, match="once unpacked"):
        read(gzip.compress(CLEAN.encode() * 1000))


@pytest.mark.parametrize(
    ("name", "options", "shape", "quiet"),
    [
        ("danish_fire.csv", {"start": "1980"}, (4018, 3), 2373),
        ("danishmulti.rda", {}, (4016, 3), 2371),
        ("fremotor_claims_long.csv", {}, (730, 6), 8),
        (
            "tornado_losses_long.csv",
            {"risk": "st", "amount": "loss", "blanks": "zero", "start": "2007", "end": "2022"},
            (5844, 52),
            3891,
        ),
        ("colorado_precip_wide.csv", {}, (6420, 64), 149),
        ("tsa_paid_daily_100airports_wide.csv", {}, (2557, 100), 7),
    ],
)
def test_real_files(real_data, name, options, shape, quiet):
    claims = cb.read_claims(real_data(name), **options)
    assert (claims.shape, (claims == 0).all(axis=1).sum()) == (shape, quiet)
