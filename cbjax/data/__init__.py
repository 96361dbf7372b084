"""From users' files and tables to checked arrays: periods, amounts and formula terms."""
