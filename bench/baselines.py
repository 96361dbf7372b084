"""What a careful user would write in NumPy and SciPy: vectorised, and grouped by active set."""

import numpy as np
from portfolios import algorithm_1
from scipy import optimize, special, stats


def margins(claims):
    """p, mu and sigma, and each cell's normal score: a threshold where there is no claim."""
    active = claims > 0
    logs = np.log(np.where(active, claims, np.nan))
    p, mu, sigma = active.mean(0), np.nanmean(logs, 0), np.nanstd(logs, 0)
    return p, mu, sigma, -special.ndtri(p * np.where(active, special.ndtr((mu - logs) / sigma), 1))


def trivariate_fit(claims):
    """The paper's two-stage estimator, by Nelder-Mead and SciPy's multivariate normal cdf."""
    p, mu, sigma, z = margins(claims)
    sets, which = np.unique(claims > 0, axis=0, return_inverse=True)
    groups = [(on, z[which.ravel() == k]) for k, on in enumerate(sets)]

    def matrix(rho):
        return np.array([[1, rho[0], rho[1]], [rho[0], 1, rho[2]], [rho[1], rho[2], 1]])

    def loss(rho):
        corr, total = matrix(rho), 0.0
        if np.linalg.eigvalsh(corr)[0] <= 1e-6:
            return np.inf
        for on, rows in groups:
            if not on.any():
                total += len(rows) * np.log(stats.multivariate_normal.cdf(rows[0], cov=corr))
                continue
            total += stats.multivariate_normal.logpdf(rows[:, on], cov=corr[on][:, on]).sum()
            slopes = np.linalg.solve(corr[on][:, on], corr[on][:, ~on])
            upper = rows[:, ~on] - rows[:, on] @ slopes
            rest = corr[~on][:, ~on] - corr[~on][:, on] @ slopes
            if len(rest) == 1:
                total += special.log_ndtr(upper / np.sqrt(rest[0, 0])).sum()
            elif len(rest) == 2:
                total += np.log(
                    np.maximum(stats.multivariate_normal.cdf(upper, cov=rest), 1e-300)
                ).sum()
        return -total

    # SciPy's trivariate cdf is random to about 1e-5, so a tighter search would only chase noise.
    start = np.corrcoef(z.T)[np.triu_indices(3, 1)]
    found = optimize.minimize(
        loss, start, method="Nelder-Mead", options={"xatol": 1e-3, "fatol": 0.1}
    )
    return {"p": p, "mu": mu, "sigma": sigma, "corr": matrix(found.x)}


def bootstrap_replica(rng, fitted, rows):
    return trivariate_fit(algorithm_1(rng, rows, **fitted))


def _pair(z, active, tolerance):
    x, y = z[active.all(1)].T
    lone = np.concatenate(
        [z[active[:, 0] & ~active[:, 1]], z[active[:, 1] & ~active[:, 0]][:, ::-1]]
    )
    quiet = z[~active.any(1)]
    squares, products = x @ x + y @ y, x @ y

    def loss(rho):
        rest = 1 - rho * rho
        both = -len(x) * np.log(rest) / 2 - (rho * rho * squares - 2 * rho * products) / (2 * rest)
        one = special.log_ndtr((lone[:, 1] - rho * lone[:, 0]) / np.sqrt(rest)).sum()
        h, k = quiet[0]  # Owen's formula for the bivariate normal cdf
        wedges = special.owens_t(
            [h, k], [(k - rho * h) / h / rest**0.5, (h - rho * k) / k / rest**0.5]
        )
        none = (special.ndtr(h) + special.ndtr(k)) / 2 - wedges.sum() - 0.5 * (h * k < 0)
        return -(both + one + len(quiet) * np.log(none))

    return optimize.minimize_scalar(
        loss, bounds=(-0.999, 0.999), method="bounded", options={"xatol": tolerance}
    ).x


def pair_estimate(claims, tolerance=1e-5):
    return _pair(margins(claims)[3], claims > 0, tolerance)


def pair_loop(claims):
    """A bounded scalar search for each pair."""
    z, active = np.asfortranarray(margins(claims)[3]), np.asfortranarray(claims > 0)
    pairs = np.transpose(np.triu_indices(claims.shape[1], 1))
    return np.array([_pair(z[:, pair], active[:, pair], 1e-5) for pair in pairs])
