"""Error rates and intervals of named contrasts, on real counts with random labels, beside R's voom and edgeR.

python benchmarks/contrast_nulls.py FOLDER [SCENARIO ...] [--draws N] [--no-peers]

real_studies.py describes the folder. A study's samples are dealt at random to two arms at three times, in groups of
uneven size, and one combination is empty. A twentieth of the genes get an effect that the tested sum shows. Another
twentieth get effects in which it is zero, so those are unchanged genes too. The targets are an FDR of at most 7.5% and
intervals that hold the true effect of at least 93% of the changed genes.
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
from real_studies import at_depth, load, shifted, some_genes, thin, use_folder

CELLS = ["drug_0", "drug_3", "drug_7", "placebo_0", "placebo_7"]
#: Each sum, and its weights of the cells.
CONTRASTS = {
    "average": ("(drug_3 + drug_7)/2 - (drug_0 + placebo_0 + placebo_7)/3", [-1 / 3, 1 / 2, 1 / 2, -1 / 3, -1 / 3]),
    "difference of differences": ("(drug_7 - drug_0) - (placebo_7 - placebo_0)", [-1, 0, 1, 1, -1]),
}
#: The study, its samples, the sizes of the cells, and what else is special.
SCENARIOS = {
    "livers": ("liver", "time == 'before'", [6, 4, 3, 9, 5], {}),
    "livers, the smallest group noisy": ("liver", "time == 'before'", [6, 4, 3, 9, 5], {"noisy": "drug_7"}),
    "livers, the largest group noisy": ("liver", "time == 'before'", [6, 4, 3, 9, 5], {"noisy": "placebo_0"}),
    "tumours, one group shallow": ("bile_duct", "tissue == 'tumour'", [7, 5, 6, 10, 6], {"shallow": "drug_7"}),
    "cell lines in two batches": ("hapmap3", "study != 'Cheung'", [5, 3, 4, 6, 4], {"batch": "study"}),
    "yeast, 2 or 3 a group": ("yeast48", "genotype == 'WT' and not bad", [3, 2, 2, 3, 3], {}),
    "brains of donors, a group noisy": ("gtex_brain", None, [5, 5, 5, 9, 9], {"donors": True, "noisy": "drug_7"}),
}
MOST_FDR, LEAST_HELD = 0.075, 0.93
R_PEERS = """suppressMessages(library(edgeR))
sizes <- c({sizes}); labels <- obs; result <- c()
for (i in seq_along(sizes)) {{
  obs <- droplevels(labels[labels$draw == i, ]); rows <- sum(sizes[seq_len(i - 1)]) + seq_len(sizes[i])
  X <- model.matrix(if (nlevels(obs$batch) > 1) ~ 0 + cell + batch else ~ 0 + cell, obs)
  weights <- c({weights}, rep(0, ncol(X) - 5)); d <- calcNormFactors(DGEList(y[rows, ])); v <- voom(d, X)
  if (is.null(obs$donor)) {{
    fit <- lmFit(v, X)
    p <- glmQLFTest(glmQLFit(estimateDisp(d, X, tagwise = FALSE), X), contrast = weights)$table$PValue
  }} else {{
    rho <- duplicateCorrelation(v[1:300, ], X, block = obs$donor)$consensus
    fit <- lmFit(v, X, block = obs$donor, correlation = rho); p <- NA
  }}
  top <- topTable(eBayes(contrasts.fit(fit, weights)), 1, Inf, sort.by = "none", confint = TRUE)
  result <- c(result, rbind(top$P.Value, top$CI.L, top$CI.R, p))
}}"""


def draw(name, contrast, number):
    """Give a study, with the true value of the contrast in ``var``."""
    study, pool, sizes, special = SCENARIOS[name]
    rng, (counts, obs) = np.random.default_rng([zlib.crc32(f"{name}{contrast}".encode()), number]), load(study)
    rows = rng.choice(obs.index if pool is None else obs.query(pool).index, sum(sizes), replace=False)
    counts, codes = some_genes(rng, counts[rows]), np.repeat(np.arange(len(CELLS)), sizes)
    sheet = pd.DataFrame({"cell": np.array(CELLS)[codes], "batch": "b"}, index=rows.astype(str))
    sheet[["arm", "time"]] = sheet["cell"].str.split("_", expand=True)
    if "batch" in special:
        sheet["batch"] = obs[special["batch"]].to_numpy(str)[rows]
    if "donors" in special:
        sheet["donor"] = sheet["arm"] + sheet.groupby("cell").cumcount().astype(str)
        counts = shifted(rng, counts, sheet["donor"], 0.4)
    if "noisy" in special:
        counts = thin(rng, counts, rng.normal(0, 0.7, counts.shape) * (sheet[["cell"]] == special["noisy"]).to_numpy())
    if "shallow" in special:
        counts = at_depth(rng, counts, np.where(sheet["cell"] == special["shallow"], 0.02, 0.5))
    weights, n_genes = np.array(CONTRASTS[contrast][1]), counts.shape[1]
    kind = rng.choice(3, n_genes, p=[0.9, 0.05, 0.05])
    truth = (kind == 1) * rng.choice([-1, 1], n_genes) * rng.uniform(1, 3, n_genes)
    means = rng.normal(0, 0.7, (len(CELLS), n_genes)) * (kind > 0)
    means += np.outer(weights, truth - weights @ means) / (weights @ weights)
    adata = ad.AnnData(thin(rng, counts, means[codes]), obs=sheet)
    adata.var["truth"] = truth
    cc.pp.filter_by_expr(adata, "cell")
    return adata


def ours(adata, contrast):
    sums = {name: text for name, (text, _) in CONTRASTS.items()}
    donors = "donor" if "donor" in adata.obs else None
    cc.tl.de(adata, ["arm", "time"], contrast=sums, batch_key="batch", subject_key=donors, values="counts")
    table = cc.get.de_table(adata, group=contrast).set_index("names").reindex(adata.var_names)
    return table[["pvals", "ci_low", "ci_high"]].to_numpy()


def peers(studies, contrast):
    """Give voom's and edgeR's results, as ``ours`` does."""
    sizes = [adata.n_vars for adata in studies]
    code = R_PEERS.format(sizes=", ".join(map(str, sizes)), weights=", ".join(map(str, CONTRASTS[contrast][1])))
    obs = pd.concat(adata.obs.assign(draw=i + 1) for i, adata in enumerate(studies))
    found = np.split(run_r(code, np.hstack([adata.X for adata in studies]), obs).reshape(-1, 4), np.cumsum(sizes)[:-1])
    return [own[:, :3] for own in found], [
        np.pad(own[:, 3:], ((0, 0), (0, 2)), constant_values=np.nan) for own in found
    ]


def rates(adata, result):
    """Give the FDR, the power, the unchanged genes at p < 0.05, and the intervals of changed genes that hold."""
    (p, low, high), truth = result.T, adata.var["truth"].to_numpy()
    if np.isnan(p).all():
        return [np.nan] * 4
    called, null = false_discovery_control(np.nan_to_num(p, nan=1)) < 0.05, truth == 0
    held = np.nan if np.isnan(low).all() else np.mean(((low <= truth) & (truth <= high))[~null])
    return [np.sum(called & null) / max(called.sum(), 1), called[~null].mean(), np.mean(p[null] < 0.05), held]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder")
    parser.add_argument("names", nargs="*")
    parser.add_argument("--draws", type=int, default=150)
    parser.add_argument("--no-peers", action="store_true")
    args = parser.parse_args()
    use_folder(args.folder)
    warnings.simplefilter("ignore")
    rows, missed = [], []
    for name in args.names or SCENARIOS:
        for contrast in CONTRASTS:
            studies = [draw(name, contrast, number) for number in range(args.draws)]
            found = [[ours(adata, contrast) for adata in studies]]
            found += peers(studies, contrast) if not args.no_peers and has_r("limma", "edgeR") else []
            means = np.array([np.mean(list(map(rates, studies, results)), axis=0) for results in found])
            cells = (", ".join("–" if np.isnan(x) else f"{100 * x:.1f}" for x in column) for column in means.T)
            error = np.std([rates(*pair)[0] for pair in zip(studies, found[0], strict=True)]) / np.sqrt(args.draws)
            rows.append([name, contrast, *cells, f"{100 * error:.1f}"])
            missed += [f"{name}: {contrast}"] * bool(means[0, 0] > MOST_FDR or means[0, 3] < LEAST_HELD)
    headers = ["Scenario", "Contrast", "FDR", "Power", "Unchanged at p < 0.05", "Intervals that hold", "SE of our FDR"]
    show("Named contrasts: ours, voom, edgeR, in %", headers, rows)
    raise SystemExit(f"The targets are missed in {'; '.join(missed)}." if missed else None)
