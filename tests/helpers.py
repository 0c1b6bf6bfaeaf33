"""Data and checks that many tests share."""

import warnings
from collections.abc import Mapping
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace

import anndata as ad
import numpy as np
import pandas as pd
import pytest
import zarr
from scipy import sparse

import combatcor as cc
from combatcor._core.inference import run_test
from combatcor._core.linear.model import zero_missing

DATA = Path(__file__).parent / "data"


def table(name, **kwargs):
    return pd.read_csv(DATA / name, **{"index_col": 0, **kwargs})


def from_files(expression, samples="r/samples.csv"):
    return ad.AnnData(table(expression), obs=table(samples))


def study(n_genes=40, seed=0):
    """48 samples in three unbalanced batches, in no order. ComBat+Cor raises no warning on `status`."""
    rng = np.random.default_rng(seed)
    batch = np.repeat([0, 1, 2], [14, 18, 16])
    treated = np.concatenate([np.arange(size) < k for size, k in [(14, 3), (18, 9), (16, 12)]])
    obs = pd.DataFrame(
        {
            "batch": np.array(["b1", "b2", "b3"])[batch],
            "status": np.where(treated, "treated", "control"),
            "dose": np.resize(["d7", "d14", "d21"], 48),
            "age": rng.normal(50, 10, 48).round(1),
            "weight": rng.uniform(0.3, 3, 48),
        }
    )
    noise = rng.normal(size=(48, n_genes)) * rng.gamma(4, 0.15, n_genes) * rng.gamma(9, 1 / 9, (3, n_genes))[batch]
    values = 8 + rng.normal(size=(3, n_genes))[batch] + np.outer(treated, rng.normal(0, 0.7, n_genes)) + noise
    order = rng.permutation(48)
    obs = obs.iloc[order].set_axis([f"s{i:02d}" for i in range(48)])
    return ad.AnnData(values[order], obs=obs, var=pd.DataFrame(index=[f"g{i}" for i in range(n_genes)]))


def counts(n_genes=60, seed=0):
    """The samples of `study`, as negative binomial counts."""
    adata, rng = study(n_genes, seed), np.random.default_rng(seed + 1)
    batch, treated = pd.factorize(adata.obs["batch"])[0], (adata.obs[["status"]] == "treated").to_numpy()
    logs = rng.uniform(4.5, 10, n_genes) + rng.normal(0, 0.4, (3, n_genes))[batch]
    logs += treated * rng.normal(0, 0.5, n_genes) * (rng.random(n_genes) < 0.2) + rng.normal(0, 0.3, (48, 1))
    adata.X = rng.poisson(2**logs * rng.gamma(12, 1 / 12, logs.shape)).astype(float)
    return adata


def cell_table(n_types=12, seed=0, effects=(-2,)):
    """The samples of `study`, as numbers of cells. The first types have these log2 effects of `status`."""
    table, rng = study(n_types, seed), np.random.default_rng(seed + 2)
    batch, treated = pd.factorize(table.obs["batch"])[0], (table.obs[["status"]] == "treated").to_numpy()
    logs = np.linspace(6, 2, n_types) + rng.normal(0, 0.3, (3, n_types))[batch] + rng.normal(0, 0.5, (48, 1))
    logs += treated * np.pad(effects, (0, n_types - len(effects))) + rng.normal(0, 0.3, logs.shape)
    table.X, table.var_names = rng.poisson(2**logs), [f"type {i}" for i in range(n_types)]
    return table


def cells_of(table):
    """Give a table's cells in no order, with no genes. `sample` and `type` say where each is counted."""
    places = np.random.default_rng(0).permutation(np.repeat(np.arange(table.X.size), table.X.ravel()))
    rows, columns = np.divmod(places, table.n_vars)
    obs = table.obs.iloc[rows].assign(sample=table.obs_names[rows], type=table.var_names[columns])
    return ad.AnnData(obs=obs.set_axis(np.arange(len(obs)).astype(str)))


def corrected(adata=None, covariates="status", function=cc.pp.combat_cor, **kwargs):
    adata = study() if adata is None else adata
    function(adata, kwargs.pop("batch_key", "batch"), covariates=covariates, **kwargs)
    return adata


def by_gene(adata, key="gls_de", group=None):
    return cc.get.de_table(adata, key, group=group).set_index("names").loc[adata.var_names]


def run(adata, groupby="status", **kwargs):
    cc.tl.gls_de(adata, groupby, **kwargs)
    return by_gene(adata, group=kwargs.get("groups") if isinstance(kwargs.get("groups"), str) else None)


def close(actual, expected, tolerance=1e-8, *, atol=None):
    """Compare relatively, and absolutely too unless `atol` says otherwise. NaN must sit in the same places."""
    actual, expected = np.asarray(actual, dtype=float), np.asarray(expected, dtype=float)
    assert np.isfinite(expected).any()
    np.testing.assert_allclose(actual, expected, rtol=tolerance, atol=tolerance if atol is None else atol)


def assert_same(first, second):
    """Compare AnnData objects, or any of their parts, exactly."""
    if isinstance(first, ad.AnnData):
        for slot in ("X", "obs", "var", "layers", "obsm", "varm", "obsp", "uns"):
            assert_same(getattr(first, slot), getattr(second, slot))
    elif isinstance(first, Mapping):
        assert set(first) == set(second)
        for key in first:
            assert_same(first[key], second[key])
    elif isinstance(first, pd.DataFrame):
        pd.testing.assert_frame_equal(first, second, check_exact=True)
    elif sparse.issparse(first):
        assert_same(first.toarray(), second.toarray())
    elif isinstance(first, np.recarray):
        assert_same(pd.DataFrame(first), pd.DataFrame(second))
    else:
        np.testing.assert_array_equal(first, second)


@contextmanager
def refused(adata, match):
    """Expect one of the three documented errors, and an untouched AnnData."""
    before = adata.copy()
    with pytest.raises((ValueError, KeyError, TypeError), match=match) as caught:
        yield
    assert not isinstance(caught.value, np.linalg.LinAlgError)
    assert_same(adata, before)


@contextmanager
def ignoring(message):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", f".*({message})")
        yield


def round_trip(adata, folder, kind, *, on_disk=False):
    """Zarr writes its many small files slowly, so they stay in memory unless their names matter."""
    path = zarr.storage.MemoryStore() if kind == "zarr" and not on_disk else folder / f"saved.{kind}"
    getattr(adata.copy(), f"write_{kind}")(path)
    return getattr(ad, f"read_{kind}")(path)


def with_test(estimate, threshold=0):
    """Give an estimate's fields beside those of its test."""
    return SimpleNamespace(**vars(estimate), **vars(run_test(estimate, threshold)))


def zero_weighted(values, weights):
    """Give values with NaN, and None, (n,) or (n, G) weights, as the core takes them."""
    return zero_missing(values, None if weights is None else weights.reshape(len(values), -1))
