import inspect
import re
import shlex
from pathlib import Path

import pytest
from matplotlib import pyplot

import cbjax as cb
from cbjax.cli import run
from cbjax.laws.copulas.base import FAMILIES as COPULAS
from cbjax.laws.severities.base import FAMILIES as SEVERITIES

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]


def examples(page):
    return re.findall(r"(?ms)^```(python|sh)\n(.*?)^```", page.read_text(encoding="utf-8"))


@pytest.fixture
def readers_folder(danish, tmp_path, monkeypatch):
    """An empty folder with the manual's data file. Families that an example adds do not last."""
    monkeypatch.chdir(tmp_path)
    cb.datasets.danish_fire_events().to_csv("fires.csv")
    pyplot.switch_backend("agg")
    before = [(registry, dict(registry)) for registry in (COPULAS, SEVERITIES)]
    yield
    pyplot.close("all")
    for registry, families in before:
        registry.clear()
        registry.update(families)


@pytest.mark.manual
@pytest.mark.filterwarnings("ignore::cbjax.CbjaxWarning")
@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
def test_examples_run(page, readers_folder, capsys):
    names = {"__name__": "example"}
    for language, code in examples(page):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
            continue
        for program, *arguments in map(shlex.split, code.splitlines()):
            assert program == "cbjax"
            assert run(arguments) == 0
    printed = " ".join(capsys.readouterr().out.split())
    for shown in re.findall(r"(?ms)^```\n\n```text\n(.*?)^```", page.read_text(encoding="utf-8")):
        assert " ".join(shown.split()) in printed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"(?s)```.*?```|\$\$.*?\$\$", "", page.read_text(encoding="utf-8"))
    for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text(encoding="utf-8"))
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]


def test_the_api_page_has_every_public_name():
    listed = re.findall(r"\.\. auto\w+:: (\S+)", (ROOT / "docs/api.md").read_text(encoding="utf-8"))
    public = {
        f"{module.__name__}.{name}"
        for module in (cb, cb.levy, cb.baselines, cb.datasets, cb.plots)
        for name in module.__all__
        if not inspect.ismodule(getattr(module, name))
    }
    assert set(listed) == public
