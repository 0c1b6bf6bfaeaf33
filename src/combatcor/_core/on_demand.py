"""A sequence that holds nothing. Thousands of comparisons then take the memory of the one that is in hand."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

T = TypeVar("T")


class OnDemand(Sequence[T]):
    """Its items are computed from their positions, anew each time that they are read."""

    def __init__(self, compute: Callable[[int], T], length: int) -> None:
        self._compute, self._positions = compute, range(length)

    def __len__(self) -> int:
        return len(self._positions)

    def __getitem__(self, position: Any) -> Any:
        return self._compute(self._positions[position])

    def __iter__(self) -> Iterator[T]:
        return map(self._compute, self._positions)
