"""What targets.py times in Python, each in a process of its own.

python benchmarks/target_jobs.py JOB ARGUMENTS

The arguments are a JSON object. The last line that a job prints is another, with the seconds of its steps.
"""

import json
import logging
import sys
import time
import warnings

import anndata as ad
import numpy as np
import pandas as pd

import combatcor as cc

from common import count_study

SECONDS = {}


def timed(step, function, *arguments, **options):
    start = time.perf_counter()
    result = function(*arguments, **options)
    SECONDS[step] = time.perf_counter() - start
    return result


def de(path, function="de", save=False, **options):
    """From counts in memory to the stored table. A tiny study loads the code first, as R's `library` does."""
    cc.tl.de(count_study(12, 100), "group", batch_key="batch", subject_key="donor")
    adata = ad.read_h5ad(path)
    timed("call", getattr(cc.tl, function), adata, "group", **options)
    table = adata.uns[function]["table"]
    assert table["pvals"].count() > 0.9 * len(table)
    if save:
        timed("h5ad", adata.write_h5ad, "result.h5ad")
        timed("zarr", adata.write_zarr, "result.zarr")


def reopen(kind, group, gene):
    import matplotlib.pyplot as plt
    import scanpy as sc

    plt.switch_backend("agg")
    adata = timed("reopen", getattr(ad, f"read_{kind}"), f"result.{kind}")
    timed("group", cc.get.de_table, adata, group=group)
    timed("gene", cc.get.de_table, adata, genes=gene)
    timed("scanpy", sc.get.rank_genes_groups_df, adata, group, key="de")
    timed("volcano", cc.pl.volcano, adata, group=group, show=False)


def edgepython(path):
    """The quasi-likelihood test, by the quickest route: it needs no separate estimate of the dispersions."""
    import edgepython as ep

    def route(adata):
        design = np.column_stack([pd.get_dummies(adata.obs["batch"]), adata.obs["group"] == "b"]).astype(float)
        kept = np.asarray(ep.filter_by_expr(adata.X.T, group=adata.obs["group"].to_numpy()))
        study = ep.calc_norm_factors(ep.make_dgelist(counts=adata.X.T[kept]))
        return ep.glm_ql_ftest(ep.glm_ql_fit(study, design), coef=design.shape[1] - 1)["table"]

    adata = ad.read_h5ad(path)
    route(adata[:, :500].copy())  # it compiles its code, which is not counted
    timed("call", route, adata)


def on_dask(path, source):
    assert cc.__file__.startswith(source), cc.__file__
    adata = ad.experimental.read_lazy(path)
    timed("call", cc.tl.de, adata, "treated", batch_key="batch")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    jobs = {job.__name__: job for job in (de, reopen, edgepython, on_dask)}
    jobs[sys.argv[1]](**json.loads(sys.argv[2]))
    print(json.dumps(SECONDS))
