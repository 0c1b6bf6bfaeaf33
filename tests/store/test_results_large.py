"""Results of many comparisons: they can be saved, and are refused early if they cannot be held."""

import tracemalloc
from itertools import combinations

import anndata as ad
import numpy as np
import pandas as pd
import pytest
import scanpy as sc

import combatcor as cc
from combatcor import _limits
from combatcor.cli import main

from helpers import ignoring, refused, round_trip


def groups(n_groups, n_genes, stem="g"):
    labels = np.repeat([f"{stem}{i:02d}" for i in range(n_groups)], 2 + np.arange(n_groups) % 2)
    values = np.random.default_rng(0).normal(8, 1, (len(labels), n_genes))
    return ad.AnnData(values, pd.DataFrame({"group": labels}).rename(index=str))


@pytest.fixture(scope="module")
def wide():
    """Long labels fill HDF5's 64 kB with few comparisons."""
    adata = groups(16, 12, stem="10 mg/kg, ü" * 25)
    cc.tl.de(adata, "group", pairwise=True, method="one_step")
    return adata


@pytest.mark.parametrize("kind", ["h5ad", "zarr"])
def test_any_number_of_comparisons_can_be_saved(wide, kind, tmp_path):
    loaded, table = round_trip(wide.copy(), tmp_path, kind), cc.get.de_table(wide, "de")
    pd.testing.assert_frame_equal(cc.get.de_table(loaded, "de"), table)
    everything = sc.get.rank_genes_groups_df(wide, None, key="de")
    assert sorted(everything["pvals"]) == sorted(table["pvals"])
    if kind == "zarr":
        pd.testing.assert_frame_equal(sc.get.rank_genes_groups_df(loaded, None, key="de"), everything)
    else:
        last = wide.uns["de"]["names"].dtype.names[-1]
        found = sc.get.rank_genes_groups_df(loaded, last.replace("/", "∕"), key="de")
        pd.testing.assert_frame_equal(found, sc.get.rank_genes_groups_df(wide, last, key="de"))


@pytest.mark.parametrize("length", [7, 8, 60])
def test_record_arrays_stay_as_long_as_hdf5_can_hold_them(length, tmp_path):
    from combatcor._store.record_arrays import savable

    def records(n_fields, dtype):
        return np.full(1, "0", [(f"{i:0{length}d}", dtype) for i in range(n_fields)]).view(np.recarray)

    most = (2**16 - 16) // (52 + length // 8 * 8 + 8)
    for dtype in (object, float):
        adata = ad.AnnData(uns={"most": savable(records(most, dtype))})
        assert len(round_trip(adata, tmp_path, "h5ad").uns["most"].dtype.names) == most
        with pytest.raises((ValueError, OSError, RuntimeError), match=r"too large|too big"):
            ad.AnnData(uns={"more": records(most + 1, dtype)}).write_h5ad(tmp_path / "more.h5ad")


def test_the_command_line_writes_many_comparisons(wide, tmp_path):
    wide.write_zarr(tmp_path / "in.zarr")
    command = f"run {tmp_path}/in.zarr --groupby group --pairwise --method one_step --no-report --out {tmp_path}"
    assert main(command.split()) == 0
    pairs = cc.get.de_table(ad.read_h5ad(tmp_path / "adjusted.h5ad"), "de")[["reference", "group"]].drop_duplicates()
    assert list(pairs.itertuples(index=False)) == list(combinations(wide.obs["group"].unique(), 2))


def test_a_table_that_cannot_fit_is_refused_before_it_is_made(monkeypatch):
    adata = groups(30, 2_000)
    monkeypatch.setattr(_limits, "available_memory", lambda: 10**8)
    tracemalloc.start()
    try:
        with refused(adata, "435 comparisons of 2,000 genes would need 0.2 GB.*`groups`"):
            cc.tl.de(adata, "group", pairwise=True, method="one_step")
        assert tracemalloc.get_traced_memory()[1] < 5e7
    finally:
        tracemalloc.stop()


def test_a_masked_pb_test_keeps_no_sigma_of_all_the_samples():
    rng, donor = np.random.default_rng(0), np.arange(5_001) // 3
    obs = pd.DataFrame({"donor": donor, "status": np.resize(["control", "control", "treated"], len(donor))})
    adata = ad.AnnData(
        rng.normal(8, 1, (len(donor), 5)) + rng.normal(size=(len(donor), 5))[donor], obs.rename(index=str)
    )
    part = adata[:31].copy()
    with ignoring("several samples in a condition"):
        cc.tl.de(adata, "status", subject_key="donor", method="pb_t", mask_obs=np.arange(adata.n_obs) < 31)
        cc.tl.de(part, "status", subject_key="donor", method="pb_t")
    assert (list(adata.obsp), list(part.obsp)) == ([], ["de"])
    pd.testing.assert_frame_equal(cc.get.de_table(adata, "de"), cc.get.de_table(part, "de"))
