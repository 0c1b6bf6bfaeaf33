"""Whether the filter `min_pct` keeps the error rate, on real counts with random labels.

python benchmarks/min_pct.py FOLDER [--draws N]

real_studies.py describes the folder. A tenth of the genes get an effect, by thinning each cell's counts. Beside our
filter, which is blind to the labels, stands the usual one: a gene must reach the share in one of the two groups.
"""

import argparse
import logging
import warnings
import zlib

import anndata as ad
import numpy as np
import pandas as pd
from scipy.stats import false_discovery_control

import combatcor as cc

from common import show
from real_studies import load, some_genes, thin, use_folder

SHARES = (0.1, 0.3)


def tumours(rng):
    """Ten real samples, with 60 to 500 of their cells each."""
    counts, obs = load("glioblastoma_cells")
    samples = rng.permutation(10)[obs["sample_id"].cat.codes]
    kept = rng.random(len(samples)) < rng.uniform(0.12, 1, 10)[samples]
    return counts[kept], samples[kept], 4


def dealt_cells(rng):
    """One donor's cells of one lineage, dealt to samples of uneven size."""
    counts, obs = load("kang_control_cells")
    counts = some_genes(rng, counts[obs["lineage"] == "lymphoid"])
    return counts, rng.choice(8, len(counts), p=rng.dirichlet(np.full(8, 10))), 3


def dealt_reads(rng):
    """Seven real donors' sums of one cell type, whose reads are dealt to as many cells as they had."""
    counts, obs = load("zhao_pseudobulk")
    obs = obs[obs["cell_type"] == obs.groupby("cell_type", observed=True)["n_cells"].median().idxmax()]
    obs = obs[obs["n_cells"] >= 30].sample(7, random_state=rng)
    sums, sizes = some_genes(rng, counts[obs.index]), obs["n_cells"].to_numpy(int)
    cells = [rng.multinomial(row, np.full(size, 1 / size)).T for row, size in zip(sums, sizes, strict=True)]
    return np.vstack(cells), np.repeat(np.arange(7), sizes), 3


STUDIES = {"Tumours, 4 + 6": tumours, "Cells dealt to 3 + 5": dealt_cells, "Donors, 3 + 4": dealt_reads}


def rates(table, changed):
    """Give the genes tested, the unchanged ones at p < 0.05, the FDR, and the share of all changed genes found."""
    is_changed, p = changed[table["names"].astype(int)], table["pvals"].fillna(1).to_numpy()
    called = false_discovery_control(p) < 0.05
    fdr = np.sum(called & ~is_changed) / max(called.sum(), 1)
    return len(p), 100 * np.mean(p[~is_changed] < 0.05), 100 * fdr, 100 * np.sum(called & is_changed) / changed.sum()


def one_draw(name, number):
    rng = np.random.default_rng([zlib.crc32(name.encode()), number])
    counts, samples, n_first = STUDIES[name](rng)
    effect = (rng.random(counts.shape[1]) < 0.1) * rng.choice([-2, 2], counts.shape[1])
    obs = pd.DataFrame({"sample": samples.astype(str), "group": np.where(samples < n_first, "A", "B")})
    cells = ad.AnnData(thin(rng, counts, np.outer(samples >= n_first, effect)), obs=obs.rename(index=str))

    def test(min_pct):
        cc.tl.pseudobulk_de(cells, "group", sample_key="sample", min_pct=min_pct)
        return cc.get.de_table(cells)

    whole = test(0)
    tables = {"None": whole}
    for share in SHARES:
        tables[f"`min_pct={share}`"] = test(share)
        tables[f"{share} in either group"] = whole[whole[["pct_group", "pct_reference"]].max(axis=1) >= share]
    return {title: rates(table, effect != 0) for title, table in tables.items()}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder")
    parser.add_argument("--draws", type=int, default=100)
    args = parser.parse_args()
    use_folder(args.folder, ["glioblastoma_cells", "kang_control_cells", "zhao_pseudobulk"])
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    rows = []
    for name in STUDIES:
        draws = [one_draw(name, number) for number in range(args.draws)]
        for title in draws[0]:
            genes, alarms, fdr, power = np.mean([found[title] for found in draws], axis=0)
            rows.append([name * (title == "None"), title, f"{genes:,.0f}", f"{alarms:.1f}", f"{fdr:.1f} ({power:.0f})"])
    show("The filter on detection, in %", ["Study", "Filter", "Genes", "Unchanged at p < 0.05", "FDR (power)"], rows)
