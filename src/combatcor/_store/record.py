"""The record of a correction: how it is stored, and how it is read back. See ``docs/storage.md``."""

from __future__ import annotations

import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from anndata import AnnData

from .._core.arrays import Array
from .._core.correction.adjustment import Adjustment
from .._core.correction.combat import CombatOptions
from .._core.linear.moments import Moments
from .._design.coding import Coefficient
from .._design.columns import Column
from .._design.design import Design
from .._design.extension import gaps, read_like
from .._matrix.access import Matrix, check_adata, dense, layer_names
from .._messages import listing
from .coefficients import makeup_entry, with_makeup
from .integrity import Checksums
from .slots import new_entry, read_entry


@dataclass(frozen=True)
class Record:
    """A correction, for the samples and genes that the AnnData has now."""

    key: str
    params: Mapping[str, Any]
    design: Design
    adjustment: Adjustment
    adjusted: Array  # (G,): False for genes that were passed through
    stored_sigma_core: Array  # empty where Σ does not describe the layer
    checksums: Checksums
    log2_factor: float
    looks_like_cells: bool
    n_fitted: int  # the samples that the correction saw
    all_genes: bool = True
    pooled: Array | None = None  # (2, G): ComBat's grand mean and pooled variance; not in format version 1
    training: Array | None = None  # (n,): the samples of ``mask_obs``, if it left any out

    @property
    def applied(self) -> bool:
        """Whether the correction was fitted on another AnnData."""
        return bool(self.params["function"] == "apply_correction")

    @property
    def combat(self) -> CombatOptions | None:
        """The options that ComBat was fitted with, or None for another correction."""
        params, batch = self.params, self.design.batch
        if params["function"] != "combat_cor" or batch is None:
            return None
        reference = None if params.get("ref_batch") is None else batch.find(params["ref_batch"])
        return CombatOptions(reference, bool(params["mean_only"]), params["prior"] == "parametric")

    @property
    def has_sigma(self) -> bool:
        """Whether Σ describes the layer, which takes a fit on all its samples."""
        return not self.applied and self.training is None

    @property
    def sigma_core(self) -> Array:
        """The core of Σ. Asking for it refuses a record that has none, so only what uses Σ should."""
        self.require_sigma()
        return self.stored_sigma_core

    def require_sigma(self) -> None:
        self._refuse_applied()
        if not self.has_sigma:
            raise ValueError(
                f"The correction in uns[{self.key!r}] was fitted on the samples of `mask_obs` alone. Σ holds only "
                "where each sample helped to estimate its own batch effect, so what rests on Σ would be wrong. Test "
                "the unadjusted values with `tl.de` and `batch_key`, or correct without `mask_obs`."
            )

    def require_testable(self) -> None:
        """Refuse a record that no method can test, not even on the restored values."""
        self._refuse_applied()
        if len(imputed := self.params.get("imputed", ())):
            raise ValueError(
                f"In uns[{self.key!r}], samples outside `mask_obs` took the training mean of {listing(imputed)}, so "
                "the stored design is not theirs. Test the unadjusted values with `tl.de` and `batch_key`."
            )

    def _refuse_applied(self) -> None:
        if self.applied:
            raise ValueError(
                f"layers[{self.key!r}] comes from `pp.apply_correction`. Its samples share the errors of a fit on "
                "other samples, which no stored Σ describes. Join the unadjusted samples with `anndata.concat`, "
                "and test them with `tl.de` and `batch_key`."
            )

    @property
    def all_samples(self) -> bool:
        return len(self.design.matrix) == self.n_fitted

    @property
    def rerun(self) -> str:
        return _rerun(self.params)

    def verify(self, layer: Matrix, moments: Moments, genes: Array) -> None:
        """Before a test: refuse a record that cannot be tested, or a layer whose sums are not the recorded ones."""
        self.require_testable()
        same = self.checksums.genes_match(layer, moments, len(self.design.coefficients), all_samples=self.all_samples)
        if not same[genes].all() or (self.all_genes and not self.checksums.samples_match(layer)):
            raise ValueError(
                f"layers[{self.key!r}] has changed since the correction. After `adata.X = adata.layers[...]`, "
                f"steps such as `sc.pp.scale` edit both; assign a `.copy()` instead. {self.rerun}"
            )


def _rerun(params: Mapping[str, Any]) -> str:
    return f"Rerun `pp.{params['function']}` on the unadjusted data."


