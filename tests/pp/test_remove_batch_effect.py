import numpy as np
import pytest

import combatcor as cc

import textbook
from helpers import close, from_files, ignoring, run, table


@pytest.mark.parametrize("data", ["complete", "missing"])
@pytest.mark.parametrize(("name", "batch_key"), [("one", "batch"), ("several", ["batch", "lane", "rin"])])
def test_agrees_with_limma(data, name, batch_key):
    adata = from_files(f"r/limma_{data}.csv")
    cc.pp.remove_batch_effect(adata, batch_key, covariates=["group", "age"])
    close(adata.layers["combat_cor"], table(f"r/removed_{name}_{data}.csv"), 0, atol=1e-8)


@pytest.mark.parametrize("batch_key", [["batch", "lane", "rin"], ["rin", "lane", "batch"], ["plate", "lane", "rin"]])
def test_sigma_and_tests_with_several_batch_variables(batch_key):
    adata = from_files("r/limma_missing.csv")
    obs = adata.obs
    obs["plate"] = obs["batch"].str[1].astype(int)
    cc.pp.remove_batch_effect(adata, batch_key, covariates="group")
    removed = np.column_stack([textbook.dummies(obs["batch"], False), textbook.dummies(obs["lane"]), obs["rin"]])
    groups = textbook.dummies(obs["group"])
    sigma = textbook.sigma(removed, groups, 1 / 18)
    close(adata.obsp["combat_cor"], sigma)
    expected = textbook.gls(adata.layers["combat_cor"], np.column_stack([groups, np.ones(18)]), sigma, [1, 0, 0])
    with ignoring("anti-conservative"):
        close(run(adata, "group", groups="b")["pvals"], expected["pvals"])
    expected = textbook.gls(adata.X, np.column_stack([groups, removed]), np.eye(18), np.eye(8)[0])
    for method in ("one_step", "nygaard"):
        close(run(adata, "group", groups="b", method=method)["pvals"], expected["pvals"])


def test_numeric_columns_alone():
    adata = from_files("r/limma_complete.csv")
    cc.pp.remove_batch_effect(adata, ["rin", "weight"])
    nuisance = adata.obs[["rin", "weight"]]
    close(adata.layers["combat_cor"], textbook.annihilator((nuisance - nuisance.mean()).to_numpy()) @ adata.X)


def test_genes_that_cannot_be_fitted_pass_through():
    adata = from_files("r/limma_complete.csv")
    adata.X[:, 0] = 0
    adata.X[adata.obs["batch"] == "b1", 1] = np.nan
    adata.X[adata.obs["batch"] == "b1", 2] = 1  # no obstacle to a fit of means
    cc.pp.remove_batch_effect(adata, "batch", covariates="group")
    assert adata.var["combat_cor_adjusted"].tolist() == [False] * 2 + [True] * 38
    np.testing.assert_array_equal(adata.layers["combat_cor"][:, :2], adata.X[:, :2])


def test_the_order_of_the_list_does_not_turn_ages_into_batches():
    adata = from_files("r/limma_complete.csv")
    adata.obs["age"] = adata.obs["age"].round(-1) + np.arange(18) % 2
    first, second = (cc.pp.remove_batch_effect(adata, keys, copy=True) for keys in (["age", "batch"], ["batch", "age"]))
    close(first.layers["combat_cor"], second.layers["combat_cor"])
    adata.obs["day"] = np.arange(18) % 3
    with pytest.warns(UserWarning, match="'day'.*one slope"):
        cc.pp.remove_batch_effect(adata, ["batch", "day"])
