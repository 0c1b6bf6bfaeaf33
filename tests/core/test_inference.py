import numpy as np
import pytest
from scipy import stats

from combatcor._core.inference import adjust_together, critical_t

from helpers import close


@pytest.mark.parametrize(("low", "high"), [(0.5, 30), (2, 1e6), (21, 400), (7, 7.001)])
def test_intervals_of_many_different_df(low, high):
    df = np.r_[np.geomspace(low, high, 3000), np.inf, np.nan]
    close(2 * critical_t(df), 2 * stats.t.ppf(0.975, df), 1e-11)


@pytest.mark.parametrize("size", [1, 7, 300_000])
def test_adjusting_together_is_scipys_adjustment(size):
    rng = np.random.default_rng(size)
    p = np.r_[rng.random(size) ** rng.choice([1, 8], size), 0, 1, 1, 0.25, 0.25]
    mixed = np.r_[np.nan, p, np.nan]
    close(adjust_together(mixed), np.r_[np.nan, stats.false_discovery_control(p), np.nan], 1e-13, atol=0)
    assert np.isnan(adjust_together(np.full(3, np.nan))).all()
