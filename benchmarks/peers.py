"""The time of `tl.de` on counts beside the count models that install from PyPI, and how far their statistics agree.

python benchmarks/peers.py

The peers are in the extra `peers`; one that is not installed is left out. Each is run once before it is timed.
They have no filter, so they get ours, and that time is not counted. edgePython is in targets.py.
"""

import logging
import warnings
from importlib.metadata import version
from importlib.util import find_spec

import pandas as pd
from scipy import stats

import combatcor as cc

from common import best_time, count_study, show


def ours(adata):
    cc.tl.de(adata, "group", batch_key="batch")
    return cc.get.de_table(adata).set_index("names")["scores"]


def crest(adata):
    import crest
    import polars

    sheet = polars.DataFrame({name: adata.obs[name].astype(str).tolist() for name in ("batch", "group")})
    fitted = crest.tl.DESeq2(adata.X, sheet, "~ batch + group", quiet=True)
    return pd.Series(fitted.results(("group", "b", "a"))["stat"].to_numpy(), adata.var_names)


def pydeseq2(adata):
    from pydeseq2.dds import DeseqDataSet
    from pydeseq2.ds import DeseqStats

    fitted = DeseqDataSet(counts=adata.to_df(), metadata=adata.obs, design="~ batch + group", quiet=True)
    fitted.deseq2()
    results = DeseqStats(fitted, contrast=["group", "b", "a"], quiet=True)
    results.summary()
    return results.results_df["stat"]


#: The distribution, and its function.
PEERS = [("crest-sc", crest), ("PyDESeq2", pydeseq2)]


def python_peers():
    adata = count_study(24, 15_000)
    filtered = cc.pp.filter_by_expr(adata, "group", copy=True)
    seconds, scores = best_time(lambda: ours(adata))
    rows = [["`tl.de`", f"{seconds:.2f} s", "", ""]]
    for name, peer in PEERS:
        if find_spec(peer.__name__):
            peer(filtered[:, :500].copy())
            theirs, found = best_time(lambda peer=peer: peer(filtered))
            agreement = stats.spearmanr(found, scores.reindex(found.index), nan_policy="omit").statistic
            rows.append([f"{name} {version(name)}", f"{theirs:.2f} s", f"{theirs / seconds:.1f}×", f"{agreement:.3f}"])
    header = ["Tool", "Time", "Over ours", "Rank correlation with our t"]
    show("From counts to a table: 24 samples × 15,000 genes, in four batches", header, rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    python_peers()
