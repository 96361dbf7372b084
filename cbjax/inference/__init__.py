"""Standard errors and intervals: sandwiches and the bootstrap."""
