import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from support import trio_claims, trio_fit

import cbjax as cb
from cbjax.cli import run
from cbjax.runtime.checkpoint import Checkpoint

WRITERS = {
    "checkpoint": lambda path: trio_fit().bootstrap(4, checkpoint=path),
    "save": lambda path: trio_fit().save(path),
    "report": lambda path: cb.report(trio_fit(), path),
}
PATHS = ["~/keep.csv", "keep.csv", "folder/../keep.csv", "link.csv"]


@pytest.fixture
def kept(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path))
    (tmp_path / "folder").mkdir()
    (tmp_path / "link.csv").symlink_to(path := tmp_path / "keep.csv")
    path.write_text("A,B,C\n1.5,0,20\n")
    yield
    assert path.read_text() == "A,B,C\n1.5,0,20\n"


@pytest.mark.parametrize("path", PATHS)
def test_no_option_replaces_a_file_of_another_kind(kept, path, capsys):
    for write in WRITERS.values():
        with pytest.raises(cb.DataError, match="another path"):
            write(path)
    trio_fit().save("fit.json")
    trio_claims().to_parquet("claims.parquet")
    for command in (
        "fit claims.parquet --save",
        "fit claims.parquet --report",
        "fit claims.parquet --bootstrap 4 --checkpoint",
        "simulate fit.json --periods 5 --out",
    ):
        assert run([*command.split(), path]) == 2
        assert "another path" in capsys.readouterr().err


def test_an_output_replaces_its_own_kind_through_a_link(kept, tmp_path):
    cb.fit(trio_claims(seed=1)).save("~/fit.json")
    (tmp_path / "latest").symlink_to("fit.json")
    trio_fit().save("latest")
    assert cb.load("~/fit.json").params.equals(trio_fit().params)


def test_a_file_that_is_read_only_is_not_replaced(tmp_path):
    trio_fit().save(tmp_path / "fit.json")
    (tmp_path / "fit.json").chmod(0o444)
    with pytest.raises(cb.DataError, match="read-only"):
        trio_fit().save(tmp_path / "fit.json")


def test_the_next_write_removes_what_a_killed_one_left(tmp_path):
    killed = (
        "import os, sys; from cbjax.runtime.files import replacing\n"
        "with replacing(sys.argv[1]) as partial: partial.write_text('half'); os._exit(0)"
    )
    for name in ("fit.json", "other.json"):
        subprocess.run([sys.executable, "-c", killed, tmp_path / name], check=True)
    trio_fit().save(tmp_path / "fit.json")
    assert sorted(path.suffix for path in tmp_path.iterdir()) == [".json", ".partial"]


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
def test_a_full_disk_is_one_line_and_status_2(tmp_path):
    with Path("/dev/full").open("w") as full:
        command = [sys.executable, "-m", "cbjax", "info"]
        ended = subprocess.run(command, stdout=full, stderr=subprocess.PIPE, text=True)
    assert (ended.returncode, ended.stderr.count("\n")) == (2, 1)
    store = Checkpoint(tmp_path / "run", "identity", 2)
    store.path = Path("/dev/full")
    with pytest.raises(cb.DataError, match="No space left"):
        store.append(0, np.zeros((1, 2)))
