"""A user's program, written against commit 29709e5. Never edit it: every later release must run it.

python third_program.py OUTPUT.json, in an empty folder. `third_expected.json` is its output at that commit. Numbers are
kept for the published methods only.
"""

import json
import sys
import warnings
from pathlib import Path

import anndata as ad
import matplotlib
import numpy as np
import pandas as pd

import combatcor as cc
from combatcor.cli import main

matplotlib.use("Agg")
warnings.simplefilter("ignore")
numbers, names = {}, {}
NUMBERS = ["scores", "logfoldchanges", "pvals", "pvals_adj", "se", "ci_low", "ci_high", "logfoldchanges_shrunk"]


def keep(label, adata, exact):
    table, entry = cc.get.de_table(adata), adata.uns["de"]
    names[label] = list(table)
    names[f"{label} entries"] = [*entry, *(f"params/{name}" for name in entry["params"]), *entry["studies"]["0"]]
    assert table["pvals"].between(0, 1).all()
    if exact:
        table = table.astype({"group": str}).sort_values(["group", "names"])
        numbers[label] = table[NUMBERS].fillna(0).iloc[::29].to_numpy(float).tolist()


random = np.random.RandomState(2)  # whose stream NumPy never changes
group, batch, donor = random.permutation(np.repeat([0, 1, 2], [11, 7, 9])), np.arange(27) % 4 // 3, np.arange(27) % 15
obs = pd.DataFrame({"group": np.array(["a", "b", "c"])[group], "batch": batch, "donor": donor}).astype(str)
obs = obs.assign(hours=random.uniform(0, 48, 27).round(1), weight=random.uniform(0.5, 2, 27)).rename(index="s{}".format)
var = pd.DataFrame(index=[f"g{i:03d}" for i in range(120)])
values = random.uniform(5, 10, 120) + sum(random.normal(0, 0.3, (15, 120))[codes] for codes in (batch, donor))
values[:, :20] += random.normal(0, 1, (3, 20))[group]
values += random.normal(0, 0.3, values.shape)
logs, counts = (ad.AnnData(x, obs=obs.copy(), var=var.copy()) for x in (values, random.poisson(2**values) * 1.0))

for kind, adata in (("log", logs), ("counts", counts)):
    for label, options in {
        "threshold": {"groupby": "group", "min_lfc": 0.3, "weights": "weight"},
        "rest": {"groupby": "group", "reference": "rest"},
        "spline": {"groupby": "hours", "spline": 2},
    }.items():
        for method, subject in (("one_step", None), ("auto", None), ("auto", "donor")):
            tested = cc.tl.de(adata, batch_key="batch", method=method, subject_key=subject, copy=True, **options)
            keep(f"{kind} {label} {method} {subject}", tested, exact=method == "one_step")
keep("base", cc.tl.de(logs, "group", log_base=10, method="one_step", copy=True), exact=True)

sets = {f"set {i}": list(var.index[10 * i : 10 * i + 20]) for i in range(10)}
cc.tl.de(counts, "group", batch_key="batch", subject_key="donor")
cc.tl.gene_sets(counts, sets, min_size=5, max_size=50)
names["sets"] = list(cc.get.gene_set_table(counts, group="b", distinct=True))
cc.pl.gene_sets(counts, group="b")
cc.pl.gene_set(counts, "set 0", group="b")
cc.pl.ma(counts, group="c")
cc.pl.forest(counts, "g003")
cc.report.write(counts, "results.xlsx")

counts.to_df().T.to_csv("counts.csv")
obs.to_csv("sheet.csv")
Path("sets.gmt").write_text("".join("\t".join([name, "", *genes]) + "\n" for name, genes in sets.items()))
names["read sets"] = list(cc.io.read_gene_sets("sets.gmt"))
flags = "--groupby group --reference rest --batch batch --min-lfc 0.2 --gene-sets sets.gmt --min-size 5 --xlsx"
assert main(["run", "counts.csv", "--samples", "sheet.csv", "--out", "out", *flags.split()]) == 0
names["files"] = [path.name for path in Path("out").iterdir()]

Path(sys.argv[1]).write_text(json.dumps({"numbers": numbers, "names": names}, separators=(",", ":")) + "\n")
