"""Values on the wrong scale are never analysed in silence."""

import warnings

import anndata as ad
import dask.array as da
import numpy as np
import pytest
import scanpy as sc
from scipy import sparse, special

import combatcor as cc
from combatcor._matrix.scale import settle_kind

from helpers import by_gene, close, corrected, counts, refused, run, study


def holding(kind):
    adata, rng = counts(100), np.random.default_rng(0)
    x, dropped = (adata.X + 1) * rng.uniform(0.9, 1.1, adata.shape), rng.random(adata.shape) < 0.15
    adata.X = {
        "tpm": x / x.sum(axis=1, keepdims=True) * 1e6,
        "lfq": (x * 1e5).round() * ~dropped,
        "negatives": x - 25,
        "fpkm": x,
        "beta": special.expit(np.log(x) - 5),
        "logs with zeros": np.log2(x * 1e5) * ~dropped,
    }[kind]
    return adata


@pytest.mark.parametrize(
    ("kind", "advice"),
    [
        ("tpm", 'same total.*values="tpm"'),
        ("lfq", '0 for missing.*Pass `values="intensity"`'),
        ("negatives", 'values="intensity"'),
        ("fpkm", 'values="counts"` or `values="tpm"'),
        ("beta", 'values="beta"'),
        ("logs with zeros", "Make the zeros missing"),
    ],
)
def test_one_call_refuses_and_single_steps_warn(kind, advice):
    adata = holding(kind)
    with refused(adata, advice):
        cc.tl.de(adata, "status")
    for step in (lambda: corrected(adata.copy()), lambda: run(adata, method="calibrated", key=None)):
        with pytest.warns(cc.AnalysisWarning, match=advice.replace("`", "`?")):
            step()


@pytest.mark.parametrize("kind", ["tpm", "lfq", "beta"])
@pytest.mark.filterwarnings("ignore:.*(variance|zero throughout|the model lacks it)")
def test_taking_them_for_counts_warns(kind):
    adata, advice = holding(kind), f'values="{kind.replace("lfq", "intensity")}"'
    with pytest.warns(cc.AnalysisWarning, match=advice):
        cc.tl.de(adata, "status", values="counts", min_count=0)
    with pytest.warns(cc.AnalysisWarning, match=advice):
        cc.pp.log_cpm(adata)


def intensity_logs(x):
    logs = np.log2(np.where(x > 0, x, np.nan))
    medians = np.nanmedian(logs, axis=1, keepdims=True)
    return logs - medians + medians.mean()


@pytest.mark.parametrize(
    ("kind", "values", "logs", "shown"),
    [
        ("tpm", "tpm", lambda x: np.log2(x + 1), None),
        ("lfq", "intensity", intensity_logs, None),
        ("negatives", "intensity", intensity_logs, None),
        ("beta", "beta", lambda x: np.log2(x / (1 - x)), lambda m: 2**m / (1 + 2**m)),
    ],
)
@pytest.mark.filterwarnings("ignore:.*were not tested")
def test_each_kind_is_tested_on_its_log_scale(kind, values, logs, shown):
    adata, by_hand = holding(kind), holding(kind)
    by_hand.X = logs(adata.X)
    method = "one_step" if values == "intensity" else "auto"  # the default levels intensities by their bulk
    cc.tl.de(adata, "status", batch_key="batch", values=values, method=method)
    cc.tl.de(by_hand, "status", batch_key="batch", method=method)
    table, expected = (by_gene(own, "de").select_dtypes("number") for own in (adata, by_hand))
    if shown is not None:  # the groups' means are on the scale of the layer
        means = adata.to_df("de_adjusted").groupby(adata.obs["status"], observed=True).mean().T
        expected["mean_reference"], expected["mean_group"] = means.iloc[:, 0], means.iloc[:, 1]
    close(table, expected)
    close(adata.layers["de_adjusted"], (shown or np.asarray)(by_hand.layers["de_adjusted"]))


def test_values_that_cannot_be_of_the_named_kind():
    for kind, values in (("negatives", "tpm"), ("tpm", "beta"), ("negatives", "counts")):
        with refused(adata := holding(kind), "negative|needs"):
            cc.tl.de(adata, "status", values=values)


