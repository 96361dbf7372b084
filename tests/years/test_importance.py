"""Weighted scenarios have the figures of plain ones, and errors that are true."""

from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference_book import by_fft, true_fit, true_price, true_var
from support import TRIO, dated, fit_of, persistent_claims, trio_fit, trio_model

import cbjax as cb

pytestmark = [
    pytest.mark.filterwarnings("ignore::cbjax.CbjaxWarning"),
    pytest.mark.usefixtures("fast_batches"),
]
reference_fit = cache(true_fit)


def test_the_fft_gives_the_reference_values():
    assert_allclose([true_var(0.995, 1), true_var(0.995)], [1455.75, 5261.1], rtol=5e-4)
    amounts, chances = by_fft(6, 50, 50, step=0.01, size=2**18)
    assert_allclose(150 - (150 - amounts[:15_000]) @ chances[:15_000], 137.209, rtol=5e-4)
    # Undoing the tilt magnifies rounding at the grid's far end, where no year lies.
    amounts, chances = by_fft(6, 1500, 1500, 1.0, 2**15)
    assert_allclose(amounts[:9000] @ chances[:9000], true_price(1500, 1500), rtol=5e-4)


def test_weighted_figures_agree_with_fft_and_their_errors_with_their_spread():
    layers, rows = [cb.Layer(50, 50, 2), cb.Layer(1500, 1500)], []
    for key in range(40):
        years = reference_fit().scenarios(4096, key, importance=True, above=50)
        risk, prices = years.risk([0.995, 0.9995]), years.price(layers)
        figures = [*risk.var, *prices["expected_loss"]]
        rows.append([figures, [*risk.var_error, *prices["mc_error"]]])
    figures, errors = np.swapaxes(rows, 0, 1)
    spread = figures.std(0, ddof=1)
    truth = [5261.1, true_var(0.9995), 137.209, true_price(1500, 1500)]
    assert (abs(figures.mean(0) - truth) < 3.5 * spread / 40**0.5).all()
    assert_allclose((errors**2).mean(0) ** 0.5, spread, rtol=0.35)  # Three times its own error
    # So many plain years have an error of about 260 in the VaR, and 1.7 in the high layer.
    assert spread[0] < 260 / 5 and spread[3] < 1.7 / 5
    assert years.weights.max() < 2.1 / len(years)
    assert years.claims["weight"].equals(years.claims["scenario"].map(years.weights))


@cache
def persistent_fit(copula):
    claims = dated(persistent_claims())
    claims.iloc[-5:] = [15.0, 25.0, 0.0]  # So that the horizon starts far from the long-run law
    return cb.fit(claims, copula, persistence=True, method="pairwise")


def with_copula(copula):
    return lambda: fit_of(trio_model(copula))


FITS = {
    "independence": with_copula(cb.IndependenceCopula()),
    "student_t": with_copula(cb.StudentTCopula(TRIO["corr"], 3.0)),
    "events": with_copula(cb.EventCopula(cb.GaussianCopula(TRIO["corr"]), 0.5)),
    "persistence": lambda: persistent_fit("gaussian"),
    "persistent student_t": lambda: persistent_fit("student_t"),
}


@pytest.mark.parametrize("name", FITS)
def test_weighted_figures_agree_with_plain_ones(name):
    plain, weighted = (
        FITS[name]().risk(6, 400_000, [0.9, 0.999], importance=each) for each in (False, True)
    )
    for figure in ("mean", "var", "es"):
        gap = getattr(weighted, figure) - getattr(plain, figure)
        error = np.hypot(*(getattr(each, f"{figure}_error") for each in (plain, weighted)))
        assert np.all(abs(gap) < 4 * error), figure
    assert weighted.var_error[0.999] < plain.var_error[0.999] / 2
    assert_allclose(weighted.allocation[0.9], plain.allocation[0.9], rtol=0.03)
    assert_allclose(weighted.exceedance([10, 100]), plain.exceedance([10, 100]), rtol=0.03)
    curve = cb.plots.tail(weighted).lines[0]
    assert_allclose(np.interp(0.1, *curve.get_data()[::-1]), weighted.var[0.9], rtol=0.01)


def test_weights_go_with_parameter_uncertainty():
    plain, weighted = (
        trio_fit().risk(6, 200_000, 0.99, importance=each, uncertainty=True)
        for each in (False, True)
    )
    assert abs(weighted.var - plain.var).item() < 4 * plain.var_error.item()
    widths = [each.conf_int().diff(axis=1).iloc[0, 1] for each in (plain, weighted)]
    assert_allclose(*widths, rtol=0.3)
    assert_allclose(weighted.conf_int(), plain.conf_int(), rtol=0.04)


def test_other_copulas_are_refused_with_the_reason():
    with pytest.raises(cb.DataError, match="Gaussian, Student-t and independence"):
        with_copula(cb.GumbelCopula(2.0))().scenarios(importance=True)


def test_a_noisy_var_points_to_weights_only_if_they_would_help():
    def advises(**options):
        risk = reference_fit().risk(scenarios=4096, **options)
        assert (risk.var_error / risk.var).max() > 0.02
        return any("importance=True" in note for note in risk.notes)

    assert advises()
    assert not advises(limit=40, total_deductible=2800)
