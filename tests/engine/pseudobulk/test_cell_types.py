"""Cell types that differ in what they have, and what the console says of them."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import combatcor as cc
from combatcor import _limits, _messages
from combatcor.cli import main

from helpers import close, ignoring, refused, round_trip

KEYS = {"sample_key": "sample", "cell_type_key": "type", "min_cells": 2}


def cells(n_types=3, levels=("a", "m", "n"), n_genes=40):
    """Two cells of each type in each of 12 samples, whose groups have 5, 4 and 3."""
    groups = np.repeat(levels, [5, 4, 3])
    rows = [(f"s{i:02d}", group, f"t{t}") for i, group in enumerate(groups) for t in range(n_types)] * 2
    rng = np.random.default_rng(0)
    counts = rng.poisson(rng.uniform(30, 300, n_genes) * rng.gamma(10, 0.1, (len(rows), n_genes)))
    return ad.AnnData(counts.astype(float), pd.DataFrame(rows, columns=["sample", "group", "type"]).rename(index=str))


def without(adata, cell_type, level):
    return adata[~((adata.obs["type"] == cell_type) & (adata.obs["group"] == level))].copy()


def run(adata, folder, flags=""):
    adata.write_h5ad(folder / "in.h5ad")
    keys = "--groupby group --sample-key sample --cell-type type --min-cells 2 --no-report"
    assert main(f"run {folder}/in.h5ad {keys} --out {folder} {flags}".split()) == 0


@pytest.mark.parametrize("groups", [None, ["m", "n"]])
def test_a_joint_test_needs_no_reference(groups):
    adata = without(cells(), "t1", "a")
    with pytest.warns(cc.AnalysisWarning, match="'a' of 'group' in 't1'"):
        cc.tl.pseudobulk_de(adata, "group", joint=True, groups=groups, method="one_step", **KEYS)
    bulk = cc.pp.pseudobulk(adata[adata.obs["type"] == "t1"], "sample", min_cells=2)
    cc.tl.de(bulk, "group", joint=True, method="one_step")
    close(cc.get.de_table(adata, cell_type="t1")["pvals"], cc.get.de_table(bulk)["pvals"])
    assert adata.uns["pseudobulk_de"]["names"].dtype.names == ("t0 | group", "t1 | group", "t2 | group")


def test_the_method_that_ran_is_the_one_recorded():
    adata = cells()
    with ignoring(".*"):
        cc.tl.pseudobulk_de(adata, "group", subject_key="sample", **KEYS)
    assert adata.uns["pseudobulk_de"]["params"]["method"] == "calibrated"


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_matrix, sparse.csc_matrix])
def test_a_masked_cell_may_hold_anything(form):
    adata = cells()
    adata.X[0, :3] = np.nan, -1, np.inf
    adata.X, keys = form(adata.X), KEYS | {"min_cells": 1, "method": "one_step"}
    rest = adata[1:].copy()
    with refused(adata, "negative, missing or infinite"):
        cc.tl.pseudobulk_de(adata, "group", mask_obs=np.arange(adata.n_obs) != 1, **keys)
    cc.tl.pseudobulk_de(adata, "group", mask_obs=np.arange(adata.n_obs) > 0, **keys)
    cc.tl.pseudobulk_de(rest, "group", **keys)
    pd.testing.assert_frame_equal(cc.get.de_table(adata), cc.get.de_table(rest))


def test_covariates_may_come_from_obsm():
    adata = cells()
    adata.obsm["pcs"] = np.random.default_rng(1).normal(size=(12, 2))[pd.factorize(adata.obs["sample"])[0]]
    adata.obs[["pc1", "pc2"]] = adata.obsm["pcs"]
    for key, covariates in (("obsm", "pcs"), ("obs", ["pc1", "pc2"])):
        cc.tl.pseudobulk_de(adata, "group", covariates=covariates, method="one_step", key_added=key, **KEYS)
    pd.testing.assert_frame_equal(cc.get.de_table(adata, "obsm"), cc.get.de_table(adata, "obs"))
    adata.obsm["pcs"][0, 1] += 1
    adata.obs[["pc1", "pc2"]] = adata.obsm["pcs"]  # now they are averaged
    for key, covariates in (("obsm", "pcs"), ("obs", ["pc1", "pc2"])):
        cc.tl.pseudobulk_de(adata, "group", covariates=covariates, method="one_step", key_added=key, **KEYS)
    close(cc.get.de_table(adata, "obsm")["pvals"], cc.get.de_table(adata, "obs")["pvals"])


def test_a_warning_of_many_cell_types_is_one_line(tmp_path):
    adata = cells(7)
    adata.obs["batch"] = np.where(adata.obs["sample"].isin(["s00", "s05", "s06", "s09"]), "b1", "b2")
    adata.obs.loc[adata.obs["sample"] == "s11", "batch"] = "b3"
    with pytest.warns(cc.AnalysisWarning) as caught:
        cc.tl.pseudobulk_de(adata, "group", batch_key="batch", method="naive", **KEYS)
    (line,) = (str(warning.message) for warning in caught if "only the means" in str(warning.message))
    assert line.startswith("'t0', 't1', 't2', 't3', 't4' and 2 more: Batch 'b3'")
    stored = round_trip(adata, tmp_path, "h5ad").uns["pseudobulk_de"]["cell_type_warnings"]
    assert stored[stored["warning"].str.contains("only the means")]["cell_type"].tolist() == [f"t{t}" for t in range(7)]
    cc.report.write(adata, tmp_path / "report.html")
    assert (tmp_path / "report.html").read_text().count("so only the means are adjusted") == 1


def test_messages_merge_across_names_and_figures_but_not_within_a_cell_type():
    messages = [
        ("B", "The samples 's1_B' have 3.5 times the others' variance."),
        ("T", "The samples 's1_T', 's2_T' have 12 times the others' variance."),
        ("T", "The model lacks 'sex'."),
        ("T", "The model lacks 'site'."),
    ]
    assert _messages.merged_by_cell_type(messages) == [
        "'B', 'T', as in 'B': The samples 's1_B' have 3.5 times the others' variance.",
        "'T': The model lacks 'sex'.",
        "'T': The model lacks 'site'.",
    ]


def test_the_console_names_a_comparison_that_a_cell_type_lacks(tmp_path, capsys):
    run(without(cells(), "t2", "n"), tmp_path)
    assert "not compared, since no sample has 2 cells of the type: 'n' of 'group' in 't2'." in capsys.readouterr().err


def test_the_tables_of_all_cell_types_must_fit_together(monkeypatch):
    """Each type's own table fits. The refusal comes before any of them is analysed, and counts only the kept genes."""
    adata = cells(4, n_genes=100)
    monkeypatch.setattr("combatcor._store.results._BYTES_PER_ROW", 10**6)
    monkeypatch.setattr(_limits, "available_memory", lambda: 5 * 10**8)
    with monkeypatch.context() as patch:
        patch.delattr("combatcor._engine.pseudobulk.cell_types.analyse")
        with refused(adata, "8 comparisons of 100 genes would need"):
            cc.tl.pseudobulk_de(adata, "group", **KEYS)
    adata.X[:, 50:] = 0
    cc.tl.pseudobulk_de(adata, "group", **KEYS)
    assert len(cc.get.de_table(adata)) == 8 * 50


