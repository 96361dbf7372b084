"""What the studies report."""

import numpy as np
import pandas as pd


def pairs(matrix):
    return np.asarray(matrix)[np.triu_indices(len(matrix), 1)]


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def covers(limits, truth):
    return (limits["lower"] < truth) & (truth < limits["upper"])


def true_values(truth):
    """In the order of a Gaussian, lognormal fit's parameters."""
    return np.concatenate([truth["p"], truth["mu"], truth["sigma"], pairs(truth["corr"])])


def by_group(tables):
    """From a Series of labelled figures for each table, each group's mean with its error."""
    frame = pd.DataFrame(tables).astype(float).T
    means = frame.groupby(frame.index.str.split("[").str[0], sort=False).mean()
    return means.apply(lambda row: f"{row.mean():.3f} ± {row.sem():.3f}", axis=1)
