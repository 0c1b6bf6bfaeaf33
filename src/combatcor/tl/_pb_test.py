from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Literal

from anndata import AnnData
from numpy.typing import ArrayLike

from .._calls import watched
from .._design.columns import read_column, read_mask, read_weights
from .._design.formula import as_stored
from .._design.hypothesis import build_hypothesis
from .._engine.methods import PB_TESTS
from .._engine.methods.pb import check_pb_size, fit_pb
from .._engine.model import Model
from .._engine.single_steps import plain_source, run_single_step
from .._matrix.access import check_adata
from .._messages import check_number, check_option
from .._store.covariance import read_sigma
from .._store.results import result_entry
from .._store.slots import check_target, store


@watched("Testing genes")
def pb_test(
    adata: AnnData,
    groupby: str,
    *,
    reference: object = None,
    covariates: str | Sequence[str] = (),
    subject_key: str | None = None,
    weights: str | None = None,
    rho: float | None = None,
    sigma_key: str | None = None,
    test: Literal["t", "wilcoxon"] = "t",
    df: Literal["kenward_roger", "pbtest"] | float = "kenward_roger",
    layer: str | None = None,
    mask_var: str | ArrayLike | None = None,
    key_added: str = "pb_test",
    copy: bool = False,
) -> AnnData | None:
    """Test paired, partly paired or weighted samples, by the PB transformation (Zhang et al. 2019).

    All genes share one within-subject correlation. Do not use this on batch-corrected values: put the
    batch in ``covariates``. :doc:`/paired` says when a mixed model is the better tool.

    Parameters
    ----------
    adata
        Up to 5,000 samples × genes, on a log scale. NaN marks a missing value.
    groupby
        The ``obs`` column to test: each level against the reference, or the slope if it is continuous.
    reference
        The level to compare against. By default the first category, or the first label in natural order.
    covariates
        Nuisance terms: an ``obs`` column, a list of them, or a formula that starts with ``~``.
    subject_key
        The ``obs`` column that says which samples come from one subject.
    weights
        An ``obs`` column of precision weights, such as the sequencing depth.
    rho
        The correlation within subjects. By default it is estimated from all the genes tested.
    sigma_key
        A covariance of your own in ``obsp``, in place of the three arguments above. It counts as known
        up to a scale, so the df are n − rank unless you give a number.
    test
        The t-test, or the signed-rank test, which needs symmetric errors and unique ``obs_names``.
    df
        The Kenward-Roger df; ``"pbtest"`` for the R package's value, which is too low under unequal
        weights; or a number.
    layer
        The layer to test, in place of ``X``.
    mask_var
        The genes to test, as a boolean array or ``var`` column.
    key_added
        The name under which the results are stored.
    copy
        Return a changed copy, and leave ``adata`` as it is.

    Returns
    -------
    None, or the copy. This writes:

    ``uns[key_added]``
        The results, as :func:`gls_de` stores them. For both tests the effect and its interval are those of
        GLS. ``params`` has ``rho``, ``df`` (one per group, if there are several), and ``n_paired`` and
        ``n_unpaired``, the samples that do and do not share a subject.
    ``obsp[key_added]``
        The Σ that was used.

    Examples
    --------
    >>> import combatcor as cc
    >>> adata = cc.datasets.simulate_paired(20, n_single=10, n_genes=500)
    >>> cc.tl.pb_test(adata, "group", reference="control", subject_key="subject", weights="weight")
    >>> print("rho: {rho:.1f}, paired: {n_paired}, unpaired: {n_unpaired}".format(**adata.uns["pb_test"]["params"]))
    rho: 0.5, paired: 40, unpaired: 10
    """
    check_adata(adata)
    check_pb_size(adata.n_obs)
    _check_options(subject_key, weights, rho, sigma_key, test, df)
    check_target(adata, key_added, "test", copy=copy)
    wanted = read_mask(adata, mask_var)
    source = plain_source(adata, layer, covariates, groupby, sigma_key=sigma_key)
    hypothesis = build_hypothesis(source.design, groupby, reference=reference)
    if reference is None:
        source.warn_about_baseline(groupby)
    genes = wanted if source.adjusted is None else wanted & source.adjusted
    sigma, precision = (None, None) if sigma_key is None else read_sigma(adata, sigma_key)
    precisions = None if weights is None else read_weights(adata, weights)
    subjects = () if subject_key is None else (read_column(adata, subject_key, categorical=True),)
    model = Model(source.design, hypothesis, adata.obs_names, subjects, sigma=sigma, precision=precision)
    method = replace(PB_TESTS[test], fit=partial(fit_pb, ranks=test == "wilcoxon", rho=rho, df=df))
    fit, table, fitted = run_single_step(source, model, method, genes, wanted, precisions)
    params = {
        "function": "pb_test",
        "groupby": groupby,
        "covariates": as_stored(covariates),
        "subject_key": subject_key,
        "weights": weights,
        "sigma_key": sigma_key,
        "layer": layer,
        **fitted,
    }
    return store(adata, copy=copy, obsp={key_added: fit.sigma}, uns={key_added: result_entry(table, params)})


def _check_options(
    subject_key: str | None, weights: str | None, rho: object, sigma_key: str | None, test: str, df: str | float
) -> None:
    check_option("test", test, PB_TESTS)
    if isinstance(df, str):
        check_option("df", df, ("kenward_roger", "pbtest"))
    else:
        check_number("df", df)
    if sigma_key is not None and (subject_key is not None or weights is not None or rho is not None or df == "pbtest"):
        raise ValueError(
            "`sigma_key` is the whole covariance, so `subject_key`, `weights`, `rho` and `df='pbtest'` "
            "would be ignored. Pass either it or them."
        )
    if rho is not None and subject_key is None:
        raise ValueError("`rho` is the correlation within subjects, so it needs `subject_key`.")
    if rho is not None and not (isinstance(rho, Real) and abs(float(rho)) < 1):
        raise ValueError(f"`rho` must be a number above -1 and below 1, but it is {rho!r}.")
