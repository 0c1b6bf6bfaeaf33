"""The numbers: against sva, against the authors' Σ, and against a textbook version where sva fails."""

import tracemalloc

import anndata as ad
import numpy as np
import pandas as pd
import pytest

import combatcor as cc

import textbook
from helpers import close, corrected, from_files, ignoring, run, study, table

SVA = table("r/combat_expected.csv", index_col=None)


@pytest.mark.parametrize("case", range(len(SVA)), ids=["-".join(map(str, row[:6])) for row in SVA.to_numpy()])
def test_agrees_with_sva(case):
    row = SVA.iloc[case]
    adata = from_files(f"r/combat_{row['input']}.csv")
    with ignoring("has one sample"):
        cc.pp.combat_cor(
            adata,
            row["batch"],
            covariates=row["formula"],
            prior="parametric" if row["parametric"] else "nonparametric",
            mean_only=row["mean_only"],
            ref_batch=None if row["ref_batch"] == "none" else row["ref_batch"],
        )
    close(adata.layers["combat_cor"].ravel(), row.iloc[6:], 0, atol=1e-8)


@pytest.mark.parametrize(("name", "options"), [("default", {}), ("ref_batch_b2", {"ref_batch": "b2"})])
def test_sigma_agrees_with_the_authors(name, options):
    adata = corrected(from_files("published/cor_expression.csv", "published/cor_samples.csv"), "condition", **options)
    close(adata.obsp["combat_cor"], table(f"published/cor_sigma_{name}.csv"), 0, atol=1e-8)


def test_sigma_agrees_with_the_eigendecomposition_and_its_low_rank_form():
    adata = corrected(covariates=["status", "age"], zeta=0.003)
    obs = adata.obs
    preserved = np.column_stack([obs["status"] == "treated", obs["age"] - obs["age"].mean()])
    close(adata.obsp["combat_cor"], textbook.sigma(textbook.dummies(obs["batch"], False), preserved, 0.003))
    factor = adata.obsm["combat_cor_design"]
    close(np.eye(48) + factor @ adata.uns["combat_cor"]["sigma_core"] @ factor.T, adata.obsp["combat_cor"])


def test_nonparametric_prior_on_batches_where_likelihoods_underflow():
    rng = np.random.default_rng(0)
    obs = pd.DataFrame({"batch": np.repeat(["a", "b"], 900), "x": rng.normal(size=1800)}).rename(index=str)
    values = rng.normal(size=(1800, 12)) + np.repeat(rng.normal(size=(2, 12)), 900, axis=0)
    adata = corrected(ad.AnnData(values, obs=obs), "x", prior="nonparametric")
    x = (obs[["x"]] - obs["x"].mean()).to_numpy()
    close(adata.layers["combat_cor"], textbook.combat(values, obs["batch"], x, parametric=False))


@pytest.mark.parametrize("prior", ["parametric", "nonparametric"])
def test_genes_that_cannot_be_fitted_pass_through_and_leave_the_others_alone(prior):
    adata = study()
    first = np.flatnonzero(adata.obs["batch"] == "b1")
    adata.X[:, 0] = 0
    adata.X[first, 1] = 0.1
    adata.X[first, 2], adata.X[first[0], 2] = 0.1, np.nan  # constant, but for a gap
    adata.X[first[1:], 3] = np.nan  # one value in a batch
    adata.X[first, 4] = np.nan
    adata.X[adata.obs["status"] == "treated", 5] = np.nan
    adata.X[:, 6] = np.nan
    corrected(adata, prior=prior)
    assert adata.var["combat_cor_adjusted"].tolist() == [False] * 7 + [True] * 33
    np.testing.assert_array_equal(adata.layers["combat_cor"][:, :7], adata.X[:, :7])
    expected = textbook.combat(
        adata.X[:, 7:], adata.obs["batch"], textbook.dummies(adata.obs["status"]), prior == "parametric"
    )
    close(adata.layers["combat_cor"][:, 7:], expected)


def test_masked_genes_pass_through_even_if_infinite():
    adata = study()
    adata.X[3, 0] = -np.inf
    adata.var["use"] = np.arange(40) >= 10
    corrected(adata, mask_var="use")
    np.testing.assert_array_equal(adata.layers["combat_cor"][:, :10], adata.X[:, :10])
    alone = corrected(study()[:, 10:].copy())
    close(adata.layers["combat_cor"][:, 10:], alone.layers["combat_cor"])
    close(run(adata, mask_var="use")["pvals_adj"][10:], run(alone)["pvals_adj"])


@pytest.mark.parametrize("mean_only", [False, True])
def test_the_reference_batch_is_bit_identical_and_found_by_number(mean_only):
    adata = study()
    adata.obs["batch"] = adata.obs["batch"].str[1]
    corrected(adata, ref_batch=2, mean_only=mean_only)
    same = (adata.layers["combat_cor"] == adata.X).all(axis=1)
    assert same.tolist() == (adata.obs["batch"] == "2").tolist()


def test_a_large_mean_with_a_small_spread_keeps_its_digits():
    plain, shifted = study(), study()
    shifted.X[:, 0] = 1e6 + 1e-2 * shifted.X[:, 0]
    corrected(plain), corrected(shifted)
    close((shifted.layers["combat_cor"][:, 0] - 1e6) * 100, plain.layers["combat_cor"][:, 0], 1e-7)
    close(run(shifted)["scores"], run(plain)["scores"], 1e-6)


def test_identical_genes_give_a_point_prior():
    adata = study(4)
    adata.X[:] = adata.X[:, :1]
    adjusted = pd.DataFrame(corrected(adata, ()).layers["combat_cor"]).groupby(adata.obs["batch"].to_numpy())
    close(adjusted.mean(), np.full((3, 4), adata.X.mean()))


def test_no_square_array_above_the_dense_limit():
    rng = np.random.default_rng(0)
    obs = pd.DataFrame({"batch": rng.integers(4, size=20_000), "status": rng.integers(2, size=20_000)})
    adata = ad.AnnData(rng.normal(size=(20_000, 10)), obs=obs.rename(index=str))
    tracemalloc.start()
    result = run(corrected(adata))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20_000**2 / 10
    assert not adata.obsp
    part = adata[:200].copy()
    factor = part.obsm["combat_cor_design"]
    sigma = np.eye(200) + factor @ part.uns["combat_cor"]["sigma_core"] @ factor.T
    design = np.column_stack([np.ones(200), part.obs["status"]])
    close(run(part)["pvals"], textbook.gls(part.layers["combat_cor"], design, sigma, [0, 1])["pvals"])
    assert (result["df"] == 19_998).all()
