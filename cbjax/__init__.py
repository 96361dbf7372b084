"""The Comb-Bernoulli model for sparse insurance claims, in JAX."""

from importlib import import_module
from typing import TYPE_CHECKING

__version__ = "0.4.0"

if TYPE_CHECKING:
    from cbjax import plots as plots
    from cbjax.api import *  # noqa: F403
else:
    # Names load on first use, so that `cbjax --help` need not wait for JAX. A type checker does
    # not see this, and so can tell a wrong name.

    def __getattr__(name: str) -> object:
        if name in ("baselines", "datasets", "levy", "plots"):
            return import_module(f"cbjax.{name}")
        if name == "__all__" or (not name.startswith("_") and name in __getattr__("__all__")):
            return getattr(import_module("cbjax.api"), name)
        raise AttributeError(f"module 'cbjax' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*__getattr__("__all__"), "plots"]
