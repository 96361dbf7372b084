"""Saved scenarios, programmes and workbooks from the command line."""

import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import ledger_fit, trio_fit

import cbjax as cb

pytestmark = pytest.mark.filterwarnings("ignore::cbjax.CbjaxWarning")
RUN = "--horizon 30 --scenarios 2000"


@pytest.mark.parametrize(("fitted", "flags"), [(ledger_fit, ""), (trio_fit, "--importance")])
def test_a_file_of_scenarios_answers_as_its_fit_does(command, fitted, flags):
    fitted().save("fit.json")
    command(f"simulate fit.json --periods 30 --scenarios 2000 --out years.parquet {flags}")
    loading = "--loading std=0.1 --loading expenses=0.1 --json"
    offers = "--programme none= --programme a=20xs12 --programme a=9xs12,per=period,stage=2"
    for name, question, key in (
        ("price", "--layer 20xs12,reinstatements=1,premium=3", "layers"),
        ("risk", "--net-of 20xs12,reinstatements=1 --limit 90", "programme"),
        ("programmes", offers, "programmes"),
    ):
        found, expected = (
            pd.DataFrame(command(f"{name} {source} {question} {loading}")[key]).astype(float)
            for source in ("years.parquet", f"fit.json {RUN} {flags}")
        )
        assert_allclose(found, expected, rtol=1e-9)
    years = fitted().scenarios(2000, horizon=30, importance=bool(flags))
    offers = {"none": [], "a": [[cb.Layer(12, 20)], [cb.Layer(12, 9, per="period")]]}
    table = years.compare(offers, loading=cb.Loading(std=0.1, expenses=0.1))
    assert_allclose(found.T, table.astype(float), rtol=1e-9)
    assert "--seed applies to a fit" in command("risk years.parquet --seed 1", status=2)


def test_weighted_rows_carry_their_weights(command):
    trio_fit().save("fit.json")
    command("simulate fit.json --periods 30 --scenarios 2000 --out years.csv --importance")
    read = cb.Scenarios("years.csv", 2000, risk="risk", weight="weight")
    assert_allclose(read.risk().es, trio_fit().risk(30, 2000, importance=True).es)


def test_a_layer_below_what_a_file_keeps_names_the_flag(command):
    trio_fit().save("fit.json")
    command("simulate fit.json --periods 30 --scenarios 2000 --out years.parquet --above 8")
    assert "--above 5," in command("price years.parquet --layer 9xs5", status=2)


def texts(path):
    cells = [cell for sheet in openpyxl.load_workbook(path) for row in sheet for cell in row]
    assert all(cell.data_type != "f" for cell in cells)
    return {cell.value for cell in cells if cell.data_type == "s"}


def test_workbooks_hold_numbers_and_keep_names_as_text(command):
    names = ["=1+1", "#N/A", "007"]
    table = pd.DataFrame({"Year": range(3000), "Risk": names * 1000, "Loss": range(3000)})
    years = cb.Scenarios(table, risk="Risk")
    risk = years.risk(net_of=cb.Layer(2000, 500, premium=9))
    risk.to_excel("risk.xlsx")
    assert set(names) < texts("risk.xlsx")
    sheets = pd.read_excel("risk.xlsx", None, index_col=0)
    assert_allclose(sheets["Total"]["capital"], risk.capital)
    assert_allclose(sheets["Programme"], risk.programme)

    years.save("years.parquet")
    command("programmes years.parquet --programme =A1=9xs2000,premium=1 --out risk.xlsx")
    assert "=A1" in texts("risk.xlsx")
    for question in ("price years.parquet --layer 9xs2000", "risk years.parquet"):
        command(f"{question} --out risk.xlsx")
        assert any("3,000 scenarios" in text for text in texts("risk.xlsx"))


def test_a_workbook_replaces_no_other_file(command):
    trio_fit().save("fit.json")
    pd.DataFrame({"mine": [1]}).to_excel("mine.xlsx")
    assert "is left as it is" in command("risk fit.json --out mine.xlsx", status=2)
    assert "must end in .xlsx" in command("risk fit.json --out mine.csv", status=2)
