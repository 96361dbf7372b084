"""`help()` is enough to use a call, and a type checker can follow a user's code."""

import doctest
import importlib
import inspect
import pkgutil
import re
import subprocess
import sys
from pathlib import Path

import pytest
from released.interface import MODEL_METHODS, MODULES

import cbjax as cb

# Users do not call these constructors: a fit hands the objects to them.
RESULTS = {"Backtest", "Bootstrap", "Diagnostics", "Fit", "Godambe", "LevyFit", "Risk"}
RESULTS |= {"SpearmanBounds", "ZeroMixed"}


def public_calls():
    """Each public function, constructor and method, with the docstring that describes it."""
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            value = getattr(module, name)
            if inspect.isfunction(value):
                yield pytest.param(value, inspect.getdoc(value), id=name)
            if not inspect.isclass(value) or issubclass(value, Exception):
                continue
            if name not in RESULTS and inspect.isfunction(value.__init__):
                yield pytest.param(value.__init__, inspect.getdoc(value), id=name)
            is_model = hasattr(value, "replace") or issubclass(value, cb.Range)
            for member, method in inspect.getmembers(value, inspect.isroutine):
                is_public = member in MODEL_METHODS if is_model else not member.startswith("_")
                if is_public and (inspect.isfunction(method) or inspect.ismethod(method)):
                    yield pytest.param(method, inspect.getdoc(method), id=f"{name}.{member}")


@pytest.mark.parametrize(("call", "text"), list(public_calls()))
def test_each_argument_and_result_is_described_and_typed(call, text):
    signature = inspect.signature(call)
    for name, parameter in signature.parameters.items():
        if name != "self":
            assert re.search(rf"(?m)^ +\**{name}: \S", text or ""), name
            assert parameter.annotation is not parameter.empty, name
            assert str(parameter.annotation) not in ("typing.Any", "Any"), name
    assert str(signature.return_annotation) not in ("typing.Any", "Any")
    assert "collections.abc" not in str(
        signature
    )  # Aliases such as `CellValues` show by their names.
    if signature.return_annotation not in (None, "None"):
        assert "Returns:" in text


RIGHT = """
import numpy as np
import cbjax as cb

fit = cb.fit(np.ones((9, 2)), "student_t", {"A": "gamma"}, floors={"A": 1.0}, key=1)
span: str = fit.risk(30, net_of=[cb.Layer(1, 2)], bootstrap=fit.bootstrap(9)).span
mean: float = cb.select([[1.0, 2.0]], persistence=True).risk().mean
passed: bool = cb.backtest(np.ones((9, 2)), start="2020", severity="spliced").passed
aic: float = cb.load("fit.json").aic
cb.plots.tail(fit.risk())
fit.model.sample(0, 5).shape
"""
WRONG = [
    "cb.fitt([[1.0]])",
    "cb.fit([[1.0]], method='fast')",
    "cb.select([[1.0]], persistance=True)",
    "cb.read_claims('claims.csv', negatives='keep')",
    "cb.load('fit.json').parameters",
    "fit.risk(scenarios='many')",
    "fit.risk().value_at_risk",
    "fit.price([20, 30])",
    "fit.godambe().conf_int(adjust='holm')",
]


@pytest.mark.manual
def test_mypy_accepts_right_calls_and_catches_wrong_ones(tmp_path):
    (tmp_path / "user.py").write_text(RIGHT + "\n".join(WRONG))
    command = [sys.executable, "-m", "mypy", tmp_path / "user.py"]
    found = subprocess.run(
        command, capture_output=True, text=True, cwd=Path(cb.__file__).parents[1]
    )
    lines = {int(number) for number in re.findall(r"user\.py:(\d+): error", found.stdout)}
    first = RIGHT.count("\n") + 1
    assert lines == set(range(first, first + len(WRONG))), found.stdout


@pytest.mark.manual
@pytest.mark.filterwarnings("ignore::cbjax.CbjaxWarning")
def test_the_docstrings_examples_run(danish_fit, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = [each.name for each in pkgutil.walk_packages(cb.__path__, "cbjax.")]
    modules = [importlib.import_module(name) for name in names if name != "cbjax.__main__"]
    results = [doctest.testmod(each, extraglobs={"cb": cb, "fit": danish_fit}) for each in modules]
    assert not sum(result.failed for result in results)
    assert sum(result.attempted for result in results) > 50
