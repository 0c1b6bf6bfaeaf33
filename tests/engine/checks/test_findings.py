"""Variances that differ by group, the findings, and the advice."""

from contextlib import nullcontext

import dask.array as da
import numpy as np
import pandas as pd
import pytest

import combatcor as cc

from helpers import by_gene, close, corrected, counts, ignoring, refused, round_trip, run


def null_study(layout, group_sd=(1, 1, 1), batch_sd=(1, 1), n_genes=10_000):
    adata = cc.datasets.simulate(layout, variance_effect="none", de_fraction=0, n_genes=n_genes)
    sd = np.take(group_sd, adata.obs["group"].cat.codes) * np.take(batch_sd, adata.obs["batch"].cat.codes)
    rng = np.random.default_rng(0)
    adata.X = 8 + rng.normal(size=adata.shape) * sd[:, None] * np.sqrt(8 / rng.chisquare(8, n_genes))
    return adata


def called(adata, **options):
    cc.tl.de(adata, "group", batch_key="batch", **options)
    return np.mean(cc.get.de_table(adata)["pvals"] < 0.05)


def diagnosed(adata, groupby="group", n_genes=2000, **options):
    cc.tl.de(adata, groupby, batch_key="batch", **options)
    cc.tl.diagnose(adata, key="de", n_genes=n_genes)
    return cc.get.diagnosis(adata)


@pytest.mark.parametrize("gaps", [0, 0.1])
@pytest.mark.parametrize(("layout", "sd"), [([[10, 2], [8, 4]], (1, 2)), ([[6, 2, 3], [7, 3, 2]], (1, 2, 0.5))])
def test_holds_its_level_and_finds_the_factors(layout, sd, gaps):
    adata = null_study(layout, sd, (1, 1.5))
    adata.X[np.random.default_rng(1).random(adata.shape) < gaps * (adata.obs[["group"]] == "control").to_numpy()] = (
        np.nan
    )
    with pytest.warns(cc.AnalysisWarning, match="'control' are missing") if gaps else nullcontext():
        assert 0.043 < called(adata) < 0.057
    params = adata.uns["de"]["params"]
    found = [*params["group_factors"]["factors"][1:], params["batch_factors"]["factors"][1]]
    found = np.log(found) - np.log(
        [params["group_factors"]["factors"][0]] * (len(sd) - 1) + [params["batch_factors"]["factors"][0]]
    )
    # The prior pulls each part of the way to 1.
    shares = found / np.log(np.square([*sd[1:], 1.5]))
    assert ((shares > 1 / 3) & (shares < 1)).all()
    with pytest.warns(cc.AnalysisWarning, match="times the variance.*equal_var=False"), ignoring("are missing"):
        assert abs(called(adata, equal_var=True, groups="treated") - 0.05) > 0.05


def test_each_gene_may_have_its_own_variance_in_a_group():
    adata = null_study([[10, 2], [8, 4]])
    adata.X[adata.obs["group"] == "treated"] *= np.sqrt(6 / np.random.default_rng(2).chisquare(6, adata.n_vars))
    adata.X[adata.obs["group"] == "treated"] -= 8 * np.sqrt(6 / np.random.default_rng(2).chisquare(6, adata.n_vars)) - 8
    assert 0.04 < called(adata) < 0.06


def test_a_noisy_group_stays_near_its_level_in_weak_and_in_strong_genes():
    """Its noise is lost in that of counting where the counts are small, so no one factor fits all genes."""
    adata, rng = null_study([[10, 2], [8, 4]]), np.random.default_rng(3)
    level, sd = rng.uniform(0.5, 8, adata.n_vars), np.where(adata.obs[["group"]] == "treated", 0.4, 0.1)
    adata.X = rng.poisson(np.exp(level + sd * rng.normal(size=adata.shape) - sd**2 / 4))
    called(adata, min_count=0)
    p = by_gene(adata, "de")["pvals"].to_numpy()
    weak, strong = np.mean(p[level < 2.5] < 0.05), np.mean(p[level > 6] < 0.05)
    assert 0.035 < weak < 0.065
    assert 0.035 < strong < 0.075
    with pytest.warns(cc.AnalysisWarning, match="times the variance"):
        called(adata, min_count=0, equal_var=True)
    assert np.mean(by_gene(adata, "de")["pvals"].to_numpy()[level > 6] < 0.05) > 3 * strong


@pytest.mark.parametrize("cause", ["group_sd", "batch_sd"])
def test_a_design_that_cannot_tell_a_noisy_batch_from_a_noisy_group(cause):
    assert 0.03 < called(null_study([[3, 1], [1, 3]], **{cause: (1, 3)})) < 0.06


