"""The table of claims, its calendar, the conditions of its rows, and formulas."""
