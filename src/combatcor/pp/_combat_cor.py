from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Literal

from anndata import AnnData
from numpy.typing import ArrayLike

from .._calls import watched
from .._core.correction.combat import CombatOptions
from .._engine.correction import combat_options
from .._limits import MAX_NONPARAMETRIC_GENES
from .._matrix.jobs import one_blas_thread
from .._messages import check_option
from ._correction import Correction, prepare


@watched("ComBat")
@one_blas_thread()
def combat_cor(
    adata: AnnData,
    batch_key: str,
    *,
    covariates: str | Sequence[str] = (),
    reference: Mapping[str, object] | None = None,
    zeta: float | None = None,
    ref_batch: object = None,
    mean_only: bool = False,
    prior: Literal["parametric", "nonparametric"] = "parametric",
    layer: str | None = None,
    mask_var: str | ArrayLike | None = None,
    mask_obs: str | ArrayLike | None = None,
    key_added: str = "combat_cor",
    copy: bool = False,
) -> AnnData | None:
    """Remove batch effects with ComBat, and store the covariance Σ that this leaves between samples.

    The adjusted values are those of ``ComBat`` in sva 3.46. Test them with :func:`combatcor.tl.gls_de`, never
    with a test that takes the samples to be independent. Do not use this on raw counts.

    Parameters
    ----------
    adata
        Samples × genes, on a log scale. Dense, sparse, backed or Dask. NaN marks a missing value.
    batch_key
        The ``obs`` column of batches. It is categorical, whatever its dtype.
    covariates
        What the correction must preserve, the variable to be tested included: an ``obs`` column,
        a list of them, or a formula that starts with ``~``. A formula runs as Python code.
    reference
        Baseline levels, as ``{column: level}``. By default the first category, or the first label in
        natural order. ComBat+Cor p-values depend on it: make the controls the baseline.
    zeta
        The noise that makes Σ invertible, as a share of its trace. By default 1/n.
    ref_batch
        A batch to leave as it is, and to move the others to.
    mean_only
        Adjust the batch means but not the variances. A batch of one sample forces this.
    prior
        The empirical Bayes prior. ``"nonparametric"`` takes time in proportion to the genes squared.
    layer
        The layer to correct, in place of ``X``.
    mask_var
        The genes to adjust, as a boolean array or ``var`` column. The others are passed through.
    mask_obs
        The samples to fit on, such as controls or a training set, as a boolean array or ``obs`` column.
        All samples are adjusted, the others as by :func:`apply_correction`: their covariates are used where
        they have them, so leave a label that is to be predicted out of ``covariates``. Σ is then neither
        valid nor stored, and the tests that need it are refused.
    key_added
        The name under which the results are stored.
    copy
        Return a changed copy, and leave ``adata`` as it is.

    Returns
    -------
    None, or the copy. ``X`` is never changed. With ``key`` for ``key_added``, this writes:

    ``layers[key]``
        The adjusted values.
    ``obsp[key]``
        Σ, for up to 5,000 samples.
    ``obsm[f"{key}_training"]``
        In place of Σ, where ``mask_obs`` leaves samples out: the mask, as one column.
    ``varm[f"{key}_pooled"]``
        The grand mean and the pooled variance, which new batches are moved to.
    ``var[f"{key}_adjusted"]``
        False for genes that were passed through: masked, constant in a batch, or with too few values.
    ``obsm[f"{key}_*"]``, ``varm[f"{key}_*"]``, ``uns[key]``
        Σ in low-rank form, the fitted parameters, the priors and the arguments. See :doc:`/storage`.

    Examples
    --------
    >>> import combatcor as cc
    >>> adata = cc.datasets.bladder()
    >>> cc.pp.combat_cor(adata, "batch", covariates="status", reference={"status": "control"})
    >>> adata.layers["combat_cor"].shape, adata.obsp["combat_cor"].shape
    ((57, 5000), (57, 57))
    """
    check_option("prior", prior, ("parametric", "nonparametric"))
    if not isinstance(batch_key, str):
        raise TypeError(
            f"`batch_key` must name one obs column, not {batch_key!r:.60}. Combine several into one column, "
            "or use `pp.remove_batch_effect`, which takes a list."
        )
    job = prepare(adata, [batch_key], covariates, reference, zeta, layer, mask_var, key_added, copy, mask_obs)
    options = _options(job, ref_batch, mean_only, prior)
    batches = job.design.sources[batch_key].levels
    params = {
        "function": "combat_cor",
        "batch_key": batch_key,
        "ref_batch": None if options.reference is None else batches[options.reference],
        "mean_only": options.mean_only,
        "prior": prior,
    }
    return job.run(options, params)


def _options(job: Correction, ref_batch: object, mean_only: bool, prior: str) -> CombatOptions:
    if prior == "nonparametric" and job.genes.sum() > MAX_NONPARAMETRIC_GENES:
        raise ValueError(
            f"The non-parametric prior compares all pairs of genes, so its limit is {MAX_NONPARAMETRIC_GENES:,} "
            f"genes, and there are {job.genes.sum():,}. Use `prior='parametric'`, or `mask_var`."
        )
    return replace(combat_options(job.design, ref_batch, mean_only=mean_only), parametric=prior == "parametric")
