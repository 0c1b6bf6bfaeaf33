"""Sums from other tools give the result of their cells."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
import scanpy as sc

import combatcor as cc

from helpers import close, refused

OPTIONS = {"sample_key": "sample", "cell_type_key": "cell_type", "batch_key": "batch"}
NUMBERS = ["logfoldchanges", "pvals", "n_group", "n_reference"]
PCT = ["pct_group", "pct_reference"]
pytestmark = pytest.mark.filterwarnings("ignore:.*Normalised by TMM")


@pytest.fixture(scope="module")
def cells():
    """Some sums have under ten cells, and one has none."""
    cells = cc.datasets.simulate_cells(n_genes=80, n_cells=30, cell_range=6)
    cells.obs["age"] = 30.0 + cells.obs["sample"].cat.codes % 7
    return cells[(cells.obs["sample"] != "sample01") | (cells.obs["cell_type"] != "type3")].copy()


def table(adata, **options):
    return cc.get.de_table(cc.tl.pseudobulk_de(adata, "group", copy=True, **OPTIONS | options), "pseudobulk_de")


def abundance(adata, **options):
    return cc.get.de_table(cc.tl.abundance(adata, "group", copy=True, **OPTIONS | options), "abundance")[NUMBERS]


def test_our_own_sums(cells):
    sums = cc.pp.pseudobulk(cells, "sample", cell_type_key="cell_type", min_cells=1)
    found = table(sums, weights="n_cells")
    close(found[NUMBERS], table(cells, weights="n_cells")[NUMBERS])
    assert not set(PCT) & set(found)
    with refused(sums, "`min_pct` needs the cells"):
        table(sums, min_pct=0.1)
    bare = ad.AnnData(sums.X, sums.obs, sums.var)
    cc.tl.pseudobulk_de(bare, "group", min_cells=1, **OPTIONS)
    assert cc.get.pseudobulk(bare).obs["n_cells"].tolist() == sums.obs["n_cells"].tolist()
    with pytest.warns(cc.AnalysisWarning, match="1 pairs of a sample and a cell type have none"):
        close(abundance(sums), abundance(cells))


def test_decouplers_sums(cells):
    sums = pytest.importorskip("decoupler").pp.pseudobulk(cells.copy(), "sample", "cell_type")
    options = {"min_pct": 0.2, "weights": "psbulk_cells"}
    close(table(sums, **options)[NUMBERS + PCT], table(cells, **options | {"weights": "n_cells"})[NUMBERS + PCT])
    close(abundance(sums), abundance(cells))
    sums.obs["age"] = sums.obs["age"].astype("category")  # as decoupler 2.2 leaves it
    for test in (table, abundance):
        with refused(sums, r"decoupler has made labels of.*astype\(float\)"):
            test(sums, covariates="age")
    assert len(table(sums, covariates="~ C(age)"))


def test_scanpys_sums(cells):
    keys = ["sample", "cell_type", "group", "batch"]
    sums = sc.get.aggregate(cells, keys, ["sum", "count_nonzero"])
    sums.obs = sums.obs[keys]  # newer versions have the numbers of cells
    with refused(sums, "`n_cells_key`; without those, pass `min_cells=1`"):
        table(sums)
    with refused(sums, "look like sums.*`n_cells_key`"):
        abundance(sums)
    assert not set(PCT) & set(table(sums, min_cells=1))
    sums.obs["size"] = cells.obs.value_counts(keys).loc[pd.MultiIndex.from_frame(sums.obs)].to_numpy()
    close(table(sums, n_cells_key="size")[NUMBERS + PCT], table(cells)[NUMBERS + PCT])
    sums.obs["size"] = sums.obs["size"] / 7
    with refused(sums, "holds no numbers of cells"):
        table(sums, n_cells_key="size")


def test_sums_of_lanes_add_up_and_weigh_a_covariate_by_their_cells(cells):
    cells, rng = cells.copy(), np.random.default_rng(0)
    cells.obs["lane"], cells.obs["mito"] = rng.choice(["a", "b"], cells.n_obs, p=[0.8, 0.2]), rng.random(cells.n_obs)
    sums, keys = cc.pp.pseudobulk(cells, ["sample", "lane"], cell_type_key="cell_type", min_cells=1), ["sample", "lane"]
    means = cells.obs.groupby([*keys, "cell_type"], observed=True)["mito"].mean()
    sums.obs["mito"] = means.loc[pd.MultiIndex.from_frame(sums.obs[[*keys, "cell_type"]])].to_numpy()
    close(table(sums, covariates="mito")[NUMBERS], table(cells, covariates="mito")[NUMBERS], 1e-6)


def test_sums_of_clusters_that_are_merged(cells):
    fine = cells.copy()
    fine.obs["cluster"] = fine.obs["cell_type"].astype(str) + np.where(np.arange(fine.n_obs) % 5, "a", "b")
    sums = cc.pp.pseudobulk(fine, "sample", cell_type_key="cluster", min_cells=1)
    bare = ad.AnnData(sums.X, sums.obs.assign(cell_type=sums.obs["cluster"].str[:-1]), sums.var)
    close(table(bare)[NUMBERS], table(cells)[NUMBERS])
    with pytest.warns(cc.AnalysisWarning, match="have none"):
        close(abundance(bare), abundance(cells))
    del bare.obs["n_cells"]
    with pytest.warns(cc.AnalysisWarning, match="only 6 rows, and each counts as one cell"):
        abundance(bare)
    scanpys = ad.AnnData(None, bare.obs, bare.var, layers={"sum": bare.X})
    assert not set(PCT) & set(table(scanpys, min_cells=1))
    with refused(scanpys, "look like sums"):
        abundance(scanpys)


def test_cells_that_carry_their_samples_size_stay_cells(cells):
    carrying = cells.copy()
    carrying.obs["n_cells"] = carrying.obs.groupby("sample", observed=True)["age"].transform("size")
    close(table(carrying)[NUMBERS + PCT], table(cells)[NUMBERS + PCT])
    close(table(ad.AnnData(cells.X, cells.obs.assign(n_cells_summed=7), cells.var))[PCT], table(cells)[PCT])
    with pytest.warns(cc.AnalysisWarning, match="If they are cells, leave out `n_cells_key`"):
        table(carrying, n_cells_key="n_cells", min_cells=0)
