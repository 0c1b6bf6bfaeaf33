"""Error rates and power of `tl.de` on real counts with random labels, beside R's voom, edgeR and DESeq2.

python benchmarks/real_nulls.py FOLDER [SCENARIO ...] [--draws N] [--cache DIR] [--peers NAME ...] [--no-peers]

real_studies.py describes the folder and the scenarios. The peers get the same filtered counts and the same design.
Where donors repeat, voom has `duplicateCorrelation`, and edgeR has the donors in its design, if the comparison is
within them. DESeq2 is slow, and gets the first tenth of the draws. edgeR gives no intervals.
"""

import argparse
import itertools
import warnings
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd

import combatcor as cc

from common import has_r, run_r, show
from real_studies import HELD_OUT, HELD_OUT_REPEATED, INDEPENDENT, REPEATED, SOURCES, draw, score, use_folder

# Draws lie one below the other in `y`; `sizes` has their numbers of genes, and obs$draw their samples' labels.
LOOP = """
suppressMessages({{library(limma); library(edgeR); {libraries}}})
sizes <- c({sizes}); labels <- obs; counts <- y; result <- c()
for (i in seq_along(sizes)) {{
  y <- counts[sum(sizes[seq_len(i - 1)]) + seq_len(sizes[i]), ]; obs <- droplevels(labels[labels$draw == i, ])
  d <- calcNormFactors(DGEList(y)); X <- model.matrix({formula}, obs); tested <- grep("{tested}", colnames(X))
  p <- low <- high <- rep(NA, nrow(y)); suppressMessages(suppressWarnings({{{code}}}))
  result <- c(result, rbind(p, low, high))
}}
"""
LIMMA = (
    "top <- topTable(eBayes(fit), tested, Inf, sort.by = 'none', confint = TRUE); p <- top$P.Value;"
    "if (length(tested) == 1) {low <- top$CI.L; high <- top$CI.R}"
)
EDGER = "p <- glmQLFTest(glmQLFit(estimateDisp(d, X), X), coef = tested)$table$PValue"
PEERS = {
    "voom": ("", f"fit <- lmFit(voom(d, X), X); {LIMMA}"),
    "edgeR": ("", EDGER),
    "DESeq2": (
        "library(DESeq2)",
        "colnames(X) <- make.names(colnames(X)); s <- DESeqDataSetFromMatrix(y, obs, X);"
        "p <- if (length(tested) == 1) results(DESeq(s, quiet = TRUE), name = colnames(X)[tested])$pvalue "
        "else results(DESeq(s, test = 'LRT', reduced = X[, -tested, drop = FALSE], quiet = TRUE))$pvalue",
    ),
}
PEERS_FOR_DONORS = {
    "voom": (
        "",
        "v <- voom(d, X); rho <- duplicateCorrelation(v[1:500, ], X, block = obs$donor)$consensus;"
        f"fit <- lmFit(v, X, block = obs$donor, correlation = rho); {LIMMA}",
    ),
    "edgeR": (
        "",
        "Z <- model.matrix(~ donor, obs); X <- cbind(X, Z); q <- qr(X); X <- X[, q$pivot[seq_len(q$rank)]];"
        f"if (qr(cbind(X[, -tested], Z))$rank < ncol(X)) {{{EDGER}}}",
    ),
}


def tested_column(adata):
    return "group" if "group" in adata.obs else "age"


def ours(adata, call):
    """Give the table of the scenario's comparison, in the order of the genes."""
    adata = adata.copy()
    keys = {key: column for key, column in [("batch_key", "batch"), ("subject_key", "donor")] if column in adata.obs}
    cc.tl.de(adata, tested_column(adata), values="counts", **keys, **call)
    table = cc.get.de_table(adata, "de")
    table = table.query("within == 'M - F'") if "interaction" in call else table
    return table.set_index("names").reindex(adata.var_names)


def r_model(adata, call):
    """Give the formula, and a pattern for the names of the tested columns."""
    if "interaction" in call:
        return "~ group * sex", ":"
    formula = f"~ {tested_column(adata)}" + (" + batch" if "batch" in adata.obs else "")
    return formula, "^group" if call.get("joint") else "^groupB|^age"


def peer(libraries, code, studies, call, cache):
    """Give a peer's table for each study."""
    sizes = [adata.n_vars for adata in studies]
    if cache is not None and cache.exists():
        found = np.load(cache)
    else:
        labels = pd.concat([adata.obs.assign(draw=i + 1) for i, adata in enumerate(studies)])
        formula, tested = r_model(studies[0], call)
        numbers = ", ".join(map(str, sizes))
        script = LOOP.format(libraries=libraries, sizes=numbers, formula=formula, tested=tested, code=code)
        found = run_r(script, np.hstack([adata.X for adata in studies]), labels)
        if cache is not None:
            np.save(cache, found)
    parts = zip(np.split(found.reshape(-1, 3), np.cumsum(sizes)[:-1]), studies, strict=True)
    return [pd.DataFrame(part, adata.var_names, ["pvals", "ci_low", "ci_high"]) for part, adata in parts]


