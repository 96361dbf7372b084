"""The first stage for a ledger, whose large claims are fitted one at a time."""
