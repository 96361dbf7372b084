"""The models, as immutable JAX pytrees. Nothing here knows of pandas."""
