"""The base of log values, which sets the unit of the effects. Equal values get the same base, in any slot."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Literal

import numpy as np
from anndata import AnnData

from .._core.arrays import Array
from .._design.columns import Column
from .._matrix import scale
from .._matrix.access import RAW, Matrix, describe, get_matrix, layer_names, peek, var_of
from .._matrix.passes import read_excerpt
from .._messages import option, warn
from .slots import keys_of
from .studies import adjusted_layer, has_studies, removes_anything

#: Matrices are compared on this many samples and genes.
_COMPARED = 16, 256
#: So many genes show whether the values are z-scores.
_SCALED_GENES = 32


@dataclass(frozen=True)
class LogBase:
    #: None if it is not known. The effects then keep the unit of the values.
    base: float | None = None
    origin: Literal["given", "recorded", "log1p", "guessed", "scaled", "unknown"] = "unknown"

    @property
    def log2_factor(self) -> float:
        return 1.0 if self.base is None else float(np.log2(self.base))


def name_of(base: float) -> str:
    return "natural logarithms" if np.isclose(base, np.e) else f"logarithms to base {base:g}"


def given_base(value: object) -> LogBase:
    base = np.e if isinstance(value, str) and value == "e" else value
    if not isinstance(base, Real) or not 1 < float(base) < np.inf:
        raise ValueError(f'{option("log_base")} must be "e" or a number above 1, such as 2 or 10, not {value!r:.60}.')
    return LogBase(float(base), "given")


def find_base(adata: AnnData, layer: str | None) -> LogBase:
    recorded = _recorded_bases(adata)
    if layer is not RAW and layer in recorded:
        return recorded[layer]
    matrix = get_matrix(adata, layer)
    marked = layer is None and {"mean", "std"} <= set(adata.var.columns) and (peek(matrix) < 0).any()
    if marked or scale.is_scaled(matrix):
        return LogBase(None, "scaled")
    if "log1p" not in adata.uns and all(base.log2_factor == 1 for base in recorded.values()):
        return LogBase()
    excerpts = {name: _excerpt(adata, name) for name in [None] * (adata.X is not None) + layer_names(adata)}
    excerpt = _excerpt(adata, layer)
    twins = [name for name, other in excerpts.items() if _alike(excerpt, other)]
    if copied := [name for name in twins if name in recorded]:
        return recorded[copied[0]]
    if "log1p" not in adata.uns:
        return LogBase()
    base = float(adata.uns["log1p"].get("base") or np.e)

    def is_logged(name: str | None, values: Array) -> bool:
        with np.errstate(all="ignore"):
            undone = np.expm1(values * np.log(base))
        has_source = any(_alike(undone, other, 1e-4) for other in excerpts.values())
        return has_source or scale.is_logged_counts(get_matrix(adata, name), base)

    if is_logged(layer, excerpt) or any(is_logged(name, excerpt) for name in twins):
        return LogBase(base, "log1p")
    if base == 2:  # the effects are the same either way
        return LogBase()
    # scanpy does not record which matrix it logged. It is X, unless the values show that it was another.
    others = (name for name in excerpts if name not in twins and name not in recorded)
    is_x = layer is None or None in twins
    return LogBase(base if is_x and not any(is_logged(name, excerpts[name]) for name in others) else None, "guessed")


def settle_base(
    adata: AnnData, layer: str | None, matrix: Matrix, given: LogBase | None, columns: Sequence[Column]
) -> LogBase:
    """Give the base of the chosen samples' logs, and warn of doubts. ``columns`` may say which are the controls."""
    base = given or find_base(adata, layer)
    if base.origin != "scaled" and (group := _scaled_by(matrix, columns)) is not None:
        warn(
            f"{describe(layer)} is scaled: each gene has mean 0 and SD 1, or median 0 and MAD 1, in {group}. So "
            "effects are in standard deviations and are not log fold changes. Test the values from before the scaling."
        )
        return given or LogBase(None, "scaled")
    warn_about_base(base, layer, f"Name the base with {option('log_base')}.")
    return base


def _scaled_by(matrix: Matrix, columns: Sequence[Column]) -> str | None:
    """Describe the samples by which the values were made z-scores, if there are any: all, or those of one level."""
    if not isinstance(matrix, np.ndarray) or not (peek(matrix) < 0).any():  # on disk, this would cost a pass
        return None
    n_samples, n_genes = matrix.shape
    values = read_excerpt(matrix, np.arange(n_samples), np.arange(0, n_genes, max(n_genes // _SCALED_GENES, 1)))
    if scale.z_scored(values, np.zeros(n_samples, dtype=np.intp)).size:
        return "these samples"
    for column in (column for column in columns if column.levels):
        if len(codes := scale.z_scored(values, column.values)):
            return f"{column.levels[codes[0]]!r} of {column.name!r}"
    return None


def warn_about_base(base: LogBase, layer: str | None, remedy: str) -> None:
    if base.origin == "scaled":
        warn(
            f"{describe(layer)} is scaled, as by `sc.pp.scale`, so effects are in standard deviations and are not "
            "log fold changes. Test the values from before the scaling."
        )
    elif base.origin == "guessed":
        taken = (
            "They are taken not to, so the effects keep their unit"
            if base.base is None
            else f"They are taken for {name_of(base.base)}, and the effects are converted to log2"
        )
        warn(
            f"uns['log1p'] does not say which matrix was logged, and the values of {describe(layer)} do not show "
            f"whether they come from that step. {taken}. The p-values do not depend on it. {remedy}"
        )


def _recorded_bases(adata: AnnData) -> dict[str | None, LogBase]:
    """Give the bases of the layers that this package wrote."""
    bases: dict[str, float | None] = {name: 2.0 for name in layer_names(adata) if f"{name}_library" in adata.obsm}
    for key in keys_of(adata, "correction"):
        factor = float(adata.uns[key]["log2_factor"])
        bases[key] = None if factor == 1 else 2**factor
    for key in keys_of(adata, "test"):
        entry = adata.uns[key]
        # Otherwise the layer may be a mere copy of the input, and one run would settle the base of the next.
        if has_studies(entry) and (entry["params"]["values"] != "log" or removes_anything(entry)):
            in_log2 = entry["params"]["values"] != "log" or entry["params"].get("log_base")
            bases[adjusted_layer(key)] = 2.0 if in_log2 else None
    return {name: LogBase(base, "recorded") for name, base in bases.items() if name in layer_names(adata)}


def _excerpt(adata: AnnData, layer: str | None) -> Array:
    """Give the same few values of any matrix, however it is stored. None are given of a ``raw`` that lacks a gene."""
    spaced = (np.linspace(0, size - 1, min(size, most)) for size, most in zip(adata.shape, _COMPARED, strict=True))
    rows, columns = (positions.round().astype(np.intp) for positions in spaced)
    names = var_of(adata, layer).index
    if not names.equals(adata.var_names):
        columns = names.get_indexer(adata.var_names[columns]) if names.is_unique else np.array([-1])
    try:
        return np.empty(0) if (columns < 0).any() else read_excerpt(get_matrix(adata, layer), rows, columns)
    except TypeError:  # a layer of something else than numbers
        return np.empty(0)


def _alike(first: Array, second: Array, tolerance: float = 1e-6) -> bool:
    """Compare within the rounding of float32."""
    if first.shape != second.shape or not np.nan_to_num(first).any():
        return False
    return bool(np.allclose(first, second, tolerance, equal_nan=True))
