"""What the benchmarks share: timing, tables, simulated counts and R."""

import multiprocessing
import shutil
import subprocess
import tempfile
import threading
import time
import tracemalloc
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
import psutil
from scipy import sparse

import combatcor as cc


def best_time(function, budget=3.0, most=25):
    """Give the best of as many runs as fit in `budget` seconds (at least one), and the last result."""
    times = []
    while sum(times) < budget and len(times) < most:
        result = None  # free the last result first
        start = time.perf_counter()
        result = function()
        times.append(time.perf_counter() - start)
    return min(times), result


def show(title, header, rows):
    """Print a Markdown table."""
    lines = [header, ["---"] * len(header), *rows]
    print(f"\n{title}\n", *("| " + " | ".join(map(str, line)) + " |" for line in lines), sep="\n", flush=True)


def pvalues(adata, key="gls_de", group=None):
    """Give a test's p-values in the order of the genes."""
    return cc.get.de_table(adata, key, group=group).set_index("names")["pvals"].reindex(adata.var_names).to_numpy()


def rates(p, is_de, level=0.05):
    """Give the false positive rate and the power, in percent, over the genes tested."""
    tested, is_de = ~np.isnan(p), np.asarray(is_de)
    return 100 * np.mean(p[tested & ~is_de] < level), 100 * np.mean(p[tested & is_de] < level)


def count_study(n_samples, n_genes, n_batches=4, n_groups=2, donor_sd=0):
    """Simulate donors with a sample in every group, as counts whose mean and dispersion differ by gene and batch."""
    random, index = np.random.default_rng(0), np.arange(n_samples)
    batch, donor = random.permutation(index) % n_batches, index // n_groups
    obs = pd.DataFrame({"group": [chr(ord("a") + i % n_groups) for i in index]}, index.astype(str))
    obs = obs.assign(batch=[f"b{b}" for b in batch], donor=[f"d{d}" for d in donor])
    means = np.exp(random.normal(4, 2, n_genes) + random.normal(0, 0.3, (n_batches, n_genes)))[batch]
    shape = random.gamma(8, 1.25, (n_batches, n_genes))[batch]
    if donor_sd:
        means *= random.lognormal(0, donor_sd, (donor[-1] + 1, n_genes))[donor]
    counts = random.poisson(means * random.gamma(shape, 1 / shape))
    return ad.AnnData(counts, obs=obs, var=pd.DataFrame(index=[f"g{i}" for i in range(n_genes)]))


def as_cell_types(bulk, n_types):
    """Give each sample one cell of each type, which holds all its counts."""
    rows = np.tile(np.arange(bulk.n_obs), n_types)
    obs = bulk.obs.iloc[rows].assign(sample=rows, cell_type=np.arange(len(rows)) // bulk.n_obs).astype("category")
    obs = obs.set_axis(np.arange(len(rows)).astype(str))
    return ad.AnnData(sparse.csr_matrix(bulk.X)[rows], obs=obs, var=bulk.var)


def has_r(*packages):
    code = "".join(f"library({name});" for name in packages)
    return bool(shutil.which("Rscript")) and not subprocess.run(["Rscript", "-e", code], capture_output=True).returncode


def run_r(code, values, obs):
    """Run R with `y` (genes × samples) and `obs` defined, and give the numbers that it leaves in `result`."""
    with tempfile.TemporaryDirectory() as folder:
        np.ascontiguousarray(values, dtype=np.float64).tofile(f"{folder}/y")
        obs.to_csv(f"{folder}/obs", index=False)
        Path(folder, "run.R").write_text(
            f'y <- matrix(readBin("y", "double", {values.size}), {values.shape[1]})\n'
            f'obs <- read.csv("obs", stringsAsFactors = TRUE)\n{code}\nwriteBin(as.double(result), "result")\n'
        )
        done = subprocess.run(["Rscript", "run.R"], cwd=folder, capture_output=True, text=True)
        if done.returncode:
            raise RuntimeError(done.stderr)
        return np.fromfile(f"{folder}/result")


def peak_memory(function, trace=True):
    """Give the most bytes that a call holds at once, beyond what was held before it.

    tracemalloc sees NumPy's arrays exactly, and the growth of the resident set sees native code too. Without `trace`,
    a call that makes millions of Python objects keeps its speed.
    """
    process, finished = psutil.Process(), threading.Event()
    resident = [process.memory_info().rss]

    def watch():
        while not finished.wait(0.002):
            resident.append(process.memory_info().rss)

    watcher = threading.Thread(target=watch)
    if trace:
        tracemalloc.start()
    watcher.start()
    try:
        function()
    finally:
        finished.set()
        watcher.join()
    traced = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return max(traced, max(resident) - resident[0])


def in_new_process(function, *arguments):
    """Run a function in a new interpreter. Give its result, its seconds and the process's peak resident GB."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measured, function, *arguments).result()


def _measured(function, *arguments):
    start = time.perf_counter()
    result = function(*arguments)
    peak = next(line for line in Path("/proc/self/status").read_text().splitlines() if line.startswith("VmHWM"))
    return result, time.perf_counter() - start, int(peak.split()[1]) * 1024 / 1e9
