"""Special functions, integrals and optimisation. Nothing here knows about claims."""
