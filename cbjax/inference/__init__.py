"""Standard errors and intervals, and the spreading of work over devices."""
