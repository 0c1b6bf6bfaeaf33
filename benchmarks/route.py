"""Time and memory of `tl.de` beside edgeR and limma, in one run, and how they grow.

python benchmarks/route.py [donors] [growth]
"""

import logging
import sys
import warnings

import numpy as np

import combatcor as cc

from common import as_cell_types, best_time, count_study, has_r, in_new_process, peak_memory, run_r, show

R_ROUTE = """suppressMessages(library(edgeR))
X <- model.matrix(~ group + %s, obs)
route <- function() {
  d <- DGEList(y)
  d <- calcNormFactors(d[filterByExpr(d, group = obs$group), , keep.lib.sizes = FALSE])
  topTable(eBayes(lmFit(voom(d, X), X)), 2, Inf, sort.by = "none")$t
}
time <- system.time(t <- route())[["elapsed"]]
if (time < 3) time <- min(time, replicate(2, system.time(route())[["elapsed"]]))
result <- c(time, t)"""


def de(adata, **options):
    cc.tl.de(adata, "group", **options)
    return adata


def scores(adata):
    return cc.get.de_table(adata).set_index("names")["scores"].reindex(adata.var_names).dropna().to_numpy()


def against_r(adata, term, options):
    """Give our times, by default and by limma's model, and R's. The two t statistics of that model must agree."""
    default = best_time(lambda: de(adata, **options))[0]
    limma = best_time(lambda: de(adata, method="one_step", **options))[0]
    theirs = run_r(R_ROUTE % term, adata.X, adata.obs)
    np.testing.assert_allclose(scores(adata), theirs[1:], rtol=1e-5, atol=1e-5)
    return [f"{default:.2f} s", f"{limma:.2f} s", f"{theirs[0]:.1f} s", f"{theirs[0] / default:.1f}×"]


HEADER = ["`tl.de`", '`tl.de(method="one_step")`', "edgeR and limma", "R over `tl.de`"]


def many_donors():
    warnings.simplefilter("ignore")
    de(count_study(520, 15_000), covariates="donor")


def donors():
    row = ["100 × 3,000", *against_r(count_study(200, 3_000), "donor", {"covariates": "donor"})]
    show("Donors as a fixed covariate, with voom's weights", ["Donors × genes", *HEADER], [row])
    _, seconds, peak = in_new_process(many_donors)
    print(
        f"\n260 donors × 15,000 genes: {seconds:.1f} s with the simulation, at a peak of {peak:.2f} GB for the process."
    )


def with_gaps(n_samples, n_genes, n_batches):
    adata = count_study(n_samples, n_genes, n_batches)
    adata.X = np.where(np.random.default_rng(1).random(adata.shape) < 0.2, np.nan, np.log2(adata.X + 50.0))
    cc.pp.combat_cor(adata, "batch", covariates="group")
    return lambda: cc.tl.gls_de(adata, "group")


def cell_types(n_samples, n_genes, n_types):
    cells = as_cell_types(count_study(n_samples, n_genes), n_types)
    keys = {"sample_key": "sample", "cell_type_key": "cell_type", "batch_key": "batch", "min_cells": 1}
    return lambda: cc.tl.pseudobulk_de(cells, "group", **keys)


def on_counts(call):
    def prepare(*size):
        adata = count_study(*size)
        return lambda: call(adata)

    return prepare


def applying(*size):
    fitted, new = (cc.pp.log_cpm(count_study(*size), copy=True) for _ in range(2))
    cc.pp.combat_cor(fitted, "batch", layer="logcpm")
    return lambda: cc.pp.apply_correction(new, fitted, layer="logcpm")


def shares(*size):
    adata = cc.pp.log_cpm(count_study(*size), copy=True)
    return lambda: cc.tl.variance_partition(adata, ["group", "batch", "donor"], layer="logcpm")


#: What makes the call, the size to start from, and what the third number of that size counts.
STEPS = {
    "`tl.de`": (on_counts(lambda a: de(a, batch_key="batch")), (200, 2_000, 4), "batches"),
    "`tl.de`, with a subject": (on_counts(lambda a: de(a, subject_key="donor")), (60, 2_000, 4), None),
    "`tl.de`, donors as a covariate": (on_counts(lambda a: de(a, covariates="donor")), (60, 2_000, 4), None),
    "`tl.de(hidden=3)`": (on_counts(lambda a: de(a, hidden=3)), (60, 2_000, 4), None),
    "`tl.pseudobulk_de`": (cell_types, (24, 2_000, 3), "cell types"),
    "`tl.gls_de`, 20% missing": (with_gaps, (3_000, 500, 10), "batches"),
    "`pp.combat_seq`": (on_counts(lambda a: cc.pp.combat_seq(a, "batch")), (120, 500, 3), "batches"),
    "`pp.apply_correction`": (applying, (200, 2_000, 4), "batches"),
    "`tl.variance_partition`": (shares, (60, 500, 3), None),
}


def growth():
    def measure(prepare, size):
        call = prepare(*size)
        return np.array([best_time(call, 1)[0], peak_memory(call)])

    rows = []
    for name, (prepare, base, third) in STEPS.items():
        first, cells = measure(prepare, base), []
        for axis in range(3 if third else 2):
            ratios = measure(prepare, [10 * size if i == axis else size for i, size in enumerate(base)]) / first
            cells.append("{:.1f} ({:.1f})".format(*ratios))
        rows.append(
            [name, f"{base[0]:,} × {base[1]:,}", *cells[:2], f"{cells[2]}, from {base[2]} {third}" if third else ""]
        )
    header = ["", "From samples × genes", "Samples and donors", "Genes", "Batches or cell types"]
    show("Ten times the size: times the time (and the memory)", header, rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    parts = {"donors": donors, "growth": growth}
    for name in sys.argv[1:] or parts:
        if name == "growth" or has_r("edgeR"):
            parts[name]()
