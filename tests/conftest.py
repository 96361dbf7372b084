import json
import os
import shlex
import warnings
from pathlib import Path

import jax
import pytest
from hypothesis import settings

import cbjax as cb
from cbjax.cli import run

if "CBJAX_DATA" in os.environ:  # Some tests change folder.
    os.environ["CBJAX_DATA"] = str(Path(os.environ["CBJAX_DATA"]).resolve())
jax.config.update("jax_numpy_rank_promotion", "raise")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")

QUICK = ("tests/read/", "tests/claims/", "tests/test_help.py", "tests/capital/test_layers.py")
QUICK += (
    "tests/years/test_ceding.py",
    "tests/years/test_outside.py",
    "tests/catastrophes/test_windows.py",
)


def pytest_itemcollected(item):
    if item.nodeid.startswith(QUICK) and not item.get_closest_marker("manual"):
        item.add_marker(pytest.mark.quick)


@pytest.fixture(scope="session", autouse=True)
def shared_compilation_cache(tmp_path_factory):
    """Most of the suite's time is compilation, so workers and child processes share it."""
    base = tmp_path_factory.getbasetemp()
    default = (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "compiled"
    folder = os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(default))
    jax.config.update("jax_compilation_cache_dir", folder)
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.2"
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(scope="session")
def real_data():
    def find(name):
        path = Path(os.environ.get("CBJAX_DATA", "")) / name
        if not path.is_file():
            stop = pytest.fail if os.environ.get("CI") == "true" else pytest.skip
            stop(f"needs {name} in the folder that CBJAX_DATA names")
        return path.resolve()

    return find


@pytest.fixture(scope="session")
def danish(real_data):
    real_data("danishmulti.rda")
    return cb.datasets.danish_fire(download=False)


@pytest.fixture(scope="session")
def danish_fit(danish):
    with warnings.catch_warnings():
        warnings.simplefilter("error", cb.CbjaxWarning)
        return cb.fit(danish)


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))

    def call(line, status=0):
        assert run(shlex.split(line)) == status
        out, err = capsys.readouterr()
        return err if status else json.loads(out) if "--json" in line else out

    return call
