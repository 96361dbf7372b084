"""A book whose figures are known: independent risks, each with 20 large claims a year.

A year's count has variance 40, and a claim is 10 plus a generalised Pareto excess with shape 0.5
and scale 7. The figures come from the fast Fourier transform of the compound distribution.
"""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd

import cbjax as cb
from cbjax.fits.result import estimate_of
from cbjax.model.parameters import from_vector
from cbjax.numerics.pytree import to_numpy
from cbjax.runtime.compiling import in_float64

COUNT = 20


def sizes(rng, count):
    return 10 + 14 * (rng.random(count) ** -0.5 - 1)


def by_numpy(years, risks=6, seed=0):
    """A user's script: each claim's year, and its amount."""
    rng = np.random.default_rng(seed)
    counts = rng.negative_binomial(COUNT, 0.5, (years, risks)).sum(1)
    return np.arange(years).repeat(counts), sizes(rng, counts.sum())


@in_float64
def true_fit(risks=6):
    """The default fit to a daily ledger of these risks, with the true parameters put in."""
    rng, count = np.random.default_rng(0), 10 * COUNT * risks
    days = pd.Timestamp("2010") + pd.to_timedelta(rng.integers(0, 3650, count), "D")
    names = [f"R{risk:02}" for risk in range(risks)]
    frame = pd.DataFrame({"date": days, "risk": rng.choice(names, count)})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cb.CbjaxWarning)
        fit = cb.fit(cb.Ledger(frame.assign(amount=sizes(rng, count))), large_from=10)
    truth = {"rate": np.log(COUNT / 365), "dispersion": 365 / COUNT, "rho": 0.0}
    truth |= {"tail_shape": 0.5, "tail_scale": 7.0}
    vector = np.array([truth[label.split("[")[0]] for label in fit.params.index])
    estimate = estimate_of(fit)
    model = to_numpy(from_vector(estimate.model, vector))
    return cb.Fit(replace(estimate, model=model, data=None))


def by_fft(risks=6, attachment=0.0, limit=np.inf, step=0.25, size=2**20):
    """The amounts that a year's claims may add up to in a layer, and their probabilities."""
    amounts = step * np.arange(size)
    edges = amounts + step / 2
    survival = np.where(edges < limit, (1 + (attachment + edges - 10).clip(0) / 14) ** -2.0, 0.0)
    # Tilting keeps what lies beyond the grid from wrapping round to its start.
    tilt = np.exp(-20 * np.arange(size) / size)
    transform = np.fft.rfft(-np.diff(survival, prepend=1.0) * tilt)
    return amounts, np.fft.irfft((2 - transform) ** (-COUNT * risks)) / tilt


def true_price(attachment, limit, risks=6):
    """The expected loss of a layer without aggregate terms, in closed form."""
    return COUNT * risks * 14**2 * (1 / (attachment + 4) - 1 / (attachment + limit + 4))


def true_var(level, risks=6):
    amounts, chances = by_fft(risks)
    return amounts[np.argmax(chances.cumsum() >= level)]
