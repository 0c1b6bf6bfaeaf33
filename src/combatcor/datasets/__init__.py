"""A real study, and simulated ones whose truth is known."""

from ._bladder import bladder

__all__ = ["bladder"]
