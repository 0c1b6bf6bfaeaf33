"""Adjusting samples that a correction was not fitted on, for ``apply_correction`` and ``mask_obs``."""

from typing import Any

import numpy as np

from .._core.arrays import Array
from .._core.correction.adjustment import Adjustment
from .._core.correction.combat import MIN_GENES, CombatOptions
from .._core.correction.new_batches import TooFewGenesError, with_new_batches
from .._core.linear.moments import Moments
from .._design.extension import Extension
from .._engine.correction import NOT_CONVERGED
from .._messages import listing, logger, warn


def adjust_others(
    extension: Extension, known: Adjustment, pooled: Array | None, moments: Moments, options: CombatOptions | None
) -> tuple[Adjustment, dict[str, Any]]:
    """Give the map with any new batches added, and what the record says about them. Only they need ``pooled``."""
    design, first = extension.design, len(known.scale)
    levels = design.batch.levels if design.batch else ()
    if levels[first:]:
        assert pooled is not None
        try:
            known, converged = with_new_batches(known, pooled, moments, options)
        except TooFewGenesError as error:
            raise ValueError(
                f"The new batch {levels[error.args[0]]!r} has values for fewer than {MIN_GENES} of the fitted genes, "
                "which ComBat's priors need. Keep more genes."
            ) from None
        if not converged:
            warn(NOT_CONVERGED)
        _describe_new_batches(extension, first, shrunk=options is not None)
    _describe_covariates(extension)
    return known, {"new_batches": list(levels[first:]), "imputed": [*extension.lacking, *extension.unknown]}


def _describe_new_batches(extension: Extension, first: int, *, shrunk: bool) -> None:
    batch, sizes = extension.design.batch, extension.design.by_batch.sizes
    assert batch is not None
    logger.info("The batches %s are new, and are estimated from their own samples.", listing(batch.levels[first:]))
    if lone := [batch.levels[b] for b in range(first, len(sizes)) if sizes[b] == 1]:
        loss = "much of its own biology goes with the batch effect" if shrunk else "nothing of its own values is left"
        warn(
            f"The new batch {listing(lone)} has one sample, so only its mean is adjusted, and {loss}. "
            "Adjust all the samples of a new batch in one call."
        )
    new = batch.values >= first
    if lacking := [name for name, rows in extension.lacking.items() if (rows & new).any()]:
        warn(
            f"Samples of a new batch lack {listing(lacking)}, so the batch is taken to have the training set's mix. "
            "If its own mix of groups differs, that difference is removed along with its mean."
        )


def _describe_covariates(extension: Extension) -> None:
    design = extension.design
    removed = {coefficient.column for coefficient in design.coefficients[: design.n_nuisance]}
    for name, rows in extension.lacking.items():
        if name in removed:
            warn(
                f"The batch variable {name!r} is missing, or has a new level, for {rows.sum():,} samples. They take "
                "its training mean, so its effect on them is not removed. Only the first batch variable can be new."
            )
        else:
            logger.info("%d samples lack %r, and take its training mean.", rows.sum(), name)
    if extension.unknown:
        n_samples = np.any(list(extension.unknown.values()), axis=0).sum()
        warn(
            f"{listing(extension.unknown)} cannot be worked out for {n_samples:,} samples that the fit did not see, "
            "so they take the training mean. To use their own values, store the term in obs, and fit with it as "
            "a plain column."
        )
