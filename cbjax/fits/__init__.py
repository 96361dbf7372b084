"""What a user holds: `Fit` and `LevyFit`, with their summaries and saved files."""
