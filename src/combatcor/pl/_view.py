"""A stored study, as the plots and the report's figures see it. Nothing here draws."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from anndata import AnnData

from .._core.arrays import Array
from .._design.columns import Column, in_memory, read_column
from .._messages import listing
from .._store.choice import resolve_key
from .._store.studies import StoredStudy, has_studies, is_abundance, read_studies
from ._style import COLORS
from ._units import value_name

MOST_SHOWN = 1_000
#: What is known of each sample, and its title.
QUALITY = {
    "library_size": "Library size",
    "median": "Median value",
    "n_detected": "Genes detected",
    "n_cells": "Cells",
    "variance": "Variance, relative to the median sample",
}


def open_view(adata: AnnData, key: str | None, cell_type: str | None) -> View:
    studies = read_studies(adata, resolve_key(adata, key, has_studies), cell_type)
    if len(studies) > 1:
        labels = listing([study.record.cell_type for study in studies], 12)
        raise ValueError(f"The result has several cell types. Pass `cell_type`: {labels}.")
    return View(studies[0])


def refuse_cell_type(key: str, cell_type: str | None) -> None:
    if cell_type is not None:
        raise ValueError(f"uns[{key!r}] has no cell types. Leave out `cell_type`, or name another `key`.")


@dataclass(frozen=True)
class View:
    """Columns cover all the record's samples, and positions are the record's."""

    stored: StoredStudy

    @property
    def samples(self) -> Array:
        """The samples that the AnnData still has."""
        return np.flatnonzero(self.stored.rows >= 0)

    @property
    def genes(self) -> Array:
        return np.flatnonzero((self.stored.columns >= 0) & ~np.isnan(self.stored.record.means))

    @property
    def everyone(self) -> Column:
        return Column.constant(len(self.stored.rows))

    @property
    def batch(self) -> Column | None:
        return self.stored.record.design.batch

    @property
    def subject(self) -> Column | None:
        return max(self.stored.record.subjects, key=lambda column: len(column.levels), default=None)

    @cached_property
    def tested(self) -> Column:
        """The variable that was tested. For a contrast, the first that it involves."""
        record = self.stored.record
        used = np.flatnonzero(np.vstack(record.hypothesis.contrasts).any(axis=0)).tolist()
        names = [self.stored.params["groupby"], *(record.design.coefficients[i].column for i in used)]
        return next((record.design.sources[name] for name in names if name in record.design.sources), self.everyone)

    @cached_property
    def groups(self) -> Column:
        """The tested variable as labels: cut at quartiles if it has many values, and crossed with an interaction."""
        tested, other = self.tested, self.stored.record.design.sources.get(self.stored.params["interaction"] or "")
        if not tested.levels:
            few = len(np.unique(tested.values)) <= len(COLORS)  # as doses or time points are
            codes, bins = pd.factorize(
                tested.values if few else pd.qcut(tested.values, 4, duplicates="drop"), sort=True
            )
            parts = (tested.values[codes == code] for code in range(len(bins)))
            tested = Column(tested.name, codes, _ranges([np.unique([part.min(), part.max()]) for part in parts]))
        elif (reference := self.stored.record.hypothesis.reference) in tested.levels:
            tested = tested.with_baseline(reference)
        if other is None or not other.levels:
            return tested
        cells, codes = np.unique(np.column_stack([other.values, tested.values]), axis=0, return_inverse=True)
        levels = tuple(f"{tested.levels[b]}, {other.levels[a]}" for a, b in cells)
        return Column(f"{tested.name} and {other.name}", codes.ravel(), levels)

    @property
    def removes_anything(self) -> bool:
        return self.batch is not None or self.stored.record.design.n_nuisance > 0

    @property
    def unit(self) -> str:
        return value_name(self.stored.params)

    def annotations(self, samples: Array) -> AnnData:
        """Give the ``obs`` of some samples, without their values."""
        return AnnData(obs=in_memory(self.stored.holder.obs).iloc[self.stored.rows[samples]])

    def column(self, name: str, categorical: bool | None = None) -> Column:
        """Read any column of ``obs``, for ``samples`` only."""
        return read_column(self.annotations(self.samples), name, categorical=categorical)

    def names(self, samples: Array) -> list[str]:
        """Give the names of samples, without the cell type that they share."""
        record = self.stored.record
        return [
            str(name).removesuffix(f"_{record.cell_type}" * bool(record.cell_type)) for name in record.samples[samples]
        ]

    def in_order(self, most: int = MOST_SHOWN) -> Array:
        """Give evenly spaced samples, by group and then by batch."""
        slope = self.everyone.values if self.tested.levels else self.tested.values
        order = np.lexsort(((self.batch or self.everyone).values, slope, self.groups.values))
        order = order[self.stored.rows[order] >= 0]
        return order[:: max(-(-len(order) // most), 1)]

    def values(self, samples: Array, genes: Array) -> tuple[Array, Array]:
        """Give logs before and after the adjustment, in the order asked for."""
        (rows, by_row), (columns, by_column) = (np.unique(part, return_inverse=True) for part in (samples, genes))
        before, after = (part[np.ix_(by_row, by_column)] for part in self.stored.values(rows, columns))
        return before, after

    def for_components(self, most: int = MOST_SHOWN) -> tuple[Array, Array, Array]:
        """Give samples, and their logs as measured and without the effects of batches and subjects."""
        samples = np.sort(self.in_order(most))
        if min(len(samples), len(self.genes)) < 2:
            raise ValueError("Two principal components need two samples and two tested genes. Keep more of them.")
        before, after = self.values(samples, self.genes[:: -(-len(self.genes) * len(samples) // 4_000_000)])
        return samples, before, after if self.subject is None else self._without_subjects(samples, after)

    def _without_subjects(self, samples: Array, logs: Array) -> Array:
        """Subtract each subject's predicted intercept, at the genes' typical correlation."""
        assert self.subject is not None
        record, codes = self.stored.record, self.subject.values[samples]
        rho = np.clip(np.nan_to_num(record.params.get("rho") or 0), 0, 0.99)
        shared = rho * (codes[:, None] == codes)
        design = record.design.by_batch.take(samples).matrix()
        precision = np.linalg.inv(shared + (1 - rho) * np.eye(len(codes)))
        weighted = precision @ design
        projector = precision - weighted @ np.linalg.pinv(design.T @ weighted) @ weighted.T
        return logs - shared @ projector @ centred(logs)

    def quality(self) -> dict[str, Array]:
        table = self.stored.record.quality
        if is_abundance(self.stored.params):
            table = table.assign(n_cells=table["library_size"], library_size=np.nan)
        return {name: table[name].to_numpy(float) for name in QUALITY if name in table and table[name].notna().any()}

    @property
    def outliers(self) -> Array:
        """Flag the samples that the study's findings name as outliers."""
        record = self.stored.record
        named = ", ".join(record.findings["about"][record.findings["check"] == "outlier"])
        return np.array([f", {name}, " in f", {named}, " for name in record.samples])


