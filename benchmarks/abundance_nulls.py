"""Error rates, power and intervals of `tl.abundance` on real numbers of cells, beside R's limma and edgeR.

python benchmarks/abundance_nulls.py FOLDER [STUDY ...] [--draws N] [--no-peers]

real_studies.py describes the folder. Real samples get random labels. In "none" no type changes. In "some" three types
change, by thinning; or one, where there are five types or fewer. In "largest" the most abundant type triples, so that
every other's share falls, though those have not changed. Where nothing changes, the FDR is the share of draws with any
call, which 200 draws give only to about 1.5 points. The target is an FDR of at most 8.5%.

limma gets the logits of the shares, with half a cell added, and edgeR the counts, with TMM and without. Donors with a
sample in each group are fixed effects there. Donors within groups are limma's blocks, and edgeR cannot take them.
"""

import argparse
import warnings
import zlib

import anndata as ad
import numpy as np
import pandas as pd
from scipy.stats import false_discovery_control

import combatcor as cc

from common import has_r, run_r, show
from real_studies import load, thin, type_names, use_folder

MOST_FDR = 0.085
R_PEERS = """suppressMessages(library(edgeR))
labels <- obs; result <- c()
for (i in unique(labels$draw)) {
  obs <- droplevels(labels[labels$draw == i, ]); counts <- y[, labels$draw == i]; seen <- rowSums(counts) > 0
  counts <- counts[seen, ]; repeated <- any(duplicated(obs$donor))
  blocks <- repeated && all(tapply(obs$group, obs$donor, function(g) length(unique(g))) == 1)
  X <- model.matrix(if (blocks) ~ group + batch else if (repeated) ~ group + batch + donor else ~ group, obs)
  logits <- qlogis(prop.table(counts + 0.5, 2))
  rho <- if (blocks) duplicateCorrelation(logits, X, block = obs$donor)$consensus
  fit <- if (blocks) lmFit(logits, X, block = obs$donor, correlation = rho) else lmFit(logits, X)
  by_edger <- function(method) tryCatch({
    d <- estimateDisp(calcNormFactors(DGEList(counts), method = method), X, trend.method = "none")
    glmQLFTest(glmQLFit(d, X, robust = TRUE, abundance.trend = FALSE), coef = 2)$table$PValue
  }, error = function(e) rep(1, sum(seen)))
  p <- matrix(1, nrow(y), 3)
  p[seen, 1] <- eBayes(fit, robust = TRUE)$p.value[, 2]
  p[seen, 2:3] <- if (blocks) NA else cbind(by_edger("TMM"), by_edger("none"))
  result <- c(result, p)
}"""


def sheet(groups, batches="b", donors=None):
    donors = np.arange(len(groups)) if donors is None else donors
    return pd.DataFrame({"group": list(groups), "batch": batches, "donor": [f"d{donor}" for donor in donors]})


def donors(rng, a, b, study="gong_types", pool="sex != ''"):
    """Take one sample of each donor."""
    counts, obs = load(study)
    rows = obs.query(pool).sample(frac=1, random_state=rng).drop_duplicates("donor").index[: a + b]
    return counts[rows], sheet("A" * a + "B" * b)


def few_cells(rng):
    counts, obs = donors(rng, 10, 10)
    return rng.binomial(counts, np.where(obs["group"] == "B", 0.1, 1)[:, None]), obs


