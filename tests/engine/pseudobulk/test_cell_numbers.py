"""What cannot be counted, or is no table of numbers of cells, gets a message that names the cause."""

import anndata as ad
import numpy as np
import pytest

import combatcor as cc

from helpers import cell_table, cells_of, ignoring, refused

OF_CELLS = {"sample_key": "sample", "cell_type_key": "type", "batch_key": "batch"}


@pytest.fixture
def cells():
    return cells_of(cell_table(5))


def test_a_sample_in_two_groups(cells):
    cells.obs.loc[cells.obs.index[cells.obs["sample"] == "s07"][:2], "status"] = ["control", "treated"]
    with refused(cells, r"'s07' of obs\['sample'\]: 's07' has 'control', 'treated'.*`sample_key`.*`subject_key`"):
        cc.tl.abundance(cells, "status", **OF_CELLS)


@pytest.mark.parametrize(("column", "reason"), [("type", "no cell type label"), ("sample", "no sample label")])
def test_cells_without_a_label_are_counted_nowhere(cells, column, reason):
    cells.obs.loc[cells.obs.index[:30], column] = [None, " "] * 15
    with pytest.warns(cc.AnalysisWarning, match=f"30 of {cells.n_obs:,} cells have {reason}"):
        cc.tl.abundance(cells, "status", **OF_CELLS)
    assert cc.get.pseudobulk(cells).X.sum() == cells.n_obs - 30
    assert "30 further cells could not be counted" in cc.report.methods(cells)
    cc.tl.abundance(cells, "status", mask_obs=np.arange(cells.n_obs) >= 30, **OF_CELLS)


@pytest.mark.parametrize(("count", "match"), [(1, "some of their cells have no value"), (None, "missing .* 's07'")])
def test_a_missing_group(cells, count, match):
    cells.obs.loc[cells.obs.index[cells.obs["sample"] == "s07"][:count], "status"] = None
    with refused(cells, match):
        cc.tl.abundance(cells, "status", **OF_CELLS)


def test_fewer_than_three_types(cells):
    with refused(cells, r"takes 3 with cells, and there are 2 \('type 0', 'type 1'\)"):
        cc.tl.abundance(cells, "status", mask_obs=cells.obs["type"] < "type 2", **OF_CELLS)
    table = cell_table(3)
    table.X[:, 0] = 0
    with refused(table, "takes 3 with cells"):
        cc.tl.abundance(table, "status")


@pytest.mark.parametrize(
    ("change", "match"),
    [
        (lambda x: x / x.sum(axis=1, keepdims=True), "shares or percentages"),
        (lambda x: (100 * x / x.sum(axis=1, keepdims=True)).round(1), "shares or percentages"),
        (lambda x: np.where(np.arange(48)[:, None] == 3, np.nan, x), "nan for 'type 0' in the sample 's03'"),
        (lambda x: x * (np.arange(48)[:, None] != 3), "'s03' have no cells"),
        (lambda x: np.column_stack([x[:, :4], x[:, :4].sum(axis=1)]), "'type 4' is the sum of the others"),
    ],
)
def test_a_table_of_something_else(change, match):
    table = cell_table(5)
    table = ad.AnnData(change(table.X), table.obs, table.var)
    with refused(table, match):
        cc.tl.abundance(table, "status")


def test_rounded_percentages():
    table = cell_table(5)
    table.X = np.rint(100 * table.X / table.X.sum(axis=1, keepdims=True))
    with pytest.warns(cc.AnalysisWarning, match="rounded percentages"):
        cc.tl.abundance(table, "status", batch_key="batch")


def test_keys_that_do_not_fit(cells):
    with refused(cells, "pass both"):
        cc.tl.abundance(cells, "status", sample_key="sample")
    with refused(cells, "are what is counted"):
        cc.tl.abundance(cells, "type", **OF_CELLS)
    cells.obs["barcode"] = cells.obs_names
    with refused(cells, "cells of one type only"):
        cc.tl.abundance(cells, "status", **OF_CELLS | {"sample_key": "barcode"})
    with_genes = cc.datasets.simulate_cells(n_cell_types=1, n_genes=200, n_cells=20)
    with refused(with_genes, "look like single cells"):
        cc.tl.abundance(with_genes, "group")
    sums = cc.pp.pseudobulk(with_genes[:, :30], "sample", min_cells=1)
    with (
        ignoring("bulk|are alike"),
        pytest.warns(cc.AnalysisWarning, match="taken as cell types, but they may be genes"),
    ):
        cc.tl.abundance(sums, "group", batch_key="batch")
