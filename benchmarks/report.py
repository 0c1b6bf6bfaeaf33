"""The time and the size of the report: python benchmarks/report.py [--small]

Each report is written by a new process that has only read the result, so its time includes the report's imports and
its diagnosis. Each is then opened by a new Chromium, if that is on the path: the times are from the start of the
navigation until the figures are painted, and from typing a gene's name until the page is painted again.
"""

import shutil
import statistics
import sys
import tempfile
import time
import warnings
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd

import combatcor as cc

from common import in_new_process, show

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from chromium import Browser

PAINTED = "new Promise((done) => requestAnimationFrame(() => setTimeout(() => done(performance.now()))))"


def bulk(n_genes, **options):
    adata = cc.datasets.simulate([[8, 4], [4, 8]], n_genes=n_genes)
    if options.pop("counts", False):
        levels = np.random.default_rng(0).uniform(4, 10, n_genes)
        adata.X = np.random.default_rng(1).poisson(2 ** (levels + 0.3 * (adata.X - adata.X.mean(axis=0)))).astype(float)
    cc.tl.de(adata, "group", batch_key="batch", **options)
    return adata


def paired(n_genes):
    adata = cc.datasets.simulate_paired(12, n_genes=n_genes)
    cc.tl.de(adata, "group", subject_key="subject")
    return adata


def groups(n_genes, n_groups, **options):
    adata = cc.datasets.simulate([[3] * n_groups], n_genes=n_genes, de_fraction=0.01 if n_groups > 8 else 0.1)
    cc.tl.de(adata, "group", **options)
    return adata


def cell_types(n_genes, n_types, n_samples):
    """Sums in which every gene passes the filter in every type, and a tenth of the genes differ."""
    rng, parts = np.random.default_rng(0), {}
    obs = pd.DataFrame({"sample": [f"s{i}" for i in range(n_samples)], "group": np.resize(["a", "b", "b"], n_samples)})
    for i in range(n_types):
        effects = rng.normal(0, 1, n_genes) * (rng.random(n_genes) < 0.1)
        logs = rng.uniform(5, 10, n_genes) + np.outer(obs["group"] == "b", effects)
        counts = rng.poisson(2 ** (logs + rng.normal(0, 0.5, logs.shape))).astype(np.float32)
        parts[f"type{i + 1}"] = ad.AnnData(counts, obs=obs.set_axis([f"{name}-{i}" for name in obs["sample"]]))
    adata = ad.concat(parts, label="cell_type")
    adata.var_names = [f"gene{i}" for i in range(n_genes)]
    cc.tl.pseudobulk_de(adata, "group", sample_key="sample", cell_type_key="cell_type", min_cells=1)
    return cc.get.pseudobulk(adata)


def read(path):
    """Give the seconds to open the report and to look up a gene, and the number of requests beside the file's."""
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as profile:
        browser = Browser(shutil.which("chromium"), profile)
        browser.open(path, 1366)
        opened = browser.run(PAINTED, awaitPromise=True)
        gene = browser.texts("#genes a")[5]
        start = browser.run("performance.now()")
        browser.type("#search", gene)
        found = browser.run(PAINTED, awaitPromise=True)
        assert browser.texts(".gene h3") == [gene]
        requests = len(browser.seen("Network.requestWillBeSent")) - 1
        browser.close()
    return opened / 1000, (found - start) / 1000, requests


def write(folder):
    adata = ad.read_h5ad(folder / "result.h5ad")
    start = time.perf_counter()
    cc.report.write(adata, folder / "report.html", force=True)
    return time.perf_counter() - start


def main():
    warnings.simplefilter("ignore")
    n, n_types, n_groups = (2_000, 3, 12) if "--small" in sys.argv else (20_000, 30, 201)
    cases = {
        f"Log values, 24 × {n:,}": lambda: bulk(n),
        f"Log values, ComBat+Cor, 24 × {n:,}": lambda: bulk(n, method="combat_cor"),
        f"Counts, 24 × {n:,}": lambda: bulk(n, counts=True),
        f"12 pairs, 24 × {n:,}": lambda: paired(n),
        f"28 comparisons, 24 × {n:,}": lambda: groups(n, 8, pairwise=True),
        f"{n_types} cell types, 200 × {n // 2:,} each": lambda: cell_types(n // 2, n_types, 200),
        f"{n_types} cell types, 200 × {n:,} each": lambda: cell_types(n, n_types, 200),
        f"{n_groups - 1} comparisons, {3 * n_groups} × {n:,}": lambda: groups(n, n_groups),
    }
    rows = []
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for title, make in cases.items():
            make().write_h5ad(folder / "result.h5ad")
            seconds = min(in_new_process(write, folder)[0] for _ in range(2))
            rows.append([title, f"{seconds:.1f}", f"{(folder / 'report.html').stat().st_size / 1e6:.1f}"])
            if shutil.which("chromium"):
                opened, found, requests = zip(*(read(folder / "report.html") for _ in range(3)), strict=True)
                rows[-1] += [f"{statistics.median(opened):.2f}", f"{statistics.median(found):.2f}", str(max(requests))]
    columns = ["Study", "Written in s", "MB", "Opened in s", "A gene found in s", "Requests"]
    show("The report, with its imports and its diagnosis", columns[: len(rows[0])], rows)


if __name__ == "__main__":
    main()
