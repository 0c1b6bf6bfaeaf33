"""ComBat-seq against sva, its parts against SciPy and statsmodels, and what becomes of its counts."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats

import combatcor as cc
from combatcor._core.correction.negative_binomial import NegativeBinomial
from combatcor._core.correction.quantiles import match_quantiles
from combatcor._store.adjusted_counts import adjusted_counts_key

from helpers import assert_same, close, from_files, ignoring, refused, round_trip, table


def counts(name="ordinary"):
    return from_files(f"combat_seq/{name}.csv", "combat_seq/samples.csv")


def adjust(adata, batch="batch", **options):
    cc.pp.combat_seq(adata, batch, **{"covariates": "group", **options})
    return adata.layers[options.get("key_added", "combat_seq")]


@pytest.fixture(scope="module")
def finished():
    return cc.pp.combat_seq(counts(), "batch", covariates="group", copy=True)


@pytest.mark.parametrize(
    ("case", "data", "batch", "covariates"),
    [
        ("plain", "ordinary", "batch", ()),
        ("group", "ordinary", "batch", "group"),
        ("group_and_age", "ordinary", "batch", "~ group + age"),
        ("batch_of_two", "ordinary", "with_pair", "group"),
        ("batch_of_two_plain", "ordinary", "with_pair", ()),
        ("batch_of_one_group", "ordinary", "one_sided", "group"),
        ("many_zeros", "zeros", "batch", "group"),
        ("many_zeros_plain", "zeros", "batch", ()),
    ],
)
def test_agrees_with_sva(case, data, batch, covariates):
    adata, expected = counts(data), table(f"combat_seq/{case}.csv").to_numpy()
    adjusted = adjust(adata, batch, covariates=covariates)
    near = np.abs(adjusted - expected) <= np.maximum(1, 0.01 * expected)
    assert near.mean() >= 0.98
    assert near[np.abs(adata.X - expected) > 1].mean() >= 0.98  # so that zeros and ones do not carry the test
    assert adjusted.dtype == np.int64


def test_quantiles_are_scipys():
    rng = np.random.default_rng(0)
    mean, dispersion = np.exp(rng.uniform(-2, 13, 20_000)), np.exp(rng.uniform(-12, 3, 20_000))
    new_mean, new_dispersion = mean * rng.lognormal(0, 2, 20_000), dispersion * rng.lognormal(0, 1.5, 20_000)
    old, new = (stats.nbinom(1 / d, 1 / (1 + d * m)) for m, d in ((mean, dispersion), (new_mean, new_dispersion)))
    y = 2.0 + old.rvs(random_state=rng)
    level, limit = old.cdf(y - 1), np.full(len(y), 1e6)
    expected = np.where(level > 1 - 1e-4, y, np.minimum(1 + new.ppf(level), limit))
    close(match_quantiles(y, (mean, dispersion), (new_mean, new_dispersion), limit), expected, 0)
    close(match_quantiles(y, (mean, dispersion), (mean, dispersion), 1e6 * limit), y, 0)


def test_regression_is_statsmodels():
    import statsmodels.api as sm

    adata = counts()
    y, offset = adata.X[:, :5].astype(float), np.log(adata.X.sum(axis=1))
    codes, columns = pd.factorize(adata.obs["batch"])[0], np.c_[adata.obs["group"] == "b", adata.obs["age"]]
    model = NegativeBinomial(codes, columns, offset)
    means = model.means(model.fit(y, 0.3, model.start(y)).coef)
    for gene in range(5):
        family = sm.families.NegativeBinomial(alpha=0.3)
        fit = sm.GLM(y[:, gene], np.c_[np.eye(3)[codes], columns], family, offset=offset).fit(tol=1e-12)
        close(means[:, gene], fit.mu, 1e-5)


def test_reference_batch_stays_and_the_others_move_to_it():
    rng = np.random.default_rng(1)
    batch, effect = np.repeat([0, 1], 150), np.resize([1.0, -1.0], 40)
    size = np.array([50, 5])[batch, None]
    truth = stats.nbinom(size, size / (size + 500 * np.exp(np.outer(batch, effect)) / np.cosh(batch)[:, None]))
    raw = truth.rvs(random_state=rng)
    adata = ad.AnnData(raw, obs=pd.DataFrame({"batch": batch}).rename(index=str))
    adjusted = adjust(adata, covariates=(), ref_batch=0)
    assert_same(adjusted[:150], raw[:150])
    shares = adjusted / raw.sum(axis=1, keepdims=True)
    moved = np.ma.array(shares[150:], mask=truth.sf(raw)[150:] < 1e-3)  # the far tail is left as it is
    close(moved.mean(axis=0), shares[:150].mean(axis=0), 0.03, atol=0)
    close(moved.std(axis=0), shares[:150].std(axis=0), 0.1, atol=0)
    close(adata.varm["combat_seq_gamma"], np.c_[0 * effect, effect - np.log(np.cosh(1))], 0, atol=0.2)


def test_order_and_units_do_not_matter():
    adata, rng = counts(), np.random.default_rng(0)
    expected = adjust(adata.copy(), covariates=["group", "age"])
    rows, genes = rng.permutation(18), rng.permutation(150)
    other = adata[rows][:, genes].copy()
    other.obs["age"] = 1e9 + 3e7 * other.obs["age"]
    other.obs["batch"] = other.obs["batch"].map({"b1": 7, "b2": 3, "b3": 5})
    assert_same(adjust(other, covariates=["age", "group"]), expected[rows][:, genes])


@pytest.mark.parametrize("kind", ["csr_matrix", "csc_array", "float32", "uint16", "fractional", "dask", "backed"])
def test_storage_does_not_matter(kind, tmp_path):
    adata = counts("zeros")
    expected = adjust(adata.copy())
    if kind == "backed":
        adata.write_h5ad(tmp_path / "counts.h5ad")
        adata = ad.read_h5ad(tmp_path / "counts.h5ad", backed="r")
    elif kind == "dask":
        adata.X = pytest.importorskip("dask.array").from_array(adata.X, chunks=(7, 40))
    elif kind == "fractional":
        adata.X = np.abs(adata.X + np.random.default_rng(0).uniform(-0.45, 0.45, adata.shape))
    else:
        adata.X = getattr(sparse, kind)(adata.X) if "_" in kind else adata.X.astype(kind)
    adjusted = adjust(adata)
    assert_same(adjusted, getattr(sparse, kind)(expected) if "_" in kind else expected)
    assert adjusted_counts_key(adata, adata.X, None) is None


def test_tiles_and_threads_do_not_matter(monkeypatch, finished):
    for module in ("combat_seq", "dispersion"):
        monkeypatch.setattr(f"combatcor._core.correction.{module}.tile_width", lambda *_: 17)
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    assert_same(adjust(counts()), finished.layers["combat_seq"])


def test_genes_that_a_batch_lacks_are_passed_through():
    adata = counts("zeros")
    adjusted, seen = adjust(adata), (adata.to_df().groupby(adata.obs["batch"]).sum() > 0).all().to_numpy()
    assert 0 < seen.sum() < 150
    assert_same(adata.var["combat_seq_adjusted"].to_numpy(), seen)
    assert_same(adjusted[:, ~seen], adata.X[:, ~seen])
    assert_same(np.isnan(adata.varm["combat_seq_gamma"]).any(axis=1), ~seen)
    assert_same(adjusted == 0, adata.X == 0)


def test_a_batch_effect_without_a_finite_estimate_is_not_removed():
    """Batch b4 is all of group b, where the other batches have zeros."""
    adata = counts()
    adata.X[((adata.obs["group"] == "b") & (adata.obs["one_sided"] != "b4")).to_numpy(), 0] = 0
    with pytest.warns(UserWarning, match="'g001' are left as they are"):
        adjusted = adjust(adata, "one_sided")
    assert_same(adjusted[:, 0], adata.X[:, 0])
    assert adata.var["combat_seq_adjusted"].tolist() == [False] + 149 * [True]


def test_a_gene_that_is_off_in_one_group_is_still_adjusted():
    adata = counts()
    adata.X[(adata.obs["group"] == "b").to_numpy(), :20] = 0
    adjust(adata)
    assert adata.var["combat_seq_adjusted"].all()
    assert np.abs(adata.varm["combat_seq_gamma"]).max() < 3


def test_the_bound_holds_and_is_reported():
    """One read in group a is all that ties batch b1 to the others, so its group b would be raised a thousandfold."""
    adata = counts()
    first, in_b = (adata.obs["batch"] == "b1").to_numpy(), (adata.obs["group"] == "b").to_numpy()
    adata.X[:, 0] = np.where(first == in_b, 20_000, 0)
    adata.X[np.flatnonzero(first & ~in_b)[0], 0] = 1
    adata = adata[first | ~in_b].copy()
    with pytest.warns(UserWarning, match="bound was hit by 2 adjusted counts, in the genes 'g001'"):
        adjusted = adjust(adata)
    library = adata.X.sum(axis=1, keepdims=True)
    bound = np.ceil(10 * (adata.X / library).max(axis=0) * library)
    assert (adjusted <= bound).all()
    assert (adjusted == bound).sum() == 2
    assert adata.var["combat_seq_bounded"].tolist() == [True] + 149 * [False]


@pytest.mark.parametrize("seed", range(12))
def test_wild_counts_stay_whole_and_bounded(seed):
    rng = np.random.default_rng(seed)
    adata = counts()[:, :30].copy()
    level = np.exp(rng.normal(3, 1 + seed / 3, adata.shape)) if seed else np.full(adata.shape, 7)
    adata.X = np.rint(level * (rng.random(adata.shape) > seed / 15))
    adata.X[:, 0] += 5
    with ignoring("left as they are|bound was hit"):
        adjusted = adjust(adata, "with_pair", covariates=["group", "age"][: seed % 3])
    kept = adata.X[:, (adata.to_df().groupby(adata.obs["with_pair"]).sum() > 0).all()].sum(axis=1, keepdims=True)
    assert_same(adjusted > 0, adata.X > 0)
    assert (adjusted <= np.ceil(10 * (adata.X / kept).max(axis=0) * kept) + 1).all()


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda a: a.X.__setitem__((0, 0), -1), {}, "negative"),
        (lambda a: a.X.__setitem__((0, 0), 10**16), {}, "no count of reads"),
        (lambda a: a.X.__setitem__(0, 0), {}, "empty library"),
        (lambda a: setattr(a, "obs", a.obs.assign(batch=["x"] + 17 * ["y"])), {}, "'x' .* has one sample"),
        (lambda a: setattr(a, "obs", a.obs.assign(batch=a.obs["group"])), {}, "confounded"),
        (lambda a: setattr(a, "X", np.eye(150, dtype=int)[:18]), {}, "No gene has a count in every batch"),
        (lambda a: setattr(a, "X", np.c_[np.arange(18), np.eye(149, dtype=int)[:18]]), {}, "'s01' have no counts"),
        (lambda a: None, {"ref_batch": "b9"}, "b9"),
        (lambda a: a.layers.__setitem__("raw", a.X), {"layer": "raw", "key_added": "raw"}, "overwrite the raw counts"),
    ],
)
def test_bad_input_is_refused(change, options, message):
    adata = counts()
    change(adata)
    with refused(adata, message):
        adjust(adata, **options)


def test_memory_is_checked_before_the_counts_are_made_dense():
    obs = pd.DataFrame({"batch": np.arange(200_000) % 2}).rename(index=str)
    with pytest.raises(ValueError, match=r"ComBat-seq.* would need"):
        cc.pp.combat_seq(ad.AnnData(sparse.csr_matrix((200_000, 400_000)), obs=obs), "batch")


@pytest.mark.parametrize("rows", [slice(None), slice(3, 12)])
@pytest.mark.parametrize("genes", [slice(None), slice(90, 20, -1)])
@pytest.mark.parametrize("convert", [np.float32, sparse.csr_matrix])
def test_copies_are_recognised_and_raw_counts_are_not(finished, rows, genes, convert):
    adata = finished[rows, genes].copy()
    copy = convert(adata.layers["combat_seq"])
    assert adjusted_counts_key(adata, copy, None) == "combat_seq"
    assert adjusted_counts_key(adata, adata.X, None) is None
    del adata.layers["combat_seq"]
    assert adjusted_counts_key(adata, adata.X, None) is None
    if slice(None) in (rows, genes):
        assert adjusted_counts_key(adata, copy, None) == "combat_seq"


def test_copies_are_recognised_in_raw_and_after_saving(finished, tmp_path):
    adata = finished.copy()
    adata.X = adata.layers["combat_seq"].copy()
    adata.raw = adata
    adata = round_trip(adata[:, :30], tmp_path, "h5ad")
    assert adjusted_counts_key(adata, adata.raw.X, None) == "combat_seq"


def test_the_reference_batch_alone_is_raw():
    adata = cc.pp.combat_seq(counts(), "batch", ref_batch="b2", copy=True)
    part = adata[adata.obs["batch"] == "b2"]
    assert adjusted_counts_key(part, part.X, None) is None


@pytest.mark.parametrize("step", [cc.pp.log_cpm, lambda a, **k: cc.pp.voom(a, "group", **k)])
def test_single_steps_warn(finished, step):
    adata = finished.copy()
    step(adata)
    with pytest.warns(UserWarning, match=r"raw counts \(they were in X\), with `batch_key=.batch.`"):
        step(adata, layer="combat_seq")
    adata.X = adata.layers["combat_seq"]
    with pytest.warns(UserWarning, match="X holds counts adjusted"):
        step(adata)


def test_adjusting_twice_warns(finished):
    with pytest.warns(UserWarning, match="already adjusted"):
        adjust(finished.copy(), layer="combat_seq", key_added="again")
