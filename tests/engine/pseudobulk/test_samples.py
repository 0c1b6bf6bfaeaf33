"""Covariates that vary between a sample's cells."""

import numpy as np
import pytest

import combatcor as cc

from helpers import cell_table, cells_of, close, refused

OPTIONS = {"sample_key": "sample", "cell_type_key": "cell_type", "batch_key": "batch"}
pytestmark = pytest.mark.filterwarnings("ignore:.*Normalised by TMM")


@pytest.fixture
def cells():
    cells, rng = cc.datasets.simulate_cells(n_cell_types=2, n_genes=80, n_cells=30), np.random.default_rng(0)
    cells.obs["mito"] = np.where(rng.random(cells.n_obs) < 0.1, np.nan, rng.gamma(2, 2, cells.n_obs))
    cells.obs["phase"] = rng.choice(["G1", "S"], cells.n_obs)
    cells.obs["dividing"], cells.obsm["scores"] = cells.obs["phase"] == "S", rng.normal(size=(cells.n_obs, 2))
    return cells


def test_numbers_are_averaged_over_the_cells_that_are_summed(cells):
    kept, covariates = np.arange(cells.n_obs) % 7 > 0, ["mito", "dividing", "scores"]
    cc.tl.pseudobulk_de(cells, "group", covariates=covariates, mask_obs=kept, **OPTIONS)
    obs = cells.obs.assign(first=cells.obsm["scores"][:, 0], second=cells.obsm["scores"][:, 1])[kept]
    names = ["mito", "dividing", "first", "second"]
    means = obs.groupby(obs["sample"].astype(str) + "_" + obs["cell_type"].astype(str))[names].mean()
    sums = cc.pp.pseudobulk(cells[kept], "sample", cell_type_key="cell_type")
    sums.obs[names] = means.loc[sums.obs_names]
    cc.tl.de(sums, "group", covariates=names, batch_key="batch", mask_obs=sums.obs["cell_type"] == "type2")
    columns = ["logfoldchanges", "pvals"]
    close(cc.get.de_table(cells, cell_type="type2")[columns], cc.get.de_table(sums)[columns], 1e-6)
    assert "mito, dividing and scores were averaged per sample and cell type" in cc.report.methods(cells)


def test_abundance_averages_them_per_sample():
    cells = cells_of(cell_table(5))
    cells.obs["depth"] = np.random.default_rng(0).random(cells.n_obs)
    cc.tl.abundance(cells, "status", sample_key="sample", cell_type_key="type", batch_key="batch", covariates="depth")
    found = cc.get.pseudobulk(cells).obs["depth"]
    close(found, cells.obs.groupby("sample", observed=True)["depth"].mean()[found.index])


def test_labels_are_refused_with_advice_that_keeps_a_samples_cells_dependent(cells):
    with refused(cells, "add 'phase' to `sample_key`.*name the donor in `subject_key`.*store it as 1 and 0"):
        cc.tl.pseudobulk_de(cells, "group", covariates="phase", **OPTIONS)
    for options in ({"covariates": "~ C(dividing)"}, {"weights": "mito"}, {"groupby": "mito"}):
        with refused(cells, "varies within the samples"):
            cc.tl.pseudobulk_de(cells, **{"groupby": "group"} | OPTIONS | options)
