"""What the two corrections share: the checks, the fit, and what is stored."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from anndata import AnnData

from .._core.arrays import Array
from .._core.correction.combat import CombatOptions
from .._core.correction.sigma import dense_sigma
from .._core.linear.model import LinearModel
from .._core.linear.moments import Moments
from .._core.progress import announce
from .._core.tiles import scatter, take_genes
from .._design.columns import read_mask
from .._design.design import Design, batch_design, build_design
from .._design.extension import Extension, extend
from .._design.formula import Covariates, as_stored
from .._engine.correction import fit_correction, sigma_core_of
from .._limits import MAX_DENSE_SAMPLES, check_memory
from .._matrix import passes
from .._matrix.access import Matrix, get_matrix
from .._messages import check_number, logger
from .._store import inspection
from .._store.integrity import Checksums
from .._store.record import Record, record_slots
from .._store.slots import check_target, store
from ._other_samples import adjust_others

#: What ComBat stores in ``varm`` beside the adjustment itself.
COMBAT_ESTIMATES = ("gamma_hat", "delta2_hat", "gamma_star", "delta2_star")


@dataclass(frozen=True)
class Correction:
    """A checked request for a correction."""

    adata: AnnData
    matrix: Matrix
    design: Design

    genes: Array
    params: Mapping[str, Any]
    looks_like_cells: bool
    key: str
    copy: bool
    #: With ``mask_obs``: the samples that ``design`` describes, and its extension to all.
    training: Array | None = None
    extension: Extension | None = None

    def read_moments(self) -> Moments:
        """Sum the samples that the correction is fitted on."""
        linear, names = self.design.by_batch, self.adata.var_names
        if self.training is None or self.extension is None:
            return passes.read_moments(self.matrix, linear, self.genes, names)
        # The others go into a batch of their own, which is then dropped. So no matrix is ever subset.
        everyone, last = self.extension.design.by_batch, linear.n_levels
        linear = LinearModel(np.where(self.training, everyone.codes, last), last + 1, everyone.columns, linear.x_scale)
        sums = passes.read_moments(self.matrix, linear, self.genes, names)
        return replace(sums, **{f.name: getattr(sums, f.name)[:last] for f in fields(sums) if f.name != "x_scale"})

    def run(self, options: CombatOptions | None, params: Mapping[str, Any]) -> AnnData | None:
        """Fit ComBat, or two-way ANOVA if there are no options for it. Write the layer, Σ and the record."""
        announce("Reading the values")
        moments = self.read_moments()
        announce("Estimating batch effects")
        correction = fit_correction(self.design, moments, self.genes, options)
        fitted, adjustment, combat = correction.genes, correction.adjustment, correction.combat
        pooled = None if combat is None else combat.pooled
        logger.info("Adjusted %d genes, and passed %d through.", fitted.sum(), (~fitted).sum())
        design, params = self.design, {**self.params, **params}
        if self.extension is None:
            core = sigma_core_of(design, params["zeta"], options)
        else:
            design, core = self.extension.design, np.empty((0, 0))
            moments = passes.read_moments(self.matrix, design.by_batch, self.genes, self.adata.var_names)
            adjustment, notes = adjust_others(self.extension, adjustment, pooled, take_genes(moments, fitted), options)
            params |= notes
        adjustment = adjustment.expand(fitted)
        announce("Adjusting values")
        layer, row_sums = passes.write_adjusted(self.matrix, design.by_batch, adjustment)
        record = Record(
            key=self.key,
            params=params,
            design=design,
            adjustment=adjustment,
            adjusted=fitted,
            stored_sigma_core=core,
            checksums=Checksums.of(layer, adjustment.adjust_sums(moments), row_sums),
            log2_factor=inspection.log2_factor(self.adata, params["layer"]),
            looks_like_cells=self.looks_like_cells,
            n_fitted=self.adata.n_obs,
            pooled=None if pooled is None else scatter(pooled, fitted),
            training=self.training,
        )
        factor = design.by_batch.matrix()
        details = {}
        if combat is not None and self.design.batch is not None:
            priors = dict(zip(("gamma_bar", "tau2", "a", "b"), combat.priors.T, strict=True))
            details["priors"] = {"batches": list(self.design.batch.levels), **priors}
        slots = record_slots(record, factor, **details)
        for name in COMBAT_ESTIMATES:
            slots["varm"][f"{self.key}_{name}"] = scatter(getattr(combat, name), fitted).T if combat else None
        sigma = dense_sigma(factor, core) if record.has_sigma and len(factor) <= MAX_DENSE_SAMPLES else None
        return store(self.adata, copy=self.copy, layers={self.key: layer}, obsp={self.key: sigma}, **slots)


def check_factor_fits(design: Design) -> None:
    size = 8 * len(design.matrix) * (design.by_batch.n_levels + len(design.coefficients))
    check_memory(size, "Σ in low-rank form", "Use fewer batches, or aggregate cells with `pp.pseudobulk`.")


def _masked_design(adata: AnnData, mask: Array, build: Callable[[AnnData], Design]) -> Design:
    try:
        return build(adata[mask])
    except ValueError as error:
        raise ValueError(f"Among the {mask.sum():,} samples of `mask_obs`: {error}") from None


def prepare(
    adata: AnnData,
    batch_keys: Sequence[str],
    covariates: Covariates,
    reference: Mapping[str, object] | None,
    zeta: float | None,
    layer: str | None,
    mask_var: Any,
    key: str,
    copy: bool,
    mask_obs: Any = None,
) -> Correction:
    matrix = get_matrix(adata, layer)
    check_target(adata, key, "correction", copy=copy)
    passes.check_output_fits(matrix)
    zeta = 1 / adata.n_obs if zeta is None else check_number("zeta", zeta)
    genes = read_mask(adata, mask_var)
    mask = read_mask(adata, mask_obs, "obs")

    def build(samples: AnnData) -> Design:
        return build_design(samples, covariates, start=batch_design(samples, batch_keys), baselines=reference)

    training = None if mask.all() else mask
    design = build(adata) if training is None else _masked_design(adata, training, build)
    extension = None if training is None else extend(design, adata, training)
    check_factor_fits(design if extension is None else extension.design)
    like_cells = inspection.inspect_values(adata, matrix, layer)
    if (earlier := inspection.earlier_adjustment(adata, matrix, layer)) is not None:
        inspection.warn_adjusted(
            layer,
            earlier,
            "Σ will describe this second correction alone, so tests on it will be wrong. Correct the "
            "original values once; `pp.remove_batch_effect` takes several batch variables.",
        )
    factors = dict.fromkeys(c.column for c in design.coefficients[design.n_nuisance :] if c.level)
    params: dict[str, Any] = {
        "covariates": as_stored(covariates),
        "reference": {
            "columns": list(factors),
            "levels": [design.sources[name].levels[0] for name in factors],
        },
        "zeta": zeta,
        "layer": layer,
    }
    if training is not None:
        params["n_training"] = int(training.sum())
    return Correction(adata, matrix, design, genes, params, like_cells, key, copy, training, extension)
