"""The margin of a period's total."""
