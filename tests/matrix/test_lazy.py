"""Dask and backed input give the in-memory results."""

import anndata as ad
import dask.array as da
import numpy as np
import pytest
from dask.distributed import Client, LocalCluster
from scipy import sparse

import combatcor as cc
from combatcor._matrix import jobs, lazy

from helpers import by_gene, close, corrected, refused, run, study

pytestmark = pytest.mark.filterwarnings("ignore:.*(genes were not tested|lacks the batch)")


def awkward():
    adata = study()
    adata.X[[1, 30], [2, 33]] = np.nan
    adata.X[adata.obs["batch"] == "b2", 4] = 0.1
    adata.layers["w"] = np.random.default_rng(0).uniform(0.5, 2, adata.shape)
    adata.obsp["own"] = np.diag(adata.obs["weight"]) + 0.1
    return adata


def chunked(values, chunks, form):
    array = da.from_array(values, chunks=chunks)
    return array if form is None else array.map_blocks(form, meta=form((0, 0), dtype=values.dtype))


def same_analysis(adata, function=cc.pp.combat_cor):
    expected = corrected(awkward(), ["status", "age"], function)
    corrected(adata, ["status", "age"], function)
    close(adata.layers["combat_cor"], expected.layers["combat_cor"], 1e-10)
    for options in ({}, {"method": "calibrated", "weights": "w"}, {"method": "one_step"}, {"sigma_key": "own"}):
        close(run(adata, **options).iloc[:, 1:], run(expected, **options).iloc[:, 1:])


@pytest.mark.parametrize("function", [cc.pp.combat_cor, cc.pp.remove_batch_effect])
@pytest.mark.parametrize("chunks", [(7, -1), (-1, 9), ((1, 0, 30, 17), (39, 1))])
@pytest.mark.parametrize("form", [None, sparse.csr_matrix, sparse.csc_matrix])
def test_any_chunking(function, chunks, form, monkeypatch):
    monkeypatch.setattr(lazy, "BLOCK", 100)
    adata = awkward()
    adata.X = chunked(adata.X, chunks, form)
    same_analysis(adata, function)
    assert isinstance(adata.layers["combat_cor"], da.Array)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_matrix, sparse.csc_matrix])
@pytest.mark.parametrize("kind", ["backed", "h5ad", "zarr"])
def test_files_opened_lazily(form, kind, tmp_path, monkeypatch):
    monkeypatch.setattr(jobs, "BLOCK", 500)
    adata, path = awkward(), tmp_path / ("data.zarr" if kind == "zarr" else "data.h5ad")
    adata.X = form(adata.X)
    adata.write_zarr(path) if kind == "zarr" else adata.write_h5ad(path)
    same_analysis(ad.read_h5ad(path, backed="r") if kind == "backed" else ad.experimental.read_lazy(path))


@pytest.mark.parametrize("kind", ["h5ad", "zarr"])
def test_a_lazy_correction_is_written_and_reopened(kind, tmp_path):
    plain = study()
    plain.X = plain.X.astype(np.float32)
    plain.write_zarr(tmp_path / "in.zarr")
    adata = corrected(ad.experimental.read_lazy(tmp_path / "in.zarr"))
    assert adata.layers["combat_cor"].dtype == np.float32
    first = run(adata)
    adata.obs, adata.var = adata.obs.to_memory(), adata.var.to_memory()
    getattr(adata, f"write_{kind}")(tmp_path / f"out.{kind}")
    reopened = ad.experimental.read_lazy(tmp_path / f"out.{kind}")
    close(cc.get.de_table(reopened)["pvals"], np.sort(first["pvals"]), atol=0)
    close(run(reopened)["scores"], run(corrected(plain))["scores"], 1e-5)
    close(run(reopened[:30])["scores"], run(plain[:30])["scores"], 1e-5)


@pytest.mark.parametrize("form", [None, sparse.csr_matrix, sparse.csc_matrix, "file"])
def test_pseudobulk(form, tmp_path):
    plain = cc.datasets.simulate_cells(n_cell_types=2, n_cells=40, cell_range=2, n_genes=60)
    if form == "file":
        plain.write_zarr(tmp_path / "cells.zarr")
        adata = ad.experimental.read_lazy(tmp_path / "cells.zarr")
    else:
        adata = ad.AnnData(chunked(plain.X.toarray(), (150, 25), form), obs=plain.obs, var=plain.var)
    keys = {"sample_key": "sample", "cell_type_key": "cell_type"}
    np.testing.assert_array_equal(cc.pp.pseudobulk(adata, **keys).X, cc.pp.pseudobulk(plain, **keys).X)
    for each in (adata, plain):
        cc.tl.pseudobulk_de(each, "group", batch_key="batch", **keys)
    close(*(cc.get.de_table(each, "pseudobulk_de")["pvals"] for each in (adata, plain)))
    adata.layers["halves"] = da.from_array(plain.X.toarray() / 2)
    halves = cc.pp.pseudobulk(adata, layer="halves", **keys).X
    np.testing.assert_array_equal(halves, cc.pp.pseudobulk(plain, **keys).X / 2)


def with_donors():
    adata, rng = study(70), np.random.default_rng(1)
    adata.obs["donor"] = np.arange(48) // 2
    adata.X += rng.normal(0, 0.5, (24, 70))[adata.obs["donor"]]
    adata.X[3, 5], adata.layers["w"] = np.nan, rng.uniform(0.5, 2, adata.shape)
    return adata


@pytest.mark.slow
def test_on_a_distributed_cluster():
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        adata = awkward()
        adata.X = chunked(adata.X, (10, 25), sparse.csr_matrix)
        same_analysis(adata)
        for options in ({"weights": "w"}, {}, {"subject_key": "donor"}):
            lazy_study, plain = with_donors(), with_donors()
            lazy_study.X = chunked(plain.X, (10, 25), None)
            for each in (lazy_study, plain):
                cc.tl.de(each, "status", batch_key="batch", **options)
            close(*(by_gene(each, "de").select_dtypes("number") for each in (lazy_study, plain)), 1e-6)
            assert isinstance(lazy_study.layers["de_adjusted"], da.Array)
            close(lazy_study.layers["de_adjusted"], plain.layers["de_adjusted"])
        counts = np.arange(48 * 40).reshape(48, 40)
        adata.layers["counts"] = chunked(counts, (10, 25), None)
        assert cc.pp.pseudobulk(adata, "batch", layer="counts").X.sum() == counts.sum()
        assert all(client.run(lambda dask_worker: dask_worker.state.executed_count).values())


def test_a_backed_object_cannot_be_copied(tmp_path):
    study().write_h5ad(tmp_path / "data.h5ad")
    with pytest.raises(ValueError, match=r"backed.*to_memory"):
        corrected(ad.read_h5ad(tmp_path / "data.h5ad", backed="r"), copy=True)


def test_infinite_values_are_refused():
    adata = study()
    adata.X[3, 7] = np.inf
    adata.X = chunked(adata.X, (10, 10), None)
    with refused(adata, "'g7' have infinite"):
        corrected(adata)
