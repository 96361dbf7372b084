"""Models and data that several test files share. Equal shapes let them share compiled code too."""

from dataclasses import replace
from functools import cache, partial

import jax
import numpy as np
import pandas as pd
from ledgers import THRESHOLD, as_ledger, simulated_frame
from portfolios import algorithm_1, persistent

import cbjax as cb
from cbjax.claims.calendar.rows import Calendar
from cbjax.claims.encoding import RowEncoder
from cbjax.claims.inputs import Inputs
from cbjax.fits.result import estimate_of
from cbjax.fitting.estimate import Recorded
from cbjax.laws.copulas.event import without_events
from cbjax.runtime.compiling import compiler_options
from cbjax.specification.record import Specification

NAMES = ["A", "B", "C"]
TRIO = {
    "p": np.array([0.4, 0.3, 0.15]),
    "mu": np.array([0.5, -0.2, -1.0]),
    "sigma": np.array([0.8, 1.3, 1.4]),
    "corr": np.array([[1, 0.6, 0.3], [0.6, 1, 0.5], [0.3, 0.5, 1]]),
}
CORR_4 = np.array(
    [[1, 0.5, 0.2, -0.1], [0.5, 1, 0.4, 0.2], [0.2, 0.4, 1, 0.6], [-0.1, 0.2, 0.6, 1]]
)

# For code that runs once on a few numbers, optimising takes longer than it saves.
quick = partial(jax.jit, compiler_options=compiler_options(brief=True))


def trio_claims(seed=0, rows=4018, **changes):
    return pd.DataFrame(
        algorithm_1(np.random.default_rng(seed), rows, **TRIO | changes), columns=NAMES
    )


def persistent_claims(seed=0, rows=4018):
    return pd.DataFrame(persistent(np.random.default_rng(seed), rows, **TRIO), columns=NAMES)


@cache
def trio_fit():
    return cb.fit(trio_claims())


def trio_model(copula=None, p=TRIO["p"]):
    severity = cb.LogNormal(TRIO["mu"], TRIO["sigma"])
    return cb.CombBernoulli(p, severity, copula or cb.GaussianCopula(TRIO["corr"]))


def fit_of(model):
    """A fit that holds exactly this model, and no claims."""
    model = model.replace(names=model.names or tuple(NAMES[: model.dim]))
    specification = Specification(type(without_events(model.copula)), "full")
    rows = pd.DataFrame(1.0, range(2), model.names)
    encoder = RowEncoder.learn(rows, Inputs(), (), (), Calendar())
    changes = {"specification": specification, "data": None, "recorded": Recorded((-1.5, 0.0))}
    return cb.Fit(replace(estimate_of(trio_fit()), model=model, encoder=encoder, **changes))


def dated(claims):
    return claims.set_axis(pd.date_range("2000", periods=len(claims)))


def assert_near(fit, truth, errors, sigmas=3.5):
    """Each labelled true value is within a few standard errors of its estimate."""
    truth = pd.Series(truth)
    gaps = (fit.params[truth.index] - truth).abs() / errors.std_errors[truth.index]
    assert (gaps < sigmas).all(), gaps


def copulas(corr):
    return {
        "gaussian": cb.GaussianCopula(corr),
        "student_t": cb.StudentTCopula(corr, 4.5),
        "clayton": cb.ClaytonCopula(2.0),
        "survival_clayton": cb.SurvivalClaytonCopula(1.5),
        "gumbel": cb.GumbelCopula(1.8),
        "frank": cb.FrankCopula(5.0),
        "independence": cb.IndependenceCopula(),
    }


def central_differences(function, x, step=1e-5):
    x = np.asarray(x, float)
    return np.stack(
        [(function(x + step * e) - function(x - step * e)) / (2 * step) for e in np.eye(len(x))], -1
    )


def assert_frequencies(observed, probabilities, count, sigmas=4.5):
    probabilities = np.asarray(probabilities)
    spread = np.sqrt(probabilities * (1 - probabilities) / count) + 1 / count
    assert np.max(np.abs(observed - probabilities) / spread) < sigmas


def pair_claims(rows=1500, index=None, p=(0.35, 0.25), seed=0, rho=0.5, memory=()):
    """Two standard lognormal risks, by day unless there is another `index`. p may be (rows, 2)."""
    index = pd.date_range("2015", periods=rows) if index is None else index
    corr, rng = np.array([[1, rho], [rho, 1]]), np.random.default_rng(seed)
    claims = persistent(rng, len(index), np.asarray(p), 0.0, 1.0, corr, memory)
    return pd.DataFrame(claims, index, ["A", "B"])


@cache
def pair_ledger():
    """Two risks with large and small claims, under `ledgers.TRUTH`."""
    return as_ledger(simulated_frame(0))


@cache
def ledger_fit():
    return cb.fit(pair_ledger(), large_from=THRESHOLD)


def with_model(fit, **changes):
    """The fit with some attributes of its model changed, and without its claims."""
    estimate = estimate_of(fit)
    return cb.Fit(replace(estimate, model=estimate.model.replace(**changes), data=None))
