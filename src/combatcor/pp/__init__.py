"""Preprocessing: batch correction, and the route from cells and counts to log values."""

from ._combat_cor import combat_cor
from ._remove_batch_effect import remove_batch_effect

__all__ = ["combat_cor", "remove_batch_effect"]
