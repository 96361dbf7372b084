import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from support import trio_claims, trio_fit

import cbjax as cb


@pytest.mark.usefixtures("fast_batches")
def test_danish_bootstrap(danish_fit):
    errors = danish_fit.bootstrap(2000, key=0)
    assert errors.failed == 0
    # A standard error from 2,000 replicas is good to 1.6%, and the reference's to 1.1%.
    assert_allclose(errors.std_errors[9:], [0.0101, 0.0159, 0.0118], rtol=0.06)
    limits = errors.conf_int(params="rho", adjust="bonferroni")[["lower", "upper"]]
    assert_allclose(limits, [[0.737, 0.785], [0.630, 0.706], [0.758, 0.814]], atol=0.004)


def test_godambe_intervals_have_the_stated_widths():
    errors = trio_fit().godambe()
    critical = {
        None: stats.norm.isf(0.05),
        "bonferroni": stats.norm.isf(0.05 / 3),
        "ellipse": stats.chi2.isf(0.1, 3) ** 0.5,
    }
    for adjust, z in critical.items():
        limits = errors.conf_int(0.9, "mu", adjust)
        assert_allclose(limits["upper"] - limits["estimate"], z * errors.std_errors[limits.index])
    wide = errors.conf_int(1 - 1e-12, adjust="ellipse")
    assert (wide.filter(like="rho", axis=0).abs() < 1).all(axis=None)
    assert (wide.filter(regex="^(p|sigma)", axis=0) > 0).all(axis=None)
    assert_allclose(np.sqrt(np.diag(errors.covariance)), errors.std_errors)
    for arguments in ({"level": 95}, {"params": "tau"}, {"adjust": "holm"}):
        with pytest.raises(cb.DataError):
            errors.conf_int(**arguments)


def test_bootstrap_agrees_with_godambe_and_depends_on_key_and_index_alone():
    result = trio_fit()
    errors = result.bootstrap(500, key=3)
    assert_allclose(errors.std_errors, result.godambe().std_errors, rtol=0.15)
    assert_array_equal(result.bootstrap(10, key=3).replicas, errors.replicas[:10])
    assert_allclose(
        result.bootstrap(10, key=3, chunk_size=3).replicas, errors.replicas[:10], atol=1e-9
    )
    assert not np.allclose(result.bootstrap(10, key=4).replicas, errors.replicas[:10])
    with pytest.warns(cb.CbjaxWarning, match="cannot resolve"):
        errors.conf_int(0.9999)
    single = result.bootstrap(40, key=3, dtype="float32").replicas
    assert len(single) == 40
    assert (np.abs(single - errors.replicas[:40]) < 0.1 * errors.std_errors).all(axis=None)


def test_replicas_keep_the_missing_cells_and_failures_are_counted():
    claims = trio_claims()
    claims.loc[30:, "C"] = np.nan
    result = cb.fit(claims, method="pairwise", shrinkage=0)
    with pytest.warns(cb.CbjaxWarning, match="too few claims"):
        errors = result.bootstrap(200)
    assert errors.failed + len(errors.replicas) == 200
    assert_allclose(errors.replicas["p[C]"] * 30, np.round(errors.replicas["p[C]"] * 30))
    assert_allclose(errors.failed / 200, stats.binom.cdf(2, 30, result.params["p[C]"]), atol=0.08)
    assert_allclose(
        errors.std_errors["rho[A,B]"], result.godambe().std_errors["rho[A,B]"], rtol=0.2
    )


def test_a_checkpoint_resumes_after_a_torn_write_and_refuses_another_run(tmp_path):
    result, path = trio_fit(), tmp_path / "run.checkpoint"
    result.bootstrap(20, key=1, checkpoint=path)
    path.write_bytes(path.read_bytes()[:-150])
    assert_array_equal(
        result.bootstrap(40, key=1, checkpoint=path).replicas, result.bootstrap(40, key=1).replicas
    )
    before = path.read_bytes()
    for other, key in ((result, 2), (cb.fit(trio_claims(seed=1)), 1)):
        with pytest.raises(cb.DataError, match="another model, key"):
            other.bootstrap(40, key=key, checkpoint=path)
    assert path.read_bytes() == before
    path.write_text("my notes")
    with pytest.raises(cb.DataError, match="not a bootstrap checkpoint"):
        result.bootstrap(40, checkpoint=path)
    assert path.read_text() == "my notes"
