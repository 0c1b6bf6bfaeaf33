"""Reading tables: against pandas' parser, as the samples grow.

python benchmarks/reading.py [GENES]
"""

import sys
import tempfile
from functools import partial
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


if __name__ == "__main__":
    reading(*map(int, sys.argv[1:2]))
