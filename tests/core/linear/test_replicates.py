"""The sums of replicates give what the samples do, and spare the passes over a matrix on disk."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from anndata import AnnData
from scipy import sparse

import combatcor as cc
from combatcor._core.linear.model import LinearModel
from combatcor._core.linear.replicates import find_replicates
from combatcor._matrix import lazy

from helpers import close

pytestmark = pytest.mark.filterwarnings("ignore::combatcor.AnalysisWarning")


def uneven(n=150, n_genes=30):
    random = np.random.default_rng(0)
    batch = random.choice(3, n, p=[0.6, 0.3, 0.1])
    group = np.where(random.random(n) < 0.3 + 0.2 * batch, 0, random.choice([1, 2], n, p=[0.8, 0.2]))
    obs = pd.DataFrame({"batch": batch, "group": group, "sex": random.choice(2, n, p=[0.3, 0.7])}).astype(str)
    obs = obs.assign(age=random.normal(50, 9, n), weight=random.uniform(0.5, 2, n)).rename(index=str)
    values = 8 + random.normal(size=(3, n_genes))[batch] + random.normal(size=(n, n_genes)) * (1 + group[:, None])
    return AnnData(values + 0.5 * random.normal(size=(3, n_genes))[group], obs)


def test_replicates_are_the_samples_with_one_row_of_the_design():
    columns = np.array([[0, 1], [1, 0], [0, 1], [0, 1], [1, 1], [1, 0.0]])
    linear = LinearModel.of(np.array([0, 0, 0, 1, 1, 0]), 2, columns)
    assert find_replicates(linear, most=4).tolist() == [0, 1, 0, 2, 3, 1]
    assert find_replicates(linear, most=3) is None


@pytest.mark.parametrize("store", [lambda x: da.from_array(x, chunks=(40, 17)), sparse.csr_matrix], ids=["dask", "csr"])
@pytest.mark.parametrize(
    "options",
    [
        {"pairwise": True},
        {"joint": True},
        {"covariates": "sex", "log_base": np.e},
        {"interaction": "sex"},
        {"covariates": "age"},
        {"weights": "weight"},
        {"method": "one_step"},
        {"method": "combat_cor", "log_base": 10},
    ],
    ids=str,
)
def test_the_table_is_that_of_the_samples(store, options):
    plain = uneven()
    plain.X[[1, 30], [2, 13]] = np.nan
    plain.X[:, 4] = 7.1
    plain.X[:, 5] = plain.obs["batch"].astype(int) / 3
    stored = AnnData(store(plain.X), plain.obs)
    for adata in (plain, stored):
        cc.tl.de(adata, "group", batch_key="batch", values="log", **options)
    expected, found = (cc.get.de_table(a).sort_values(["group", "reference", "names"]) for a in (plain, stored))
    assert expected["pvals"].notna().mean() > 0.9
    close(found.select_dtypes("number"), expected.select_dtypes("number"), 1e-8)
    close(stored.layers["de_adjusted"], plain.layers["de_adjusted"], 1e-10)


@pytest.mark.parametrize(("covariates", "n_passes"), [("sex", 2), ("age", 5)])
def test_a_design_of_factors_takes_two_passes(covariates, n_passes, monkeypatch):
    adata, passes, run = uneven(), [], lazy.run_on_dask
    adata.X = da.from_array(adata.X, chunks=(40, -1))
    monkeypatch.setattr(lazy, "run_on_dask", lambda job, matrices: passes.append(job) or run(job, matrices))
    cc.tl.de(adata, "group", batch_key="batch", covariates=covariates)
    assert len(passes) == n_passes
