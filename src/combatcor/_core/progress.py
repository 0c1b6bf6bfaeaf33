"""What a call is working on, kept where a bar can read it. Nothing here draws, and outside a call it is all idle."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sized
from concurrent.futures import CancelledError
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from time import monotonic
from typing import TypeVar

T = TypeVar("T")


@dataclass(eq=False)
class Step:
    """Some work that has begun. A loop has a ``total``, which is 0 if unknown, and a lane for each of its threads."""

    name: str = ""
    total: int | None = None
    done: int = 0
    started: float = field(default_factory=monotonic)
    lanes: list[Lane] = field(default_factory=list)
    cancelled: bool = False

    @property
    def has_bar(self) -> bool:
        return (self.total or 0) > 1


@dataclass(eq=False)
class Lane:
    """The steps that one thread is in, outermost first. A worker's lane is part of its ``parent`` loop."""

    steps: list[Step] = field(default_factory=list)
    parent: Step | None = None

    def outline(self) -> Iterator[Step]:
        """Yield the steps, and within a loop in threads, those of its oldest worker. Any thread may call this."""
        for step in self.steps[:]:
            yield step
            for lane in step.lanes[:1]:
                yield from lane.outline()

    def stop_if_cancelled(self) -> None:
        if self.parent is not None and self.parent.cancelled:
            raise CancelledError


current_lane: ContextVar[Lane | None] = ContextVar("lane", default=None)


@contextmanager
def within(step: Step) -> Iterator[Lane]:
    """Put a step on this thread's lane while it runs."""
    lane = current_lane.get() or Lane()
    lane.stop_if_cancelled()
    lane.steps.append(step)
    try:
        yield lane
    finally:
        lane.steps.remove(step)


def announce(name: str) -> None:
    """Say what the innermost step goes on to do. A worker whose results are no longer wanted stops here."""
    if (lane := current_lane.get()) is not None:
        lane.stop_if_cancelled()
        for step in [step for step in lane.steps if step.total is None][-1:]:
            step.name = name


def counted(items: Iterable[T], name: str = "") -> Iterator[T]:
    """Loop over ``items``, keeping count. A worker whose results are no longer wanted stops between two of them."""
    loop = Step(name, len(items) if isinstance(items, Sized) else 0)
    with within(loop) as lane:
        for item in items:
            yield item
            loop.done += 1
            lane.stop_if_cancelled()
