"""``pct_group``, ``pct_reference`` and ``min_pct``."""

from itertools import combinations

import anndata as ad
import dask.array as da
import numpy as np
import pytest
from scipy import sparse, stats

import combatcor as cc
from combatcor._core.counts.detection import Detection

from helpers import assert_same, close, refused

OPTIONS = {"sample_key": "sample", "cell_type_key": "cell_type", "batch_key": "batch"}
PCT = ["pct_group", "pct_reference"]
pytestmark = pytest.mark.filterwarnings("ignore:.*Normalised by TMM")


@pytest.fixture(scope="module")
def cells():
    return cc.datasets.simulate_cells([[3, 2, 2], [2, 3, 1]], n_cell_types=2, n_genes=90, n_cells=30, cell_range=9)


def table(adata, groupby="group", **options):
    cc.tl.pseudobulk_de(adata, groupby, **OPTIONS | options)
    return cc.get.de_table(adata)


def test_the_filter_keeps_what_some_labelling_would():
    rng = np.random.default_rng(0)
    sizes = rng.integers(5, 200, 7)
    detected = rng.binomial(sizes[:, None], rng.beta(1, 6, (7, 300)))
    subsets = [list(rows) for count in range(3, 8) for rows in combinations(range(7), count)]
    expected = np.any([4 * detected[rows].sum(axis=0) >= sizes[rows].sum() for rows in subsets], axis=0)
    assert 50 < expected.sum() < 250
    assert_same(Detection(detected, sizes, 0.25).reaches(3), expected)


def test_the_shares_pool_each_sides_cells(cells):
    found = table(cells.copy(), contrast={"both": "(treated + treated2)/2 - control"})
    sizes = cells.obs.groupby(["sample", "cell_type"], observed=True)["group"].transform("size")
    assert (sizes < 10).any()
    for cell_type, rows in found.groupby("cell_type", observed=True):
        part = cells[(cells.obs["cell_type"] == cell_type) & (sizes >= 10)]
        seen = (part.to_df() > 0).groupby(np.where(part.obs["group"] == "control", "reference", "group")).mean()
        close(rows[PCT].T, seen[rows["names"]])
    assert list(found)[-5:] == ["n_reference", "pvals_adj_global", *PCT, "contrast"]
    close(found["pvals_adj_global"], stats.false_discovery_control(found["pvals"]))
    assert table(cells.copy(), joint=True)[PCT].isna().all(axis=None)


def test_every_storage_gives_the_same_shares(cells, tmp_path):
    x = cells.X.copy()
    x.data[::5] = 0  # zeros that are stored
    twice = sparse.csr_matrix((np.repeat(x.data / 2, 2), np.repeat(x.indices, 2), 2 * x.indptr), x.shape)
    ad.AnnData(x, cells.obs, cells.var).write_h5ad(tmp_path / "cells.h5ad")
    forms = [x, x.tocsc(), twice, da.from_array(x.toarray(), (100, 40))]
    expected = table(ad.AnnData(x.toarray(), cells.obs, cells.var))[PCT]
    for adata in [
        *(ad.AnnData(form, cells.obs, cells.var) for form in forms),
        ad.read_h5ad(tmp_path / "cells.h5ad", "r"),
    ]:
        close(table(adata)[PCT], expected)
    assert twice.nnz == 2 * x.nnz


def test_min_pct_keeps_each_gene_that_reaches_it_in_a_group(cells):
    cells = cells.copy()
    whole, filtered = (table(cells, min_pct=share).set_index(["cell_type", "names"]) for share in (0, 0.3))
    reaching = whole.index[whole[PCT].max(axis=1) >= 0.3]
    assert set(reaching) <= set(filtered.index) < set(whole.index)
    assert "detected in 30% of the pooled cells" in cc.report.methods(cells)
    with refused(cells, "share from 0 to 1"):
        table(cells, min_pct=10)
