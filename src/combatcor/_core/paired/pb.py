"""The PB-transformed tests. The t-statistic is that of GLS, so only the Wilcoxon test builds the maps."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array, missing_patterns
from ..inference import Estimate
from ..linear.gls import precision_of
from ..progress import counted
from .kenward_roger import kenward_roger_df
from .pb_maps import pb_map, split_design
from .repeated import Samples
from .signed_rank import signed_rank


@dataclass(frozen=True)
class PBModel:
    """Samples in a fixed order, their Σ and its inverse, and how to find the df."""

    samples: Samples
    sigma: Array
    precision: Array
    df_method: str | float

    def take(self, rows: Array) -> PBModel:
        if rows.all():
            return self
        sigma = self.sigma[np.ix_(rows, rows)]
        return replace(self, samples=self.samples.take(rows), sigma=sigma, precision=precision_of(sigma))

    def df(self, contrast: Array) -> float:
        if not isinstance(self.df_method, str):
            return self.df_method
        design = np.column_stack(split_design(self.samples.design, contrast))
        if self.df_method == "pbtest":
            components = self.samples.same_subject(), np.eye(len(design))
            return kenward_roger_df(self.precision, components, design, as_pbtest=True)
        if self.samples.sizes.max() == 1:  # Σ is known up to its scale, so the t-test is exact
            return float(design.shape[0] - design.shape[1])
        return kenward_roger_df(self.precision, self.samples.components(), design)

    def estimate(self, values: Array, contrast: Array, gls: Estimate, *, ranks: bool) -> Estimate:
        """Give a GLS estimate of an (n, G) matrix the PB df and any signed ranks, by pattern of missing values."""
        rank_statistic, df = np.full((2, len(gls.effect)), np.nan)
        testable = np.flatnonzero(~np.isnan(gls.effect))
        for rows, positions in counted(list(missing_patterns(~np.isnan(values[:, testable])))):
            model, genes = self.take(rows), testable[positions]
            df[genes] = model.df(contrast)
            if ranks:
                block = values[np.ix_(rows, genes)]
                transform = pb_map(model.sigma, model.precision, *split_design(model.samples.design, contrast))
                rank_statistic[genes] = signed_rank(transform @ (block - block[0]))
        blank = np.where(np.isnan(df), np.nan, 1)
        return Estimate(
            gls.effect * blank, gls.se * blank, df, rank_statistic=rank_statistic * blank if ranks else None
        )
