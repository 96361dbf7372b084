"""Fitting: margins first, then the dependence given the margins."""
