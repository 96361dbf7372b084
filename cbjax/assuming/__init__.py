"""Models that are not the fitted past: parameters overridden, or stated without any claims."""
