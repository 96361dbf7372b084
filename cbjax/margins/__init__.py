"""Each column's own law. `base.py` has the protocol, and each kind has a folder."""
