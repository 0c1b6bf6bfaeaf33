"""The test that an effect is larger than a threshold (McCarthy and Smyth 2009)."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import special

from .inference import Outcome


def beyond(outcome: Outcome, threshold: float) -> Outcome:
    """Retest a t-test. The statistic becomes the t by which the effect passes the threshold, or zero."""
    sign, df = np.where(outcome.effect < 0, -1, 1), outcome.df
    near, far = sign * outcome.t_at(sign * threshold), sign * outcome.t_at(-sign * threshold)
    pvalue = np.minimum(special.stdtr(df, -near) + special.stdtr(df, -far), 1)
    return replace(outcome, statistic=np.where(near < 0, 0, sign * near), given_pvalue=pvalue)
