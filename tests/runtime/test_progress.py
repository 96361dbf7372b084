"""A wait shows, even while nothing advances."""

import threading

import pytest

from cbjax.runtime import progress


class Screen:
    """Stands for a terminal, and says when some words have been written on it."""

    def __init__(self):
        self.text = ""
        self.changed = threading.Condition()

    def write(self, text):
        with self.changed:
            self.text += text
            self.changed.notify_all()

    def flush(self):
        pass

    def isatty(self):
        return True

    def comes_to_show(self, words):
        with self.changed:
            self.text = ""
            return self.changed.wait_for(lambda: words in self.text, timeout=60)


@pytest.fixture
def screen(monkeypatch):
    for name in ("_TICK", "_BEFORE_A_BAR", "_BEFORE_A_CLOCK"):
        monkeypatch.setattr(progress, name, 0.01)
    return Screen()


def test_the_latest_bar_keeps_time_and_then_gives_way(screen, monkeypatch):
    monkeypatch.setattr("sys.stderr", screen)

    @progress.timed("Outer")
    def call():
        assert screen.comes_to_show("Outer")
        with progress.progress_bar(None, desc="Inner", total=3):
            assert screen.comes_to_show("Inner")
        return screen.comes_to_show("Outer")

    assert call()


def test_a_call_without_progress_has_no_clock(screen, monkeypatch):
    monkeypatch.setattr("sys.stderr", screen)
    counts = progress.timed("Quiet")(lambda **_: len(progress._OPEN))
    assert [counts(progress=False), counts()] == [0, 1]
