from __future__ import annotations

from typing import Literal

import numpy as np
import pandas as pd
from anndata import AnnData
from numpy.typing import ArrayLike

from .._calls import watched
from .._messages import check_option
from ._common import Seed, draw_effects, expand_table, factor, group_labels, numbered, read_table, truth

# Batch sizes, and the number treated in each.
_DESIGNS = {
    "unbalanced": ([11, 18, 4, 5, 19], [11, 14, 0, 0, 15]),
    "balanced": ([12, 18, 4, 6, 20], [6, 9, 2, 3, 10]),
    "johnson": ([8, 7, 15], [6, 3, 9]),
    "towfic": (
        [4, 2, 2, 5, 4, 2, 5, 3, 3, 1, 3, 3, 2, 2, 2, 1, 1],
        [4, 0, 1, 5, 4, 1, 4, 2, 2, 1, 1, 1, 2, 2, 2, 1, 1],
    ),
    "tb": ([181, 399, 19], [77, 95, 0]),
    "tiny": ([4, 4], [3, 1]),
    "many": ([3] * 12, [2, 1] * 6),
    "pairs": ([2] * 10, [1] * 10),
}
# Table 1 of Li et al. It prints batch 4's large mean as 1.0; the authors' code, and their results, have −1.0.
_MEANS = {"small": [-0.04, 0.15, -0.15, -0.1, -0.08], "large": [-0.4, 1.5, -1.5, -1.0, -0.8]}
_MEAN_VARIANCES = [0.15, 0.35, 0.82, 0.46, 0.12]
_SHAPES = {"small": [60, 100, 56, 30, 100], "large": [100, 120, 100, 60, 40]}
_SCALES = {"small": [60, 100, 50, 30, 100], "large": [100, 40, 60, 100, 120]}
_SIZES = ("none", "small", "large")


@watched("Simulating")
def simulate(
    design: str | ArrayLike = "unbalanced",
    *,
    mean_effect: Literal["none", "small", "large"] = "small",
    variance_effect: Literal["none", "small", "large"] = "small",
    n_genes: int = 20_000,
    de_fraction: float = 0.1,
    rng: Seed = 0,
) -> AnnData:
    """Simulate log expression with batch effects, as Li et al. (2023) did.

    Parameters
    ----------
    design
        A table of sample counts, with a row per batch and a column per group, controls first. Or a preset:
        the paper's ``"unbalanced"``, ``"balanced"``, ``"johnson"``, ``"towfic"`` and ``"tb"``, or
        ``"tiny"`` (two batches of 4), ``"many"`` (twelve of 3) and ``"pairs"`` (ten of 2).
    mean_effect, variance_effect
        The size of the batch effects, from the paper's Table 1. Its five batches are reused in turn.
    n_genes
        The number of genes.
    de_fraction
        The share of genes with an effect, of −2, −1, 1 or 2. All treated groups have the same one.
    rng
        A seed or a generator.

    Returns
    -------
    The values in ``X``, and the same draw without batch effects in ``layers["clean"]``. ``obs`` has
    ``batch`` and ``group`` (control, treated, treated2, …). ``var`` has the truth: ``effect`` and ``is_de``.

    Examples
    --------
    >>> import combatcor as cc
    >>> adata = cc.datasets.simulate([[6, 2], [2, 6]], n_genes=1000)  # two batches of eight
    >>> adata.shape, int(adata.var["is_de"].sum())
    ((16, 1000), 100)
    """
    check_option("mean_effect", mean_effect, _SIZES)
    check_option("variance_effect", variance_effect, _SIZES)
    if isinstance(design, str):
        check_option("design", design, _DESIGNS)
        sizes, treated = np.array(_DESIGNS[design])
        design = np.column_stack([sizes - treated, treated])
    table = read_table(design)
    batch, group = expand_table(table)
    effects = draw_effects(n_genes, de_fraction, [-2, -1, 1, 2])
    random, shape = np.random.default_rng(rng), (len(table), n_genes)

    def per_batch(values: ArrayLike) -> np.ndarray:
        return np.resize(values, (len(table), 1))

    signal = 3 + random.gamma(4.5, 1 / 1.5, n_genes) + np.outer(group > 0, effects)
    noise = random.standard_normal(signal.shape) * random.gamma(4, 1 / 10, n_genes)
    gamma, delta = np.zeros(shape), np.ones(shape)
    if mean_effect != "none":
        gamma = random.normal(per_batch(_MEANS[mean_effect]), np.sqrt(per_batch(_MEAN_VARIANCES)), shape)
    if variance_effect != "none":  # δ multiplies the SD, not the variance
        delta = per_batch(_SCALES[variance_effect]) / random.gamma(per_batch(_SHAPES[variance_effect]), 1, shape)
    obs = {"batch": factor(batch, numbered("batch", len(table))), "group": factor(group, group_labels(table.shape[1]))}
    return AnnData(
        signal + gamma[batch] + delta[batch] * noise,
        obs=pd.DataFrame(obs, index=numbered("sample", len(batch))),
        var=truth(effects),
        layers={"clean": signal + noise},
    )