def test_one_bad_sample_does_not_raise_the_level():
    adata = null_study([[3, 3], [3, 3]])
    adata.X[0] += np.random.default_rng(4).normal(0, 3, adata.n_vars)
    with pytest.warns(cc.AnalysisWarning, match="'sample01' lies far"):
        assert called(adata) < 0.055


@pytest.mark.parametrize("name", ["genotype", "wildtype"])
def test_an_interaction_holds_its_level_whatever_its_columns_are_called(name):
    adata = null_study([[24, 8]], (1, 2), n_genes=5000)
    adata.obs[name] = np.resize(["a", "b"], 32)
    cc.tl.de(adata, covariates=f"~ group * {name}", contrast={f"group[T.treated]:{name}[T.b]": 1})
    p = by_gene(adata, "de")["pvals"]
    assert 0.04 < np.mean(p < 0.05) < 0.06
    for groupby, interaction in (("group", name), (name, "group")):
        cc.tl.de(adata, groupby, interaction=interaction)
        table = cc.get.de_table(adata)
        close(table[table["within"].str.contains(" - ")].set_index("names")["pvals"][p.index], p)


def test_many_columns_stay_near_the_level_too():
    adata = null_study([[45, 15]], (1, 2), n_genes=4000)
    adata.obsm["noise"] = np.random.default_rng(1).normal(size=(60, 26))
    cc.tl.de(adata, "group", covariates="noise")
    assert (
        0.04 < np.mean(by_gene(adata, "de")["pvals"] < 0.05) < 0.07
    )  # with half the df gone, residuals mix the groups
    with pytest.warns(cc.AnalysisWarning, match="times the variance"):
        cc.tl.de(adata, "group", covariates="noise", equal_var=True)
    assert np.mean(by_gene(adata, "de")["pvals"] < 0.05) > 0.1


def test_dask_and_a_recorded_correction_give_the_same_factors():
    adata = null_study([[10, 2], [8, 4]], (1, 2), n_genes=2500)  # more genes than the factors are fitted on
    called(adata)
    lazy = adata.copy()
    lazy.X = da.from_array(adata.X, chunks=(7, 900))
    called(lazy)
    close(by_gene(lazy, "de")["pvals"], by_gene(adata, "de")["pvals"])
    close(run(corrected(adata, "group"), "group", method="calibrated")["pvals"], by_gene(adata, "de")["pvals"], 1e-6)


@pytest.mark.parametrize("method", ["combat_cor", "one_step", "naive"])
def test_published_methods_warn_about_unequal_variances(method):
    adata = corrected(null_study([[20, 4], [16, 8]], (1, 2), n_genes=500), "group")
    with pytest.warns(cc.AnalysisWarning, match="'treated' has .* times the variance.*calibrated"):
        run(adata, "group", method=method)
    with pytest.warns(cc.AnalysisWarning, match="times the variance"):
        found = diagnosed(adata, method=method)
    assert (found.method, found.recommendation) == (method, "calibrated")
    assert "holds" not in found.reason
    assert (
        found.methods.loc["one_step", "false_positive_rate"]
        > 0.1
        > found.methods.loc["calibrated", "false_positive_rate"]
    )


def test_a_clean_study_has_no_finding_and_keeps_its_method():
    for method in ("calibrated", "one_step"):
        found = diagnosed(counts(500), "status", method=method)
        assert list(found.findings) == ["check", "about", "figure", "advice", "level"]
        assert found.findings.empty
        assert found.recommendation == method
        assert "holds its error rate" in found.reason
        assert abs(np.subtract(*found.methods.loc[["calibrated", "one_step"], "power"])) < 0.05
    assert isinstance(found, cc.get.Diagnosis)


def twins(column):
    adata = null_study([[6, 6], [6, 6]], n_genes=500)
    adata.X[1::2] = adata.X[::2] + np.random.default_rng(5).normal(0, 0.3, (12, 500))
    adata.obs["library"] = np.arange(24) // 2 if column else np.arange(24)
    adata.obs["unrelated"] = np.resize(list("abcdefg"), 24)
    return adata


@pytest.mark.parametrize(("column", "about"), [(True, "library"), (False, "sample01 and sample02")])
def test_repeated_samples_are_found(column, about):
    with pytest.warns(cc.AnalysisWarning, match="subject_key"):
        found = diagnosed(twins(column))
    ((check, named),) = found.findings[["check", "about"]].to_numpy()
    assert check == "repeated"
    assert named.startswith(about)
    assert found.reason.startswith("Do not rely")
    assert "holds" not in found.reason


