"""The pseudobulk route: speed and memory of the sums and of both tests, then error rates beside R's voom and limma.

    python benchmarks/pseudobulk.py [in_memory] [backed] [error_rates]

It needs Linux, and 5 GB of temporary disk space. The R rows need Debian's r-bioc-edger, and are left out without it.
"""

import logging
import sys
import tempfile
from importlib.metadata import version

import anndata as ad
import h5py
import numpy as np
import pandas as pd
import scanpy as sc
from scipy import sparse

import combatcor as cc

from common import best_time, has_r, in_new_process, rates, run_r, show

N_GENES, DENSITY, PIECE = 20_000, 0.03, 10_000
R_VOOM = """suppressMessages(library(edgeR))
y <- calcNormFactors(DGEList(y))
design <- model.matrix(~ group + batch, obs)
p <- function(values) eBayes(lmFit(values, design))$p.value[, 2]
result <- c(p(voom(y, design)), p(cpm(y, log = TRUE)))"""


def counts(n_cells, random):
    matrix = sparse.csr_matrix(sparse.random_array((n_cells, N_GENES), density=DENSITY, dtype=np.float32, rng=random))
    matrix.data[:] = 1 + random.poisson(1, matrix.nnz)
    return matrix


def labels(n_cells, random):
    columns = {"sample": random.integers(50, size=n_cells), "cell_type": random.integers(10, size=n_cells)}
    columns |= {"group": columns["sample"] < 20, "batch": columns["sample"] % 3}
    return pd.DataFrame(columns, index=np.arange(n_cells).astype(str)).astype(str).astype("category")


def aggregate(adata):
    return cc.pp.pseudobulk(adata, "sample", cell_type_key="cell_type", min_cells=1)


def in_memory():
    random, rows = np.random.default_rng(0), []
    matrix = sparse.vstack([counts(PIECE, random) for _ in range(20)], "csr")
    for name, values in (("CSR", matrix), ("CSC", matrix.tocsc()), ("dense", matrix[:, :2000].toarray())):
        adata = ad.AnnData(values, obs=labels(20 * PIECE, random))
        ours, bulk = best_time(lambda adata=adata: aggregate(adata))
        sc.get.aggregate(adata, ["sample", "cell_type"], "sum")  # any compilation is not timed
        theirs, expected = best_time(lambda adata=adata: sc.get.aggregate(adata, ["sample", "cell_type"], "sum"))
        assert np.array_equal(bulk[expected.obs_names].X, sparse.csr_matrix(expected.layers["sum"]).toarray())
        rows.append(
            [
                f"{name}, {adata.n_obs:,} × {adata.n_vars:,}",
                f"{1e3 * ours:.0f}",
                f"{1e3 * theirs:.0f}",
                f"{theirs / ours:.1f}",
            ]
        )
    show(
        f"In memory, into 500 groups, beside scanpy {version('scanpy')}",
        ["", "pseudobulk, ms", "sc.get.aggregate, ms", "× our time"],
        rows,
    )


def total_of_file(path):
    return int(aggregate(ad.read_h5ad(path, backed="r")).X.sum())


def answer(path, *questions):
    cells = ad.read_h5ad(path, backed="r")
    for name in questions:
        getattr(cc.tl, name)(cells, "group", sample_key="sample", cell_type_key="cell_type", batch_key="batch")
        assert cc.get.de_table(cells, name)["pvals"].count() >= 10


def read_only(path):
    """Read the file in blocks, and do nothing with it: no pass over the cells can be quicker."""
    cells = ad.read_h5ad(path, backed="r")
    return sum(cells.X[start : start + PIECE].nnz for start in range(0, cells.n_obs, PIECE))


def backed(n_cells=1_000_000):
    random = np.random.default_rng(0)
    piece = counts(PIECE, random)
    with tempfile.NamedTemporaryFile(suffix=".h5ad") as file:
        ad.AnnData(obs=labels(n_cells, random), var=pd.DataFrame(index=np.arange(N_GENES).astype(str))).write_h5ad(
            file.name
        )
        with h5py.File(file.name, "a") as store:
            ad.io.write_elem(store, "X", piece, dataset_kwargs={"indptr_dtype": "int64"})
            for _ in range(n_cells // PIECE - 1):
                ad.io.sparse_dataset(store["X"]).append(piece)
        total, *summing = in_new_process(total_of_file, file.name)
        rows = {
            "Reading the counts, with anndata": in_new_process(read_only, file.name)[1:],
            "`pp.pseudobulk`": summing,
        }
        for questions in (["abundance"], ["pseudobulk_de"], ["abundance", "pseudobulk_de"]):
            title = " and ".join(f"`tl.{name}`" for name in questions)
            rows[title] = in_new_process(answer, file.name, *questions)[1:]
    assert total == piece.data.sum(dtype=np.float64) * (n_cells // PIECE)
    reading = next(iter(rows.values()))[0]
    show(
        f"A backed file of {n_cells:,} × {N_GENES:,} at 3% density, of 50 samples and 10 cell types; opening it "
        "included",
        ["Work", "Time", "Over reading", "Peak memory of the process"],
        [[name, f"{took:.1f} s", f"{took / reading:.2f}", f"{peak:.2f} GB"] for name, (took, peak) in rows.items()],
    )


def error_rates(with_r):
    columns = {}
    for title, dispersion in (
        ("0.02, 0.05, 0.3", (0.02, 0.05, 0.3)),
        ("0.3, 0.05, 0.02", (0.3, 0.05, 0.02)),
        ("0.05, 0.3, 0.05", (0.05, 0.3, 0.05)),
        ("0.1 in all", 0.1),
    ):
        found = {}
        for seed in range(5):
            cells = cc.datasets.simulate_cells(n_cell_types=1, n_genes=5_000, dispersion=dispersion, rng=seed)
            bulk = cc.pp.pseudobulk(cells, "sample")
            cc.pp.filter_by_expr(bulk, "group")
            cc.tl.pseudobulk_de(cells, "group", sample_key="sample", batch_key="batch")
            p = {
                "pseudobulk_de, default": cc.get.de_table(cells, "pseudobulk_de")
                .set_index("names")["pvals"][bulk.var_names]
                .to_numpy()
            }
            if with_r:
                p["R: voom and limma"], p["R: log-CPM and limma"] = run_r(R_VOOM, bulk.X, bulk.obs).reshape(2, -1)
            for name, values in p.items():
                found.setdefault(name, []).append(rates(values, bulk.var["is_de"]))
        columns[title] = {name: "{:.1f} ({:.1f})".format(*np.mean(values, axis=0)) for name, values in found.items()}
    rows = [[name, *(column[name] for column in columns.values())] for name in found]
    show("False positive rate (power), %", ["Dispersion by batch", *columns], rows)


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    parts = {"in_memory": in_memory, "backed": backed, "error_rates": lambda: error_rates(has_r("edgeR"))}
    for name in sys.argv[1:] or parts:
        parts[name]()
