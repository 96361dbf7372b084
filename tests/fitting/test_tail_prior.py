import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import cbjax as cb


def pareto_table(shape, count):
    sizes = stats.genpareto.isf((np.arange(count) + 0.5) / count, shape, scale=2.0)
    claims = np.zeros(1000)
    claims[:count] = sizes
    return pd.DataFrame({"A": np.random.default_rng(0).permutation(claims)}), sizes


@pytest.mark.filterwarnings("ignore::cbjax.CbjaxWarning")
@pytest.mark.parametrize(("shape", "count"), [(0.1, 40), (0.6, 40), (1.5, 60), (0.6, 900)])
def test_the_fit_is_the_mode_under_the_documented_prior(shape, count):
    claims, sizes = pareto_table(shape, count)

    def loss(point):
        prior = stats.beta.logpdf(point[0], 4, 3, loc=-0.5, scale=1.5)
        return -prior - stats.genpareto.logpdf(sizes, point[0], scale=point[1]).sum()

    mode = optimize.minimize(loss, [0.5, 2.0], method="Nelder-Mead", tol=1e-9).x
    fit = cb.fit(claims, severity="gpd", tail_prior=True)
    assert_allclose(fit.params[["shape[A]", "scale[A]"]], mode, rtol=1e-4)
    assert fit.godambe().conf_int(0.999).loc["shape[A]", "upper"] < 1


def test_data_without_a_mean_get_a_finite_one_and_a_warning(tmp_path):
    claims, _ = pareto_table(1.5, 200)
    with pytest.warns(cb.CbjaxWarning, match=r"pull hard.*would have 1\.[45]"):
        fit = cb.fit(claims, severity="gpd", tail_prior=True)
    fit.save(tmp_path / "fit.json")
    with pytest.warns(cb.CbjaxWarning) as caught:
        assert np.isfinite(fit.risk(30, 2000, uncertainty=True).mean)
        assert cb.load(tmp_path / "fit.json").options["tail_prior"]
        plain = cb.fit(claims, severity="gpd").risk(30, 2000)
    assert any("pull hard" in str(each.message) for each in caught)
    assert plain.mean == np.inf
    assert any("tail_prior=True" in note for note in plain.notes)


@pytest.mark.parametrize("severity", ["lognormal", "burr"])
def test_a_severity_without_such_a_shape_refuses_the_prior(severity):
    with pytest.raises(cb.DataError, match="severity='spliced'"):
        cb.fit(pareto_table(0.3, 100)[0], severity=severity, tail_prior=True)
