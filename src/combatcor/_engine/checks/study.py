"""What the checks look at, and what they can find."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np

from ..._core.arrays import Array
from ..._core.linear.model import zero_missing
from ..._core.linear.residuals import ScaledResiduals, scale_residuals
from ..._core.variance.factors import Grouping
from ..._messages import option
from ..methods import DEFAULT, DEFAULT_FOR_SUBJECTS, Method
from ..model import Model
from ..response import Response
from ..subsample import Subsample, draw_subsample, with_variance_factors


@dataclass(frozen=True)
class Finding:
    check: str
    about: str
    figure: float
    advice: str
    #: A note needs no action. A warning is for the user to decide, and its advice ends with the next step.
    level: Literal["note", "warning"] = "warning"
    #: Whether, beyond that, the p-values are likely to be wrong.
    urgent: bool = False


@dataclass(frozen=True)
class Study:
    """A fitted study, with the residuals of its subsample."""

    model: Model
    method: Method
    response: Response
    subsample: Subsample  # with its variance factors
    weights: Array  # of the subsample's values, under those factors
    residuals: ScaledResiduals
    #: Each sample's residual variance, relative to the median sample's; NaN where it is not known.
    sample_variances: Array

    @property
    def default_method(self) -> str:
        """The option by which the user would choose our own method."""
        return option("method", (DEFAULT_FOR_SUBJECTS if self.model.subjects else DEFAULT).name)


def open_study(model: Model, method: Method, response: Response, subsample: Subsample | None = None) -> Study:
    subsample = with_variance_factors(subsample or draw_subsample(model, response))
    values, weights = zero_missing(subsample.values, subsample.weights)
    weights = weights * subsample.precision()[:, None]
    residuals, variances = scale_residuals(subsample.linear, values, weights), np.full(len(model.samples), np.nan)
    if (known := (residuals.mean_df > 0.1) & (residuals.mean_square > 0)).any():
        # By REML: in plain residuals, an odd sample passes much of its noise to its peers.
        (factors,) = subsample.fit_factors([Grouping(np.arange(len(values)), len(values), prior_df=0.01)])
        variances[subsample.rows[known]] = factors[known] / np.median(factors[known])
    return Study(model, method, response, subsample, weights, residuals, variances)
