"""TPM, intensities and proportions on a log scale."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import special

from .._matrix.access import Matrix, describe, load
from .._messages import listing, option, warn

#: Proportions are kept this far from 0 and 1, whose M-values are infinite.
_EDGE = 1e-3


def to_logs(matrix: Matrix, kind: str, samples: pd.Index, names: pd.Index, layer: str | None) -> Matrix:
    """Take logs of TPM, intensities or proportions. Logs stay as and where they are."""
    if kind == "log":
        return matrix
    values = load(matrix, f"Take the logs yourself, and pass {option('values', 'log')}.")
    if kind == "intensity":
        logs = np.log2(values, out=np.full(values.shape, np.nan), where=values > 0)
        if (empty := np.isnan(logs).all(axis=1)).any():
            raise ValueError(f"The samples {listing(samples[empty])} have no intensity above zero. Drop them.")
        medians = np.nanmedian(logs, axis=1, keepdims=True)
        return logs - (medians - medians.mean())
    if (bad := ((values < 0) | (values > (1 if kind == "beta" else np.inf))).any(axis=0)).any():
        raise ValueError(
            f"{option('values', kind)} needs {'proportions, from 0 to 1' if kind == 'beta' else 'values of 0 or more'}"
            f", which {describe(layer)} does not have for {listing(names[bad])}. "
            "Rescale them, as by dividing percentages by 100, or name another kind."
        )
    if kind == "tpm":
        return np.log2(values + 1)
    if n_clipped := int(np.sum((values < _EDGE) | (values > 1 - _EDGE))):
        warn(f"{n_clipped:,} proportions lie within {_EDGE} of 0 or 1, and are moved to that distance.")
    return special.logit(np.clip(values, _EDGE, 1 - _EDGE)) / np.log(2)
