"""Step 5: ComBat and two-way ANOVA, fitted to sums. The single steps and the methods that follow them share these."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._core.arrays import Array
from .._core.correction.adjustment import Adjustment
from .._core.correction.anova import anova_adjustment, can_adjust
from .._core.correction.combat import MIN_GENES, CombatFit, CombatOptions, can_fit, fit_combat
from .._core.correction.sigma import sigma_core
from .._core.linear.equations import batch_df, within_batches
from .._core.linear.moments import Moments
from .._core.tiles import scatter, take_genes
from .._design.design import Design
from .._messages import DataError, either, listing, warn

NOT_CONVERGED = "ComBat's shrinkage did not converge, and its last step is used. Look for outliers with `pl.priors`."


@dataclass(frozen=True)
class FittedCorrection:
    """A mask of the genes that could be adjusted; and, for those alone, the map and what ComBat estimated."""

    genes: Array
    adjustment: Adjustment
    combat: CombatFit | None = None


@dataclass(frozen=True)
class CorrectionOptions:
    """How to correct: by ComBat with these options, or by two-way ANOVA if there are none."""

    combat: CombatOptions | None
    zeta: float
    #: The samples that the correction sees or saw.
    n_samples: int
    #: The columns that it preserves.
    n_preserved: int


@dataclass(frozen=True)
class Correction:
    """What a test needs of a correction. All but ``genes``, a mask over the matrix, covers those genes only."""

    options: CorrectionOptions
    genes: Array
    adjusted_sums: Moments
    sigma_core: Array
    #: The values that each gene had when it was corrected.
    n_observed: Array
    #: ComBat's map, if it was fitted here and not read from a record.
    combat: FittedCorrection | None = None


def combat_options(design: Design, ref_batch: object = None, *, mean_only: bool = False) -> CombatOptions:
    """Settle ComBat's options. A batch with no residual has no variance to adjust."""
    batch, linear = design.batch, design.by_batch
    assert batch is not None
    saturated = batch_df(linear) < 1e-8
    fault = "has one sample" if (linear.sizes[saturated] == 1).all() else "is fitted exactly by the covariates"
    reference = None if ref_batch is None else batch.find(ref_batch)
    if reference is not None and saturated[reference]:
        raise ValueError(f"`ref_batch` {ref_batch!r} {fault}, and so has no variance. Choose a larger batch.")
    too_small = [batch.levels[b] for b in np.flatnonzero(saturated)]
    if too_small and not mean_only:
        warn(
            f"Batch {listing(too_small)} of obs[{batch.name!r}] {fault}, so only the means are adjusted, in "
            f"every batch{either(' (`mean_only=True`)', '')}. Drop that batch to adjust the variances too."
        )
    return CombatOptions(reference, bool(mean_only or too_small))


def _check_enough_genes(fitted: Array) -> None:
    if fitted.sum() < MIN_GENES:
        raise DataError(
            f"Too few genes for ComBat's priors: {fitted.sum()} of {len(fitted):,} can be fitted, and they need "
            f"{MIN_GENES}. A gene must vary within every batch. Add genes, or use "
            + either("`pp.remove_batch_effect`.", "--method auto.")
        )


def default_options(design: Design, correction: str | None) -> CorrectionOptions:
    n_samples, n_columns = design.matrix.shape
    return CorrectionOptions(
        combat_options(design) if correction == "combat" else None,
        1 / n_samples,
        n_samples,
        n_columns - design.n_nuisance,
    )


def fit_correction(design: Design, sums: Moments, wanted: Array, combat: CombatOptions | None) -> FittedCorrection:
    """Fit ComBat, or two-way ANOVA if there are no options for it, to those of the ``wanted`` genes that allow it."""
    fit = within_batches(sums)
    if combat is None:
        genes = wanted & can_adjust(sums, fit)
        if not genes.any():
            raise DataError(
                "No gene can be adjusted: all are constant, or missing from a whole batch. Check the layer."
            )
        return FittedCorrection(genes, anova_adjustment(take_genes(sums, genes), fit.coef[:, genes], design.n_nuisance))
    genes = wanted & can_fit(sums, fit, combat)
    _check_enough_genes(genes)
    fitted = fit_combat(take_genes(sums, genes), design.by_batch.sizes, combat)
    if not fitted.converged:
        warn(NOT_CONVERGED)
    return FittedCorrection(genes, fitted.adjustment, fitted)


def correct(design: Design, sums: Moments, genes: Array, options: CorrectionOptions) -> Correction:
    """Correct the genes of a mask over the matrix, from their sums by batch."""
    fitted = fit_correction(design, sums, np.ones(sums.n_genes, dtype=bool), options.combat)
    sums, genes = take_genes(sums, fitted.genes), scatter(fitted.genes, genes, 0) > 0
    n_observed = np.broadcast_to(sums.count.sum(axis=0), sums.n_genes)
    core, combat = sigma_core_of(design, options.zeta, options.combat), fitted if options.combat else None
    return Correction(options, genes, fitted.adjustment.adjust_sums(sums), core, n_observed, combat)


def sigma_core_of(design: Design, zeta: float, combat: CombatOptions | None) -> Array:
    return sigma_core(design.by_batch, design.n_nuisance, zeta, combat.reference if combat else None)
