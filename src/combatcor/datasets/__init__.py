"""A real study, and simulated ones whose truth is known."""

from ._bladder import bladder
from ._simulate import simulate

__all__ = ["bladder", "simulate"]
