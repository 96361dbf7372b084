"""The second stage: the copula, from the cells that the margins hand on."""
