"""The targets for speed and memory: each row's time and peak, beside its peer, its floor and its goal.

    python benchmarks/targets.py [ROW ...] [--runs 3] [--shrink 1]

It needs Linux, a git checkout, R with edgeR and statmod, edgePython, Dask, and 15 GB of temporary disk space.
A time is the median of the runs, each in a new process; a peak is that of the whole process, with its data.
"""

import argparse
import contextlib
import subprocess
import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
from scipy import sparse

import combatcor as cc

from atlas import write_input
from common import as_cell_types, count_study, show
from reading import write as write_csv
from target_runs import R_BLOCKS, R_FILES, R_VOOM, in_turns, job, r_route, r_script, run, summary
from times import print_versions

RELEASE, REPOSITORY = "a6e0a47", Path(__file__).resolve().parents[1]
DONOR_SD, CELLS_PER_SAMPLE, SCREEN_GB = 0.3, 10, 8
#: R is timed on this many genes where all would take minutes.
VOOM_GENES, BLOCK_GENES = 400, 200
COMMAND = "run table.csv --samples sheet.csv --counts --groupby status --batch run --no-report --out de --force"
HEADER = ["Work", "Against", "Ours", "Theirs", "Figure", "Floor", "Goal"]


def mark(bound, is_met):
    return f"{bound}: {'met' if is_met else 'MISSED'}"


def faster(work, peer, ours, theirs, floor, goal):
    ratio = theirs.seconds / ours.seconds
    return [work, peer, ours, theirs, f"{ratio:,.1f} times as fast", *(mark(b, ratio >= b) for b in (floor, goal))]


def costlier(work, base, ours, theirs, floor, goal):
    ratio = ours.seconds / theirs.seconds
    return [work, base, ours, theirs, f"{ratio:,.1f} times the time", *(mark(b, ratio <= b) for b in (floor, goal))]


def within(work, ours):
    return [work, "", ours, "", f"{ours.peak:.2f} GB", mark(f"{SCREEN_GB} GB", ours.peak <= SCREEN_GB), ""]


def de(adata, name="study", **options):
    """Save a study, and give the command that times its test."""
    adata.write_h5ad(f"{name}.h5ad")
    return job("de", path=f"{name}.h5ad", **options)


def screen_study(n_perturbations, n_genes):
    """Simulate a control and perturbations in three replicates, which are batches. Each moves 1% of the genes."""
    random, labels = np.random.default_rng(0), ["control", *(f"p{i:04d}" for i in range(n_perturbations))]
    means = np.exp(random.normal(5, 1.3, n_genes) + random.normal(0, 0.3, (3, n_genes)))
    shape, counts = random.gamma(8, 2.5, n_genes), np.empty((len(labels), 3, n_genes), dtype=np.int64)
    for i in range(len(labels)):
        effects = random.lognormal(0, (random.random(n_genes) < 0.01) * float(i > 0))
        counts[i] = random.poisson(means * effects * random.gamma(shape, 1 / shape, means.shape))
    obs = pd.DataFrame({"group": np.repeat(labels, 3), "batch": ["r1", "r2", "r3"] * len(labels)}).rename(index=str)
    var = pd.DataFrame({"symbol": [f"GENE{i}" for i in range(n_genes)]}, [f"ENSG{i:011d}" for i in range(n_genes)])
    return ad.AnnData(counts.reshape(-1, n_genes), obs=obs, var=var)


def as_cells(bulk):
    """Deal each sample's genes out to its cells, so that the sums are the samples again."""
    genes = np.argsort(np.arange(bulk.n_vars) % CELLS_PER_SAMPLE, kind="stable").astype(np.int32)
    starts = np.r_[0, np.tile(np.bincount(genes % CELLS_PER_SAMPLE), bulk.n_obs).cumsum()]
    counts = sparse.csr_matrix((bulk.X.astype(np.float32).take(genes, 1).ravel(), np.tile(genes, bulk.n_obs), starts))
    obs = bulk.obs.iloc[np.arange(bulk.n_obs).repeat(CELLS_PER_SAMPLE)].reset_index(drop=True).rename(index=str)
    return ad.AnnData(counts, obs=obs, var=bulk.var)


def counts(n_runs, size):
    for n_samples in (24, 500):
        adata = count_study(n_samples, size(20_000))
        commands = [de(adata, batch_key="batch"), r_route(R_VOOM, adata)]
        ours, theirs, *others = in_turns(commands + [job("edgepython", path="study.h5ad")] * (n_samples == 24), n_runs)
        work = f"Counts to a table, {n_samples} × {adata.n_vars:,}"
        yield faster(work, "edgeR with voom", ours, theirs, 8, 20)
        yield from (faster(work, "edgePython", ours, other, 3, 10) for other in others)


def pairs(n_runs, size):
    adata = count_study(48, size(20_000), n_groups=8, donor_sd=DONOR_SD)
    for subject_key in (None, "donor"):
        test = partial(de, adata, batch_key="batch", subject_key=subject_key)
        every, one = in_turns([test(pairwise=True), test(groups=["b"], reference="a")], n_runs)
        work = f"8 groups × 6 donors × {adata.n_vars:,}, all 28 pairs{', with subjects' * bool(subject_key)}"
        yield costlier(work, "one comparison", every, one, 6, 2)


