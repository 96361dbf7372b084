"""Reading files, summing claims into periods, and example data."""
