"""Correct, write and test 1,000,000 × 2,000 float32 values from zarr, on Dask.

    python benchmarks/atlas.py

It needs Linux, and 24 GB of temporary disk space.
"""

import tempfile

import anndata as ad
import dask.array as da
import numpy as np
import pandas as pd
import zarr

import combatcor as cc

from common import in_new_process, pvalues

N_GENES, N_BATCHES, CHUNK = 2_000, 20, 10_000


def write_input(path, n):
    random = np.random.default_rng(0)
    batch = random.integers(N_BATCHES, size=n)
    treated = random.random(n) < np.linspace(0.2, 0.8, N_BATCHES)[batch]
    means = random.normal(5, 1, (N_BATCHES, N_GENES)).astype(np.float32)
    values = da.random.default_rng(0).standard_normal((n, N_GENES), chunks=(CHUNK, -1), dtype=np.float32)
    values += da.from_array(batch[:, None], (CHUNK, 1)).map_blocks(
        lambda b: means[b[:, 0]], chunks=values.chunks, dtype=np.float32
    )
    obs = pd.DataFrame({"batch": pd.Categorical(batch), "treated": treated}, index=np.arange(n).astype(str))
    ad.AnnData(obs=obs, var=pd.DataFrame(index=np.arange(N_GENES).astype(str))).write_zarr(path)
    store = zarr.open_group(path, mode="a", use_consolidated=False)
    ad.io.write_elem(store, "X", values, dataset_kwargs={"chunks": (CHUNK, N_GENES)})
    zarr.consolidate_metadata(store.store)


def analyse(source, target):
    adata = ad.experimental.read_lazy(source)
    cc.pp.combat_cor(adata, "batch", covariates="treated")
    adata.obs, adata.var, adata.X = adata.obs.to_memory(), adata.var.to_memory(), None
    adata.write_zarr(target)
    adata = ad.experimental.read_lazy(target)
    cc.tl.gls_de(adata, "treated")
    return pvalues(adata)


def check_small_case():
    with tempfile.TemporaryDirectory() as folder:
        write_input(f"{folder}/in.zarr", 3 * CHUNK)
        p, adata = analyse(f"{folder}/in.zarr", f"{folder}/out.zarr"), ad.read_zarr(f"{folder}/in.zarr")
        cc.pp.combat_cor(adata, "batch", covariates="treated")
        cc.tl.gls_de(adata, "treated")
        gaps = (
            np.abs(ad.read_zarr(f"{folder}/out.zarr").layers["combat_cor"] - adata.layers["combat_cor"]).max(),
            np.abs(p - pvalues(adata)).max(),
        )
    assert max(gaps) < 1e-6, gaps  # one float32 rounding
    print("At 30,000 rows, Dask and memory differ by at most {:.0e} in the layer and {:.0e} in p.".format(*gaps))


if __name__ == "__main__":
    check_small_case()
    with tempfile.TemporaryDirectory() as folder:
        write_input(f"{folder}/in.zarr", 1_000_000)
        _, seconds, peak = in_new_process(analyse, f"{folder}/in.zarr", f"{folder}/out.zarr")
        print(f"1,000,000 × 2,000 float32: corrected, written and tested in {seconds:.0f} s, at {peak:.2f} GB.")
