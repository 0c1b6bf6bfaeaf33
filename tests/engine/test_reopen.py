"""A stored study gives back the counts that were tested, whatever has become of the AnnData since."""

import numpy as np
import pytest

import combatcor as cc
from combatcor._engine.reopen import stored_counts
from combatcor._store.studies import read_studies

from helpers import close, counts


def fractional(method):
    adata = counts()
    adata.X += np.random.default_rng(0).random(adata.shape)  # more decimals than the logs can give back
    cc.tl.de(adata, "status", batch_key="batch", values="counts", method=method)
    return adata


def reopened(adata):
    (stored,) = read_studies(adata, "de")
    return stored_counts(stored, np.arange(len(stored.record.genes)))


@pytest.mark.parametrize("method", ["calibrated", "one_step", "combat_cor"])
def test_counts_are_read_where_they_still_are(method):
    adata = fractional(method)
    expected = adata.X.copy()
    del adata.layers["de_adjusted"]
    assert np.array_equal(reopened(adata[::-1, ::-1].copy()), expected)


def swap_two_genes(values):
    return values[:, [1, 0, *range(2, values.shape[1])]]


def swap_two_samples(values):
    return values[[1, 0, *range(2, len(values))]]


@pytest.mark.parametrize("method", ["calibrated", "combat_cor"])
@pytest.mark.parametrize("change", [np.log1p, np.negative, swap_two_genes, swap_two_samples, lambda _: None])
def test_counts_that_were_replaced_are_rebuilt(method, change):
    adata = fractional(method)
    expected = adata.X.copy()
    adata.X = change(adata.X)
    close(reopened(adata), expected, 0, atol=1e-6)
