"""The response: the values and weights that a method fits. There is a type for logs, and one for modelled counts."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from .._core.arrays import Array
from .._core.counts.lognormal import CountData, CountFit, CountNoise
from .._core.inference import Estimate
from .._core.linear.contrasts import ContrastStatistics, compare_counts, contrast_tile_width
from .._core.linear.levels import compare_levels, fit_common
from .._core.linear.model import zero_missing
from .._core.linear.moments import Moments
from .._core.normalisation import ModeNormalisation, add_centre_variance
from .._core.on_demand import OnDemand
from .._core.tiles import map_genes, take_genes
from .._design.absorb import absorb
from .._matrix.contrasts import read_contrasts
from .._matrix.values import Values
from .._messages import DataError
from .correction import Correction, CorrectionOptions, correct
from .model import Model
from .ordinary import OrdinaryFit, fit_ordinary, ordinary_design

T = TypeVar("T")


@dataclass(frozen=True, kw_only=True)
class Response:
    """Logs, which are tested as they are. They may be on disk or in Dask, and its methods give the genes to test."""

    logs: Values
    ols: OrdinaryFit
    #: Where each gene lies along the trends of what genes share. Logs have no trend, so it is the same for all.
    abundance: Array
    #: The logs' sums by batch, if those have been read.
    sums: Moments | None = None
    #: If they are logs of counts.
    library_sizes: Array | None = None
    #: If the samples were normalised by the mode of the genes' effects.
    mode: ModeNormalisation | None = None
    #: For the methods that follow a correction.
    correction: Correction | None = None

    @property
    def varies(self) -> Array:
        """Flag the genes that leave residuals to test against."""
        return self.ols.variance > 0

    @property
    def noise(self) -> CountNoise | None:
        return None

    def with_centre_variance(self, estimate: Estimate) -> Estimate:
        """Add the error of the normalisation, where that was by the mode."""
        if self.mode is None:
            return estimate
        return add_centre_variance(
            estimate, None if self.mode.controls is None else self.mode.controls[self.logs.genes]
        )

    def informative_df(self, df: Array) -> Array:
        """Give how many of the genes' residual df show a variance."""
        return df

    def map_genes(self, fit: Callable[..., T], *per_gene: Any, width: int, scale: Array | None = None) -> T:
        """Call ``fit(values, weights, *per_gene)`` on tiles of ``width`` genes, and join the results by gene.

        The values are (n, G), and the weights (n, G) or (n, 1), times each sample's ``scale``. A missing value has
        the weight zero.
        """
        return self.logs.map_genes(fit, *per_gene, width=width, scale=scale)

    def fit_contrasts(self, model: Model, scale: Array) -> Sequence[ContrastStatistics]:
        """Fit each gene by weighted least squares, as independent samples whose weights are multiplied by ``scale``."""
        levels = model.levels_of_contrasts
        if levels is None or not all(isinstance(matrix, np.ndarray) for matrix in self.logs.matrices):
            return self._compare_all_samples(model, scale)
        linear = model.linear
        common = self.map_genes(
            partial(fit_common, linear), self.noise, self.varies, width=linear.tile_width, scale=scale
        )

        def compare(i: int) -> ContrastStatistics:
            part, rows = linear.take_levels(levels[i])
            row = model.contrasts[i][:, np.r_[levels[i], linear.n_levels : model.contrasts[i].shape[1]]]
            values, weights, noise = self._of_samples(rows)
            per_gene = values, weights * scale[rows, None], noise, common
            return map_genes(partial(compare_levels, part, row), *per_gene, width=part.tile_width)

        return OnDemand(compare, len(levels))

    def _of_samples(self, rows: Array) -> tuple[Array, Array, CountNoise | None]:
        """Load some samples' values, weights and noise, in all genes."""
        return *zero_missing(*self.logs.excerpt(rows, np.arange(len(self.abundance)))), None

    def _compare_all_samples(self, model: Model, scale: Array) -> list[ContrastStatistics]:
        genes = self.varies, self.ols.complete
        return read_contrasts(self.logs, model.linear, scale, model.contrasts, *genes, joint=model.hypothesis.joint)

    def load(self, genes: Array) -> tuple[Array, Array]:
        """Load all the values of some genes, and their weights, as :meth:`map_genes` gives them."""
        return zero_missing(*self.logs.excerpt(np.arange(self.logs.matrix.shape[0]), genes))

    def excerpt(self, rows: Array, genes: Array) -> tuple[Array, Array | None]:
        """Load some samples and genes, with NaN for values that show no variance. Weights may be (n, 1), or None."""
        return self.logs.excerpt(rows, genes)

    def without_fit(self) -> Response:
        """Give the logs alone, so that the rest can be freed."""
        return Response(**{field.name: getattr(self, field.name) for field in fields(Response)})

    def corrected(self, model: Model, options: CorrectionOptions) -> Response:
        sums = self.sums or self.logs.sums(model.design.by_batch)
        return replace(self, sums=sums, correction=correct(model.design, sums, self.logs.genes, options))


