"""A fit as JSON: its parameters and how it was fitted, but no claims. See docs/formats.md."""