def two_visits(rng, groups):
    counts, obs = load("gong_types")
    obs = obs[obs["visit"].isin(["Flu Year 1 Day 0", "Flu Year 1 Day 90"])].astype(str).sort_values(["donor", "visit"])
    obs = obs[obs["donor"].duplicated(keep=False)]
    obs = obs.iloc[(2 * rng.choice(len(obs) // 2, 12, replace=False)[:, None] + [0, 1]).ravel()]
    return counts[obs.index], sheet(groups * 6, obs["visit"].to_numpy(), obs["donor"])


def nk_and_t(rng):
    obs = load("covid_pseudobulk")[1]
    counts = obs.pivot(index="donor", columns="cell_type", values="n_cells").fillna(0).to_numpy(np.int64)
    return rng.permutation(counts), sheet("AB" * 8)


def lineages(rng, pattern):
    """Add up the blood's 69 types by their names. Those that fit no part of the pattern are one more."""
    counts, obs = donors(rng, 9, 12)
    names = type_names("gong_types").str.extract(f"({pattern})", expand=False).fillna("other")
    return counts @ pd.get_dummies(names).to_numpy(np.int64), obs


#: How a study is drawn, and the log2 effect in "some".
STUDIES = {
    "Blood, 4 + 4": (lambda rng: donors(rng, 4, 4), 2.5),
    "Blood, 20 + 20": (lambda rng: donors(rng, 20, 20), 1),
    "Blood, one group with a tenth of the cells": (few_cells, 1.5),
    "Blood, 12 donors in both groups": (lambda rng: two_visits(rng, "ABBA"), 0.8),
    "Blood, 6 + 6 donors of two samples": (lambda rng: two_visits(rng, "AABB"), 2),
    "Lung, 15 + 15": (lambda rng: donors(rng, 15, 15, "adams_types", "disease == 'IPF'"), 2.5),
    "14 types, 8 + 8": (nk_and_t, 2.5),
    "8 types, 9 + 12": (lambda rng: lineages(rng, "CD4_|CD8_|B_cell|NK|CD14_mono|CD16_mono|DC"), 1.5),
    "5 types, 9 + 12": (lambda rng: lineages(rng, "CD4_|B_cell|NK|mono"), 1.5),
    "3 types, 9 + 12": (lambda rng: lineages(rng, "B_cell|mono"), 1.5),
}


def draw(name, kind, number):
    """Give a table of samples × types, with the true effects in ``var``."""
    (make, size), rng = STUDIES[name], np.random.default_rng([zlib.crc32(f"{name} {kind}".encode()), number])
    counts, obs = make(rng)
    truth, typical = np.zeros(counts.shape[1]), np.median(counts, axis=0)
    if kind == "some":
        changed = rng.choice(np.flatnonzero(typical >= 10), 3 if len(truth) > 5 else 1, replace=False)
        truth[changed] = size * rng.choice([-1, 1], len(changed))
    elif kind == "largest":
        truth[typical.argmax()] = np.log2(3)
    table = ad.AnnData(thin(rng, counts, np.outer(obs["group"] == "B", truth)), obs=obs.rename(index=str))
    table.var["truth"] = truth
    return table


def ours(table):
    """Give the p-values, and the share of the changed types' intervals that hold the truth."""
    subjects = "donor" if table.obs["donor"].duplicated().any() else None
    cc.tl.abundance(table, "group", reference="A", batch_key="batch", subject_key=subjects)
    found, truth = cc.get.de_table(table).set_index("names").reindex(table.var_names), table.var["truth"]
    holds = (found["ci_low"] <= truth) & (truth <= found["ci_high"])
    return found["pvals"].fillna(1).to_numpy(), holds[truth != 0].mean()


def peers(tables):
    obs = pd.concat(table.obs.assign(draw=i) for i, table in enumerate(tables))
    found = run_r(R_PEERS, np.vstack([table.X for table in tables]), obs)
    return list(found.reshape(len(tables), 3, -1).swapaxes(0, 1))


def rates(tables, pvalues):
    """Give the FDR and the power."""
    if np.isnan(pvalues).all():
        return np.nan, np.nan
    changed = np.array([table.var["truth"] != 0 for table in tables])
    called = false_discovery_control(np.nan_to_num(pvalues, nan=1), axis=1) < 0.05
    fdr = np.mean((called & ~changed).sum(axis=1) / np.maximum(called.sum(axis=1), 1))
    return fdr, called[changed].mean() if changed.any() else np.nan


def cell(fdr, power):
    text = "–" if np.isnan(fdr) else f"**{100 * fdr:.1f}**" if fdr >= 0.1 else f"{100 * fdr:.1f}"
    return text + ("" if np.isnan(power) else f" ({100 * power:.0f})")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder")
    parser.add_argument("names", nargs="*")
    parser.add_argument("--draws", type=int, default=200)
    parser.add_argument("--no-peers", action="store_true")
    args = parser.parse_args()
    use_folder(args.folder, ["gong_types", "adams_types", "covid_pseudobulk"])
    warnings.simplefilter("ignore")
    rows, missed, with_peers = [], [], not args.no_peers and has_r("limma", "edgeR")
    for name in args.names or STUDIES:
        for kind in ("none", "some", "largest"):
            tables = [draw(name, kind, number) for number in range(args.draws)]
            pvalues, held = zip(*map(ours, tables), strict=True)
            found = [rates(tables, np.array(own)) for own in [pvalues, *(peers(tables) if with_peers else ())]]
            covered = "" if kind == "none" else f"{100 * np.mean(held):.0f}"
            rows.append([name * (kind == "none"), kind.capitalize(), *(cell(*pair) for pair in found), covered])
            missed += [f"{name}: {kind}"] * bool(found[0][0] > MOST_FDR)
    tools = ["combatcor", *["limma on logits", "edgeR, TMM", "edgeR, totals"] * with_peers]
    show("Numbers of cells: FDR (power), in %", ["Study", "Types that change", *tools, "Covered"], rows)
    raise SystemExit(f"The target is missed in {'; '.join(missed)}." if missed else None)
