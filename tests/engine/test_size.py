"""A request that cannot finish is refused before its work starts."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest

import combatcor as cc
from combatcor import _limits
from combatcor._engine import size

from helpers import refused

pytestmark = pytest.mark.filterwarnings("ignore::combatcor.AnalysisWarning")


def study(n_groups, n_genes, n_expressed=None):
    index, counts = np.arange(3 * n_groups), np.zeros((3 * n_groups, n_genes), dtype=np.int16)
    counts[:, :n_expressed] = np.random.default_rng(0).poisson(40, counts[:, :n_expressed].shape)
    obs = pd.DataFrame({"group": index // 3, "arm": index % 2, "site": index // 2 % 20}).astype(str).rename(index=str)
    return ad.AnnData(counts, obs=obs)


def never(*_, **__):
    raise AssertionError("The work has started.")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"pairwise": True}, "results of 44,850 comparisons of 500 genes"),
        ({"pairwise": True, "values": "log"}, "results of 44,850 comparisons of 500 genes"),
        ({"pairwise": True, "groups": list(map(str, range(200))), "interaction": "arm"}, "59,700 comparisons"),
    ],
)
def test_too_many_comparisons_are_not_even_listed(monkeypatch, options, message):
    monkeypatch.setattr(_limits, "available_memory", lambda: 1e9)
    monkeypatch.setattr("combatcor._engine.build.build_hypothesis", never)
    adata = study(300, 500)
    with refused(adata, message):
        cc.tl.de(adata, "group", **options)


def test_genes_that_the_filter_drops_do_not_count(monkeypatch):
    monkeypatch.setattr(_limits, "available_memory", lambda: 2e8)
    adata = study(10, 40_000, 20)
    cc.tl.de(adata, "group", pairwise=True, values="counts")
    assert len(cc.get.de_table(adata)) == 45 * 20


@pytest.mark.parametrize(
    ("options", "message"),
    [({"joint": True}, "A joint test of 39 effects"), ({"covariates": "site"}, "19 coefficients beside")],
)
def test_hours_of_work_are_refused(monkeypatch, options, message):
    monkeypatch.setattr(size, "MAX_MULTIPLICATIONS", 1e7)
    monkeypatch.setattr("combatcor._engine.analysis.normalise", never)
    adata = study(40, 50)
    with refused(adata, f"{message}.* past the limit of 1e"):
        cc.tl.de(adata, "group", **options)
