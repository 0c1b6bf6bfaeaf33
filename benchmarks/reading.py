"""Reading tables and folders: against pandas' parser, as the samples grow.

python benchmarks/reading.py [GENES]
"""

import sys
import tempfile
import time
import warnings
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd

import combatcor as cc

from common import best_time, peak_memory, show


def write(folder, n_samples, n_genes, *, logs=False):
    rng, index = np.random.default_rng(0), np.arange(n_samples)
    counts = rng.poisson(rng.lognormal(4, 2, (n_genes, 1)) * rng.gamma(10, 0.1, (n_genes, n_samples)))
    values, names = np.log2(counts + 1).round(4) if logs else counts, [f"s{i}" for i in index]
    lines = (",".join([f"g{i}", *map(str, row.tolist())]) for i, row in enumerate(values))
    (folder / "table.csv").write_text("\n".join([",".join(["gene", *names]), *lines]) + "\n")
    sheet = pd.DataFrame({"status": np.where(index % 2, "b", "a"), "run": [f"r{i // 2 % 3}" for i in index]}, names)
    sheet.rename_axis("sample").to_csv(folder / "sheet.csv")
    return folder / "table.csv", folder / "sheet.csv"


def reading(n_genes=20_000):
    """Time `io.read` and pandas' parser."""
    rows = []
    for n_samples, logs in ((24, False), (50, False), (500, False), (500, True)):
        with tempfile.TemporaryDirectory() as scratch:
            table, sheet = write(Path(scratch), n_samples, n_genes, logs=logs)
            read = partial(cc.io.read, table, sheet)
            ours, theirs = best_time(read)[0], best_time(partial(pd.read_csv, table, index_col=0))[0]
            sizes = f"{table.stat().st_size / 1e6:.0f} MB", f"{peak_memory(read) / 1e6:.0f} MB"
        shape = f"{n_samples} × {n_genes:,}"
        rows.append([shape, "logs" if logs else "counts", f"{ours:.2f} s", f"{theirs:.2f} s", *sizes])
    show("Reading a CSV file", ["Samples × genes", "Values", "`io.read`", "`pandas.read_csv`", "File", "Memory"], rows)


def write_folder(folder, n_files, n_genes):
    rng, genes = np.random.default_rng(0), [f"ENSG{i:011}" for i in range(n_genes)]
    means, names = rng.lognormal(2, 2.5, n_genes), [f"s{i}" for i in range(n_files)]
    (folder / "counts").mkdir()
    for i, name in enumerate(names):
        lines = map("{}\t{}\n".format, genes, rng.poisson(means).tolist())
        (folder / "counts" / f"GSM{9000 + i}_{name}.txt").write_text("".join(lines) + "__no_feature\t9\n")
    pd.DataFrame({"sample": names, "status": np.resize(["a", "b"], n_files)}).to_csv(folder / "sheet.csv", index=False)
    return folder / "counts", folder / "sheet.csv"


def joined_by_pandas(folder, _sheet):
    return pd.concat([pd.read_table(path, header=None, index_col=0) for path in folder.iterdir()], axis=1)


def measured(read, *paths):
    warnings.simplefilter("ignore", cc.AnalysisWarning)  # of the totals, and of how the names were matched
    start = time.perf_counter()
    memory = peak_memory(partial(read, *paths), trace=False)
    return time.perf_counter() - start, memory


def in_new_process(read, *paths):
    """Give the time and the memory, where no earlier run has left memory to use again."""
    with get_context("spawn").Pool(1) as pool:
        return pool.apply(measured, (read, *paths))


def folders(n_genes=60_000):
    """Time a folder of HTSeq's files, and a loop over pandas' parser: the median of three runs."""
    rows = []
    for n_files in (100, 1_000):
        with tempfile.TemporaryDirectory() as scratch:
            paths = write_folder(Path(scratch), n_files, n_genes)
            runs = [[in_new_process(read, *paths) for read in (cc.io.read, joined_by_pandas)] for _ in range(3)]
        (ours, memory), (theirs, _) = np.median(runs, axis=0)
        sizes = f"{8 * n_files * n_genes / 1e6:.0f} MB", f"{memory / 1e6:.0f} MB"
        rows.append([f"{n_files:,} × {n_genes:,}", f"{ours:.1f} s", f"{theirs:.1f} s", *sizes])
    show("Reading a folder", ["Files × genes", "`io.read`", "pandas", "The matrix", "Memory"], rows)


if __name__ == "__main__":
    reading(*map(int, sys.argv[1:2]))
    folders(*map(int, sys.argv[1:2]))
