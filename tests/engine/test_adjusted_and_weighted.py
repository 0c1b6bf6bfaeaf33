"""Steps of the route that only some inputs reach."""

import numpy as np
import pytest

import combatcor as cc
from combatcor._store.studies import read_studies

import textbook
from helpers import by_gene, close, counts, ignoring, study

pytestmark = pytest.mark.filterwarnings("ignore::combatcor.AnalysisWarning")


def test_the_weights_of_samples_multiply_vooms():
    adata = counts()
    cc.tl.de(adata, "status", batch_key="batch", weights="weight", method="one_step", moderate=False)
    cc.pp.voom(adata, ["status", "batch"])
    design = np.column_stack([adata.obs["status"] == "treated", textbook.dummies(adata.obs["batch"], False)])
    weights = adata.layers["voom_weights"] * adata.obs[["weight"]].to_numpy()
    expected = [
        textbook.gls(logs[:, None], design, np.diag(1 / own), np.eye(4)[0])["scores"].item()
        for logs, own in zip(adata.layers["voom"].T, weights.T, strict=True)
    ]
    close(by_gene(adata, "de")["scores"], expected)


def test_a_gene_that_combat_cannot_fit_still_loses_its_batch_means():
    adata = study()
    adata.X[adata.obs["batch"] == "b1", 0] = 5
    cc.tl.de(adata, "status", batch_key="batch", method="combat_cor")
    batches = textbook.dummies(adata.obs["batch"], False)
    means = np.linalg.lstsq(np.column_stack([batches, adata.obs["status"] == "treated"]), adata.X[:, 0])[0][:3]
    close(adata.layers["de_adjusted"][:, 0], adata.X[:, 0] - batches @ (means - means.mean()))


def test_genes_are_found_again_behind_others_that_share_a_name():
    adata = study(6)
    adata.var_names = ["twin", "a", "b", "twin", "c", "d"]
    with ignoring("not unique"):
        cc.tl.de(adata, "status", batch_key="batch", method="one_step")
        (stored,) = read_studies(adata[:, [3, 0, 5, 1, 4]].copy(), "de")
    assert stored.columns.tolist() == [-1, 3, -1, -1, 4, 2]
    close(stored.values(np.arange(adata.n_obs), np.array([1, 5]))[0], adata.X[:, [1, 5]])
