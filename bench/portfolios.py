"""Simulated portfolios for benchmarks and studies, drawn with NumPy and SciPy alone."""

import numpy as np
import pandas as pd
from scipy import signal, special

ROWS = 4018
SHAPES = ("factor", "block", "toeplitz", "grid", "negative", "strong")
MEMORY = ((0.3, 0.5), (0.1, 0.97))  # Weight and decay
TERMS = {"x": 0.3, "trend": -0.04, "sine": 0.4, "size": 0.2}
DANISH = {
    "p": np.array([0.38, 0.34, 0.14]),
    "mu": np.array([0.55, -0.21, -1.19]),
    "sigma": np.array([0.81, 1.30, 1.43]),
    "corr": np.array([[1, 0.761, 0.667], [0.761, 1, 0.789], [0.667, 0.789, 1]]),
}


def correlation(shape, dim, rng):
    index = np.arange(dim)
    if shape == "factor":
        loadings = rng.normal(0, 0.27, (dim, 5)) + np.array([0.45, 0, 0, 0, 0])
        noise = rng.normal(size=(dim, 2 * dim))
        covariance = loadings @ loadings.T + 0.3 * noise @ noise.T / (2 * dim) + 0.25 * np.eye(dim)
    elif shape == "block":
        covariance = 0.15 + 0.45 * (index[:, None] // 10 == index // 10) + 0.4 * np.eye(dim)
    elif shape == "toeplitz":
        covariance = 0.8 ** np.abs(index[:, None] - index)
    elif shape == "grid":
        places = np.column_stack(np.divmod(index, round(dim**0.5)))
        covariance = 0.8 ** np.linalg.norm(places[:, None] - places[None], axis=2)
    elif shape == "negative":
        signs = rng.choice([-1, 1], dim)
        covariance = 0.45 * np.outer(signs, signs) + 0.55 * np.eye(dim)
    else:
        covariance = 0.95 + 0.05 * np.eye(dim)
    scale = np.sqrt(np.diag(covariance))
    return covariance / np.outer(scale, scale)


def claims_from(u, p, mu, sigma):
    """Lognormal claims from uniforms. p and mu may differ from row to row."""
    claims = np.zeros(u.shape)
    active = np.nonzero(u > 1 - p)
    p, mu, sigma = (np.broadcast_to(each, u.shape)[active] for each in (p, mu, sigma))
    claims[active] = np.exp(mu + sigma * special.ndtri((u[active] - 1 + p) / p))
    return claims


def normals(rng, rows, corr):
    return rng.standard_normal((rows, len(corr))) @ np.linalg.cholesky(corr).T


def algorithm_1(rng, rows, p, mu, sigma, corr, df=None):
    """The paper's simulation, vectorised, with lognormal claims and a Gaussian or t copula."""
    latent = normals(rng, rows, corr)
    if df is None:
        u = special.ndtr(latent)
    else:
        u = special.stdtr(df, latent / np.sqrt(rng.chisquare(df, (rows, 1)) / df))
    return claims_from(u, p, mu, sigma)


def persistent(rng, rows, p, mu, sigma, corr, memory=MEMORY):
    """The same, with latent normals that are white noise plus autoregressions."""
    latent = np.sqrt(1 - sum(weight for weight, _ in memory)) * normals(rng, rows, corr)
    for weight, decay in memory:
        shocks = normals(rng, rows, corr)
        shocks[1:] *= np.sqrt(1 - decay**2)
        latent += np.sqrt(weight) * signal.lfilter([1], [1, -decay], shocks, axis=0)
    return claims_from(special.ndtr(latent), p, mu, sigma)


def with_terms(rng, rows, p, mu, sigma, corr, groups=None):
    """Dated claims and one covariate. For ROWS rows, the true coefficients are TERMS.

    With `groups`, a label a row, half of the latent variance is shared within each group.
    """
    dates = pd.date_range("2000", periods=rows)
    x, trend = rng.normal(size=(rows, 1)), np.arange(rows)[:, None] / 365.25
    years = (dates - pd.Timestamp("1970")).days.to_numpy()[:, None] / 365.25
    terms = (
        TERMS["x"] * x
        + TERMS["trend"] * ROWS / rows * trend
        + TERMS["sine"] * np.sin(2 * np.pi * years)
    )
    latent = normals(rng, rows, corr)
    if groups is not None:
        latent = (latent + normals(rng, groups.max() + 1, corr)[groups]) / np.sqrt(2)
    chances = 1 - (1 - p) ** np.exp(terms)
    claims = claims_from(special.ndtr(latent), chances, mu + TERMS["size"] * x, sigma)
    return pd.DataFrame(claims, dates), pd.DataFrame({"x": x[:, 0]}, dates)


def parameters(dim, seed=0, shape="factor"):
    rng = np.random.default_rng(seed)
    return {
        "p": np.exp(rng.uniform(np.log(0.02), np.log(0.4), dim)),
        "mu": rng.normal(0, 1, dim),
        "sigma": rng.uniform(0.7, 1.5, dim),
        "corr": correlation(shape, dim, rng),
    }


def portfolio(dim, seed=0, shape="factor", rows=ROWS, df=None):
    """Claims, and the parameters that they were drawn from."""
    truth = parameters(dim, seed, shape)
    return algorithm_1(np.random.default_rng([seed, rows]), rows, **truth, df=df), truth
