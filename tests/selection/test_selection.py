import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import dated, persistent_claims, trio_claims, trio_fit

import cbjax as cb


def test_data_from_the_papers_model_give_that_model():
    fit = cb.select(dated(trio_claims()))
    assert fit.options == trio_fit().options
    assert_allclose(fit.params, trio_fit().params)
    assert list(fit.selection["kept"]) == [True] + [False] * (len(fit.selection) - 1)
    assert "simpler model stays" in fit.selection.loc["persistence", "reason"]


def test_it_finds_memory_keeps_what_is_given_and_saves_its_account(tmp_path):
    claims = dated(persistent_claims())
    fit = cb.select(claims, severity="lognormal")
    assert fit.options["persistence"]
    assert not fit.selection.index.str.contains("severity").any()
    assert cb.fit(claims, **fit.options).params.equals(fit.params)
    risk = fit.risk(30, 20_000, bootstrap=50)
    assert "50 bootstrap replicas" in risk.notes[-1]
    assert set(risk.alternatives.index) <= set(fit.selection.index[~fit.selection["chosen"]])
    assert len(risk.alternatives) == 2
    fit.save(tmp_path / "fit.json")
    loaded = cb.load(tmp_path / "fit.json")
    assert loaded.selection.equals(fit.selection)
    assert loaded.risk(30, 20_000).alternatives.equals(fit.risk(30, 20_000).alternatives)


def test_it_says_when_no_candidate_passes():
    growing = trio_claims().mul(np.geomspace(1, 20, 4018), axis=0)
    with pytest.warns(cb.CbjaxWarning, match="No candidate passes"):
        cb.select(growing, persistence=False, copula="gaussian", severity="lognormal")
