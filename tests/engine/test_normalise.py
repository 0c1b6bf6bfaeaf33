"""The count model and the sizes: unchanged genes stay at no effect at any depth, and beside genes that move one way."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import combatcor as cc

from helpers import by_gene, close, ignoring


def study(depth=0.02, changed=0.0, factor=0.0, n_groups=2, n_genes=3000):
    """24 samples of 12 donors in two batches. Group g1 has `depth` times the reads, and doubles the first genes."""
    rng, index = np.random.default_rng(0), np.arange(24)
    group, donor = index // 2 % n_groups, index // 2
    logs = rng.normal(6.5, 2, n_genes) + rng.normal(0, 0.3, (2, n_genes))[index % 2]
    logs += rng.normal(0, 0.2, (24, n_genes)) + np.outer(rng.normal(size=24), rng.normal(0, factor, n_genes))
    logs[group == 1, : int(changed * n_genes)] += 1
    sizes = np.where(group == 1, depth, 1) * rng.uniform(0.6, 1.6, 24)
    obs = pd.DataFrame({"group": [f"g{g}" for g in group], "batch": index % 2, "donor": donor}, index.astype(str))
    return ad.AnnData(rng.poisson(2**logs * sizes[:, None]), obs=obs)


def result(adata, **options):
    cc.tl.de(adata, "group", batch_key="batch", **options)
    table = cc.get.de_table(adata, group=options.get("groups", "g1"))
    return table.set_index("names").reindex(adata.var_names).dropna(subset="pvals")


def advice(adata):
    cc.tl.diagnose(adata, n_genes=200)
    return " ".join(cc.get.diagnosis(adata).findings["advice"])


def holds_level(pvalues):
    """Allow three binomial standard errors."""
    return np.mean(pvalues < 0.05) < 0.05 + 3 * np.sqrt(0.05 * 0.95 / len(pvalues))


def worst_centre(table):
    """Give the mean t furthest from zero, among quarters of the genes by expression."""
    return table.groupby(pd.qcut(table["means"], 4, labels=False))["scores"].mean().abs().max()


@pytest.mark.parametrize("options", [{}, {"subject_key": "donor"}])
def test_a_shallow_group_is_not_taken_for_a_changed_one(options):
    adata = study()
    table = result(adata, **options)
    assert worst_centre(table) < 0.25
    assert np.mean(table["pvals"] < 0.05) < 0.06
    assert "Poisson-lognormal" in cc.report.methods(adata)
    assert "The test allows for that" in advice(adata)
    assert adata.uns["de"]["params"]["unlike_depth"]
    with pytest.warns(cc.AnalysisWarning, match="median library size|median depth"), ignoring("times the variance"):
        limma = result(adata, method="one_step")
    assert worst_centre(limma) > 3 * worst_centre(table)
    assert '`method="calibrated"`, which allows' in advice(adata)
    assert "Poisson-lognormal" not in cc.report.methods(adata)


@pytest.mark.parametrize("depth", [0.002, 0.0005])  # about 1,400 and 350 reads each
@pytest.mark.filterwarnings("ignore:Normalised by TMM")
def test_samples_of_mostly_zeros_hold_the_level(depth):
    with ignoring("no clear bulk"):
        table = result(study(depth=depth))
    assert worst_centre(table) < 0.25
    assert np.mean(table["pvals"] < 0.05) < 0.06


@pytest.mark.parametrize("options", [{}, {"subject_key": "donor"}])
def test_markers_of_a_third_group_do_not_differ_between_two_of_unlike_depth(options):
    adata = study(depth=0.1, n_groups=3)
    others = (adata.obs["group"] != "g2").to_numpy()
    adata.X[others, :600] = np.random.default_rng(4).binomial(adata.X[others, :600], 0.002)
    table = result(adata, **options)
    assert np.mean(table["pvals"].reindex(adata.var_names[:600]).dropna() < 0.05) < 0.07
    markers = cc.get.de_table(adata, group="g2").set_index("names").reindex(adata.var_names[:600]).query("means > 3")
    assert (markers["pvals_adj"] < 0.05).all()
    assert markers["logfoldchanges"].between(3, 20).all()
    close(result(adata, groups="g1", **options)["pvals"], table["pvals"])


@pytest.mark.parametrize("options", [{}, {"subject_key": "donor"}])
def test_groups_of_zeros_do_not_dilute_the_variance(options):
    rng, group = np.random.default_rng(7), np.repeat(np.arange(8), 3)
    sd = 0.3 * np.sqrt(5 / rng.chisquare(5, 4000))
    means = np.exp(rng.normal(5, 1, 4000) + sd * rng.normal(size=(24, 4000)))
    means[6:, :1000] = 0
    obs = pd.DataFrame({"group": [f"g{g}" for g in group], "donor": list("abc") * 8}).rename(index=str)
    adata = ad.AnnData(rng.poisson(means), obs=obs)
    cc.tl.de(adata, "group", groups="g1", min_count=1, **options)
    p = by_gene(adata, "de")["pvals"]
    assert holds_level(p[:1000])
    assert 0.035 < np.mean(p[1000:] < 0.05) < 0.065


def test_a_gene_that_only_the_shallow_group_has_keeps_its_effect():
    adata = study()
    shallow = (adata.obs["group"] == "g1").to_numpy()
    adata.X[:, :40] = np.random.default_rng(1).poisson(np.where(shallow, 12, 3)[:, None], (24, 40))
    close(result(adata)["logfoldchanges"].iloc[:40].mean(), np.log2(12 / 0.02 / 3), 0.02, atol=0)


def test_the_one_step_model_keeps_tmm():
    adata = study(depth=0.5, changed=0.1)
    result(adata, method="one_step")
    steps = cc.pp.voom(cc.pp.filter_by_expr(adata, "group", copy=True), ["group", "batch"], copy=True)
    close(adata.uns["de"]["studies"]["0"]["quality"]["effective_size"], steps.obsm["voom_library"]["effective_size"])
    assert "TMM" in cc.report.methods(adata)
    assert "bulk" not in cc.report.methods(adata)


def intensities(adata):
    adata.X = np.where(
        np.random.default_rng(6).random(adata.shape) < 0.05, np.nan, adata.X + 1
    ) * np.random.default_rng(5).lognormal(size=(adata.n_obs, 1))
    return adata


@pytest.mark.parametrize("values", ["counts", "intensity"])
@pytest.mark.filterwarnings("ignore:Normalised by TMM")
def test_the_bulk_has_no_effect_when_many_genes_go_up(values):
    adata = study(depth=1, changed=0.3)
    adata = adata if values == "counts" else intensities(adata)
    unchanged = adata.var_names[900:]
    table = result(adata, values=values).reindex(unchanged).dropna()
    assert abs(table["logfoldchanges"].median()) < 0.015
    assert holds_level(table["pvals"])
    assert "bulk of the genes had no tested effect" in cc.report.methods(adata)
    assert result(adata, values=values, method="one_step")["logfoldchanges"].reindex(unchanged).median() < -0.15


@pytest.mark.parametrize("values", ["counts", "intensity"])
@pytest.mark.filterwarnings("ignore:Normalised by TMM")
def test_without_a_bulk_there_is_a_warning_and_controls_settle_it(values):
    adata = study(depth=1, changed=0.55)
    adata = adata if values == "counts" else intensities(adata)
    with pytest.warns(cc.AnalysisWarning, match="no clear bulk.*controls"):
        result(adata, values=values)
    table = result(adata, values=values, controls=np.arange(3000) >= 2500, hidden=0)
    assert abs(table["logfoldchanges"].reindex(adata.var_names[1650:]).median()) < 0.02
    assert "the control genes had no tested effect" in cc.report.methods(adata)


@pytest.mark.parametrize("options", [{}, {"subject_key": "donor"}])
@pytest.mark.filterwarnings("ignore:Normalised by TMM")
def test_an_interval_excludes_zero_exactly_when_p_is_small_and_covers_the_truth(options):
    adata = study(depth=0.1, changed=0.2)
    table = result(adata, **options)
    assert ((table["pvals"] < 0.05) == (table["ci_low"] * table["ci_high"] > 0)).all()
    truth = pd.Series(1.0 * (np.arange(3000) < 600), adata.var_names)[table.index]
    assert 0.93 < truth.between(table["ci_low"], table["ci_high"]).mean() < 0.97


def test_results_move_smoothly_with_the_depth():
    """Halfway between the groups' depths of 2.9 and 3.1 to one lies a ratio at which nothing may switch."""
    adata = study(depth=1, changed=0.1, n_genes=1000)
    shallow = (adata.obs[["group"]] == "g1").to_numpy()
    totals = pd.Series(adata.X.sum(axis=1)).groupby(shallow[:, 0]).median()
    scores = []
    for ratio in (2.98, 3.02):
        scaled = ad.AnnData(adata.X * np.where(shallow, totals[False] / totals[True] / ratio, 1), obs=adata.obs)
        scores.append(result(scaled, values="counts", min_count=0)["scores"])
        assert scaled.uns["de"]["params"]["unlike_depth"] == (ratio > 3)
    close(*scores, 0.02)


