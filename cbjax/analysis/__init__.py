"""What a fit is used for: simulation, capital, diagnostics, comparison, plots and reports."""
