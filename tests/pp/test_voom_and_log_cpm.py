"""The filter, TMM, log-CPM and voom, against edgeR and limma."""

import numpy as np
import pytest
from scipy import sparse

import combatcor as cc

from helpers import assert_same, close, from_files, refused, table

STEPS = pytest.mark.parametrize(
    "step", [cc.pp.filter_by_expr, cc.pp.log_cpm, lambda a, **k: cc.pp.voom(a, "group", **k)]
)


def counts(name="ordinary"):
    return from_files(f"r/counts_{name}.csv")


@pytest.mark.parametrize("name", ["ordinary", "ties"])
@pytest.mark.parametrize(
    ("column", "options"),
    [
        ("group", {"groupby": "group"}),
        ("none", {}),
        ("age", {"groupby": "age"}),
        ("low", {"groupby": "group", "min_count": 1, "min_total_count": 9}),
    ],
)
def test_the_filter_agrees_with_edger(name, column, options):
    adata, keep = counts(name), table(f"r/filter_{name}.csv")[column].to_numpy()
    assert_same(cc.pp.filter_by_expr(adata, copy=True, **options), counts(name)[:, keep].copy())
    assert adata.n_vars == len(keep)
    cc.pp.filter_by_expr(adata, **options)
    assert_same(adata, counts(name)[:, keep].copy())


@pytest.mark.parametrize("name", ["ordinary", "ties", "sparse"])
def test_tmm_agrees_with_edger(name):
    factors = cc.pp.log_cpm(counts(name), copy=True).obsm["logcpm_library"]["factor"]
    close(factors, table(f"r/tmm_{name}.csv")["factors"], atol=0)


@pytest.mark.parametrize("name", ["ordinary", "ties"])
@pytest.mark.parametrize("form", [np.asarray, lambda x: sparse.csc_matrix(x, dtype=np.float32)])
def test_log_cpm_and_voom_agree_with_edger_and_limma(name, form):
    adata = counts(name)
    adata.layers["counts"], adata.X = form(adata.X), None
    cc.pp.log_cpm(adata, layer="counts")
    cc.pp.log_cpm(adata, layer="counts", normalization=None, prior_count=0.5, key_added="plain")
    cc.pp.voom(adata, ["group", "age", "batch"], layer="counts")
    for layer, file in [("logcpm", "logcpm_tmm"), ("plain", "logcpm_plain"), ("voom", "voom_values")]:
        close(adata.layers[layer][:, :25], table(f"r/{file}_{name}.csv"))
    close(adata.layers["voom_weights"][:, :25], table(f"r/voom_weights_{name}.csv"), 1e-6, atol=0)


def test_order_does_not_matter():
    rng = np.random.default_rng(0)
    index = rng.permutation(18), rng.permutation(150)
    expected = cc.pp.voom(counts(), "group", copy=True)[index]
    close(cc.pp.voom(counts()[index], "group", copy=True).layers["voom_weights"], expected.layers["voom_weights"])


@STEPS
@pytest.mark.parametrize(
    ("index", "value", "match"),
    [((2, 3), -1, "negative.*'g004'"), ((2, 3), np.nan, "missing.*'g004'"), (2, 0, "'s03' have an empty library")],
)
def test_bad_counts(step, index, value, match):
    adata = counts()
    adata.X = adata.X.astype(float)
    adata.X[index] = value
    with refused(adata, match):
        step(adata)


def test_logs_get_a_warning_and_bad_options_an_error():
    adata = counts()
    adata.layers["logs"] = np.log1p(adata.X)
    with pytest.warns(UserWarning, match="needs counts"):
        cc.pp.log_cpm(adata, layer="logs")
    with refused(adata, "from 'tmm'"):
        cc.pp.log_cpm(adata, normalization="TMM")
    with refused(adata, "`prior_count`"):
        cc.pp.log_cpm(adata, prior_count=0)
    with refused(adata, "No gene reaches"):
        cc.pp.filter_by_expr(adata, min_count=1e9)
    adata.X = np.tile(adata.X[0], (18, 1))
    with refused(adata, "variance of zero"):
        cc.pp.voom(adata, "group")