def studies_of(name, scenario, draws):
    studies = [draw(name, scenario, i) for i in range(draws)]
    for adata in studies:
        cc.pp.filter_by_expr(adata, tested_column(adata), min_count=scenario.call.get("min_count", 10))
    return studies


def held(adata, table):
    """Flag the 95% intervals that hold the effect which was thinned in, or zero."""
    table = table.assign(effect=adata.var["effect"]).dropna(subset="ci_low")
    return table["effect"].between(table["ci_low"], table["ci_high"])


def table(title, scenarios, peers, args):
    rows, missed, peers = [], [], {label: code for label, code in peers.items() if label in args.peers}
    for name in (name for name in scenarios if name in (args.names or scenarios)):
        studies, scenario = studies_of(name, scenarios[name], args.draws), scenarios[name]
        found = {"combatcor": [ours(adata, scenario.call) for adata in studies]}
        for label, code in peers.items():
            some = studies[: max(len(studies) // 10, 1)] if label == "DESeq2" else studies
            cache = args.cache and args.cache / f"{name}-{label}-{len(some)}.npy"
            found[label] = peer(*code, some, scenario.call, cache)
        pvalues = [[own["pvals"].to_numpy() for own in tables] for tables in found.values()]
        scores = [100 * pd.DataFrame(map(score, studies, each)) for each in pvalues]
        rates = [f"{own.fdr.mean():.1f} ({own.power.mean():.0f})" for own in scores]
        rates = ["" if np.isnan(each[0]).all() else text for each, text in zip(pvalues, rates, strict=True)]
        shares = [pd.concat(map(held, studies, found[tool])).mean() for tool in ("combatcor", "voom") if tool in found]
        covered = "" if scenario.call.get("joint") else ", ".join(f"{100 * share:.1f}" for share in shares)
        rows.append([name, *rates, f"{scores[0].fdr.sem():.1f}", f"{scores[0].fpr.mean():.1f}", covered])
        if scores[0].fdr.mean() > scenario.fdr or scores[0].power.mean() < scenario.power:
            missed.append(f"{name} misses its target: FDR <= {scenario.fdr}, power >= {scenario.power}")
    if rows:
        header = ["Scenario", "combatcor", *peers, "SE of our FDR", "Null genes at p < 0.05", "Covered: ours, voom"]
        show(f"{title}: FDR (power) at a nominal FDR of 5%, in %", header, rows)
    return missed


def spiked_proteins(folder):
    """Compare the five largest amounts in pairs. Only the proteins whose names start with UPS change."""
    study, calls = ad.read_h5ad(Path(folder, "ups1.h5ad")), []
    amounts = study.obs["amol"].astype(int)
    for pair in itertools.combinations([2_500, 5_000, 12_500, 25_000, 50_000], 2):
        adata = study[amounts.isin(pair).to_numpy()].copy()
        cc.tl.de(adata, "amol", values="intensity")
        calls += list(cc.get.de_table(adata).query("pvals_adj < 0.05")["names"])
    true = sum(name.startswith("UPS") for name in calls)
    show("Spiked proteins, over ten comparisons", ["True calls", "False calls"], [[true, len(calls) - true]])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder")
    parser.add_argument("names", nargs="*")
    parser.add_argument("--draws", type=int, default=80)
    parser.add_argument("--cache", type=Path, help="a folder that keeps the peers' results between runs")
    parser.add_argument("--peers", nargs="+", choices=list(PEERS), default=list(PEERS))
    parser.add_argument("--no-peers", dest="peers", action="store_const", const=[])
    args = parser.parse_args()
    use_folder(args.folder)
    warnings.simplefilter("ignore")
    args.peers = args.peers if args.peers and has_r("limma", "edgeR", *set(args.peers) - {"voom"}) else []
    missed = table("Independent samples", INDEPENDENT, PEERS, args)
    missed += table("Repeated samples", REPEATED, PEERS_FOR_DONORS, args)
    missed += table("Held out, with independent samples", HELD_OUT, PEERS, args)
    missed += table("Held out, with repeated samples", HELD_OUT_REPEATED, PEERS_FOR_DONORS, args)
    if not args.names:
        spiked_proteins(args.folder)
        show("Sources", ["File", "Study", "Repository", "Columns"], [[name, *row] for name, row in SOURCES.items()])
    raise SystemExit("\n".join(missed) or None)
