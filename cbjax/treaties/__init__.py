"""Layers, programmes and loadings. They are functions of scenarios, and know no model."""
