"""The one line that shows how far a long call has come, on a terminal or in a notebook."""

from __future__ import annotations

import logging
import os
import sys
import threading
from contextlib import suppress
from contextvars import copy_context
from io import StringIO
from time import monotonic
from typing import Any, TextIO

from ._core.progress import Lane, Step

#: Seconds before a call shows anything, and between two drawings.
DELAY, INTERVAL = 2.0, 0.25

_running: set[Bar] = set()


class Terminal:
    """The cursor rests at the start of the line, so that whatever else is printed starts there too."""

    def __init__(self, stream: TextIO) -> None:
        self.stream, self.drawn = stream, 0
        self.ascii = "utf" not in (stream.encoding or "").lower()

    def width(self) -> int:
        try:
            return (os.get_terminal_size(self.stream.fileno()).columns or 80) - 1
        except OSError:
            return 79

    def show(self, line: str) -> None:
        from tqdm.utils import disp_len

        blanks, self.drawn = self.drawn - disp_len(line), max(self.drawn, disp_len(line))
        self.stream.write(f"\r{line}{' ' * min(blanks, self.width() - disp_len(line))}\r")
        self.stream.flush()

    def clear(self) -> None:
        if self.drawn:
            self.show("")
            self.drawn = 0


class Notebook:
    """An output of the cell that is replaced in place, and emptied at the end. It needs no widgets."""

    ascii = False

    def __init__(self) -> None:
        self.output: Any = None

    def width(self) -> int:
        return 100

    def show(self, line: str) -> None:
        if self.output is None:  # it starts empty, so that a console that cannot replace an output keeps nothing
            self.output = sys.modules["IPython.display"].display(display_id=True)
        self.output.update({"text/plain": line}, raw=True)

    def clear(self) -> None:
        if self.output is not None:
            self.show("")


def find_screen() -> Terminal | Notebook | None:
    """Give the place where somebody is watching, unless they have asked for errors only."""
    settings = getattr(sys.modules.get("scanpy"), "settings", None)
    if getattr(settings, "verbosity", 1) == 0 or not logging.getLogger("combatcor").isEnabledFor(logging.WARNING):
        return None
    shell: Any = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    if hasattr(getattr(shell, "kernel", None), "get_parent"):
        # nbconvert, papermill and the like tell the kernel that nobody is there to answer a prompt.
        attended = shell.kernel.get_parent().get("content", {}).get("allow_stdin")
        return Notebook() if attended and not isinstance(sys.stderr, StringIO) else None  # as under %%capture
    with suppress(AttributeError, ValueError):  # there is no stderr, or it is closed
        return Terminal(sys.stderr) if sys.stderr.isatty() else None
    return None


class Bar:
    """Draws a call's steps from a thread of its own, so the clock runs on during one long operation."""

    def __init__(self, lane: Lane, screen: Terminal | Notebook) -> None:
        self.lane, self.screen, self.started = lane, screen, monotonic()
        self.lock, self.closed, self.paused = threading.RLock(), threading.Event(), False
        self.thread = threading.Thread(target=copy_context().run, args=[self._tick], name="combatcor-bar", daemon=True)

    def open(self) -> None:
        _running.add(self)
        with suppress(RuntimeError):  # no thread can be started: the work may do without
            self.thread.start()

    def close(self) -> None:
        self.closed.set()
        if self.thread.ident is not None:
            self.thread.join()
        _running.discard(self)

    def _tick(self) -> None:
        with suppress(OSError, ValueError):  # the terminal has gone
            wait = DELAY
            while not self.closed.wait(wait):
                line = describe(list(self.lane.outline()), monotonic() - self.started, self.screen)
                with self.lock:
                    if not self.paused:
                        self.screen.show(line)
                    wait, self.paused = INTERVAL, False
            with self.lock:
                self.screen.clear()


def make_way() -> None:
    """Take the bars off the terminal for a moment, since a message is about to be printed."""
    for bar in list(_running):
        if isinstance(bar.screen, Terminal):
            with bar.lock, suppress(OSError, ValueError):
                bar.paused = True
                bar.screen.clear()


def describe(steps: list[Step], elapsed: float, screen: Terminal | Notebook) -> str:
    """Give the call's time, a bar for its outermost loop, and then the step that is running within that loop."""
    from tqdm import tqdm

    at = next((i for i, step in enumerate(steps) if step.has_bar), len(steps))
    outer, inner = steps[: at + 1], steps[at + 1 :]
    layout, loop = "{desc}", Step()
    if at < len(steps):
        loop, layout = steps[at], "{desc}: {percentage:3.0f}%|{bar:15}|"
        if loop.name:  # one with no name counts tiles, and may be one pass of many
            layout += " {n}/{total}" + (", {remaining} left" if loop.done else "")
    named = [i for i, step in enumerate(inner) if step.name]
    within = ""
    if named:
        shares = [f" {step.done / (step.total or 1):.0%}" for step in inner[named[-1] :] if step.has_bar]
        within = inner[named[-1]].name + "".join(shares[:1])
    name = next((step.name for step in reversed(outer) if step.name), "")
    if len(name) > 40:  # a path, whose end says most
        name = f"{name[:12]}...{name[-25:]}"
    return tqdm.format_meter(
        loop.done,
        loop.total,
        monotonic() - loop.started,
        ncols=screen.width(),
        prefix=f"[{tqdm.format_interval(elapsed)}] {name}",
        ascii=screen.ascii,
        bar_format=layout + "{postfix}",
        postfix=within,
    )
