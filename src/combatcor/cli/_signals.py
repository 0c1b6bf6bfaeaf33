"""Requests to stop, from a keyboard, a scheduler or a closed terminal.

The handler tidies up and ends the process itself. An exception would not do: one that is raised while h5py frees an
object is printed and then dropped, and the run goes on.
"""

import os
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from .._bars import make_way

_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]
_tidy_steps: list[Callable[[], None]] = []


def _stop(number: int, _: object) -> None:
    for tidy in _tidy_steps:
        tidy()
    with suppress(RuntimeError):  # the signal came in the middle of a write
        make_way()
    with suppress(OSError):  # the terminal may have gone
        os.write(2, f"combatcor: stopped by {signal.Signals(number).name}.\n".encode())
    os._exit(128 + number)


@contextmanager
def _replaced(handlers: tuple[object, ...], handler: Callable[[int, object], None]) -> Iterator[None]:
    """Take over the signals that have one of ``handlers``. Only the main thread can."""
    in_main_thread = threading.current_thread() is threading.main_thread()
    numbers = [number for number in _SIGNALS if in_main_thread and signal.getsignal(number) in handlers]
    earlier = {number: signal.signal(number, handler) for number in numbers}
    try:
        yield
    finally:
        for number, previous in earlier.items():
            signal.signal(number, previous)


@contextmanager
def stoppable() -> Iterator[None]:
    """Handle the signals that would end the process anyway. One that is ignored, as under nohup, stays so."""
    with _replaced((signal.SIG_DFL,), _stop):
        yield


@contextmanager
def tidied_by(tidy: Callable[[], None]) -> Iterator[None]:
    """Call ``tidy`` at the end, however that comes."""
    _tidy_steps.append(tidy)
    try:
        yield
    finally:
        tidy()
        _tidy_steps.remove(tidy)


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Put a signal off until a short step is complete."""
    received: list[int] = []
    try:
        with _replaced((_stop, signal.default_int_handler), lambda number, _: received.append(number)):
            yield
    finally:
        if received:
            signal.raise_signal(received[0])
