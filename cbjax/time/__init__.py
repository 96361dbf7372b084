"""How periods depend on time: persistence, drift and late reports."""
