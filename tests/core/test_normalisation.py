"""Many levels are normalised one by one."""

import numpy as np
import pytest

from combatcor._core.linear.model import LinearModel
from combatcor._core.normalisation import normalise_by_mode


def screen(moved):
    """Level 3 has a share of its genes `moved` up, and level 7 lacks a third of its values."""
    rng, levels = np.random.default_rng(0), np.repeat(np.arange(30), [9, *np.resize([2, 3, 4], 29)])
    batch, shifts = rng.integers(2, size=len(levels)), rng.normal(size=len(levels))
    values = rng.normal(size=(2, 1500))[batch] * 0.1 + rng.normal(0, 0.1, (len(levels), 1500)) + shifts[:, None]
    values[levels == 3] += rng.uniform(0.3, 3, 1500) * (rng.random(1500) < moved)
    weights = np.where((levels == 7)[:, None] & (np.arange(1500) < 500), 0, 1.0)
    linear = LinearModel.of(levels, 30, (batch - batch.mean())[:, None])
    return linear, values * (weights > 0), weights, shifts - shifts.mean()


def test_a_level_in_which_many_genes_rise_keeps_its_size():
    linear, values, weights, shifts = screen(0.4)
    first = normalise_by_mode(linear, values, weights, None).shifts  # an analysis takes several rounds too
    mode = normalise_by_mode(linear, (values - first[:, None]) * (weights > 0), weights, None)
    assert np.abs(first + mode.shifts - shifts).max() < 0.02  # the mean of that level's genes is off by 0.66
    assert mode.has_clear_peak


def test_one_level_without_a_bulk_is_noticed():
    assert not normalise_by_mode(*screen(1.0)[:3], None).has_clear_peak


def test_the_order_of_the_levels_does_not_matter():
    linear, values, weights, _ = screen(0.4)
    renamed = LinearModel.of((linear.codes + 11) % 30, 30, linear.columns)
    first, second = (normalise_by_mode(model, values, weights, None).shifts for model in (linear, renamed))
    assert first == pytest.approx(second, abs=1e-10)
