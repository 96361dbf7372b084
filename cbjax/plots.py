"""Plots, by matplotlib. Each draws on the axes given, or on new ones, and returns them."""

from cbjax.views.plots import active_sets, claims, correlation, intervals, qq, tail

__all__ = ["active_sets", "claims", "correlation", "intervals", "qq", "tail"]