@dataclass(frozen=True, kw_only=True)
class CountResponse(Response):
    """Counts, of which the count model's working values are tested. ``logs`` is their log2 CPM, which is only shown."""

    data: CountData
    fit: CountFit

    @property
    def varies(self) -> Array:
        return np.any(self.data.counts > 0, axis=0)

    @property
    def noise(self) -> CountNoise:
        return self.fit.noise

    def informative_df(self, df: Array) -> Array:
        return np.maximum(df - self.fit.zero_group_df, 1)

    def map_genes(self, fit: Callable[..., T], *per_gene: Any, width: int, scale: Array | None = None) -> T:
        def fit_tile(values: Array, weights: Array, *others: Any) -> T:
            return fit(values, weights if scale is None else weights * scale[:, None], *others)

        per_gene = self.fit.values, self.fit.weights, *per_gene
        return map_genes(fit_tile, *per_gene, width=width)

    def _of_samples(self, rows: Array) -> tuple[Array, Array, CountNoise]:
        return self.fit.values[rows], self.fit.weights[rows], self.noise.take(rows)

    def _compare_all_samples(self, model: Model, scale: Array) -> list[ContrastStatistics]:
        compare = partial(compare_counts, model.linear, model.contrasts, joint=model.hypothesis.joint)
        width = contrast_tile_width(model.contrasts, len(model.samples), model.linear.tile_width)
        return self.map_genes(compare, self.noise, width=width, scale=scale)

    def load(self, genes: Array) -> tuple[Array, Array]:
        return take_genes((self.fit.values, self.fit.weights), genes)

    def excerpt(self, rows: Array, genes: Array) -> tuple[Array, Array]:
        parts = take_genes([self.fit.values, self.fit.weights, self.noise.in_zero_group], genes)
        values, weights, in_zero_group = (part[rows] for part in parts)
        return np.where(in_zero_group | (weights == 0), np.nan, values), weights


def log_response(model: Model, logs: Values, sums: Moments | None = None) -> Response:
    """Take the first pass over the logs, which refuses infinite values; unless their ``sums`` by batch are given."""
    absorbed = ordinary_design(model) if sums is None else absorb(model.design, None)
    if sums is None and not absorbed.absorbed.any() and logs.can_sum_at_once(absorbed.linear):
        sums = logs.sums(absorbed.linear)
    fit = partial(fit_ordinary, model.design, absorbed)
    ols = logs.map_sums(fit, absorbed.linear) if sums is None else fit(sums)
    return Response(logs=logs, ols=ols, abundance=np.zeros(len(ols.means)), sums=sums)


def no_gene_to_test(feature: str = "gene") -> DataError:
    return DataError(
        f"No {feature} can be tested: all are constant, have too few values, or were passed through by the "
        "correction. Check the layer and any mask, and that the replicates are not copies of one sample."
    )
