"""How targets.py measures: whole processes, in Python or in R, that take turns."""

import json
import os
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path
from statistics import median

import numpy as np

#: A process inherits its parent's peak memory, so a small one stands between.
LAUNCHER = """import os, sys, time
start = time.perf_counter()
_, status, usage = os.wait4(os.posix_spawnp(sys.argv[1], sys.argv[1:], os.environ), 0)
print(time.perf_counter() - start, usage.ru_maxrss * 1024 / 1e9)
sys.exit(status != 0)"""

R_VOOM = """X <- model.matrix(~ group + batch, obs)
route <- function(y) {
  d <- DGEList(y)
  d <- calcNormFactors(d[filterByExpr(d, group = obs$group), , keep.lib.sizes = FALSE])
  fit <- eBayes(lmFit(voom(d, X), X))
  lapply(2:nlevels(obs$group), function(i) topTable(fit, i, Inf))
}"""
#: One round of each step, though limma's guide advises two.
R_BLOCKS = """X <- model.matrix(~ group, obs)
route <- function(y) {
  d <- DGEList(y)
  v <- voom(calcNormFactors(d[filterByExpr(d, group = obs$group), , keep.lib.sizes = FALSE]), X)
  rho <- duplicateCorrelation(v, X, block = obs$donor)$consensus.correlation
  topTable(eBayes(lmFit(v, X, block = obs$donor, correlation = rho)), 2, Inf)
}"""
#: A part of the genes is scaled up along the line through two sizes, so that the fixed costs count only once.
R_TIMING = """suppressMessages(library(edgeR))
obs <- read.csv("obs.csv", stringsAsFactors = TRUE)
y <- matrix(readBin("counts", "integer", {n_genes} * nrow(obs)), {n_genes})
{route}
seconds <- function(n) {{ part <- y[seq_len(n), ]; system.time(route(part))[["elapsed"]] }}
invisible(seconds(20))
time <- seconds({n_timed})
if ({n_timed} < nrow(y)) time <- time + (time - seconds(20)) * (nrow(y) - {n_timed}) / ({n_timed} - 20)
cat('{{"call":', time * {repeats}, '}}\\n')"""
R_FILES = """suppressMessages(library(edgeR))
counts <- as.matrix(read.csv("table.csv", row.names = 1))
sheet <- read.csv("sheet.csv", row.names = 1)
design <- model.matrix(~ status + run, sheet[colnames(counts), ])
y <- DGEList(counts)
y <- calcNormFactors(y[filterByExpr(y, design), , keep.lib.sizes = FALSE])
fit <- eBayes(lmFit(voom(y, design), design))
write.table(topTable(fit, coef = 2, number = Inf), "results.tsv", sep = "\\t", quote = FALSE)"""


@dataclass(frozen=True)
class Run:
    """The seconds of a process's steps, and its peak resident GB. Without steps, the whole process is the call."""

    steps: dict
    peak: float

    @property
    def seconds(self):
        return self.steps["call"]

    def __str__(self):
        return f"{self.seconds:,.{2 if self.seconds < 10 else 0}f} s, {self.peak:.2f} GB"


def run(command):
    """Run a command in the working folder."""
    # Python compiles a module once, as R does when it installs one. Not every installer leaves that done.
    environment = os.environ | {"PYTHONDONTWRITEBYTECODE": ""}
    done = subprocess.run([sys.executable, "-Sc", LAUNCHER, *command], env=environment, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(done.stderr[-2000:])
    *lines, last = done.stdout.splitlines()
    whole, peak = map(float, last.split())
    return Run(json.loads(lines[-1]) if lines and lines[-1].startswith("{") else {"call": whole}, peak)


def in_turns(commands, n_runs):
    """Run each command several times. They take turns, so that a busy minute is not charged to one of them."""
    rounds = [[run(command) for command in commands] for _ in range(n_runs)]
    return [summary(runs) for runs in zip(*rounds, strict=True)]


def summary(runs):
    """Give the median time, and the highest peak."""
    return Run({"call": median(run.seconds for run in runs)}, max(run.peak for run in runs))


def job(name, **arguments):
    return [sys.executable, str(Path(__file__).resolve().with_name("target_jobs.py")), name, json.dumps(arguments)]


def r_script(code):
    Path("run.R").write_text(code)
    return ["Rscript", "run.R"]


def r_route(route, adata, most_genes=np.inf, repeats=1):
    """Give the command that times R from counts in memory to tables."""
    np.ascontiguousarray(adata.X, dtype=np.int32).tofile("counts")
    adata.obs.to_csv("obs.csv", index=False)
    n_timed = int(min(most_genes, adata.n_vars))
    return r_script(R_TIMING.format(route=route, n_genes=adata.n_vars, n_timed=n_timed, repeats=repeats))
