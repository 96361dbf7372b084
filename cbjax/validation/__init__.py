"""Whether a fit holds: diagnostics and backtests."""
