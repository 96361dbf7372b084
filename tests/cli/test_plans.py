"""Assumptions from the command line, and the evidence in a report."""

import hashlib
import html
import re
from pathlib import Path

import numpy as np
import pytest
from ledgers import simulated_frame
from numpy.testing import assert_allclose
from support import ledger_fit, trio_fit

import cbjax as cb
from cbjax.runtime.display import with_error

pytestmark = pytest.mark.filterwarnings("ignore::cbjax.CbjaxWarning")


def test_a_saved_fit_takes_assumptions(command):
    trio_fit().save("fit.json")
    flags = (
        "--assume 'rho[A,B]=0.2' --assume 'growth[B]=2' --assume growth=1.1 --assume inflation=5%"
    )
    found = command(f"risk fit.json --horizon 30 --scenarios 2000 {flags} --json")
    plan = trio_fit().assume({"rho[A,B]": 0.2}, growth={"A": 1.1, "B": 2, "C": 1.1}, inflation=0.05)
    assert_allclose(found["mean"], plan.risk(30, 2000).mean)
    assert "--json lists" in command("risk fit.json --assume shape=1", status=2)
    assert "Add --report" in command("fit claims.csv --unit EUR", status=2)


def test_a_report_has_what_a_validator_signs(command):
    frame = simulated_frame(0)
    frame.to_csv("claims.csv", index=False)
    line = (
        "fit claims.csv --per-claim --large-from 10 --horizon 30 --assume growth=1.2 --unit "
        "'<EUR> 000' --net-of 80xs20,reinstatements=2 --loading std=0.1 --report report.html"
    )
    command(line)
    source = Path("report.html").read_text(encoding="utf-8")
    assert "<EUR>" not in source
    page = " ".join(html.unescape(re.sub("<[^>]*>", " ", source)).split())
    digest = hashlib.sha256(Path("claims.csv").read_bytes()).hexdigest()
    wanted = [f"cbjax {line}", f"claims.csv , with SHA-256 {digest}", "Amounts are in <EUR> 000"]
    wanted += [f"Fitted {len(frame):,}", "growth[A] 1 1.2", "80 xs 20 1 2 100%", "higher", "lower"]
    assert [each for each in wanted if each not in page] == []
    pattern = r"000\. (\S+) <EUR>.*? Less the mean of (\S+), the capital is (\S+)\. "
    var, mean, capital = (float(x.replace(",", "")) for x in re.search(pattern, page).groups())
    assert abs(var - mean - capital) < 0.01 * var
    counts = frame["risk"].value_counts()
    assert re.search(rf"A \S+ {counts['A']:,} ", page.split("single claims")[-1])


@pytest.mark.parametrize(
    ("pair", "written"),
    [
        ((3650489.8, 171234.0), ["3,650,000", "170,000"]),
        ((1.23456, 0.0123), ["1.235", "0.012"]),
        ((250.0, 0.0), ["250", "0"]),
        ((np.inf, np.inf), ["inf", "inf"]),
    ],
)
def test_a_figure_has_the_digits_that_its_error_supports(pair, written):
    assert with_error(*pair) == written


def test_plots_name_what_they_show_and_keep_names_apart():
    labels = [ax.get_ylabel() for ax in cb.plots.qq(ledger_fit())]
    assert labels == ["Excess over 10"] * 2 + ["Period's total"] * 2
    line = cb.Line(5, severity=cb.GeneralizedPareto(0.9, 1.0))
    model = cb.assume({f"Business interruption {k}": line for k in range(4)})
    ax = cb.plots.correlation(model)
    ax.figure.draw_without_rendering()
    cells = [text.get_window_extent() for text in ax.texts]
    assert all(cell.count_overlaps(cells) == 1 for cell in cells)
    assert all(label.get_rotation() > 30 for label in ax.get_xticklabels())
    risk = model.risk(scenarios=20_000)
    ax = cb.plots.tail(risk)
    ax.figure.draw_without_rendering()
    low, high = ax.transData.transform([(x, 0.5) for x in np.quantile(risk.totals, [0.05, 0.95])])
    assert high[0] - low[0] > 0.2 * ax.get_window_extent().width
