import numpy as np
import pytest
from scipy import stats

from combatcor._core.inference import critical_t

from helpers import close


@pytest.mark.parametrize(("low", "high"), [(0.5, 30), (2, 1e6), (21, 400), (7, 7.001)])
def test_intervals_of_many_different_df(low, high):
    df = np.r_[np.geomspace(low, high, 3000), np.inf, np.nan]
    close(2 * critical_t(df), 2 * stats.t.ppf(0.975, df), 1e-11)
