"""The estimator that maximises each pair's own likelihood, and shrinks the result."""