def record_slots(record: Record, factor: Array, **details: Any) -> dict[str, dict[str, Any]]:
    """Lay a record out over ``uns``, ``obsm``, ``varm`` and ``var``. ``factor`` is [Z, columns]."""
    key, design, sums = record.key, record.design, record.checksums
    sources = list(design.sources.values())
    stamp = zlib.crc32(sums.per_sample.tobytes() + record.stored_sigma_core.tobytes())
    entry = new_entry(
        "correction",
        params=dict(record.params),
        batch="" if design.batch is None else design.batch.name,
        columns={
            "names": [column.name for column in sources],
            "n_levels": np.array([len(column.levels) for column in sources]),
            "levels": [level for column in sources for level in column.levels],
        },
        coefficients={
            field + "s": [getattr(c, field) for c in design.coefficients] for field in ("name", "column", "level")
        },
        makeup=makeup_entry(design.coefficients),
        n_nuisance=design.n_nuisance,
        sigma_core=record.stored_sigma_core,
        shape=np.array([len(factor), len(record.adjusted)]),
        stamp=stamp,
        precision=sums.precision,
        log2_factor=record.log2_factor,
        looks_like_cells=record.looks_like_cells,
        **details,
    )
    return {
        "obsm": {
            f"{key}_design": factor,
            f"{key}_training": None if record.training is None else record.training[:, None],
            f"{key}_check": _check_table(stamp, sums.per_sample, *(column.values for column in sources)),
        },
        "varm": {
            f"{key}_scale": record.adjustment.scale.T,
            f"{key}_shift": record.adjustment.shift.T,
            f"{key}_coef": record.adjustment.coef.T if design.coefficients else None,
            f"{key}_pooled": None if record.pooled is None else record.pooled.T,
            f"{key}_check": _check_table(stamp, record.adjusted, *sums.per_gene),
        },
        "var": {f"{key}_adjusted": record.adjusted},
        "uns": {key: entry},
    }


def _check_table(stamp: int, *columns: Array) -> Array:
    length = len(columns[0])
    return np.vstack([np.full(length, stamp), np.arange(length), *columns], dtype=np.float64).T


def load_record(adata: AnnData, key: str) -> Record:
    """Read a record, and refuse one that no longer describes the object."""
    check_adata(adata)
    entry = read_entry(adata, key, "correction")
    rerun = _rerun(entry["params"])

    def part(slot: str, name: str) -> Array:
        if f"{key}_{name}" not in getattr(adata, slot):
            raise ValueError(f"{slot}['{key}_{name}'] is missing, as it is after `anndata.concat`. {rerun}")
        return np.ascontiguousarray(dense(getattr(adata, slot)[f"{key}_{name}"]).T)

    if key not in layer_names(adata):
        raise KeyError(f"layers[{key!r}] is missing. {rerun}")
    samples, genes = part("obsm", "check"), part("varm", "check")
    for what, (stamps, positions, *_) in (("samples", samples), ("genes", genes)):
        if (stamps != entry["stamp"]).any() or np.bincount(positions.astype(np.intp)).max() > 1:
            raise ValueError(
                f"The {what} are not those of one correction: some are repeated, or were added by "
                f"`anndata.concat`. {rerun}"
            )
    design = _read_design(entry, part("obsm", "design").T, samples[3:])
    for column in design.sources.values():
        if column.name in adata.obs.columns and not _unchanged(adata, column):
            raise ValueError(f"obs[{column.name!r}] has changed since the correction. {rerun}")
    coef = part("varm", "coef") if design.coefficients else np.empty((0, adata.n_vars))
    return Record(
        key=key,
        params=entry["params"],
        design=design,
        adjustment=Adjustment(part("varm", "scale"), part("varm", "shift"), coef, design.n_nuisance),
        adjusted=genes[2].astype(bool),
        stored_sigma_core=np.asarray(entry["sigma_core"]),
        checksums=Checksums(genes[3:], samples[2], float(entry["precision"])),
        log2_factor=float(entry["log2_factor"]),
        looks_like_cells=bool(entry["looks_like_cells"]),
        n_fitted=int(entry["shape"][0]),
        all_genes=adata.n_vars == entry["shape"][1],
        pooled=part("varm", "pooled") if f"{key}_pooled" in adata.varm else None,
        training=part("obsm", "training")[0].astype(bool) if "n_training" in entry["params"] else None,
    )


def _read_design(entry: Mapping[str, Any], factor: Array, values: Array) -> Design:
    stored, sources = entry["columns"], {}
    levels = np.split(np.asarray(stored["levels"], dtype=object), np.cumsum(stored["n_levels"])[:-1])
    for name, labels, column in zip(map(str, stored["names"]), levels, values, strict=True):
        sources[name] = Column(name, column.astype(np.intp) if len(labels) else column, tuple(map(str, labels)))
    fields = (map(str, entry["coefficients"][field]) for field in ("names", "columns", "levels"))
    coefficients = with_makeup(map(Coefficient, *fields), entry.get("makeup"), sources)
    matrix = np.ascontiguousarray(factor[:, factor.shape[1] - len(coefficients) :])
    return Design(matrix, sources.get(str(entry["batch"])), coefficients, int(entry["n_nuisance"]), sources)


def _unchanged(adata: AnnData, column: Column) -> bool:
    """Compare a column where the correction knew it. A gap may have been filled since."""
    try:
        now = read_like(adata, column)[0]
    except (TypeError, ValueError):
        return False
    return bool(np.all((now.values == column.values) | gaps(column)))