@pytest.mark.parametrize("method", ["calibrated", "one_step"])
def test_hidden_factors_with_a_tenth_of_the_genes_changed_one_way(method):
    adata = study(depth=1, changed=0.1, factor=0.4)
    unchanged = adata.var_names[300:]
    table = result(adata, hidden="auto", method=method)
    assert abs(table["logfoldchanges"].reindex(unchanged).median()) < 0.01
    assert np.mean(table["pvals"].reindex(unchanged).dropna() < 0.05) < 0.06
    assert "bulk of the genes had no tested effect" in cc.report.methods(adata)


@pytest.mark.filterwarnings("ignore:Normalised by TMM")
def test_order_storage_and_reference_do_not_matter():
    adata, rng = study(changed=0.1, n_groups=3, n_genes=600), np.random.default_rng(2)
    first = result(adata)
    assert adata.uns["de"]["params"]["centred"]
    shuffled = adata[rng.permutation(24), rng.permutation(600)].copy()
    shuffled.X = sparse.csc_matrix(shuffled.X)
    close(result(shuffled)["pvals"].loc[first.index], first["pvals"], 1e-6)
    cc.tl.de(adata, "group", batch_key="batch", reference="g1")
    turned = cc.get.de_table(adata, group="g0").set_index("names").loc[first.index]
    close(-turned["logfoldchanges"], first["logfoldchanges"], 1e-6)
