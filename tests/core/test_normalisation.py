"""Many levels are normalised one by one, and the error of the mode enters every estimate."""

import numpy as np
import pytest

from combatcor._core.inference import Estimate
from combatcor._core.linear.model import LinearModel
from combatcor._core.normalisation import add_centre_variance, normalise_by_mode

from helpers import close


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


def test_the_centre_rests_on_the_genes_near_it():
    estimate = Estimate(np.array([0, 0.35, 9, np.nan]), np.array([0.1, 0.2, 0.1, np.nan]), np.full(4, 9.0))
    close(add_centre_variance(estimate).se ** 2, estimate.se**2 + 2 / (100 + 0.75**2 * 25))
    of_controls = add_centre_variance(estimate, np.array([True, False, True, True]))
    close(of_controls.se**2, estimate.se**2 + 2 / 100)


def test_a_centre_that_no_gene_is_near_is_known_as_well_as_the_nearest_tells():
    estimate = Estimate(np.array([-1, 2.0, 3]), np.full(3, 0.1), np.full(3, 9.0))
    close(add_centre_variance(estimate).se ** 2, np.full(3, 0.01 + 1 + 0.02))