def screen(n_runs, size):
    """The largest study is saved in its last run, and reopened once from each format."""
    few, many = (screen_study(n, size(10_000)) for n in (200, 2_000))
    options, genes = {"reference": "control", "batch_key": "batch"}, f"{few.n_vars:,}"
    commands = de(few, "few", **options), r_route(R_VOOM, few, VOOM_GENES), de(many, "many", **options)
    saving = job("de", path="many.h5ad", save=True, **options)
    rounds = [[*map(run, commands[:2]), run(commands[2] if i else saving)] for i in reversed(range(n_runs))]
    ours, theirs, large = map(summary, zip(*rounds, strict=True))
    peer = f"edgeR with voom, scaled up from {VOOM_GENES} genes"
    yield faster(f"200 perturbations × 3 × {genes}", peer, ours, theirs, 3, 20)
    yield costlier(f"2,000 perturbations × 3 × {genes}", "200 of them", large, ours, 15, 10)
    yield within("The same, with its writing to both formats", large)
    for kind in ("h5ad", "zarr"):
        opened = run(job("reopen", kind=kind, group="p1234", gene="GENE7"))
        steps = {"write": rounds[-1][2].steps[kind], **opened.steps}
        row = within(f"Its result in {kind}, in one run: write, reopen and query", opened)
        yield [*row[:2], ", ".join(f"{step} {seconds:.1f} s" for step, seconds in steps.items()), *row[3:]]


def screen_cells(n_runs, size):
    cells = as_cells(screen_study(2_000, size(10_000)))
    options = {"sample_key": ["batch", "group"], "reference": "control", "batch_key": "batch"}
    (ours,) = in_turns([de(cells, function="pseudobulk_de", **options)], n_runs)
    yield within(f"2,000 perturbations × 3 × {cells.n_vars:,}, from {cells.n_obs:,} cells", ours)


def batches(n_runs, size):
    studies = {n: count_study(1_000, size(5_000), n, donor_sd=DONOR_SD) for n in (200, 20)}
    commands = [de(adata, f"in{n}", batch_key="batch", subject_key="donor") for n, adata in studies.items()]
    yield costlier(f"500 donors × 2 × {size(5_000):,} in 200 batches", "20 batches", *in_turns(commands, n_runs), 10, 3)


def cell_types(n_runs, size):
    bulk = count_study(200, size(8_000), n_batches=1, donor_sd=DONOR_SD)
    keys = {"sample_key": "sample", "cell_type_key": "cell_type", "subject_key": "donor", "min_cells": 1}
    tested = bulk[:, cc.pp.filter_by_expr(bulk, "group", copy=True).var_names]
    commands = de(as_cell_types(bulk, 30), function="pseudobulk_de", **keys), r_route(R_BLOCKS, tested, BLOCK_GENES, 30)
    peer = f"duplicateCorrelation, scaled up from {BLOCK_GENES} genes of one type"
    yield faster(f"30 cell types × 100 donors × 2 × {bulk.n_vars:,}", peer, *in_turns(commands, n_runs), 50, 200)


def files(n_runs, size):
    ours = [sys.executable, "-m", "combatcor", *COMMAND.split()]
    for n_samples, floor, goal in ((24, 1, 2), (500, 4, 8)):
        write_csv(Path(), n_samples, size(20_000))
        if n_samples == 24:
            run(ours)  # Python compiles the modules
        *routes, theirs = in_turns([ours, [*ours, "--no-h5ad"], r_script(R_FILES)], n_runs)
        for output, route in zip(("results.tsv and an h5ad", "results.tsv alone, as in R"), routes, strict=True):
            work = f"CSV files to {output}, whole process, {n_samples} × {size(20_000):,}"
            yield faster(work, "an R script", route, theirs, floor, goal)


def dask(n_runs, size):
    archive = subprocess.run(["git", "archive", RELEASE, "src"], cwd=REPOSITORY, capture_output=True, check=True)
    subprocess.run(["tar", "-x"], input=archive.stdout, check=True)
    write_input("in.zarr", size(1_000_000))
    sources = map(str, (Path(cc.__file__).parents[1], Path("src").resolve()))
    commands = [["env", f"PYTHONPATH={source}", *job("on_dask", path="in.zarr", source=source)] for source in sources]
    ours, theirs = in_turns(commands, n_runs)
    ratio = ours.seconds / theirs.seconds
    verdicts = mark("1 GB", ours.peak <= 1), mark("its time", ratio <= 1)
    yield [f"{size(1_000_000):,} × 2,000 on Dask", RELEASE, ours, theirs, f"{ratio:.2f} times the time", *verdicts]


ROWS = {row.__name__: row for row in (counts, pairs, screen, screen_cells, batches, cell_types, files, dask)}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("rows", nargs="*", metavar="ROW", help=f"by default all: {', '.join(ROWS)}")
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--shrink", type=int, default=1, help="divide the genes, or Dask's rows, to try the script")
    args = parser.parse_args()
    if unknown := set(args.rows) - set(ROWS):
        parser.error(f"There is no row {', '.join(unknown)}. Choose from {', '.join(ROWS)}.")
    print_versions()
    show(f"The median of {args.runs} runs, and the highest peak of memory", HEADER, [])
    start, failed = time.perf_counter(), []
    for name in args.rows or ROWS:
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            try:
                for cells in ROWS[name](args.runs, lambda full: full // args.shrink):
                    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
            except RuntimeError as error:  # a process failed, which must not cost the other rows
                failed.append(name)
                print(f"{name}: {error}", file=sys.stderr)
    print(f"\nThis took {(time.perf_counter() - start) / 60:.1f} minutes.")
    raise SystemExit(f"These failed: {', '.join(failed)}" if failed else None)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main()
