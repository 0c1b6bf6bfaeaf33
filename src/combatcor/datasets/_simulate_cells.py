from __future__ import annotations

import numpy as np
import pandas as pd
from anndata import AnnData
from numpy.typing import ArrayLike
from scipy import sparse

from .._calls import watched
from .._messages import check_number
from ._common import Seed, check_count, draw_effects, expand_table, factor, group_labels, numbered, read_table, truth


@watched("Simulating")
def simulate_cells(
    design: ArrayLike = ((5, 1), (3, 3), (1, 5)),
    *,
    n_cell_types: int = 3,
    n_cells: int = 100,
    cell_range: float = 20,
    dispersion: ArrayLike = (0.02, 0.05, 0.3),
    paired: bool = False,
    effect: float = 1.0,
    n_genes: int = 1_000,
    de_fraction: float = 0.1,
    rng: Seed = 0,
) -> AnnData:
    """Simulate negative binomial counts of single cells, from donors in batches.

    A gene's mean is the product of its own level and of factors for the cell type, the batch, the group,
    the donor, the sample and the cell's depth. Cells scatter around that with a dispersion of 0.3.

    Parameters
    ----------
    design
        A table of sample counts, with a row per batch and a column per group, controls first.
    n_cell_types
        The number of cell types. Each is 70% as common as the one before.
    n_cells, cell_range
        The typical number of cells of the first type in a sample, and the largest over the smallest.
    dispersion
        The squared biological CV between samples, per batch; the values are reused in turn.
    paired
        Let the k-th samples of a batch's groups come from one donor, whose effect they share.
    effect
        The log2 fold change of the treated groups, up and down in turn, in every cell type.
    n_genes, de_fraction
        The number of genes, and the share of them with an effect.
    rng
        A seed or a generator.

    Returns
    -------
    Counts in ``X``, as CSR. ``obs`` has ``sample``, ``donor``, ``batch``, ``group`` and ``cell_type``.
    ``var`` has the truth: ``effect`` and ``is_de``.

    Examples
    --------
    >>> import combatcor as cc
    >>> cells = cc.datasets.simulate_cells(n_cell_types=2, n_genes=300)
    >>> cells.obs[["sample", "batch", "group", "cell_type"]].nunique()
    sample       18
    batch         3
    group         2
    cell_type     2
    dtype: int64
    """
    table, random = read_table(design), np.random.default_rng(rng)
    batch, group = expand_table(table)
    effects = draw_effects(n_genes, de_fraction, [effect, -effect])
    n, n_types = len(batch), check_count("n_cell_types", n_cell_types)
    spread = np.resize([check_number("dispersion", value) for value in np.ravel(dispersion)], len(table))[batch, None]
    donor = np.arange(n)
    if paired:
        donor = pd.factorize(batch * n + np.concatenate([np.arange(size) for size in table.ravel()]))[0]
    sizes = check_count("n_cells", n_cells) * check_number("cell_range", cell_range) ** np.linspace(-0.5, 0.5, n)
    cells = random.poisson(np.outer(random.permutation(sizes), 0.7 ** np.arange(n_types)))

    log_mean = random.normal(-1.5, 1.3, n_genes) + random.normal(0, 0.4, (len(table), n_genes))[batch]
    log_mean += np.log(2) * np.outer(group > 0, effects) + paired * random.normal(0, 0.3, (n, n_genes))[donor]
    by_type, blocks = random.normal(0, 0.7, (n_types, n_genes)), []
    for (sample, cell_type), count in np.ndenumerate(cells):
        mean = np.exp(log_mean[sample] + by_type[cell_type]) * random.gamma(1 / spread[sample], spread[sample], n_genes)
        rate = np.outer(random.lognormal(0, 0.3, count), mean) * random.gamma(1 / 0.3, 0.3, (count, n_genes))
        blocks.append(sparse.csr_matrix(random.poisson(rate), dtype=np.float32))

    samples, types = expand_table(cells)
    obs = {
        "sample": factor(samples, numbered("sample", n)),
        "donor": factor(donor[samples], numbered("donor", donor.max() + 1)),
        "batch": factor(batch[samples], numbered("batch", len(table))),
        "group": factor(group[samples], group_labels(table.shape[1])),
        "cell_type": factor(types, numbered("type", n_types)),
    }
    return AnnData(
        sparse.vstack(blocks, "csr"), obs=pd.DataFrame(obs, index=numbered("cell", len(samples))), var=truth(effects)
    )