def _ranges(ends: list[Array]) -> tuple[str, ...]:
    """Name values or ranges of them, with four digits and two decimals at least, and more if two would read alike."""
    values = np.concatenate(ends)
    digits = max(4, len(f"{np.abs(values).max():.0f}") + 2)
    while len({f"{value:.{digits}g}" for value in values}) < len(set(values)):
        digits += 1
    return tuple(" to ".join(f"{end:.{digits}g}" for end in pair) for pair in ends)


def centred(values: Array) -> Array:
    """Subtract each gene's mean. A missing value counts as the mean."""
    return np.nan_to_num(values - np.nansum(values, axis=0) / np.maximum(np.isfinite(values).sum(axis=0), 1))


def z_scores(values: Array) -> Array:
    """Scale each gene to mean 0 and SD 1. Missing values stay missing."""
    deviations = centred(values)
    spread = np.sqrt(np.sum(deviations**2, axis=0) / np.maximum(np.isfinite(values).sum(axis=0) - 1, 1))
    return np.where(np.isnan(values), np.nan, deviations / np.where(spread > 0, spread, 1))


def top_genes(table: pd.DataFrame, count: int) -> pd.DataFrame:
    """Give a comparison's best genes that go up, then those that go down; or just the best, in a joint test."""
    effect = table["logfoldchanges"]
    if effect.isna().all():
        return table.head(2 * count)
    return pd.concat([table[effect > 0].head(count), table[effect < 0].head(count).iloc[::-1]])