def realistic(kind, rng):
    """Samples × genes on a scale, made from abundances that span orders of magnitude, some of them absent."""
    n, n_genes = int(rng.choice([6, 12, 50])), int(rng.choice([300, 3000]))
    noise = rng.normal(size=(n, n_genes)) * rng.uniform(0.15, 0.5) * rng.gamma(8, 1 / 8, n_genes)
    noise += np.outer(np.arange(n) % 2, rng.normal(0, 1, n_genes) * (rng.random(n_genes) < 0.1))
    levels = rng.normal(0, rng.uniform(1.5, 2.5), n_genes)
    amounts = np.exp2(levels + noise)
    depth = rng.uniform(20, 300) * rng.uniform(0.5, 2, (n, 1))
    reads = rng.poisson(amounts * depth * (rng.random(n_genes) > 0.3)).astype(float)
    shares, beta = reads / reads.sum(axis=1, keepdims=True), special.expit(1.5 * levels + noise)
    return {
        "counts": lambda: reads,
        "estimated counts": lambda: reads * np.where(rng.random(n_genes) < 0.5, 1, rng.uniform(0.9, 1, reads.shape)),
        "log CPM": lambda: np.log2((reads + 0.5) / reads.sum(axis=1, keepdims=True) * 1e6),
        "log TPM": lambda: np.log2(shares * 1e6 / rng.uniform(0.5, 4, n_genes) + 1).round(2),
        "log1p": lambda: np.log1p(shares * 1e4),
        "array": lambda: np.log2(amounts * 100 + 30),
        "log intensity": lambda: np.where(rng.random(noise.shape) < 0.2, np.nan, 25 + levels + noise),
        "log10 intensity": lambda: np.log10(amounts * 1e6),
        "log ratio": lambda: noise,
        "TPM": lambda: shares * 1e6,
        "to 10,000": lambda: shares * 1e4,
        "to 10,000, some genes": lambda: (shares * 1e4)[:, :200],
        "to 100": lambda: shares * 100,
        "intensity": lambda: amounts * 1e6,
        "concentration": lambda: (amounts / amounts.max() * 25).round(4),
        "mean of 100": lambda: (100 * amounts / amounts.mean(axis=0)).round(1),
        "ratio": lambda: np.exp2(noise).round(3),
        "beta": lambda: beta,
        "percent": lambda: (100 * beta).round(1),
        "whole percent": lambda: (100 * beta).round(),
        "whole logs": lambda: (25 + levels + noise).round(),
    }[kind]()


