"""Error rates of screens, with replicates and without, on real counts with random labels, beside R's voom.

python benchmarks/screen_nulls.py FOLDER [SCENARIO ...] [--draws N] [--no-peers]

real_studies.py describes the folder. The samples of a study are dealt at random to a control and to perturbations. Of
those, a third do nothing, a third move 5% of the genes up or down, and a third lower 25% of them.
"""

import argparse
import warnings
import zlib

import anndata as ad
import numpy as np
import pandas as pd

import combatcor as cc

from common import has_r, run_r, show
from real_studies import load, some_genes, thin, use_folder

#: The study, its samples, its batch, the number of controls, and the replicates of each perturbation.
SCENARIOS = {
    "cell lines": ("hapmap3", "study != 'Cheung'", "study", 6, 3),
    "yeast": ("yeast48", "~bad", "genotype", 4, 2),
    "tumours": ("neuroblastoma", None, None, 10, 3),
    "cell lines, no replicates": ("hapmap3", "study != 'Cheung'", "study", 20, 1),
    "yeast, no replicates": ("yeast48", "~bad", "genotype", 20, 1),
}
R_VOOM = """suppressMessages(library(edgeR))
X <- model.matrix(if (nlevels(obs$batch) > 1) ~ group + batch else ~ group, obs)
result <- eBayes(lmFit(voom(calcNormFactors(DGEList(y)), X), X))$p.value[, grep("^group", colnames(X))]"""


def draw(name, number):
    """Give a screen, and its true (perturbations, genes) effects."""
    study, pool, batch, n_controls, n_replicates = SCENARIOS[name]
    rng, (counts, obs) = np.random.default_rng([zlib.crc32(name.encode()), number]), load(study)
    rows = rng.permutation(obs.index if pool is None else obs.query(pool).index)
    n_groups = (len(rows) - n_controls) // n_replicates
    groups = np.r_[np.zeros(n_controls, dtype=int), 1 + np.arange(n_groups).repeat(n_replicates)]
    rows, counts = rows[: len(groups)], some_genes(rng, counts[rows[: len(groups)]])
    kinds, shape = np.arange(n_groups)[:, None] % 3, (n_groups, counts.shape[1])
    signs = np.where(kinds == 1, rng.choice([-1, 1], shape), -1)
    effects = signs * rng.uniform(0.5, 2, shape) * (rng.random(shape) < np.array([0, 0.05, 0.25])[kinds])
    sheet = pd.DataFrame({"group": [f"g{group:03}" for group in groups], "batch": "b"}, index=rows.astype(str))
    if batch is not None:
        sheet["batch"] = obs[batch].to_numpy(str)[rows]
    adata = ad.AnnData(thin(rng, counts, np.pad(effects, ((1, 0), (0, 0)))[groups]), obs=sheet)
    kept = np.median(adata.X, axis=0) >= 3
    return adata[:, kept].copy(), effects[:, kept]


def ours(adata):
    """Give the p-values and the intervals' ends, each as (perturbations, genes)."""
    cc.tl.de(adata, "group", batch_key="batch", values="counts", min_count=1)
    table = cc.get.de_table(adata).astype({"group": str}).set_index(["group", "names"])
    return [
        table[name].unstack().reindex(columns=adata.var_names).to_numpy() for name in ("pvals", "ci_low", "ci_high")
    ]


def rates(pvalues, effects):
    """Give the mean FDR of a comparison, the power, and the null genes at p < 0.05."""
    ranked = np.sort(pvalues, axis=1)
    passes = ranked <= 0.05 * np.arange(1, ranked.shape[1] + 1) / ranked.shape[1]
    called, null = pvalues <= np.max(ranked * passes, axis=1, keepdims=True), effects == 0
    false_share = (called & null).sum(axis=1) / np.maximum(called.sum(axis=1), 1)
    idle = null.all(axis=1)
    return [false_share[~idle].mean(), called[~null].mean(), false_share[idle].mean(), np.mean(pvalues[null] < 0.05)]


def row(name, draws, with_voom):
    found, theirs, covered = [], [], []
    for number in range(draws):
        adata, effects = draw(name, number)
        pvalues, low, high = ours(adata)
        found.append(rates(pvalues, effects))
        covered.append(np.mean(((low <= effects) & (effects <= high))[effects != 0]))
        if with_voom:
            theirs.append(rates(run_r(R_VOOM, adata.X, adata.obs).reshape(effects.shape), effects))
    means = [100 * np.mean(each, axis=0) for each in (found, theirs) if each]
    cells = [[f"{fdr:.1f} ({power:.0f})", f"{idle:.1f}", f"{fpr:.1f}"] for fdr, power, idle, fpr in means]
    return [name, len(effects), *map(", ".join, zip(*cells, strict=True)), f"{100 * np.mean(covered):.1f}"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder")
    parser.add_argument("names", nargs="*")
    parser.add_argument("--draws", type=int, default=10)
    parser.add_argument("--no-peers", dest="peers", action="store_false")
    args = parser.parse_args()
    use_folder(args.folder)
    warnings.simplefilter("ignore")
    rows = [row(name, args.draws, args.peers and has_r("edgeR")) for name in args.names or SCENARIOS]
    header = ["Study", "Perturbations", "FDR (power)", "Idle ones with a call", "Null genes at p < 0.05", "Covered"]
    show("Screens at a nominal FDR of 5%, in %: ours, voom", header, rows)
