"""Layers, programmes and the terms of cover."""
