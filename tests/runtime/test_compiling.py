"""What is compiled, and how often. Nothing here is timed."""

import json
import os
import re
import subprocess
import sys
import threading
import time
import warnings
from collections import Counter
from pathlib import Path

import jax
import numpy as np
import pytest
from support import dated, persistent_claims, trio_claims

import cbjax as cb
from cbjax.errors import quietly, warn
from cbjax.runtime import compiling, devices, eviction
from cbjax.runtime.compiling import in_background, program

pytestmark = pytest.mark.filterwarnings("ignore::cbjax.CbjaxWarning")
SELECT = """
import cbjax as cb
from support import dated, persistent_claims
assert cb.select(dated(persistent_claims())).options["persistence"]
"""
TWO_LEDGERS = """
import collections, json, jax, ledgers, numpy as np
import cbjax as cb

counts = collections.Counter()

def listen(event, seconds, fun_name="", **_):
    counts.update([fun_name] * event.endswith("backend_compile_duration"))

jax.monitoring.register_event_duration_secs_listener(listen)
for days in (1500, 2600):
    season = 0.4 * np.sin(2 * np.pi * np.arange(days) / 365.25)
    frame = ledgers.simulated_frame(0, days, exposure=np.exp(season))
    fit = cb.select(ledgers.as_ledger(frame, days))
    assert {"occurrence: season(2)", "drift", "severity: lognormal"} <= set(fit.selection.index)
    print(json.dumps(counts))
    counts.clear()
"""


@pytest.fixture
def compiled():
    """The names of the programs that compile, on any thread, from the cache on disk or not."""
    names = []

    def listen(event, seconds, fun_name="", **_):
        if event.endswith("backend_compile_duration"):
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield names
    jax.monitoring.unregister_event_duration_listener(listen)


def test_a_program_compiles_once_whichever_threads_ask_and_however_early(compiled):
    @program()
    def doubled(x):
        return 2 * x

    def call():
        with jax.enable_x64(True):
            doubled.ahead(np.ones(3))
            doubled(np.ones(3))

    threads = [threading.Thread(target=call) for _ in range(4)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert compiled.count("jit(doubled)") == 1


def test_a_mapped_function_compiles_once_though_threads_meet_it_together(compiled, monkeypatch):
    def slow_options(_):
        time.sleep(0.05)  # Every thread arrives before the first has made the program.

    @devices.batched
    def doubled(plan, shared, index):
        return 2 * index

    def call():
        list(devices.map_indices(doubled, None, (), range(2), devices.Batching(2, 2)))

    monkeypatch.setattr(devices, "compiler_options", slow_options)
    threads = [threading.Thread(target=call) for _ in range(4)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert compiled.count("jit(doubled)") == 1


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"copula": "student_t"},
        {"copula": "clayton"},
        {"method": "pairwise", "persistence": True},
    ],
    ids=str,
)
def test_other_row_counts_compile_nothing_new(compiled, options):
    """Neither the number of rows matters, nor how many of them have each active set."""
    cb.fit(trio_claims(), **options)
    compiled.clear()
    others = trio_claims(1, rows=2000, p=np.array([0.2, 0.5, 0.3]))
    cb.fit(others.set_axis(["x", "y", "z"], axis=1), **options)
    cb.fit(trio_claims(2, rows=700), **options)
    assert compiled == []


def test_other_row_counts_compile_no_new_interval_or_scenario(compiled):
    def session(claims):
        fit = cb.fit(dated(claims), occurrence="trend", persistence=True)
        fit.godambe()
        fit.bootstrap(4)
        fit.risk(30, 2000, 0.9)

    session(persistent_claims())
    compiled.clear()
    session(persistent_claims(1, rows=3500))
    assert compiled == []


def test_select_compiles_each_program_once(tmp_path):
    tests = Path(__file__).parents[1]
    environment = os.environ | {
        "PYTHONPATH": os.pathsep.join([str(tests), str(tests.parent / "bench")]),
        "JAX_DUMP_IR_TO": str(tmp_path),
        "JAX_INCLUDE_DEBUG_INFO_IN_DUMPS": "false",
    }
    subprocess.run([sys.executable, "-c", SELECT], env=environment, check=True)
    programs = [path.read_text() for path in tmp_path.glob("*_compile.mlir")]
    names = {text: re.search(r"module @jit_(\w+)", text)[1] for text in programs}
    assert [names[text] for text, count in Counter(programs).items() if count > 1] == []
    # Every refit of every candidate shares one likelihood, by pairs or in full.
    counts = Counter(names.values())
    assert [counts[name] for name in ("of", "_peak", "_surface", "_descent")] == [1, 1, 1, 1]
    assert {name: count for name, count in counts.items() if count > 2} == {}
    # The refits have from 2,009 to 4,018 rows, and none of those numbers reaches an argument.
    signatures = "".join(re.search(r"@main\(.*", text)[0] for text in programs)
    lengths = set(map(int, re.findall(r"(\d+)x", signatures)))
    assert {length for length in lengths if 2009 <= length <= 4096} - {2048} == {4096}


def test_select_compiles_no_function_thrice_and_nothing_for_a_second_ledger():
    tests = Path(__file__).parents[1]
    paths = os.pathsep.join([str(tests), str(tests.parent / "bench")])
    line = [sys.executable, "-W", "ignore", "-c", TWO_LEDGERS]
    printed = subprocess.check_output(line, env=os.environ | {"PYTHONPATH": paths})
    first, second = map(json.loads, printed.splitlines())
    assert first["jit(scenario)"] == 2  # A backtest's windows, and a year
    assert {name: count for name, count in first.items() if count > 2} == {}
    assert second == {}


def test_xla_knows_every_option():
    """One that it does not know is dropped in silence, and only the speed would show it."""
    known = compiling.compiler_options(brief=True)
    assert known == compiling._OPTIONS | compiling._BRIEF_OPTIONS


def test_quiet_work_on_a_thread_silences_its_own_warnings_and_no_others():
    is_quiet = threading.Event()
    may_end = threading.Event()

    def quiet_work():
        with quietly():
            is_quiet.set()
            may_end.wait(60)
            in_background(warn, "unheard").result()
            list(devices.overlapped(warn, ["unheard"]))

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        work = in_background(quiet_work)
        is_quiet.wait(60)
        warn("meanwhile")
        may_end.set()
        work.result()
        warn("afterwards")
    assert [str(each.message) for each in caught] == ["meanwhile", "afterwards"]


@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux limits the memory mappings.")
def test_idle_code_is_dropped_when_room_is_short(monkeypatch):
    monkeypatch.setattr(compiling, "RESIDENTS", eviction.Residents())
    traced = []

    @program(static=1)
    def scaled(factor, values):
        traced.append(factor)
        return factor * jax.numpy.sin(values)

    def mappings():
        return Path("/proc/self/maps").read_text().count("xp ")  # Those that hold code

    for factor in range(1, 21):
        scaled(factor, np.ones(3))
    before = mappings()
    with monkeypatch.context() as short:
        short.setattr(eviction, "_MOST_SHARE", eviction.share_of_mappings() / 2)
        short.setattr(eviction, "_SECONDS_BETWEEN_COUNTS", 0.0)
        scaled(1, np.ones(3))
    assert mappings() < before
    traced.clear()
    found = [scaled(factor, np.ones(3))[0] for factor in range(1, 21)]
    np.testing.assert_allclose(found, np.arange(1, 21) * np.sin(1), rtol=1e-6)
    assert traced == list(range(2, 12))
