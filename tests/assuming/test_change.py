"""Why a figure moved, what it rests on, and its derivatives."""

from dataclasses import replace

import numpy as np
import pytest
from ledgers import THRESHOLD, as_ledger, simulated_frame
from numpy.testing import assert_allclose
from support import ledger_fit, pair_ledger, trio_claims, trio_fit

import cbjax as cb

pytestmark = pytest.mark.filterwarnings("ignore::cbjax.CbjaxWarning")
RUN = {"level": 0.99, "scenarios": 20_000, "horizon": 30}
LINE = cb.Line(30, 45, cb.LogNormal(0.0, 1.0))


def var_of(fit, **options):
    return fit.risk(30, 20_000, 0.99, **options).var[0.99]


def smooth_var(fit):
    """A single total would move with the one risk that happens to drive it."""
    return np.sort(fit.risk(30, 20_000, 0.99).totals)[-280:-140].mean()


def stated(correlation=0.2, **lines):
    return cb.assume({"A": LINE, "B": LINE} | lines, correlation, "M")


@pytest.mark.parametrize("fitted", [trio_fit, ledger_fit])
def test_a_fit_against_itself_gives_zeros(fitted):
    steps = cb.explain(fitted(), fitted(), **RUN)
    assert list(steps.index[:2]) == [("A", "frequency"), ("A", "severity")]
    assert (steps == 0).all(axis=None)


@pytest.mark.parametrize(
    ("changed", "cause"),
    [
        ({"B": replace(LINE, severity=cb.LogNormal(0.3, 1.1))}, ("B", "severity")),
        ({"A": replace(LINE, count=40, variance=80)}, ("A", "frequency")),
        ({"correlation": 0.8}, ("all risks", "dependence")),
    ],
)
def test_one_change_is_laid_at_its_own_cause(changed, cause):
    changes = cb.explain(stated(), stated(**changed), 0.99, 20_000)["change"]
    assert changes[cause] > 5
    assert changes.drop(cause).abs().sum() < 0.12 * changes[cause]


def test_larger_claims_in_the_data_are_that_risks_severity():
    larger = cb.fit(trio_claims().assign(B=lambda table: 1.5 * table["B"]))
    steps = cb.explain(trio_fit(), larger, **RUN)
    move = var_of(larger) - var_of(trio_fit())
    assert_allclose(steps["change"].sum(), move)
    assert_allclose(steps.loc[("B", "severity"), "change"], move, rtol=1e-3)
    assert len(cb.plots.waterfall(steps).patches) == np.count_nonzero(steps["change"])


def test_the_steps_add_up_and_reverse_across_thresholds_and_assumptions():
    other = cb.fit(pair_ledger(), large_from=1.5 * THRESHOLD).assume(inflation=0.1)
    there, back = (
        cb.explain(*pair, **RUN) for pair in ([ledger_fit(), other], [other, ledger_fit()])
    )
    assert_allclose(there["change"].sum(), var_of(other) - var_of(ledger_fit()))
    assert_allclose(back["change"], -there["change"], atol=1e-8)
    assert_allclose(there.loc[("all risks", "assumptions"), "change"], var_of(other) / 11)
    assert there["change"].xs("frequency", level="cause").abs().sum() < 0.02 * var_of(other)


def test_a_new_risk_comes_by_its_frequency():
    changes = cb.explain(stated(0), stated(0, C=LINE), 0.99, 20_000)["change"]
    assert_allclose(changes["C", "frequency"], changes.sum(), rtol=0.1)


def test_the_errors_are_the_spread_across_keys():
    new = stated(0.5, B=cb.Line(40, 60, cb.LogNormal(0.2, 1.0)))
    tables = [cb.explain(stated(), new, 0.95, 4000, key).loc["B"] for key in range(40)]
    spread = np.std([table["change"] for table in tables], axis=0, ddof=1)
    assert_allclose(np.mean([table["mc_error"] for table in tables], axis=0), spread, rtol=0.4)


def test_a_table_is_not_held_against_a_ledger():
    with pytest.raises(cb.DataError, match="count different things"):
        cb.explain(trio_fit(), ledger_fit(), **RUN)


def test_a_claims_influence_is_near_that_of_a_refit():
    table, frame = ledger_fit().influence(**RUN), simulated_frame(0)
    assert table.drop(columns="change").equals(pair_ledger().claims)
    assert_allclose(table.attrs["var"], var_of(ledger_fit()), rtol=1e-3)
    for row in table["amount"].nlargest(3).index:
        refit = cb.fit(as_ledger(frame.drop(index=row)), large_from=THRESHOLD)
        margins = refit.params.filter(regex=r"^(?!rho|shock)")
        expected = smooth_var(ledger_fit().assume(margins)) - smooth_var(ledger_fit())
        assert_allclose(table.loc[row, "change"], expected, rtol=0.25)


def test_a_periods_influence_is_near_that_of_a_refit():
    table = trio_fit().influence(**RUN)
    for row in table["change"].nsmallest(3).index:
        margins = cb.fit(trio_claims().drop(index=row)).params.filter(regex="^(?!rho)")
        expected = smooth_var(trio_fit().assume(margins)) - smooth_var(trio_fit())
        assert_allclose(table.loc[row, "change"], expected, rtol=0.25)


def test_assumed_parameters_pass_on_no_influence():
    assert (trio_fit().assume(trio_fit().params).influence(**RUN)["change"] == 0).all()


@pytest.mark.parametrize("of", ["es", "var", cb.Layer(25, 30, 1, per="period")], ids=str)
@pytest.mark.parametrize(
    ("fitted", "labels"),
    [(trio_fit, ["p[A]", "sigma[B]"]), (ledger_fit, ["rate[A]", "tail_scale[B]", "p[A (small)]"])],
)
def test_net_derivatives_agree_with_finite_differences(fitted, labels, of):
    fit, treaty = fitted(), [cb.Layer(15, 20, 2, share=0.8, premium=9.0)]

    def figures(model):
        """The figure in each of 20 batches of scenarios"""
        risk = model.risk(30, 60_000, 0.9, net_of=treaty)
        if isinstance(of, cb.Layer):
            values = model.risk(30, 60_000, 0.9, net_of=[treaty, [of]]).recoveries.iloc[:, -1]
            return values.to_numpy().reshape(20, -1).mean(1)
        worst = np.sort(risk.totals.reshape(20, -1))[:, -300:]
        return worst.mean(1) if of == "es" else worst[:, 0]

    table = fit.sensitivities(30, 20_000, 0.9, net_of=treaty, of=of)
    for label in labels:
        step = 0.05 * fit.params[label]
        up, down = (figures(fit.assume({label: fit.params[label] + x})) for x in (step, -step))
        slopes = (up - down) / (2 * step)
        derivative, error = table.loc[label]
        error = np.hypot(error, slopes.std(ddof=1) / 20**0.5)
        assert abs(derivative - slopes.mean()) < 4 * error < 0.6 * slopes.mean(), label
