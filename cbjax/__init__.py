"""The Comb-Bernoulli model for sparse insurance claims, in JAX."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from cbjax._api import *  # noqa: F403

__version__ = "0.1.0"


def __getattr__(name: str) -> Any:
    # Names load on first use, so that `cbjax --help` need not wait for JAX.
    if name.startswith("_") and name != "__all__":
        raise AttributeError(f"module 'cbjax' has no attribute {name!r}")
    try:
        return vars(import_module("cbjax._api"))[name]
    except KeyError:
        raise AttributeError(f"module 'cbjax' has no attribute {name!r}") from None


def __dir__() -> list[str]:
    return list(__getattr__("__all__"))
