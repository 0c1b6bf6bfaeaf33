"""The per-batch sums, against their definition."""

import numpy as np
import pytest

from combatcor._core.linear import moments
from combatcor._core.linear.model import LinearModel

from helpers import close


@pytest.fixture(params=[None, 60, 4], autouse=True)
def tiles(request, monkeypatch):
    if request.param:
        for name, value in (("TILE", request.param), ("_TILE", request.param), ("_MIN_WIDTH", 2)):
            monkeypatch.setattr(moments, name, value)


def case(p, sample_weights):
    rng = np.random.default_rng(0)
    codes = rng.permutation(np.repeat(np.arange(10), [2, 2, 9, 0, 2, 1, 3, 2, 3, 2]))
    linear = LinearModel.of(codes, 10, rng.normal(50, 1, (26, p)))
    values = rng.normal(1e4, 1, (26, 7))
    values[:, 0] = 0.1 * codes + 1e6 / 3
    return linear, rng.uniform(0.5, 2, 26) if sample_weights else None, values, rng


def check(sums, linear, values, weights):
    weights = np.broadcast_to(weights, values.shape)
    for b, gene in np.ndindex(10, 7):
        rows, g = (linear.codes == b) & ~np.isnan(values[:, gene]), 0 if sums.shared else gene
        both, w = np.c_[linear.columns, values[:, gene]][rows], weights[rows, gene]
        assert sums.count[b, g] == rows.sum()
        close(sums.weight[b, g], w.sum(), 1e-13)
        mean = w @ both / (w.sum() or 1)
        products = ((both - mean).T * w) @ (both - mean)
        np.testing.assert_allclose(sums.xx[b, ..., g], products[:-1, :-1], atol=1e-10)
        close(np.r_[sums.xy[b, :, gene], sums.yy[b, gene]], products[-1], 1e-9)
        if rows.any():
            close(np.r_[sums.x_mean[b, :, g], sums.y_mean[b, gene]], mean, 1e-13)
    assert sums.finite.all()
    assert not sums.yy[:, 0].any()


@pytest.mark.parametrize("p", [0, 3])
@pytest.mark.parametrize("sample_weights", [False, True])
def test_complete(p, sample_weights):
    linear, given, values, _ = case(p, sample_weights)
    weights = given[:, None] if sample_weights else 1.0
    check(moments.complete_moments(np.asfortranarray(values), linear, given), linear, values, weights)


@pytest.mark.parametrize("p", [0, 3])
@pytest.mark.parametrize("weighting", ["none", "samples", "values"])
@pytest.mark.parametrize("missing", [0, 0.4])
def test_genewise(p, weighting, missing):
    linear, given, values, rng = case(p, weighting == "samples")
    values[rng.random(values.shape) < missing] = np.nan
    weights = rng.uniform(0.1, 9, values.shape) + 0 * values if weighting == "values" else given
    values.flags.writeable = False
    sums = moments.genewise_moments(values, linear, weights)
    check(sums, linear, values, {"none": 1.0, "samples": np.c_[given], "values": weights}[weighting])


@pytest.mark.parametrize("function", [moments.complete_moments, moments.genewise_moments])
def test_infinity_spoils_its_own_gene_only(function):
    linear, _, values, _ = case(2, False)
    values[0, 2], values[-1, 4] = np.inf, -np.inf
    assert np.flatnonzero(~function(values, linear).finite).tolist() == [2, 4]
