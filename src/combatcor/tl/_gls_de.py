from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Literal

from anndata import AnnData
from numpy.typing import ArrayLike

from .._calls import watched
from .._core.linear.equations import fit_design
from .._core.linear.gls import naive_fit
from .._core.linear.moments import design_moments
from .._design.columns import read_mask
from .._design.formula import Covariates, as_names, as_stored
from .._design.hypothesis import Hypothesis, build_hypothesis
from .._engine.inputs import find_weights
from .._engine.methods import METHODS, Method
from .._engine.model import Model
from .._engine.request import check_options
from .._engine.single_steps import Source, plain_source, recorded_source, run_single_step
from .._matrix.access import check_adata
from .._matrix.jobs import one_blas_thread
from .._messages import check_option
from .._store.covariance import edited_precision, read_sigma
from .._store.results import result_entry
from .._store.slots import check_target, store


@watched("Testing genes")
@one_blas_thread()
def gls_de(
    adata: AnnData,
    groupby: str | None = None,
    *,
    reference: object = None,
    groups: str | Sequence[object] | None = None,
    contrast: Mapping[str, float] | ArrayLike | None = None,
    joint: bool = False,
    method: Literal["combat_cor", "calibrated", "one_step", "nygaard", "naive"] = "combat_cor",
    moderate: bool | None = None,
    equal_var: bool | None = None,
    weights: str | None = None,
    sigma_key: str | None = None,
    layer: str | None = None,
    covariates: str | Sequence[str] = (),
    mask_var: str | ArrayLike | None = None,
    key: str | None = "combat_cor",
    key_added: str = "gls_de",
    copy: bool = False,
) -> AnnData | None:
    """Test every gene for differential expression, allowing for the batch correction.

    Run :func:`combatcor.pp.combat_cor` or :func:`combatcor.pp.remove_batch_effect` first; the test
    uses its layer and its record, not ``X``. Do not use this on single cells (see
    :func:`pseudobulk_de`) or on repeated samples of a subject (see :func:`de`, which also runs all these methods in
    one call).

    Parameters
    ----------
    adata
        Samples × genes. Samples and genes may have been subset or reordered since the correction.
    groupby
        The ``obs`` column to test: each level against the reference, or the slope if it is continuous.
        In a model with interactions, this is its effect at the other variables' baselines and means.
    reference
        The level to compare against. By default the baseline of the correction.
    groups
        The levels to test. By default all but the reference. The fit uses every sample either way.
    contrast
        In place of ``groupby``: weights by coefficient name, such as ``{"dose[T.high]": 1,
        "dose[T.low]": -1}``, or an array over the coefficients, without the intercept. The names are in
        ``uns[key]["coefficients"]["names"]``. With ``joint``, an array may have several rows.
    joint
        Give one F-test of all the comparisons, in place of a t-test for each.
    method
        :doc:`/choosing` gives the limits of each.

        ``"combat_cor"``
            GLS of the adjusted values under Σ, as published (Li et al. 2023).
        ``"calibrated"``
            GLS with a variance per gene and batch. Ours, and not peer-reviewed.
        ``"one_step"``
            Least squares of the unadjusted values, with the batch in the model.
        ``"nygaard"``
            The corrected F-test (Nygaard et al. 2016), after ``pp.remove_batch_effect``.
        ``"naive"``
            Least squares of the adjusted values. Its p-values are wrong; it is for comparison.
    moderate
        Share variance information across genes (Smyth 2004). By default on for ``"calibrated"`` only.
    equal_var
        Assume that all groups are equally variable. By default ``"calibrated"`` does not; the others always do.
    weights
        An ``obs`` column or a layer of precision weights, for ``"one_step"`` and ``"calibrated"``.
    sigma_key
        A covariance of your own in ``obsp``, known up to a scale. No correction is needed.
    layer, covariates
        The values to test (by default ``X``) and the other terms of the model. Only with
        ``sigma_key`` or ``key=None``; otherwise the record decides both.
    mask_var
        The genes to test, as a boolean array or ``var`` column.
    key
        The correction to test. None, with ``"one_step"`` or ``"calibrated"``, fits a plain linear model.
    key_added
        The name under which the results are stored.
    copy
        Return a changed copy, and leave ``adata`` as it is.

    Returns
    -------
    None, or the copy. This writes ``uns[key_added]``: the ``params``, the ``table`` that
    :func:`combatcor.get.de_table` returns, and the arrays that scanpy's ``rank_genes_groups`` readers need.

    Examples
    --------
    >>> import combatcor as cc
    >>> adata = cc.datasets.bladder()
    >>> cc.pp.combat_cor(adata, "batch", covariates="status", reference={"status": "control"})
    >>> cc.tl.gls_de(adata, "status")
    >>> print((cc.get.de_table(adata)["pvals_adj"] < 0.05).sum())
    3278
    """
    check_adata(adata)
    check_option("method", method, [name for name, row in METHODS.items() if row.step == "gls_de"])
    row = METHODS[method]
    _check_method(row, weights, sigma_key, key)
    check_options(row, moderate=moderate, equal_var=equal_var, weights=weights)
    check_target(adata, key_added, "test", copy=copy)
    precision = None if sigma_key is None else read_sigma(adata, sigma_key)[1]
    wanted = read_mask(adata, mask_var)
    source = _source(adata, groupby, row, sigma_key, layer, covariates, key)
    record = source.record
    hypothesis = build_hypothesis(
        source.design, groupby, reference=reference, groups=groups, contrast=contrast, joint=joint
    )
    _check_design(source, hypothesis, row)
    if reference is None and not joint:
        source.warn_about_baseline(groupby)
    if record is not None and row.uses_sigma:
        precision = edited_precision(adata, record)

    restores = record is not None and row.correction is None
    genes = wanted if restores or source.adjusted is None else wanted & source.adjusted
    options = row.moderates(moderate, counts=False), row.equal_variances(equal_var)
    model = Model(source.design, hypothesis, adata.obs_names, (), *options, precision=precision)
    precisions = None if weights is None else find_weights(adata, weights)
    _, table, fitted = run_single_step(source, model, row, genes, wanted, precisions)
    params = {
        "function": "gls_de",
        "groupby": groupby,
        "weights": weights,
        "sigma_key": sigma_key,
        "key": key if record else None,
        "layer": key if record else layer,
        "covariates": as_stored(covariates),
        **fitted,
    }
    return store(adata, copy=copy, uns={key_added: result_entry(table, params)})


