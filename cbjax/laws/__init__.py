"""The laws that a model is built from: severities, copulas and drifting levels."""
