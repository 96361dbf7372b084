"""Choosing among models: `select`, `compare` and `backtest`."""
