"""Preprocessing: batch correction, and the steps from cells and counts to log values."""

from ._apply_correction import apply_correction
from ._combat_cor import combat_cor
from ._combat_seq import combat_seq
from ._filter_by_expr import filter_by_expr
from ._hidden_factors import hidden_factors
from ._log_cpm import log_cpm
from ._pseudobulk import pseudobulk
from ._remove_batch_effect import remove_batch_effect
from ._voom import voom

__all__ = [
    "apply_correction",
    "combat_cor",
    "combat_seq",
    "filter_by_expr",
    "hidden_factors",
    "log_cpm",
    "pseudobulk",
    "remove_batch_effect",
    "voom",
]
