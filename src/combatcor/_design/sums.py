"""Reading a sum of levels, such as ``(low + high)/2 - none``, into a weight for each level.

The text is matched against the levels' names, so those need no quotes, whatever they hold. That can leave several
readings: "A-B" may be a level, and "2" a level or a number. All are followed, and exactly one must be a comparison.

    sum     = product, then any number of: "+" or "-", product
    product = operand, then any number of: "*" or "/", operand
    operand = level | quoted level | number | "(" sum ")" | "+" or "-", operand
"""

from __future__ import annotations

import difflib
import math
import re
from collections.abc import Callable, Collection, Iterator
from functools import cache

from .._messages import either, listing, unknown

#: Levels and their weights, sorted.
Weights = tuple[tuple[str, float], ...]
#: What some text stands for, and where the text after it starts.
Reading = tuple[float | Weights, int]

_SIGNS = {"+": 1.0, "-": -1.0, "−": -1.0, "–": -1.0}  # word processors turn a hyphen into the last two
_OPERATORS = "".join(_SIGNS) + "*/"
_NUMBER = re.compile(r"(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_QUOTED = re.compile(r"""`([^`]*)`|"([^"]*)"|'([^']*)'""")
_MOST_READINGS, _MOST_DEPTH = 256, 50
#: Weights that add up to less than this share of their size are off by rounding only.
_ROUNDING = 1e-9
_BACKTICKS = "Put backticks around each level, as in `A-1` - `B-1`."
_EXAMPLE = "Write levels with + and -, times or divided by numbers, as in (A + B)/2 - C."


def read_sum(text: str, levels: Collection[str], what: str, offered: Collection[str]) -> dict[str, float]:
    """Give the weights that are not zero. Messages call the sum ``what``, and suggest the ``offered`` levels."""
    text = text.strip()
    parser = _Parser(text, levels, what)
    whole = sorted({value for value, end in parser.sum(0, 0) if end == len(text) and isinstance(value, tuple)})
    if not whole:
        raise ValueError(parser.fault(offered))
    balanced = [weights for weights in whole if _is_balanced(weights)]
    if not balanced:
        weights = min(whole, key=len)
        raise ValueError(
            f"The weights of {what} add up to {sum(w for _, w in weights):.3g}, and not to zero: it is "
            f"{written(dict(weights))}. It would measure how much a gene is expressed, and no difference. Subtract as "
            "much as you add: for an average, divide by the number of levels, as in (A + B + C)/3 - D."
        )
    if len(balanced := [weights for weights in balanced if weights]) > 1:
        first, second = (written({f"`{level}`": weight for level, weight in weights}) for weights in balanced[:2])
        raise ValueError(f"With these levels, {what} can mean {first}, or {second}. {_BACKTICKS}")
    if not balanced:
        raise ValueError(f"The levels of {what} cancel, so it compares nothing. Check the signs and the names.")
    return dict(balanced[0])


def written(weights: dict[str, float], times: str = "*") -> str:
    """Write weights as a sum, with the positive ones first."""
    terms = sorted(weights.items(), key=lambda term: term[1] < 0)
    text = "".join(f" {'-' if w < 0 else '+'} {f'{abs(w):.6g}{times}' * bool(abs(w) != 1)}{name}" for name, w in terms)
    return text.removeprefix(" + ").strip()


def _is_balanced(weights: Weights) -> bool:
    return abs(math.fsum(w for _, w in weights)) <= _ROUNDING * sum(abs(w) for _, w in weights)


def _combine(left: float | Weights, operator: str, right: float | Weights) -> float | Weights | None:
    """Give None for what is no sum of levels: a product of two, a division by one, or a level plus a number."""
    if operator == "/":
        return None if isinstance(right, tuple) or right == 0 else _combine(left, "*", 1 / right)
    if operator == "*":
        if isinstance(right, tuple):
            return None if isinstance(left, tuple) else _combine(right, "*", left)
        if not isinstance(left, tuple):
            return left * right if math.isfinite(left * right) else None
        scaled = tuple((level, weight * right) for level, weight in left if right)
        return scaled if all(math.isfinite(weight) for _, weight in scaled) else None
    if isinstance(left, tuple) and isinstance(right, tuple):
        total = dict(left)
        for level, weight in right:
            change = _SIGNS[operator] * weight
            total[level] = total.get(level, 0) + change
            if abs(total[level]) <= _ROUNDING * abs(change):
                del total[level]
        return tuple(sorted(total.items()))
    return None if isinstance(left, tuple) or isinstance(right, tuple) else left + _SIGNS[operator] * right


class _Parser:
    """Each rule gives all the readings of the text from a position on."""

    def __init__(self, text: str, levels: Collection[str], what: str) -> None:
        self.text, self.what = text, what
        self.levels = {level for level in levels if level.strip() in text}
        self.operand = cache(self._operand)
        #: The last place at which an operand was due, and none could be read.
        self.stuck = -1

    def sum(self, start: int, depth: int) -> set[Reading]:
        return self._chain(self.product, _SIGNS, start, depth)

    def product(self, start: int, depth: int) -> set[Reading]:
        return self._chain(self.operand, "*/", start, depth)

    def _chain(
        self, rule: Callable[[int, int], set[Reading]], operators: Collection[str], start: int, depth: int
    ) -> set[Reading]:
        latest = rule(start, depth)
        readings = set(latest)
        while latest := {
            (value, end)
            for left, at in latest
            if at < len(self.text) and self.text[at] in operators
            for right, end in rule(at + 1, depth)
            if (value := _combine(left, self.text[at], right)) is not None
        }:
            if len(latest) > _MOST_READINGS:
                raise ValueError(f"With these levels, {self.what} can be read in many ways. {_BACKTICKS}")
            readings |= latest
        return readings

    def _operand(self, start: int, depth: int) -> set[Reading]:
        if depth > _MOST_DEPTH:
            raise ValueError(f"There are over {_MOST_DEPTH} brackets or signs in a row in {self.what}. {_EXAMPLE}")
        start = self._skip(start)
        ended = ((value, self._skip(end)) for value, end in self._words(start))
        readings = {(value, end) for value, end in ended if self._is_boundary(end)}
        first = self.text[start : start + 1]
        if first == "(":
            inner = self.sum(start + 1, depth + 1)
            readings |= {(value, self._skip(end + 1)) for value, end in inner if self.text.startswith(")", end)}
        elif first in _SIGNS:
            signed = ((_combine(value, "*", _SIGNS[first]), end) for value, end in self.operand(start + 1, depth + 1))
            readings |= {(value, end) for value, end in signed if value is not None}
        elif not readings:
            self.stuck = max(self.stuck, start)
        return readings

    def _words(self, start: int) -> Iterator[Reading]:
        quoted = _QUOTED.match(self.text, start)
        for level in self.levels:
            if self.text.startswith(level.strip(), start):
                yield ((level, 1.0),), start + len(level.strip())
            if quoted and quoted[0][1:-1] == level:
                yield ((level, 1.0),), quoted.end()
        if number := _NUMBER.match(self.text, start):
            yield float(number[0]), number.end()
            if number[0].endswith(".0") and number[0] not in self.levels and number[0][:-2] in self.levels:
                yield ((number[0][:-2], 1.0),), number.end()  # pandas shows the level 1 as 1.0

    def _skip(self, position: int) -> int:
        while self.text[position : position + 1].isspace():
            position += 1
        return position

    def _is_boundary(self, position: int) -> bool:
        return position == len(self.text) or self.text[position] in f"{_OPERATORS})"

    def fault(self, offered: Collection[str]) -> str:
        """Say why there is no reading. Of the words that start where it stuck, name the one most like a level."""
        rest = self.text[self.stuck :] if self.stuck >= 0 else ""
        if not rest or rest[0] in f"{_OPERATORS})":
            unpaired = self.text.count("(") != self.text.count(")")
            cause = "its brackets do not pair up" if unpaired else "it is no sum of levels"
            return f"Cannot read {self.what}: {cause}. {_EXAMPLE} The levels are {listing(offered, 12)}."
        ends = [end for end in range(1, min(len(rest), 200) + 1) if self._is_boundary(self.stuck + end)]
        words = [rest[:end].strip() for end in ends[:8]] or [rest[:200]]
        if quoted := _QUOTED.match(rest):
            words = [quoted[0][1:-1]]
        word = max(words, key=lambda word: max(difflib.SequenceMatcher(None, word, level).ratio() for level in offered))
        hint = ""
        if re.search(r"[:=]", word) and not self.text[: self.stuck]:
            hint = either("", " To name a sum, write 'NAME: SUM', with a space after the colon.")
        return f"{unknown(f'level in {self.what}:', word, offered)} Those are the levels of the samples in use.{hint}"
