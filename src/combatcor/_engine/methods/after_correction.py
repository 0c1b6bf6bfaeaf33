"""The published tests of values whose batch effects were removed: ComBat+Cor, Nygaard's F-test and the naive test."""

from __future__ import annotations

from functools import partial

import numpy as np

from ..._core.correction.anova import nygaard_estimate
from ..._core.linear.equations import solve, within_batches
from ..._core.linear.gls import low_rank_products, naive_fit
from ..._core.tiles import take_genes
from ..._core.variance.moderation import moderate_as_published
from ..correction import Correction
from ..model import Model
from ..response import Response
from .base import Fit, linear_method
from .one_step import fit_one_step, products_under_sigma

#: ComBat+Cor rejects too often where batch means take more of the residual df than this, or genes lack more values.
_MAX_BATCH_SHARE, _MAX_MISSING = 0.1, 0.2


def _fit_adjusted(model: Model, response: Response, *, with_sigma: bool) -> Fit:
    """Fit the adjusted values by GLS under Σ; or, without it, as if they were independent."""
    correction, design = response.correction, model.design
    if correction is None:  # there is only the user's own Σ
        return fit_one_step(model, response)
    if with_sigma and model.precision is not None:
        products = products_under_sigma(model, response, correction.genes)
    else:
        core = correction.sigma_core if with_sigma else None
        products = low_rank_products(correction.adjusted_sums, core, design.n_nuisance, design.by_batch.sizes)
    fit = moderate_as_published(solve(products)) if model.moderate else solve(products)
    estimates = [fit.estimate(rows, joint=model.hypothesis.joint) for rows in model.hypothesis.contrasts]
    return Fit(estimates, correction.genes, correction.adjusted_sums.gene_means())


def _fit_nygaard(model: Model, response: Response) -> Fit:
    correction, hypothesis = response.correction, model.hypothesis
    assert correction is not None
    assert response.sums is not None
    sums = take_genes(response.sums, correction.genes[response.logs.genes])
    one_step, naive = within_batches(sums), naive_fit(sums, model.design.n_nuisance)
    one_step = moderate_as_published(one_step) if model.moderate else one_step
    estimates = [nygaard_estimate(one_step, naive, rows, joint=hypothesis.joint) for rows in hypothesis.contrasts]
    return Fit(estimates, correction.genes, correction.adjusted_sums.gene_means())


def _caveats(model: Model, response: Response) -> list[str]:
    """Give the reasons why ComBat+Cor may reject too often here. ``docs/error-rates.md`` has the rates."""
    correction = response.correction
    return [] if correction is None else _correction_reasons(correction) + _test_reasons(model, correction)


def _correction_reasons(correction: Correction) -> list[str]:
    options, n_samples = correction.options, correction.options.n_samples
    taken, residual_df = len(correction.sigma_core) - options.n_preserved - 1, n_samples - options.n_preserved - 1
    reasons = []
    if taken > _MAX_BATCH_SHARE * residual_df:
        reasons.append(f"the batches are small, and take {taken} of the {residual_df} residual degrees of freedom")
    if options.combat is not None and options.combat.reference is not None:
        reasons.append("the correction used a reference batch (`ref_batch`)")
    if options.zeta * n_samples < 0.099:
        reasons.append("`zeta` is below the recommended range, 0.1/n to 1/n")
    gappy = 1 - correction.n_observed / n_samples > _MAX_MISSING
    if gappy.size and gappy.mean() > 0.05:
        reasons.append(f"{gappy.sum():,} genes lack over a fifth of their values, which Σ does not allow for")
    return reasons


def _test_reasons(model: Model, correction: Correction) -> list[str]:
    n_columns = model.design.n_nuisance + correction.options.n_preserved
    rows = np.vstack(model.hypothesis.contrasts)[:, :n_columns]
    reasons = []
    if not np.isin(model.design.matrix[:, :n_columns][:, rows.any(axis=0)], (0, 1)).all():
        reasons.append("the tested variable is continuous")
    between_others = (np.count_nonzero(rows, axis=1) > 1) & np.isclose(rows.sum(axis=1), 0)
    if between_others.all() if model.hypothesis.joint else between_others.any():
        reasons.append("it compares groups of which neither is the baseline")
    return reasons


_COMBAT = "Batch effects were removed with ComBat (Johnson et al. 2007), preserving the variables of the model. "

COMBAT_COR = linear_method(
    "combat_cor",
    "ComBat+Cor",
    partial(_fit_adjusted, with_sigma=True),
    _COMBAT + "Genes were tested by generalised least squares, under the covariance that this correction leaves "
    "between samples (ComBat+Cor, with ζ = 1/n; Li et al. 2023).",
    correction="combat",
    ignores_batch=True,
    uses_sigma=True,
    own_sigma=True,
    caveats=_caveats,
    advised=3,
)
NYGAARD = linear_method(
    "nygaard",
    "Nygaard's corrected F-test",
    _fit_nygaard,
    "Batch means were removed by two-way ANOVA, and genes were tested by a corrected F-test (Nygaard et al. 2016).",
    correction="anova",
)
NAIVE = linear_method(
    "naive",
    "ComBat, then a naive test",
    partial(_fit_adjusted, with_sigma=False),
    _COMBAT + "Genes were tested by ordinary least squares, which ignores the correlation that this leaves between "
    "samples, so these p-values are not valid (Nygaard et al. 2016).",
    correction="combat",
    ignores_batch=True,
)
