"""Most tests run a program once on little data, so they compile it without optimising.

A test that runs for longer than it compiles asks for the fixture `fast_batches` or `fast_fits`, and
gets the code that users get. So does every test under `pytest --optimised`.
"""

import gc
import os
from contextvars import ContextVar
from functools import lru_cache

import jax
import pytest

from cbjax.runtime import compiling, devices

FAST_BATCHES = ContextVar("fast_batches", default=False)
FAST_FITS = ContextVar("fast_fits", default=False)


def pytest_addoption(parser):
    parser.addoption("--optimised", action="store_true", help="compile everything as users do")


def pytest_configure(config):
    # Tracing makes many small objects, and a traceback for each operation.
    gc.set_threshold(200_000)
    jax.config.update("jax_traceback_in_locations_limit", 0)
    jax.config.update("jax_include_full_tracebacks_in_locations", False)
    if not config.getoption("optimised") and "PYTEST_XDIST_WORKER" not in os.environ:
        # The workers, and the processes that they start, inherit this.
        options = compiling.compiler_options(brief=True).items()
        flags = [
            f"--{k}={str(value).lower()}" for k, value in options if not isinstance(value, str)
        ]
        os.environ["XLA_FLAGS"] = " ".join([*flags, os.environ.get("XLA_FLAGS", "")])


@pytest.fixture(scope="session", autouse=True)
def cheap_unless_asked(pytestconfig):
    chosen = compiling.Program._chosen
    batched = {fast: lru_cache(32)(devices.sharded.__wrapped__) for fast in (False, True)}

    def options(brief):
        return compiling.compiler_options(brief or not FAST_BATCHES.get())

    def program(self, arguments, _):
        return chosen(self, arguments, not FAST_FITS.get())

    with pytest.MonkeyPatch.context() as patch:
        if not pytestconfig.getoption("optimised"):
            patch.setitem(compiling._OPTIONS, compiling._LEVEL, 2)
            patch.setattr(compiling.Program, "_chosen", program)
            patch.setattr(devices, "compiler_options", options)
            patch.setattr(devices, "sharded", lambda *x: batched[FAST_BATCHES.get()](*x))
        yield
    gc.freeze()  # Or leaving takes half a minute, spent on looking through the compiled programs.


@pytest.fixture
def fast_batches():
    """Optimise the simulator and the bootstrap."""
    token = FAST_BATCHES.set(True)
    yield
    FAST_BATCHES.reset(token)


@pytest.fixture
def fast_fits():
    """Optimise every step of a fit."""
    token = FAST_FITS.set(True)
    yield
    FAST_FITS.reset(token)
