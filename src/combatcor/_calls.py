"""What surrounds a call that may be long: its progress is shown, and if it is cut short, it leaves nothing behind."""

from collections.abc import Callable
from contextvars import ContextVar, copy_context
from functools import partial, wraps
from typing import ParamSpec, TypeVar

from ._bars import Bar, find_screen
from ._core.progress import Step, current_lane, within
from ._core.tiles import in_worker

P = ParamSpec("P")
R = TypeVar("R")

_repairs: ContextVar[list[Callable[[], None]] | None] = ContextVar("repairs", default=None)


def watched(name: str) -> Callable[[Callable[P, R]], Callable[P, R]]:
    """Make a function a step called ``name``. The outermost has the bar, to which all steps and loops in it report.

    This goes above any other decorator, so that an interrupt in one of those is repaired too.
    """

    def decorate(function: Callable[P, R]) -> Callable[P, R]:
        @wraps(function)
        def call(*args: P.args, **kwargs: P.kwargs) -> R:
            repairs: list[Callable[[], None]] = []
            try:
                # In a context of its own, from which no variable can leak, wherever an interrupt strikes.
                return copy_context().run(_run, name, repairs, partial(function, *args, **kwargs))
            except BaseException:
                for repair in reversed(repairs):
                    repair()
                raise

        return call

    return decorate


def if_cut_short(repair: Callable[[], None]) -> None:
    """Have ``repair`` called if the watched function fails, even in its own clean-up. It may be called twice."""
    if (repairs := _repairs.get()) is not None:
        repairs.append(repair)


def _run(name: str, repairs: list[Callable[[], None]], work: Callable[[], R]) -> R:
    _repairs.set(repairs)
    outermost, bar = current_lane.get() is None, None
    with within(Step(name)) as lane:
        current_lane.set(lane)
        if outermost and not in_worker() and (screen := find_screen()) is not None:
            bar = Bar(lane, screen)
            repairs.append(bar.close)
            bar.open()
        result = work()
        if bar is not None:
            bar.close()
    return result
