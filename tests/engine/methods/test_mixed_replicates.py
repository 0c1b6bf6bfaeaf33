"""Subjects differ in their response, so more samples of one subject are little new evidence of it."""

import anndata as ad
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import textbook_default as textbook

import combatcor as cc

from helpers import by_gene, close, ignoring

#: Each donor's cultures, without the treatment and with it.
CULTURES = [(3, 3), (2, 4), (3, 2), (4, 3), (3, 3), (1, 2)]


def study(response_sd, n_genes=2500, cultures=CULTURES, *, counts=False, slope=False):
    rng = np.random.default_rng(0)
    rows = [(donor, dose) for donor, own in enumerate(cultures) for dose in np.repeat([0, 1], own)]
    donor, dose = np.transpose(rows)
    obs = pd.DataFrame({"donor": donor, "dose": dose, "culture": 2 * donor + dose}).astype(str).rename(index=str)
    if slope:
        dose = obs["dose"] = dose + rng.uniform(-0.3, 0.3, len(dose))
    levels, responses = rng.normal(size=(2, len(cultures), n_genes))[:, donor]
    logs = 0.4 * levels + response_sd * rng.lognormal(0, 0.4, n_genes) * responses * (dose[:, None] - 0.5)
    logs += 0.15 * rng.normal(size=logs.shape) * np.sqrt(8 / rng.chisquare(8, n_genes)) + rng.normal(5, 1, n_genes)
    return ad.AnnData(rng.poisson(np.exp(logs)) if counts else logs, obs=obs)


def run(adata, **options):
    with ignoring("more alike|Samples that share|lie far"):
        cc.tl.de(adata, "dose", **{"subject_key": "donor", "min_count": 0, **options})
    return by_gene(adata, "de")


@pytest.mark.parametrize("response_sd", [0, 0.5])
@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ({}, {}),
        ({"counts": True}, {}),
        ({"slope": True}, {}),
        ({}, {"joint": True}),
        ({"counts": True}, {"batch_key": "donor"}),
        ({}, {"covariates": "donor"}),
        ({"n_genes": 1000}, {"subject_key": ["culture", "donor"]}),
    ],
    ids=str,
)
def test_the_level_holds_whether_or_not_donors_respond_alike(response_sd, kind, options):
    adata = study(response_sd, **kind)
    pvalues = run(adata, **options)["pvals"]
    assert 0.025 < np.mean(pvalues < 0.05) < 0.05 + 3 * np.sqrt(0.05 * 0.95 / len(pvalues))
    assert np.mean(pvalues < 0.001) < 0.004
    assert adata.uns["de"]["params"]["unit_of_evidence"] == "donor"
    assert "Each donor counted as one unit of evidence" in cc.report.methods(adata)


def test_replicates_give_power_where_donors_respond_alike():
    adata = study(0)
    adata.X[:, :250] += 0.2 * (adata.obs[["dose"]] == "1").to_numpy()
    single = adata[~adata.obs["culture"].duplicated()].copy()
    assert np.mean(run(adata)["pvals"][:250] < 0.05) > 0.2 + np.mean(run(single)["pvals"][:250] < 0.05)


def test_a_library_in_two_runs_is_no_more_evidence_than_their_sum():
    whole, rng = study(0.3, cultures=[(1, 1)] * 7, counts=True), np.random.default_rng(1)
    first = rng.binomial(whole.X, 0.35)
    runs = ad.AnnData(
        np.vstack([first, whole.X - first]), obs=pd.concat([whole.obs] * 2, ignore_index=True).rename(str)
    )
    of_runs, of_sums = run(runs), run(whole)
    assert np.median(of_runs["se"] / of_sums["se"]) == pytest.approx(1, abs=0.1)
    assert np.mean(of_runs["pvals"] < 0.05) < 0.065


def test_fixed_donors_agree_with_the_textbook_version():
    adata = study(0.3, n_genes=40)
    adata.X[np.random.default_rng(2).random(adata.shape) < 0.02] = np.nan
    donors, ones = adata.obs["donor"].astype(int).to_numpy(), np.ones(adata.shape)
    design = np.column_stack([adata.obs["dose"] == "1", np.eye(6)[donors]])
    weights = ones / textbook.shared_factors(adata.X, ones, design, [(adata.obs["dose"], 2)])
    result = run(adata, covariates="donor")
    expected = textbook.calibrated(adata.X, weights, design, np.eye(7)[:1], subjects=donors)
    close(np.column_stack([result["scores"] ** 2, result["df"]]), expected, 1e-6)


@pytest.mark.parametrize("options", [{}, {"covariates": "donor"}], ids=str)
@pytest.mark.parametrize("counts", [False, True])
def test_order_and_storage_do_not_matter(options, counts, tmp_path):
    adata, rng = study(0.3, n_genes=120, counts=counts), np.random.default_rng(3)
    columns = ["logfoldchanges", "se", "ci_low", "ci_high", "pvals"]
    expected = run(adata.copy(), **options)[columns]
    shuffled = adata[rng.permutation(adata.n_obs), rng.permutation(120)].copy()
    shuffled.write_h5ad(tmp_path / "a.h5ad")
    lazy = ad.AnnData(da.from_array(shuffled.X, chunks=(10, 50)), obs=shuffled.obs, var=shuffled.var)
    for other in (shuffled, lazy, ad.read_h5ad(tmp_path / "a.h5ad", backed="r")):
        close(run(other, **options).loc[expected.index, columns], expected, 1e-6)


@pytest.mark.parametrize("options", [{"equal_var": True}, {"moderate": False}, {"method": "pb_t"}], ids=str)
def test_a_test_that_counts_every_replicate_says_so(options):
    adata = study(0.5, n_genes=500)
    with pytest.warns(cc.AnalysisWarning, match="several samples in a condition.*far too small"):
        cc.tl.de(adata, "dose", subject_key="donor", **options)
    assert np.mean(by_gene(adata, "de")["pvals"] < 0.05) > 0.2


def test_two_donors_say_almost_nothing_about_the_spread_of_the_response():
    for n_donors in (2, 3):
        adata = study(0, n_genes=300, cultures=[(3, 3)] * n_donors)
        with ignoring("only two subjects"):
            run(adata)
        cc.tl.diagnose(adata, n_genes=200)
        findings = cc.get.diagnosis(adata).findings.query("check == 'few_subjects'")
        assert findings["advice"].str.contains("almost no evidence").sum() == (n_donors == 2)
