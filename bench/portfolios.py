"""Simulated portfolios for benchmarks and studies, drawn with NumPy and SciPy alone."""

import numpy as np
from scipy import special

ROWS = 4018
SHAPES = ("factor", "block", "toeplitz", "negative", "strong")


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
    elif shape == "negative":
        signs = rng.choice([-1, 1], dim)
        covariance = 0.45 * np.outer(signs, signs) + 0.55 * np.eye(dim)
    else:
        covariance = 0.95 + 0.05 * np.eye(dim)
    scale = np.sqrt(np.diag(covariance))
    return covariance / np.outer(scale, scale)


def algorithm_1(rng, rows, p, mu, sigma, corr, df=None):
    """The paper's simulation, vectorised, with lognormal claims and a Gaussian or t copula."""
    latent = rng.standard_normal((rows, len(p))) @ np.linalg.cholesky(corr).T
    if df is None:
        u = special.ndtr(latent)
    else:
        u = special.stdtr(df, latent / np.sqrt(rng.chisquare(df, (rows, 1)) / df))
    claims = np.zeros(u.shape)
    row, risk = np.nonzero(u > 1 - p)
    level = (u[row, risk] - 1 + p[risk]) / p[risk]
    claims[row, risk] = np.exp(mu[risk] + sigma[risk] * special.ndtri(level))
    return claims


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
