"""Tests against a threshold, shrunken effects, and the sides of a comparison."""

import anndata as ad
import dask.array as da
import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats

import combatcor as cc
from combatcor._core.shrinkage import adaptive_shrinkage

from helpers import close, counts, from_files, ignoring, refused, study, table

NEW_COLUMNS = ["logfoldchanges_shrunk", "mean_group", "mean_reference", "n_group", "n_reference"]


def table_of(adata, groupby="status", **options):
    with ignoring("anti-conservative|is clipped"):
        return cc.get.de_table(cc.tl.de(adata, groupby, copy=True, **options))


@pytest.mark.parametrize("name", ["limma_complete", "counts_ordinary"])
@pytest.mark.parametrize(("group", "reference"), [("b", "a"), ("a", "rest"), ("c", "rest")])
def test_threshold_agrees_with_limma(name, group, reference):
    expected = table("r/treat_expected.csv", index_col="names")
    expected = expected[(expected["input"] == name) & (expected["comparison"] == f"{group}|{reference}")]
    options = {"method": "one_step", "moderate": True, "batch_key": "batch", "reference": reference, "min_lfc": 0.3}
    with ignoring("variance|far from|alike|median library size"):
        found = table_of(from_files(f"r/{name}.csv"), "group", **options).query("group == @group").set_index("names")
    assert (expected["t"] == 0).any() and (expected["t"] != 0).any()  # noqa: PT018
    close(found.loc[expected.index, ["logfoldchanges", "scores"]], expected[["logFC", "t"]], 1e-8)
    close(found.loc[expected.index, ["pvals", "pvals_adj"]], expected[["P.Value", "adj.P.Val"]], 1e-8, atol=0)


@pytest.mark.parametrize("method", ["calibrated", "combat_cor", "one_step", "nygaard", "naive", "mixed", "pb_t"])
def test_every_method_tests_its_own_effect_against_the_threshold(method):
    adata = study()
    adata.obs["donor"] = [f"d{i // 2}" for i in range(48)]
    options = {"method": method, "batch_key": "batch", "subject_key": "donor" if method in ("mixed", "pb_t") else None}
    plain, tiny, found = (
        table_of(adata, min_lfc=size, **options).set_index("names").loc[adata.var_names] for size in (0, 1e-12, 0.4)
    )
    close(tiny["pvals"], plain["pvals"], atol=0)
    size, se, df = plain["logfoldchanges"].abs(), plain["se"], plain["df"]
    close(found["pvals"], stats.t.sf((size - 0.4) / se, df) + stats.t.sf((size + 0.4) / se, df), atol=0)
    unchanged = ["logfoldchanges", "se", "ci_low", *NEW_COLUMNS]
    close(found[unchanged], plain[unchanged])


def test_the_threshold_is_in_log2_whatever_the_base():
    adata = study()
    natural = ad.AnnData(adata.X * np.log(2), adata.obs, adata.var)
    expected, found = table_of(adata, min_lfc=0.5, log_base=2), table_of(natural, min_lfc=0.5, log_base="e")
    close(found[["pvals", *NEW_COLUMNS]], expected[["pvals", *NEW_COLUMNS]], 1e-7)


def test_the_calls_with_hidden_factors_are_counted_at_the_threshold():
    adata = study(300)
    with ignoring("hidden factors|alike"):
        cc.tl.de(adata, "status", hidden=2, min_lfc=0.5)
    called = (cc.get.de_table(adata)["pvals_adj"] < 0.05).sum()
    assert f"the test made {called} calls" in cc.report.methods(adata)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"min_lfc": -1}, "zero or more"),
        ({"min_lfc": np.nan}, "finite number"),
        ({"min_lfc": 1, "joint": True}, "F-test, which has no effect"),
        ({"min_lfc": 1, "method": "pb_wilcoxon"}, "tests ranks"),
        ({"reference": "rest", "joint": True}, "does not go with `joint`"),
        ({"reference": "rest", "pairwise": True}, "does not go with `pairwise`"),
        ({"reference": "rest", "groups": []}, "is empty"),
    ],
)
def test_refusals(options, message):
    with refused(adata := study(), message):
        cc.tl.de(adata, "dose", **options)


@pytest.mark.parametrize("df", [4, 30, np.inf])
def test_shrinking_comes_close_to_knowing_the_true_prior(df):
    rng = np.random.default_rng(0)
    truth, se = rng.normal(0, 1.5, 10_000) * (rng.random(10_000) < 0.2), 0.3 * rng.lognormal(0, 0.5, 10_000)
    effect = truth + se * rng.standard_t(min(df, 1e9), 10_000)
    found = adaptive_shrinkage(effect, se, np.full(10_000, df))
    grid = np.linspace(-10, 10, 401)[:, None]
    changed = 0.2 * stats.norm.pdf(grid, 0, 1.5) * 0.05 * stats.t.pdf((effect - grid) / se, df)
    best = np.sum(changed * grid, axis=0) / (changed.sum(axis=0) + 0.8 * stats.t.pdf(effect / se, df))
    assert np.mean((found - truth) ** 2) < 1.05 * np.mean((best - truth) ** 2)


