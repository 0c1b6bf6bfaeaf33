import anndata as ad
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from scipy import sparse

import combatcor as cc
from combatcor._core.counts import aggregate
from combatcor._matrix import cells as cells_module

from helpers import assert_same, close, refused, round_trip

FORMS = pytest.mark.parametrize("form", [np.asarray, sparse.csr_matrix, sparse.csc_matrix, sparse.csr_array])


def cells():
    adata = cc.datasets.simulate_cells([[2, 1], [1, 2]], n_cells=30, cell_range=2, n_genes=25)
    adata.X = adata.X.toarray()
    return adata[np.random.default_rng(0).permutation(adata.n_obs)].copy()


def summed(adata, **options):
    return cc.pp.pseudobulk(adata, "sample", **{"cell_type_key": "cell_type", "min_cells": 1, **options})


def by_pandas(adata):
    return adata.to_df().astype(float).groupby([adata.obs["sample"], adata.obs["cell_type"]], observed=True).sum()


@FORMS
@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.uint8])
@pytest.mark.parametrize("backed", [False, True])
def test_sums_in_every_format(form, dtype, backed, tmp_path, monkeypatch):
    monkeypatch.setattr(aggregate, "_PIECE", 100)
    monkeypatch.setattr(cells_module, "BLOCK", 40 if backed else 2)
    adata = cells()
    adata.X = np.minimum(adata.X * 20, 250)  # sums overflow uint8
    expected = by_pandas(adata)
    adata.X = form(adata.X.astype(dtype))
    if backed:
        adata.write_h5ad(tmp_path / "cells.h5ad")
        adata = ad.read_h5ad(tmp_path / "cells.h5ad", backed="r")
    bulk = summed(adata)
    np.testing.assert_array_equal(bulk.X, expected)
    assert list(zip(bulk.obs["sample"], bulk.obs["cell_type"], strict=True)) == expected.index.tolist()
    assert bulk.obs["n_cells"].tolist() == adata.obs.groupby(["sample", "cell_type"], observed=True).size().tolist()


@FORMS
def test_float32_sums_stay_exact(form):
    adata = cells()
    adata.X[:, 0] = 2**23 + 1
    adata.X = form(adata.X)
    bulk = summed(adata, cell_type_key=None)
    np.testing.assert_array_equal(bulk.X[:, 0], bulk.obs["n_cells"] * (2**23 + 1))


