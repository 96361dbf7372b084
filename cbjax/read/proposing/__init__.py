"""Every guess about a file. Nothing here changes a row: the result is a schema."""