def test_the_samples_of_one_cell_type_have_a_report(tmp_path):
    adata = cells()
    cc.tl.pseudobulk_de(adata, "group", method="one_step", **KEYS)
    bulk = cc.get.pseudobulk(adata)
    bulk = bulk[bulk.obs["type"] == "t1"].copy()
    cc.report.write(bulk, tmp_path / "report.html")
    assert (tmp_path / "report.html").read_text().count("These figures cannot be drawn.") >= 2
    with pytest.raises(ValueError, match="None of 's00_t0'"):
        cc.pl.pca(bulk, cell_type="t0")


def test_a_poor_cell_type_costs_only_its_own_diagnosis(tmp_path):
    adata = cells()
    adata.obs["type"] = adata.obs["type"].str[1].astype(int)
    adata.X[np.ix_(adata.obs["type"] == 2, range(8, 40))] = 0
    with ignoring(".*"):
        cc.tl.pseudobulk_de(adata, "group", method="pb_t", subject_key="sample", **KEYS)
    with pytest.warns(cc.AnalysisWarning, match="1 of 3 cell types cannot be diagnosed. '2': "):
        cc.tl.diagnose(adata, n_genes=100)
    adata = round_trip(adata, tmp_path, "h5ad")
    assert cc.get.diagnosis(adata, cell_type=0).design.to_numpy().ravel().tolist() == [5, 4, 3]
    with pytest.raises(ValueError, match="There is no diagnosis of '2'"):
        cc.get.diagnosis(adata, cell_type=2)
    cc.report.write(adata, tmp_path / "report.html")
    assert "There is no diagnosis of" in (tmp_path / "report.html").read_text()
