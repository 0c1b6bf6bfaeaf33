"""A call that the memory guard lets through stays within what is free."""

import tracemalloc

import anndata as ad
import numpy as np
import pandas as pd
import pytest

import combatcor as cc
from combatcor import _limits

pytestmark = pytest.mark.filterwarnings("ignore::combatcor.AnalysisWarning")


def data(n_samples, n_genes, n_levels, *, counts=False, missing=0.0):
    rng, index = np.random.default_rng(0), np.arange(n_samples)
    values = rng.poisson(50, (n_samples, n_genes)) if counts else rng.normal(8, 1, (n_samples, n_genes))
    if missing:
        values[rng.random(values.shape) < missing] = np.nan
    obs = pd.DataFrame({"group": index % 2, "batch": index * 4 // n_samples}, index.astype(str))
    return ad.AnnData(values, obs=obs.assign(site=pd.Categorical(index // 2 % n_levels)))


def corrected_with_gaps():
    adata = data(400, 1000, 40, missing=0.05)
    cc.pp.combat_cor(adata, "batch", covariates=["group", "site"])
    return adata


CALLS = {
    "voom": (lambda: data(400, 12_000, 2, counts=True), lambda a: cc.pp.voom(a, "group")),
    "counts": (lambda: data(400, 10_000, 2, counts=True), lambda a: cc.tl.de(a, "group", batch_key="batch")),
    "gaps": (lambda: data(400, 1000, 40, missing=0.05), lambda a: cc.pp.combat_cor(a, "batch", covariates="site")),
    "calibrated": (corrected_with_gaps, lambda a: cc.tl.gls_de(a, "group", method="calibrated")),
    "cells": (
        lambda: data(100, 12_000, 6, missing=0.05),
        lambda a: cc.tl.de(a, "group", batch_key="batch", covariates="site"),
    ),
    "groups": (lambda: data(140, 1500, 35, counts=True), lambda a: cc.tl.de(a, "site", joint=True)),
    "more groups": (lambda: data(240, 1500, 60, counts=True), lambda a: cc.tl.de(a, "site", joint=True)),
    "groups with gaps": (lambda: data(140, 1500, 35, missing=0.05), lambda a: cc.tl.de(a, "site", joint=True)),
    "groups of intensities": (
        lambda: data(240, 1500, 60),
        lambda a: cc.tl.de(a, "site", joint=True, values="intensity"),
    ),
    "pairs": (lambda: data(60, 5000, 20), lambda a: cc.tl.de(a, "site", pairwise=True)),
    "long": (lambda: data(30_000, 5, 200), lambda a: cc.pp.combat_cor(a, "batch", covariates="site")),
}


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.slow
def test_refused_first_or_within_the_limit(name, monkeypatch):
    make, call = CALLS[name]
    adata, free = make(), 140e6
    monkeypatch.setattr(_limits, "available_memory", lambda: free - tracemalloc.get_traced_memory()[0])
    while True:  # allow more and more, until the call is let through
        tracemalloc.start()
        try:
            call(adata)
            break
        except ValueError as error:
            if "would need" not in str(error):
                raise
        finally:
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            assert peak <= free
        free *= 1.2
    assert free < 4 * max(peak, 140e6)  # nor is the guard far too careful
