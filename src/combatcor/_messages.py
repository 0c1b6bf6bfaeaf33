"""Errors, warnings and logs, worded in one place."""

import difflib
import inspect
import logging
import re
import shlex
import warnings
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from ._bars import make_way

logger = logging.getLogger("combatcor")

_INTERNAL = ("combatcor", "contextlib")  # the latter wraps decorated functions
#: The parts of a message that differ from case to case: a list of quoted names, or a number.
_PARTICULARS = re.compile(r"(?<!\w)'[^']*'(, '[^']*')*( and [\d,]+ more)?|\d+([.,]\d+)*")


def _before_logging(_: logging.LogRecord) -> bool:
    make_way()
    return True


logger.addFilter(_before_logging)


class AnalysisWarning(UserWarning):
    """A result was computed, but it may not mean what the user expects."""

    __module__ = "combatcor"


class Notice(str):
    """The text of a warning that leaves a result sound, as when it tells what that lacks. A report only notes it."""


class DataError(ValueError):
    """These samples cannot be analysed, though the request is sound. A cell type with this fault is skipped."""


_flags: ContextVar[Mapping[str, str] | None] = ContextVar("flags", default=None)
_collector: ContextVar[list[str] | None] = ContextVar("collector", default=None)


@contextmanager
def spelled_as(flags: Mapping[str, str]) -> Iterator[None]:
    """Make messages name each of these arguments by its command-line flag."""
    token = _flags.set(flags)
    try:
        yield
    finally:
        _flags.reset(token)


def option(name: str, value: object = None) -> str:
    """Name an argument, with a value if one is given, as the user would type it."""
    flag = (_flags.get() or {}).get(name)
    if flag is None:
        typed = f'"{value}"' if isinstance(value, str) else value
        return f"`{name}`" if value is None else f"`{name}={typed}`"
    if value is False:
        return f"--no-{flag[2:]}"
    if value is None or value is True:
        return flag
    return shlex.join([flag, *map(str, value if isinstance(value, tuple) else [value])])


def either(python: str, command_line: str) -> str:
    """Choose between two pieces of advice, where the next step differs by more than an option's name."""
    return python if _flags.get() is None else command_line


@contextmanager
def collected_warnings(*, pass_on: bool = False) -> Iterator[list[str]]:
    """Hold back this package's warnings, each once. ``pass_on`` gives them when the work has succeeded."""
    messages: list[str] = []
    token = _collector.set(messages)
    try:
        yield messages
    finally:
        _collector.reset(token)
    for message in messages if pass_on else ():
        warn(message)


def warn(message: str) -> None:
    """Warn, pointing at the first line outside this package."""
    if (held := _collector.get()) is not None:
        held.extend([] if message in held else [message])
        return
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] in _INTERNAL:
        frame, level = frame.f_back, level + 1
    make_way()
    warnings.warn(message, AnalysisWarning, stacklevel=level)


def listing(items: Iterable[Any], most: int = 5) -> str:
    """Quote the first few items, and count the rest."""
    items = list(items)
    text = ", ".join(repr(str(item)) for item in items[:most])
    return text + (f" and {len(items) - most:,} more" if len(items) > most else "")


def merged_by_cell_type(messages: Iterable[tuple[str, str]]) -> list[str]:
    """Give a line for each kind of message, with the cell types that it holds for.

    Where the names or the figures in it differ between them, the line has those of the first, and says so.
    """
    kinds: dict[tuple[str, int], dict[str, str]] = {}
    seen: Counter[tuple[str, str]] = Counter()
    for cell_type, message in messages:
        kind = _PARTICULARS.sub("", message)
        seen[kind, cell_type] += 1  # two of a kind in one cell type are about two things
        kinds.setdefault((kind, seen[kind, cell_type]), {})[cell_type] = message
    lines = []
    for texts in kinds.values():
        first, message = next(iter(texts.items()))
        example = f", as in {first!r}" if len(set(texts.values())) > 1 else ""
        lines.append(f"{listing(texts)}{example}: {message}")
    return lines


def unknown(what: str, name: object, choices: Iterable[Any]) -> str:
    """Say that ``name`` is none of the choices, and list them closest first."""
    typed = str(name).lower()
    ranked = sorted(map(str, choices), key=lambda c: -difflib.SequenceMatcher(None, typed, c.lower()).ratio())
    advice = f"Choose from {listing(ranked, 12)}." if ranked else "There is none to choose from."
    return f"Unknown {what} {name!r}. {advice}"


def check_option(argument: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(unknown(argument, value, choices))


def check_number(argument: str, value: Any, *, allow_zero: bool = False) -> float:
    """Return ``value`` if it is a finite number above zero."""
    number = not isinstance(value, str | bool | Sequence) and hasattr(value, "__float__")
    if not number or not 0 <= value < float("inf") or (value == 0 and not allow_zero):
        bound = "zero or more" if allow_zero else "above zero"
        raise ValueError(f"{option(argument)} must be a finite number, {bound}, but it is {value!r}.")
    return float(value)
