"""A book whose figures are known: independent risks, each with 20 large claims a year.

A year's count has variance 40, and a claim is 10 plus a generalised Pareto excess with shape 0.5
and scale 7. The figures come from the fast Fourier transform of the compound distribution.
"""

import numpy as np

import cbjax as cb

COUNT = 20


def sizes(rng, count):
    return 10 + 14 * (rng.random(count) ** -0.5 - 1)


def by_numpy(years, risks=6, seed=0):
    """A user's script: each claim's year, and its amount."""
    rng = np.random.default_rng(seed)
    counts = rng.negative_binomial(COUNT, 0.5, (years, risks)).sum(1)
    return np.arange(years).repeat(counts), sizes(rng, counts.sum())


def true_fit(risks=6):
    """The model of a daily ledger of these risks."""
    line = cb.Line(COUNT, 2 * COUNT, cb.GeneralizedPareto(0.5, 7.0), above=10)
    return cb.assume({f"R{risk:02}": line for risk in range(risks)})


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
