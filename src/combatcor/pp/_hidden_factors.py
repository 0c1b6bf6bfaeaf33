from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from anndata import AnnData
from numpy.typing import ArrayLike

from .._calls import watched
from .._design.formula import as_names, as_stored, join_covariates
from .._design.hypothesis import Hypothesis
from .._engine.build import build_model
from .._engine.hidden import KIND, find_hidden_factors
from .._engine.inputs import read_input
from .._engine.normalise import filter_genes, normalise
from .._engine.request import Request, check_factor_count
from .._matrix.access import check_adata
from .._matrix.jobs import one_blas_thread
from .._messages import collected_warnings
from .._store.slots import check_target, new_entry, store


@watched("Finding hidden factors")
def hidden_factors(
    adata: AnnData,
    groupby: str | Sequence[str],
    *,
    covariates: str | Sequence[str] = (),
    n_factors: int | None = None,
    controls: str | ArrayLike | None = None,
    layer: str | None = None,
    weights: str | None = None,
    rng: int | np.random.Generator | None = 0,
    key_added: str = "hidden",
    copy: bool = False,
) -> AnnData | None:
    """Estimate the batches that nobody recorded, as factors to use in ``covariates``.

    This assumes that most genes do not change, or that the ``controls`` do not. The samples must be independent.
    To find factors and test in one call, or with subjects, pass ``hidden`` to :func:`combatcor.tl.de`.
    See :doc:`/hidden`.

    Parameters
    ----------
    adata
        Samples × genes, for at most 5,000 samples: logs, in which NaN marks a missing value, or raw counts.
    groupby
        The ``obs`` column that will be tested, or several. The factors are valid for testing these only.
    covariates
        What is known already, batches included: columns of ``obs``, entries of ``obsm``, or a formula. The first
        column of labels counts as the batch, so a noisy level of it does not pass for a factor.
    n_factors
        The number of factors. By default, as many as stand out from chance, which may be none.
    controls
        Genes that are known not to change, as a boolean array or ``var`` column.
    layer
        Take the values from a layer, in place of ``X``.
    weights
        An ``obs`` column of precision weights; for logs, a layer serves too.
    rng
        The seed of the draws that choose the number of factors.
    key_added
        The name under which the results are stored.
    copy
        Return a changed copy, and leave ``adata`` as it is.

    Returns
    -------
    None, or the copy. This writes:

    ``obsm[key_added]``
        A column per factor, the strongest first, with mean 0 and SD 1.
    ``uns[key_added]``
        For each factor, its share of the average gene's residual variance in ``shares``, and its correlation with
        the tested columns in ``correlations``.

    Examples
    --------
    >>> import combatcor as cc
    >>> adata = cc.datasets.simulate([[9, 3], [3, 9]], variance_effect="none", n_genes=1000)
    >>> cc.pp.hidden_factors(adata, "group")  # it is not told of the two batches
    >>> adata.obsm["hidden"].shape
    (24, 1)
    >>> cc.tl.de(adata, "group", covariates="hidden")
    """
    check_adata(adata)
    check_target(adata, key_added, KIND, copy=copy)
    check_factor_count("n_factors", n_factors, "None")
    if not (names := as_names(groupby)):
        raise ValueError("`groupby` must name the column that will be tested, or its effect would pass for a factor.")
    terms = join_covariates([covariates or ()], main_effects=names)
    request = Request(names[0], joint=True, covariates=terms, controls=controls, weights=weights)
    method = request.choose_method()
    with collected_warnings(pass_on=True), one_blas_thread():
        data = read_input(adata, request, "auto", layer=layer)
        known = build_model(data, request).design.coefficients
        batch = next((c.column for c in known if c.level and c.column and c.column not in names), None)
        models = [build_model(data, replace(request, batch_key=batch, groupby=name)) for name in names]
        tested = Hypothesis([comparison for model in models for comparison in model.hypothesis.comparisons], joint=True)
        model = replace(models[0], hypothesis=tested)
        data = filter_genes(data, model, method, request.min_count)
        response = normalise(data, model, method)
        hidden = find_hidden_factors(model, response, n_factors, data.tested_controls, rng=rng, argument="n_factors")
    params = {"groupby": names, "covariates": as_stored(covariates), "layer": layer, "weights": weights}
    params |= {"n_factors": len(hidden.shares), "controls": controls is not None}  # type: ignore[dict-item]
    entry = new_entry(KIND, shares=hidden.shares, correlations=hidden.correlation_with_design, params=params)
    return store(adata, copy=copy, obsm={key_added: hidden.values}, uns={key_added: entry})