def _check_method(method: Method, weights: str | None, sigma_key: str | None, key: str | None) -> None:
    if sigma_key is not None and not method.own_sigma:
        raise ValueError(f"`method={method.name!r}` would ignore `sigma_key`. Leave one of them out.")
    if weights is not None and sigma_key is not None:
        raise ValueError("`weights` cannot be combined with `sigma_key`. Put the variances on the diagonal of Σ.")
    if key is None and sigma_key is None and method.correction:
        raise ValueError(
            f"`method={method.name!r}` needs a correction: run `pp.combat_cor`, and leave `key` at its default. "
            "With `key=None`, use `method='one_step'`."
        )


def _source(
    adata: AnnData,
    groupby: str | None,
    method: Method,
    sigma_key: str | None,
    layer: str | None,
    covariates: Covariates,
    key: str | None,
) -> Source:
    if sigma_key is not None or key is None:
        return plain_source(adata, layer, covariates, groupby, sigma_key=sigma_key)
    if layer is not None or as_names(covariates):
        raise ValueError(
            f"`layer` and `covariates` are set by the correction in uns[{key!r}], so pass them to it. "
            "For a plain linear model, pass `key=None` and `method='one_step'`."
        )
    return recorded_source(adata, key, groupby, must_be_preserved=method.correction == "anova")


def _check_design(source: Source, hypothesis: Hypothesis, method: Method) -> None:
    design, record = source.design, source.record
    if method.correction == "anova" and record is not None:
        if record.params["function"] != "remove_batch_effect":
            raise ValueError(
                "Nygaard's test is derived for two-way ANOVA adjustment, not for ComBat. Correct with "
                "`pp.remove_batch_effect`, or use `method='calibrated'`."
            )
        if not record.all_samples:
            raise ValueError(
                "Nygaard's test needs all the samples of the correction, and this is a subset. "
                f"{record.rerun} Or use `method='one_step'`."
            )
    fit = (
        naive_fit(design_moments(design.by_batch), design.n_nuisance)
        if method.ignores_batch
        else fit_design(design.by_batch)
    )
    hypothesis.check_estimable(fit)