@FORMS
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("where", ["memory", "file", "dask"])
@pytest.mark.parametrize("fractional", [np.s_[:0], np.s_[-1, -1], np.s_[:, ::2]])
def test_one_fraction_makes_all_sums_float(form, dtype, where, fractional, tmp_path, monkeypatch):
    monkeypatch.setattr(aggregate, "_PIECE", 2000)
    monkeypatch.setattr(cells_module, "BLOCK", 100)
    adata = cells()
    adata.X = adata.X.astype(dtype)
    adata.X[fractional] += 0.3
    expected, whole = by_pandas(adata), not adata.X[fractional].size
    if where == "dask":
        adata.X = da.from_array(adata.X, (adata.n_obs // 2, 13)).map_blocks(form, meta=form(adata.X[:1, :1]))
    else:
        adata.X = form(adata.X)
    if where == "file":
        adata.write_h5ad(tmp_path / "cells.h5ad")
        adata = ad.read_h5ad(tmp_path / "cells.h5ad", backed="r")
    sums = summed(adata).X
    assert sums.dtype == (np.int64 if whole else np.float64)
    close(sums, expected, 1e-14)


@pytest.mark.parametrize("index_types", [(np.int32, np.int32), (np.int32, np.int64), (np.int64, np.int64)])
@pytest.mark.parametrize("form", [sparse.csr_array, sparse.csc_array])
def test_empty_cells_and_groups_and_wide_indices(index_types, form, monkeypatch):
    monkeypatch.setattr(aggregate, "_PIECE", 120)
    rng = np.random.default_rng(0)
    values, groups = rng.poisson(0.4, (200, 7)), rng.choice([-1, 1, 2, 5, 6, 9], 200)
    values[groups == 5] = values[::3] = 0
    matrix = form(values.astype(np.float32))
    matrix.indices, matrix.indptr = matrix.indices.astype(index_types[0]), matrix.indptr.astype(index_types[1])
    expected = (groups == np.arange(12)[:, None]) @ values
    np.testing.assert_array_equal(cells_module.sum_cells(matrix, groups, 12, None)[0], expected)
    detected = cells_module.sum_cells(matrix, groups, 12, None, detect=True)[1]
    np.testing.assert_array_equal(detected, (groups == np.arange(12)[:, None]) @ np.sign(values))


def test_threads_change_no_digit(monkeypatch):
    monkeypatch.setattr(aggregate, "_PIECE", 100)
    rng = np.random.default_rng(0)
    matrix, groups = sparse.csr_array(rng.random((600, 20))), rng.integers(6, size=600)
    sums = []
    for n in (1, 4):
        monkeypatch.setattr("combatcor._core.tiles.n_threads", lambda n=n: n)
        sums.append(cells_module.sum_cells(matrix, groups, 6, None)[0])
    np.testing.assert_array_equal(*sums)


def test_absent_cell_types_and_colliding_labels():
    obs = pd.DataFrame({"sample": ["a_b", "a", "a", "a_b"], "cell_type": ["c", "b_c", "b_c", "c"]}, index=list("wxyz"))
    bulk = summed(ad.AnnData(np.array([[1], [10], [100], [1000]]), obs=obs))
    assert bulk.X.ravel().tolist() == [110, 1001]
    assert bulk.obs["sample"].tolist() == ["a", "a_b"]
    assert bulk.obs_names.is_unique


def test_columns_constant_within_samples_are_carried_over():
    adata = cells()
    code = adata.obs["sample"].cat.codes
    adata.obs = adata.obs.assign(
        age=(code * 1.5).where(code > 0),
        note=code.map({1: "x", 2: "y"}),
        count=code.astype("Int64").where(code > 0),
        depth=adata.X.sum(axis=1),
        nearly=code.where(np.arange(adata.n_obs) != adata.n_obs - 1),
        lists=[[i] for i in range(adata.n_obs)],
    )
    bulk = summed(adata, cell_type_key=None)
    assert bulk.uns["pseudobulk"]["dropped_columns"] == ["cell_type", "depth", "nearly", "lists"]
    expected = (
        adata.obs.drop_duplicates("sample")
        .sort_values("sample")
        .drop(columns=["cell_type", "depth", "nearly", "lists"])
    )
    pd.testing.assert_frame_equal(
        bulk.obs.drop(columns="n_cells").reset_index(drop=True), expected.reset_index(drop=True)
    )


@pytest.mark.parametrize("kind", ["h5ad", "zarr"])
def test_cells_left_out_are_listed(kind, tmp_path):
    adata = cells()
    assert_same(round_trip(summed(adata), tmp_path, kind).X, by_pandas(adata).to_numpy())
    adata.obs.iloc[:3, adata.obs.columns.get_loc("sample")] = np.nan
    adata.obs.iloc[3:5, adata.obs.columns.get_loc("cell_type")] = np.nan
    bulk = round_trip(summed(adata, min_cells=15), tmp_path, kind)
    sizes = adata.obs.groupby(["sample", "cell_type"], observed=True).size()
    reasons = bulk.uns["pseudobulk"]["left_out"].groupby("reason", observed=True)["n_cells"].sum().to_dict()
    assert reasons == {"no sample label": 3, "no cell type label": 2, "fewer than 15 cells": sizes[sizes < 15].sum()}
    np.testing.assert_array_equal(bulk.X, by_pandas(adata)[sizes >= 15])
    assert "group" in bulk.obs


def test_scanpys_aggregate_feeds_the_later_steps():
    adata = cells()
    theirs = sc.get.aggregate(adata, ["sample", "group"], "sum")
    ours = summed(adata, cell_type_key=None)
    close(
        cc.pp.voom(theirs, "group", layer="sum", copy=True).layers["voom"],
        cc.pp.voom(ours, "group", copy=True).layers["voom"],
    )


@FORMS
@pytest.mark.parametrize("value", [-1, np.nan, np.inf])
def test_refuses_what_is_not_counts(form, value):
    adata = cells()
    adata.X[7, 3] = value
    adata.layers["raw"] = form(adata.X)
    with refused(adata, r"layers\['raw'\] has negative, missing"):
        summed(adata, layer="raw")


@FORMS
@pytest.mark.parametrize("value", [-0.5, np.nan, np.inf])
def test_refuses_the_same_among_fractions(form, value):
    with pytest.raises(ValueError, match="negative, missing or infinite"):
        cells_module.sum_cells(form(np.float32([[0.5, 40], [3, value]])), np.array([0, 0]), 1, None)


def test_other_refusals():
    adata = cells()
    with refused(adata, "min_cells=1000"):
        summed(adata, min_cells=1000)
    with refused(adata, "from 'cell_type'"):
        summed(adata, cell_type_key="celltype")
    adata.X[adata.obs["sample"] == "sample2"] = 0
    bulk = summed(adata)
    assert "sample2" not in set(bulk.obs["sample"])
    assert set(bulk.uns["pseudobulk"]["left_out"].query("reason == 'no counts'")["sample"]) == {"sample2"}