def test_shrinking_keeps_signs_gaps_units_and_clear_effects():
    rng = np.random.default_rng(1)
    effect, se, df = rng.normal(0, 0.2, 500), np.full(500, 0.2), rng.uniform(5, 20, 500)
    effect[:3], se[3] = [8, np.nan, 0], 0
    found = adaptive_shrinkage(effect, se, df)
    close(found[:4], [8, np.nan, 0, effect[3]], 0.01)
    assert np.all((found[4:] / effect[4:] > 0) & (found[4:] / effect[4:] < 0.5))
    close(adaptive_shrinkage(-1e3 * effect[::-1], 1e3 * se[::-1], df[::-1])[::-1], -1e3 * found)


def test_each_comparison_is_shrunk_on_its_own_genes():
    found = table_of(counts(), "dose", batch_key="batch", covariates="status")
    assert list(found)[-6:] == [*NEW_COLUMNS, "pvals_adj_global"]
    for _, own in found.groupby("group", observed=True):
        close(own["logfoldchanges_shrunk"], adaptive_shrinkage(*own[["logfoldchanges", "se", "df"]].to_numpy().T))


@pytest.mark.parametrize("storage", [np.asarray, sparse.csc_matrix, lambda x: da.from_array(x, (20, 15))])
def test_the_sides_are_means_of_the_adjusted_layer(storage):
    adata = study()
    adata.X[::5, :10] = np.nan
    adata.X[adata.obs["dose"] == "d21", 0] = np.nan
    adata.X = storage(adata.X)
    with ignoring("not tested"):
        cc.tl.de(adata, "dose", reference="rest", interaction="status", batch_key="batch")
    adjusted = pd.DataFrame(np.asarray(adata.layers["de_adjusted"]), adata.obs_names, adata.var_names)
    cells = adjusted.groupby([adata.obs["status"], adata.obs["dose"]])
    for (group, within), own in cc.get.de_table(adata).groupby(["group", "within"], observed=True):
        if within == "treated - control":
            assert own[["mean_group", "mean_reference"]].isna().all(axis=None)
            continue
        means, sizes = cells.mean().loc[within, own["names"]], cells.size()[within]
        close(own["mean_group"], means.loc[group])
        close(own["mean_reference"], means.drop(group).mean(skipna=False))
        assert set(zip(own["n_group"], own["n_reference"], strict=True)) == {(sizes[group], sizes.drop(group).sum())}


def test_the_sides_of_counts_skip_filtered_genes_and_masked_samples():
    adata = counts()
    adata.X[:, 3] = np.arange(48) == 0
    cc.tl.de(adata, "status", batch_key="batch", mask_obs=np.arange(48) > 4)
    found = cc.get.de_table(adata)
    means = adata.to_df("de_adjusted").groupby(adata.obs["status"]).mean()[found["names"]]
    assert len(found) == 59
    close(found[["mean_reference", "mean_group"]].T, means)
    assert found.loc[0, ["n_reference", "n_group"]].tolist() == adata.obs[5:].groupby("status").size().tolist()


def test_rest_weighs_the_other_levels_equally():
    adata = study()[np.r_[0:30, 33:48:3]].copy()
    adata.obs["dose"] = np.repeat(["a", "b", "c"], [5, 22, 8])
    options = {"batch_key": "batch", "covariates": ["dose", "status"], "equal_var": True}
    found = table_of(adata, "dose", reference="rest", groups="c", **options)
    expected = table_of(adata, None, contrast={"dose[T.c]": 1, "dose[T.b]": -0.5}, **options)
    close(found[["logfoldchanges", "pvals"]], expected[["logfoldchanges", "pvals"]])
    assert set(found["reference"]) == {"rest"}


def test_a_level_called_rest_keeps_its_meaning():
    adata = study()
    expected = table_of(adata, "dose", reference="d7", groups="d14")
    adata.obs["dose"] = adata.obs["dose"].replace("d7", "rest")
    close(table_of(adata, "dose", reference="rest", groups="d14")["logfoldchanges"], expected["logfoldchanges"])
    with refused(adata, "Unknown level.*'rest'"):
        cc.tl.de(adata, "dose", reference="rest", mask_obs=adata.obs["dose"] != "rest")


def test_the_call_the_paragraph_and_the_report_follow(tmp_path):
    adata = study()
    cc.tl.de(adata, "dose", reference="rest", min_lfc=np.float32(0.25), batch_key="batch", log_base=2)
    first, text = cc.get.de_table(adata), cc.report.methods(adata)
    assert "each level against the mean of the other levels' means" in text
    assert "differ by more than 1.19-fold (0.25 in log2), in either direction (McCarthy and Smyth 2009)" in text
    cc.report.write(adata, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert all(part in page for part in ("Genes that differ by more than 1.19-fold", "btp053", "d7 against rest"))
    eval(adata.uns["de"]["call"])
    pd.testing.assert_frame_equal(cc.get.de_table(adata), first)
