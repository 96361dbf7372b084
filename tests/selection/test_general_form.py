"""A candidate's forecasts in the shared form, against those of its own simulator."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import dated, pair_ledger, persistent_claims

from cbjax.claims.source import as_source
from cbjax.fits.request import Request
from cbjax.numerics.random import as_key
from cbjax.validation.forecasts import forecast
from cbjax.validation.windows import windows_of

pytestmark = [
    pytest.mark.filterwarnings("ignore::cbjax.CbjaxWarning"),
    pytest.mark.usefixtures("x64"),
]


def with_quiet_days():
    claims = dated(persistent_claims(rows=1500))
    return claims.mul(np.random.default_rng(0).random(len(claims)) < 0.5, axis=0)


@pytest.mark.parametrize(
    ("claims", "options"),
    [
        (with_quiet_days, {}),
        (with_quiet_days, {"copula": "event_gaussian"}),
        (lambda: dated(persistent_claims()), {"persistence": True, "drift": True}),
        (lambda: dated(persistent_claims()), {"persistence": True, "common_memory": True}),
        (pair_ledger, {}),
    ],
)
def test_neutral_parts_change_no_forecast(claims, options):
    request = Request.of(as_source(claims()), options | {"method": "pairwise"})
    # The richest form draws the very same numbers, if its window needs no spare rows.
    is_richest = "common_memory" in options
    windows = windows_of(request.source, 16 if is_richest else 10, None, 1, most=3)
    arguments = (request.source, request.specification, request.inputs, windows, 60_000, as_key(0))
    own, shared = (forecast(*arguments, is_a_candidate=each)[0] for each in (False, True))
    assert np.array_equal(own.mean, shared.mean) == is_richest
    # The chance of no more than was observed has a standard error of 0.003 at most.
    has_claims = own.observed > 0
    assert_allclose(shared.pit[has_claims], own.pit[has_claims], atol=0.012)
    assert_allclose(shared.quantiles[:, 0, 2:5], own.quantiles[:, 0, 2:5], rtol=0.035)