def test_modelled_subjects_are_no_finding():
    found = diagnosed(twins(True), subject_key="library")
    assert found.findings.empty
    assert found.method == found.recommendation == "mixed"
    assert 0.03 < found.methods.loc["mixed", "false_positive_rate"] < 0.07


def test_outliers_and_depth_are_found():
    adata, rng = counts(500), np.random.default_rng(6)
    adata.X[7] = rng.poisson(adata.X[7] * 2 ** rng.normal(0, 1.5, 500))
    treated = (adata.obs["status"] == "treated").to_numpy()
    adata.X[treated] = rng.binomial(adata.X[treated].astype(int), 0.2)
    adata.X[adata.obs["batch"] == "b1", :30] = 0
    with pytest.warns(cc.AnalysisWarning, match="zero throughout 'b1'"):
        found = diagnosed(adata, "status").findings
    assert found[["check", "about"]].to_numpy().tolist() == [
        ["outlier", "s07"],
        ["depth", "status"],
        ["depth", "batch"],
    ]
    assert found["figure"][1] == pytest.approx(5, rel=0.3)


def test_genes_that_a_batch_lacks_are_tested_on_the_others():
    adata, rng = counts(400), np.random.default_rng(8)
    adata.X = adata.X[rng.permutation(48)]  # no gene differs now, but the treated have less depth
    adata.X = rng.binomial(adata.X.astype(int), np.where(adata.obs[["status"]] == "treated", 0.4, 1))
    adata.X[adata.obs["batch"] == "b2", :150] = 0
    for method, advice, (low, high) in (("calibrated", "other batches", (0, 0.1)), ("one_step", "are wrong", (0.3, 1))):
        with pytest.warns(cc.AnalysisWarning, match=f"zero throughout 'b2'.*{advice}"), ignoring("A pattern that"):
            cc.tl.de(adata, "status", batch_key="batch", method=method)
        assert (
            low
            < np.mean(cc.get.de_table(adata).set_index("names")["pvals"].reindex(adata.var_names[:150]) < 0.05)
            < high
        )


def test_two_alike_outliers_are_no_twins():
    adata = null_study([[6, 6], [6, 6]], n_genes=500)
    adata.X[[0, 13]] += np.random.default_rng(9).normal(0, 4, 500)
    with pytest.warns(cc.AnalysisWarning, match="lie far"):
        checks = set(diagnosed(adata).findings["check"])
    assert "outlier" in checks
    assert "repeated" not in checks


@pytest.mark.parametrize("method", ["calibrated", "combat_cor"])
def test_the_advice_does_not_depend_on_the_order_of_terms_samples_or_genes(method):
    adata, rng = counts(300), np.random.default_rng(7)
    first = diagnosed(adata, "status", covariates="~ status + age + dose", method=method)
    shuffled = adata[rng.permutation(48), rng.permutation(300)].copy()
    second = diagnosed(shuffled, "status", covariates="~ dose + age + status", method=method)
    assert second.reason == first.reason
    pd.testing.assert_frame_equal(second.methods, first.methods)


def test_the_diagnosis_needs_only_the_stored_result(tmp_path):
    adata = counts(200)
    expected = diagnosed(adata, "status", weights="weight")
    adata = round_trip(adata[::-1].copy(), tmp_path, "zarr")
    adata.X = None
    cc.tl.diagnose(adata, n_genes=2000)
    assert repr(cc.get.diagnosis(adata)) == repr(expected)
    adata.layers["de_adjusted"] = adata.layers["de_adjusted"] * 2
    for part, match in ((adata, "has changed"), (adata[:40].copy(), "all the samples")):
        with refused(part, match):
            cc.tl.diagnose(part)


def test_each_cell_type_has_its_diagnosis(tmp_path):
    cells = cc.datasets.simulate_cells(n_cell_types=2, n_cells=40, n_genes=120)
    cc.tl.pseudobulk_de(cells, "group", sample_key="sample", cell_type_key="cell_type", batch_key="batch")
    cc.tl.diagnose(cells, n_genes=500)
    cells = round_trip(cells, tmp_path, "h5ad")
    with pytest.raises(ValueError, match="cell_type"):
        cc.get.diagnosis(cells)
    sizes = cells.uns["pseudobulk_de"]["cell_types"].set_index("cell_type")["n_samples"]
    assert cc.get.diagnosis(cells, cell_type="type2").design.to_numpy().sum() == sizes["type2"]
