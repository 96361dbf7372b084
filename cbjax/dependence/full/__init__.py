"""Estimators that maximise the paper's full likelihood."""
