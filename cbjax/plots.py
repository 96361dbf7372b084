"""Plots, by matplotlib. Each draws on the axes or figure given, or new ones, and returns axes."""

from cbjax.views.capital_plots import exceedance, programmes, tail, waterfall
from cbjax.views.margin_plots import effects, mean_excess, qq, threshold_stability
from cbjax.views.plots import (
    active_sets,
    claims,
    correlation,
    fan,
    intervals,
    reporting,
)

__all__ = [
    "active_sets",
    "claims",
    "correlation",
    "effects",
    "exceedance",
    "fan",
    "intervals",
    "mean_excess",
    "programmes",
    "qq",
    "reporting",
    "tail",
    "threshold_stability",
    "waterfall",
]
