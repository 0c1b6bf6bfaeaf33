"""How often the 95% intervals of `tl.de` and of voom hold the true effect, at every size of effect.

python benchmarks/intervals.py FOLDER [STUDY ...] [--draws N]

real_studies.py describes the folder. Real samples get random labels, and a twenty-fifth of the genes get each of five
log2 effects, by thinning. "Zeros" are the changed genes whose lower group has no reads. Having none is itself bad luck
for many of them, so their intervals hold the truth less often than 95%.
"""

import argparse
import warnings
import zlib

import anndata as ad
import numpy as np
import pandas as pd

import combatcor as cc

import real_studies as real
from common import has_r, show
from real_nulls import PEERS, PEERS_FOR_DONORS, held, ours, peer

SIZES = (0, 1, 2, 4, 6, 8)
STUDIES = {
    "brain40": lambda r: real.any_samples(r, "gtex_brain", 20, 20),
    "few_cells": lambda r: real.cells(r, [(4, 2), (2, 4)], few=(100, 400)),
    "pairs6": lambda r: real.repeated(r, "pdc", 6, between=False),
    "between12": lambda r: real.repeated(r, "zhao", 12, between=True),
    "striatum9": lambda r: real.striatum(r, real.NINE),
    "skin_partly_paired": lambda r: real.patients(r, "ABBA" * 5, n_single=4),
}


def draw(name, i):
    rng = np.random.default_rng([zlib.crc32(name.encode()), i])
    counts, obs = STUDIES[name](rng)
    effect = rng.choice(SIZES, counts.shape[1], p=[0.8] + [0.04] * 5) * rng.choice([-1, 1], counts.shape[1])
    treated = (obs.group == "B").to_numpy()
    adata = ad.AnnData(real.thin(rng, counts, np.outer(treated, effect)), obs=obs.rename(index="s{}".format))
    in_lower = np.where(effect > 0, adata.X[~treated].any(axis=0), adata.X[treated].any(axis=0))
    adata.var["effect"], adata.var["zeros"] = effect, ~in_lower & (effect != 0)
    cc.pp.filter_by_expr(adata, "group")
    return adata


def shares(studies, tables):
    genes = pd.concat(adata.var.assign(held=held(adata, table)) for adata, table in zip(studies, tables, strict=True))
    genes = genes.dropna(subset="held").astype({"held": float})
    by_size = genes.groupby(genes["effect"].abs())["held"].mean()
    return [f"{100 * share:.0f}" for share in (*by_size, genes["held"][genes["zeros"]].mean())]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder")
    parser.add_argument("names", nargs="*")
    parser.add_argument("--draws", type=int, default=30)
    args = parser.parse_args()
    real.use_folder(args.folder)
    warnings.simplefilter("ignore")
    rows = []
    for name in args.names or STUDIES:
        studies = [draw(name, i) for i in range(args.draws)]
        found = [[ours(adata, {}) for adata in studies]]
        if has_r("limma", "edgeR"):
            found.append(peer(*(PEERS_FOR_DONORS if "donor" in studies[0].obs else PEERS)["voom"], studies, {}, None))
        cells = map(", ".join, zip(*(shares(studies, tables) for tables in found), strict=True))
        rows.append([name, *cells, sum(adata.var["zeros"].sum() for adata in studies)])
    show(
        "95% intervals that hold the true log2 effect: ours, voom, in %",
        ["Study", *SIZES, "Zeros", "Their number"],
        rows,
    )
