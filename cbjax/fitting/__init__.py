"""The fit by stages, and its record."""
