"""`Scenarios`, the year-loss table that users keep, with its files and its joins."""
