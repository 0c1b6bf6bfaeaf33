"""What a long call shows, and where. The work in these tests lasts until the bar has drawn what they wait for."""

import io
import logging
import sys
import threading
import time
import warnings
from types import SimpleNamespace

import pytest
import scanpy as sc

import combatcor as cc
from combatcor import _bars, _messages
from combatcor._calls import watched
from combatcor._core import progress, tiles
from combatcor._core.progress import announce, counted

from helpers import counts


class Screen(io.StringIO):
    encoding = "utf-8"

    def isatty(self):
        return True

    def visible(self):
        """Give the lines as a terminal has them."""
        lines = []
        for text in self.getvalue().split("\n"):
            line = ""
            for part in text.split("\r"):
                line = part + line[len(part) :]
            lines.append(line.rstrip())
        return lines


@pytest.fixture
def terminal(monkeypatch):
    """Give a function, since pytest replaces stderr again when the test starts."""
    monkeypatch.setattr(_bars, "DELAY", 0)
    monkeypatch.setattr(_bars, "INTERVAL", 0.001)

    def attach():
        monkeypatch.setattr(sys, "stderr", screen := Screen())
        return screen

    return attach


def wait_for(text, shown):
    for _ in range(10_000):
        if text in shown():
            return
        time.sleep(0.001)
    pytest.fail(f"{text!r} is not at the end of {shown()[-200:]!r}")


@watched("Working")
def has_bar():
    return bool(_bars._running)


def test_the_clock_runs_during_one_long_operation_and_the_line_is_wiped(terminal, monkeypatch):
    screen = terminal()

    @watched("Working")
    def work():
        wait_for("[00:00] Working", screen.getvalue)
        monkeypatch.setattr(_bars, "monotonic", lambda: time.monotonic() + 120)
        wait_for("[02:", screen.getvalue)

    work()
    assert screen.visible() == [""]


@pytest.mark.parametrize("n_threads", [1, 2])
def test_a_cell_types_steps_are_nested_under_the_bar_of_cell_types(terminal, monkeypatch, n_threads):
    screen = terminal()
    monkeypatch.setattr(tiles, "n_threads", lambda: 1 if tiles.in_worker() else n_threads)

    def fit(tile):
        if tile == 1:
            wait_for("2/3, 00:00 left, Fitting genes 25%", screen.getvalue)

    @watched("One study")
    def study(cell_type):
        announce("Fitting genes")
        return tiles.thread_map(fit, range(4)) if cell_type == 2 else None

    watched("All")(tiles.thread_map)(study, range(3), "Cell types")
    assert "] Cell types:  67%|██████████     | 2/3" in screen.getvalue()
    assert screen.visible() == [""]


def test_messages_do_not_mix_with_the_bar(terminal, monkeypatch):
    screen = terminal()
    monkeypatch.setattr(_bars, "INTERVAL", 60)
    monkeypatch.setattr(_messages.logger, "handlers", [logging.StreamHandler(screen)])

    @watched("A step with a long name")
    def work(say):
        wait_for("long name", lambda: screen.visible()[-1])
        say("Short.")

    work(_messages.logger.warning)
    with warnings.catch_warnings():
        warnings.simplefilter("always")
        warnings.showwarning = lambda message, *_: print(message, file=screen)
        work(_messages.warn)
    assert screen.visible() == ["Short.", "Short.", ""]


def test_a_long_line_is_cut_and_a_plain_terminal_gets_plain_letters(terminal):
    screen = terminal()
    screen.encoding = "ascii"

    @watched("Working")
    def work():
        for piece in counted(range(2), "Opening /" + "folder/" * 30 + "counts.csv"):
            wait_for(f"counts.csv: {50 * piece:3}%", screen.getvalue)

    work()
    assert screen.getvalue().isascii()
    assert max(map(len, screen.getvalue().split("\r"))) < 80


def test_a_short_call_shows_nothing(terminal, monkeypatch):
    screen = terminal()
    monkeypatch.setattr(_bars, "DELAY", 60)
    assert has_bar()
    assert not screen.getvalue()
    assert "combatcor-bar" not in {thread.name for thread in threading.enumerate()}


@pytest.mark.parametrize("stream", [io.StringIO(), None])
def test_a_pipe_gets_no_bar(monkeypatch, stream):
    monkeypatch.setattr(sys, "stderr", stream)
    assert not has_bar()


@pytest.mark.parametrize(("verbosity", "shown"), [("error", False), ("warning", True), ("hint", True)])
def test_the_bar_follows_scanpys_verbosity(terminal, verbosity, shown):
    terminal()
    with sc.settings.verbosity.override(sc.Verbosity[verbosity]):
        assert has_bar() == shown


@pytest.mark.parametrize(("level", "shown"), [("ERROR", False), ("WARNING", True), ("INFO", True)])
def test_the_bar_follows_the_loggers_level(terminal, caplog, level, shown):
    terminal()
    with caplog.at_level(level, "combatcor"):
        assert has_bar() == shown


def kernel(monkeypatch, *, attended):
    """Stand in for IPython. Give the contents that the cell's output has had."""
    contents = []
    output = SimpleNamespace(update=lambda content, raw: contents.append(content))
    shell = SimpleNamespace(kernel=SimpleNamespace(get_parent=lambda: {"content": {"allow_stdin": attended}}))
    monkeypatch.setitem(sys.modules, "IPython", SimpleNamespace(get_ipython=lambda: shell))
    monkeypatch.setitem(sys.modules, "IPython.display", SimpleNamespace(display=lambda display_id: output))
    return contents


@pytest.mark.usefixtures("terminal")
def test_a_notebook_has_a_line_that_is_emptied_at_the_end(monkeypatch):
    contents = kernel(monkeypatch, attended=True)
    watched("Working")(wait_for)("Working", lambda: str(contents))
    assert (contents[0], contents[-1]) == ({"text/plain": "[00:00] Working"}, {"text/plain": ""})


def test_a_notebook_that_is_run_as_a_batch_gets_no_bar(monkeypatch):
    kernel(monkeypatch, attended=False)
    assert not has_bar()


def test_a_pass_over_dask_counts_its_chunks():
    da, seen = pytest.importorskip("dask.array"), []
    from combatcor._matrix import jobs, lazy

    class Sums(jobs.Job):
        def run(self, block):
            seen.extend((step.done, step.total) for step in progress.current_lane.get().steps[1:2])
            return block.sum(axis=0)

    with pytest.importorskip("dask").config.set(scheduler="synchronous"):
        watched("Summing")(lazy.run_on_dask)(Sums(), [da.ones((6, 2), chunks=2)])
    assert seen == [(0, 0), (1, 3), (2, 3)]


def test_every_step_of_an_analysis_has_a_name(monkeypatch):
    names = []

    def note(lane):
        names.extend(step.name for step in lane.steps)

    monkeypatch.setattr(progress.Lane, "stop_if_cancelled", note)
    cc.tl.de(counts(), "status", batch_key="batch")
    steps = ["Building the model", "Normalising", "Fitting genes", "Testing", "Checking the model", "Adjusting values"]
    assert [name for name in dict.fromkeys(names) if name in steps] == steps
