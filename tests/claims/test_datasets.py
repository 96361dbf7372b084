import shutil
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import pytest

import cbjax as cb
from cbjax import datasets


@pytest.fixture
def served(tmp_path, monkeypatch, real_data):
    """A machine without the file, and a loopback server whose folder holds it."""
    (folder := tmp_path / "served").mkdir()
    shutil.copyfile(real_data("danishmulti.rda"), folder / "danishmulti.rda")
    server = HTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=folder))
    threading.Thread(target=server.serve_forever, daemon=True).start()
    for name in ("CBJAX_DATA", "R_LIBS", "R_LIBS_USER", "R_LIBS_SITE"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(datasets, "_URL", f"http://127.0.0.1:{server.server_port}/danishmulti.rda")
    monkeypatch.setattr(datasets, "_cache", lambda: tmp_path / "cache")
    monkeypatch.setattr(datasets, "_R_LIBRARIES", ())
    monkeypatch.setattr(datasets, "_PERSONAL_R_LIBRARIES", ())
    yield folder / "danishmulti.rda"
    server.shutdown()
    server.server_close()


def test_downloads_once(served):
    assert datasets.danish_fire().shape == (4018, 3)
    served.unlink()
    assert datasets.danish_fire().shape == (4018, 3)


def test_a_wrong_hash_or_no_file_says_what_to_do(served):
    served.write_bytes(b"something else")
    with pytest.raises(cb.DataError, match="CBJAX_DATA"):
        datasets.danish_fire()
    served.unlink()
    with pytest.raises(cb.DataError, match="fitdistrplus"):
        datasets.danish_fire()


def test_finds_an_r_library(served, tmp_path, monkeypatch):
    (folder := tmp_path / "library/fitdistrplus/data").mkdir(parents=True)
    served.rename(folder / served.name)
    monkeypatch.setenv("R_LIBS_USER", str(tmp_path / "library"))
    assert len(datasets.danish_fire_events(download=False)) == 2167
