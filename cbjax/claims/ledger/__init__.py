"""A ledger's claims: how they are split, coded and reported."""
