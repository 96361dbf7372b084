"""Signs that a file means something else. They raise a question, and change nothing."""
