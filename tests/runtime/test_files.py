import pytest
from support import trio_claims, trio_fit

import cbjax as cb
from cbjax.cli import run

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
