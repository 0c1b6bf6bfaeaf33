"""The cell type as what is compared, or as the interaction."""

import numpy as np
import pandas as pd
import pytest

import combatcor as cc
from combatcor.cli import main

from helpers import close, ignoring, refused, round_trip

NUMBERS = ["logfoldchanges", "pvals", "mean_group", "n_reference"]


@pytest.fixture
def cells():
    with ignoring("alike|Most genes|variance"):
        yield cc.datasets.simulate_cells([[5, 5]], paired=True, n_genes=90, n_cells=60, cell_range=2)


def on_sums(cells, sample_key, groupby, **options):
    bulk = cc.pp.pseudobulk(cells, sample_key, cell_type_key="cell_type")
    return cc.get.de_table(cc.tl.de(bulk, groupby, copy=True, **options))


@pytest.mark.parametrize("named", [None, "cell_type"])
def test_markers_have_the_sample_as_their_subject(cells, named, tmp_path):
    cc.tl.pseudobulk_de(cells, "cell_type", reference="rest", sample_key="donor", cell_type_key=named)
    cells = round_trip(cells, tmp_path, "h5ad")
    found = cc.get.de_table(cells)
    close(found[NUMBERS], on_sums(cells, "donor", "cell_type", reference="rest", subject_key="donor")[NUMBERS])
    assert cells.uns["pseudobulk_de"]["names"].dtype.names == ("type1", "type2", "type3")
    text = cc.report.methods(cells)
    assert "summed per sample and cell_type" in text
    assert "Samples of the same donor were taken as correlated" in text
    assert "separately" not in text
    eval(cells.uns["pseudobulk_de"]["call"], {"cc": cc, "adata": cells})
    close(cc.get.de_table(cells)[NUMBERS], found[NUMBERS])


@pytest.mark.filterwarnings("ignore:Normalised by TMM")
def test_a_sample_of_several_keys_is_one_subject(cells):
    cc.tl.pseudobulk_de(cells, "cell_type", reference="rest", sample_key=["donor", "group"])
    expected = on_sums(cells, "sample", "cell_type", reference="rest", subject_key="sample")
    close(cc.get.de_table(cells)[NUMBERS], expected[NUMBERS], 1e-6)


def test_a_response_that_only_one_type_has(cells, tmp_path):
    responding = ((cells.obs["cell_type"] == "type2") & (cells.obs["group"] != "control")).to_numpy()
    counts = cells.X.toarray()
    genes = np.argsort(-counts.min(axis=0) - counts.mean(axis=0) * ~cells.var["is_de"].to_numpy())[:4]
    counts[np.ix_(responding, genes)] *= 8
    cells.X = counts
    options = {"interaction": "cell_type", "subject_key": "donor", "reference": "control"}
    cc.tl.pseudobulk_de(cells, "group", sample_key="sample", **options)
    found = cc.get.de_table(cells)
    close(found[NUMBERS], on_sums(cells, "sample", "group", **options)[NUMBERS])
    top = found.query("within == 'type2 - type1'").head(4)
    assert set(top["names"]) == set(cells.var_names[genes])
    close(top["logfoldchanges"], np.full(4, 3), atol=1)
    cc.report.write(cells, tmp_path / "report.html")


def test_the_call_names_the_chosen_types(cells):
    chosen = cells.obs["cell_type"] != "type3"
    cc.tl.pseudobulk_de(cells, "cell_type", sample_key="donor", mask_obs=chosen)
    assert "mask_obs=~adata.obs['cell_type'].astype(str).isin(['type3'])" in cells.uns["pseudobulk_de"]["call"]


def test_a_type_without_sums_is_named(cells):
    cells.obs["cell_type"] = cells.obs["cell_type"].cat.add_categories("rare")
    cells.obs.loc[cells.obs_names[:3], "cell_type"] = "rare"
    with pytest.warns(UserWarning, match="No sample has 10 cells of 'rare'"):
        cc.tl.pseudobulk_de(cells, "cell_type", reference="rest", sample_key="donor")
    assert cells.uns["pseudobulk_de"]["skipped"]["cell_type"].tolist() == ["rare"]
    assert "no sums of rare" in cc.report.methods(cells)


def test_a_method_without_subjects_needs_the_sample_as_a_batch(cells):
    options = {"reference": "rest", "method": "one_step"}
    with refused(cells, "not independent.*add the sample to `batch_key`"):
        cc.tl.pseudobulk_de(cells, "cell_type", sample_key="donor", **options)
    cc.tl.pseudobulk_de(cells, "cell_type", sample_key="donor", batch_key="donor", **options)
    close(cc.get.de_table(cells)[NUMBERS], on_sums(cells, "donor", "cell_type", batch_key="donor", **options)[NUMBERS])


def test_what_is_no_cell_type_is_still_refused(cells):
    cells.obs["depth"] = np.arange(cells.n_obs)
    with refused(cells, "'depth'.*varies within"):
        cc.tl.pseudobulk_de(cells, "depth", sample_key="sample")
    with refused(cells, "Both 'group', 'cell_type' vary"):
        cc.tl.pseudobulk_de(cells, "group", interaction="cell_type", sample_key="donor")
    cells.obs.loc[cells.obs.query("group != 'control'").index[0], "group"] = "control"
    with refused(cells, "'group'.*varies within"):
        cc.tl.pseudobulk_de(cells, "group", sample_key="sample")


@pytest.mark.parametrize(
    ("flags", "groupby", "options"),
    [
        ("--reference rest --min-lfc 0.5 --sample-key donor", "cell_type", {"reference": "rest", "min_lfc": 0.5}),
        ("--spline 2 --sample-key donor", "age", {"spline": 2}),
    ],
)
def test_command_line(cells, flags, groupby, options, tmp_path):
    cells.obs["age"] = cells.obs["donor"].cat.codes * 3.5
    cells.write_h5ad(tmp_path / "cells.h5ad")
    assert (
        main(["run", f"{tmp_path}/cells.h5ad", "--groupby", groupby, "--out", f"{tmp_path}/out", *flags.split()]) == 0
    )
    cc.tl.pseudobulk_de(cells, groupby, sample_key="donor", **options)
    close(pd.read_csv(tmp_path / "out/results.tsv", sep="\t")[NUMBERS], cc.get.de_table(cells)[NUMBERS])
