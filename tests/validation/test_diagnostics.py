import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from portfolios import portfolio
from scipy import stats
from support import trio_claims, trio_fit

import cbjax as cb
from cbjax.validation.stationarity import Residuals, time_checks
from cbjax.views import canvas


def alarms(claims):
    return {check.name for check in time_checks(Residuals.of(claims)) if check.p_value < 1e-3}


def test_flags_the_danish_gaussian_fit(danish_fit):
    diagnostics = danish_fit.diagnose()
    probabilities = [
        0.52424149,
        0.12057427,
        0.06889179,
        0.00787161,
        0.14667074,
        0.00808913,
        0.01547096,
        0.10818999,
    ]
    assert_allclose(diagnostics.active_sets["expected"] / 4018, probabilities, atol=1e-7)
    assert list(diagnostics.active_sets["observed"]) == [2373, 277, 62, 0, 745, 5, 42, 514]
    assert diagnostics.p_value < 1e-10
    assert "2,373 periods have no claim, against 2,106" in diagnostics.findings[0]
    assert diagnostics.checks["severities"] < 1e-3
    assert "clear misfit" in danish_fit.summary()


@pytest.mark.usefixtures("fast_batches")
def test_is_quiet_on_data_from_the_model():
    assert trio_fit().diagnose().findings == []
    assert "misfit" not in trio_fit().summary()


def test_counts_by_size_for_many_risks():
    claims = portfolio(8, shape="block")[0]
    diagnostics = cb.fit(claims, "independence").diagnose()
    assert diagnostics.active_sets["observed"][0] == (claims == 0).all(1).sum()
    assert diagnostics.checks[["active sets", "pairs", "joint tails"]].max() < 1e-6
    assert diagnostics.checks["severities"] > 1e-3


def test_flags_the_airports_trend_and_colorados_seasons(real_data):
    def read(name):
        return pd.read_csv(real_data(name), index_col=0, parse_dates=True)

    assert "trend" in alarms(read("tsa_paid_daily_100airports_wide.csv"))
    assert "season" in alarms(read("colorado_precip_wide.csv"))


def test_each_time_check_finds_its_own_fault():
    claims = trio_claims().set_axis(pd.date_range("2000", periods=4018))
    assert alarms(claims) == set()
    assert alarms(claims.round(1)) == set()
    assert alarms(claims.clip(upper=6.0)) == {"piled amounts"}
    assert "weekday" in alarms(claims.mul(claims.index.day_of_week < 5, axis=0))
    assert "serial correlation" in alarms(claims + claims.shift(fill_value=0))
    assert "trend" in alarms(claims.mul(np.linspace(1, 2, 4018), axis=0))


def test_months_have_no_weekday():
    claims = trio_claims(rows=120)
    for freq, expected in [("D", True), ("W", False), ("MS", False)]:
        dated = claims.set_axis(pd.date_range("2000", periods=120, freq=freq))
        names = {check.name for check in time_checks(Residuals.of(dated))}
        assert ("weekday" in names) == expected


def test_risks_that_start_late_are_no_trend():
    claims = trio_claims().set_axis(pd.date_range("2000", periods=4018))
    claims.iloc[:2500, 1:] = np.nan
    assert alarms(claims) == set()


def test_compare_on_held_out_rows():
    ranking = cb.compare(trio_claims(), ["independence", "gaussian"], criterion="held_out")
    assert list(ranking.index) == ["gaussian", "independence"]
    with pytest.raises(cb.DataError, match="held_out"):
        cb.compare(trio_claims(), severities=["lognormal", "empirical"])


@pytest.mark.usefixtures("fast_batches")
def test_names_stay_text_in_the_report_plots_and_notebooks(tmp_path):
    names = ["<script>alert(1)</script>", r"$\nonsense$", "_a & b"]
    result = cb.fit(trio_claims().set_axis(names, axis=1))
    cb.report(result, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    for html in (page, result._repr_html_()):
        assert "<script>" not in html
        assert "&lt;script&gt;" in html
    assert page.count('src="data:image/png') == page.count("src=") == 9
    assert "fit.diagnose" not in page
    assert cb.__version__ in page


def test_a_font_that_has_the_letters_is_used_or_one_warning_given():
    # Of matplotlib's own fonts, only the STIX ones have this letter. No font has the other.
    assert canvas.fonts(["\N{MATHEMATICAL FRAKTUR CAPITAL A}"])[1:]
    assert not canvas.fonts(["Brænd"])[1:]
    with pytest.warns(cb.CbjaxWarning, match="No installed font") as caught:
        for _ in range(2):
            canvas.fonts(["\N{LINEAR A SIGN AB001}\N{TANGUT COMPONENT-001}"])
    assert len(caught) == 1


def test_tail_plots_show_the_mean_excess_and_the_shape():
    claims = pd.DataFrame({"A": stats.genpareto.ppf(np.linspace(0, 1, 20_001)[1:-1], 0.25)})
    thresholds, excesses = cb.plots.mean_excess(claims)[0].lines[0].get_data()
    assert_allclose(excesses[:15], (1 + 0.25 * thresholds[:15]) / 0.75, rtol=0.05)
    assert_allclose(cb.plots.threshold_stability(claims)[0].lines[0].get_ydata()[:10], 0.25, 0.1)