TAKEN = dict.fromkeys(["counts", "estimated counts"], "counts") | dict.fromkeys(
    ["log CPM", "log TPM", "log1p", "array", "log intensity", "log10 intensity", "log ratio"], "log"
)
ASKED = [
    *("TPM", "to 10,000", "to 10,000, some genes", "to 100", "intensity", "concentration", "mean of 100", "ratio"),
    *("beta", "percent", "whole percent", "whole logs"),
]
STORES = [
    np.asarray,
    sparse.csr_matrix,
    sparse.csc_matrix,
    lambda x: x.astype(np.float32),
    lambda x: da.from_array(x, chunks=(20, x.shape[1] // 4)),
    lambda x: da.from_array(x, chunks=(20, -1)).map_blocks(sparse.csr_matrix),
]


def verdict(matrix):
    try:
        return settle_kind(matrix, None, "auto")
    except ValueError:
        return "asked"


@pytest.mark.parametrize("kind", [*TAKEN, *ASKED])
@pytest.mark.slow
def test_no_scale_is_taken_for_another_in_any_storage_or_order(kind):
    for seed in range(12):
        values = realistic(kind, np.random.default_rng(seed))
        rising = np.argsort(np.nansum(values, axis=0))
        for order in (slice(None), rising, rising[::-1]):
            for store in (np.asarray, STORES[seed % len(STORES)]):
                assert verdict(store(values[:, order])) == TAKEN.get(kind, "asked"), seed


@pytest.mark.parametrize("store", [np.asarray, sparse.csr_matrix, sparse.csc_matrix])
def test_counts_on_disk_whose_first_genes_are_zero(store, tmp_path):
    adata = counts(600)
    adata.X[:, :400] = 0
    adata.X = store(adata.X)
    adata.write_h5ad(tmp_path / "counts.h5ad")
    for matrix in (adata.X, ad.read_h5ad(tmp_path / "counts.h5ad", backed="r").X):
        assert verdict(matrix) == "counts"


@pytest.mark.parametrize(
    ("kind", "advice"), [("percent", 'divide them by 100 and pass `values="beta"`'), ("mean of 100", '"intensity"')]
)
def test_the_advice_for_a_scale_can_be_followed(kind, advice):
    values = realistic(kind, np.random.default_rng(1))
    with pytest.raises(ValueError, match=advice):
        settle_kind(values, None, "auto")
    settle_kind(*((values / 100, None, "beta") if kind == "percent" else (values, None, "intensity")))  # no warning


def test_cells_normalised_and_then_subset_are_not_summed():
    cells = cc.datasets.simulate_cells([[3, 3]], n_genes=200, n_cells=30)
    halves = cells.copy()
    halves.X = halves.X / 2  # reads shared between two genes
    cc.pp.pseudobulk(halves, "sample")
    cells.X = sparse.csr_matrix(cells.X.multiply(1e4 / cells.X.sum(axis=1).reshape(-1, 1)), dtype=np.float32)
    with pytest.raises(ValueError, match="looks normalised"):
        cc.pp.pseudobulk(cells[:, :80].copy(), "sample")


def effects(adata, **options):
    cc.tl.de(adata, "status", method="one_step", **options)
    single = run(adata, method="one_step", key=None, **options)["logfoldchanges"]
    close(by_gene(adata, "de")["logfoldchanges"], single)
    return single


def difference(adata, values):
    treated = (adata.obs["status"] == "treated").to_numpy()
    return values[treated].mean(axis=0) - values[~treated].mean(axis=0)


def test_the_log2_factor_is_for_the_matrix_that_was_logged():
    adata = counts()
    log2 = np.log2(adata.X + 1)
    logged = sc.pp.log1p(adata, copy=True)
    close(effects(logged), difference(adata, log2))
    close(logged.layers["de_adjusted"], log2)

    adata.layers["ln"], adata.X = adata.X, study(60).X
    sc.pp.log1p(adata, layer="ln")
    adata.uns["log1p"] = {"base": None}  # newer versions of scanpy leave this mark only for X
    with pytest.warns(cc.AnalysisWarning, match="keep their unit"):
        close(effects(adata), difference(adata, adata.X))
    close(effects(adata, layer="ln"), difference(adata, log2))


@pytest.mark.parametrize("options", [{}, {"max_value": 1.5}, {"zero_center": False}])
def test_scaled_values_get_no_factor_and_a_warning(options):
    adata = sc.pp.scale(sc.pp.log1p(counts(), copy=True), copy=True, **options)
    with pytest.warns(cc.AnalysisWarning, match="standard deviations"):
        close(effects(adata), difference(adata, adata.X))


def test_genes_absent_from_a_batch():
    adata = study()
    adata.X[adata.obs["batch"] == "b2", :20] = np.nan
    with pytest.warns(cc.AnalysisWarning, match='20 of 40.*method="calibrated"` tests'):
        cc.tl.de(adata, "status", batch_key="batch", method="combat_cor")
    cc.tl.de(adata, "status", batch_key="batch")
    assert cc.get.de_table(adata)["pvals"].notna().all()


def test_very_sparse_counts_get_advice_to_filter():
    adata = counts(400)
    adata.X[:, 100:] = np.eye(48)[:, np.arange(300) % 48]
    with pytest.warns(cc.AnalysisWarning, match="filter_by_expr"):
        cc.pp.voom(adata, "status")


def test_logs_with_one_mean_for_all_genes_run_with_a_warning():
    adata = study(100)[::2].copy()
    expected = by_gene(cc.tl.de(adata, "status", batch_key="batch", copy=True), "de")
    adata.X = (adata.X - adata.X.mean(axis=0)) / 2 + 8
    with pytest.warns(cc.AnalysisWarning, match='same mean in every gene, taken for logs.*values="intensity"'):
        cc.tl.de(adata, "status", batch_key="batch")
    close(by_gene(adata, "de")["pvals"], expected["pvals"], 1e-6)
    cc.tl.de(adata, "status", batch_key="batch", values="log")


@pytest.mark.parametrize("loading", [1, 0.5])
def test_a_group_with_more_missing_proteins_is_warned_of(loading):
    rng, treated = np.random.default_rng(0), np.arange(11) % 3 == 1
    logs = rng.normal(20, 2, 1500) + rng.normal(0, 0.3, (11, 1500)) + np.log2(np.where(treated, loading, 1))[:, None]
    adata = ad.AnnData(np.where(logs + rng.normal(0, 0.5, logs.shape) > 18, 2**logs, 0))
    adata.obs["group"] = np.where(treated, "treated", "control")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        cc.tl.de(adata, "group", values="intensity")
    said = [str(own.message) for own in caught if "go missing" in str(own.message)]
    assert len(said) == (loading < 1)
    assert all("seem higher in 'treated'" in text for text in said)
    if said:  # as they do
        effects, gaps = by_gene(adata, "de")["logfoldchanges"], (adata.X == 0).any(axis=0)
        assert effects[gaps].mean() > effects[~gaps].mean() + 0.03
