"""A result of ``tl.de`` as a correction, by which other samples reach the scale of its adjusted values."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._core.arrays import Array
from .._core.correction.adjustment import Adjustment
from .._core.correction.combat import can_fit, pool
from .._core.linear.equations import within_batches
from .._core.tiles import scatter, take_genes
from .._design.columns import in_memory
from .._engine.correction import default_options
from .._engine.counts import check_counts, count_logs
from .._engine.methods import METHODS
from .._engine.pseudobulk.samples import sample_codes
from .._engine.reopen import has_voom_logs, library_sizes, stored_counts, stored_logs
from .._engine.scales import to_logs
from .._engine.size_factors import read_size_factors
from .._limits import check_memory
from .._matrix.access import Matrix, load
from .._matrix.scale import look_at, settle_kind
from .._matrix.values import Values
from .._messages import collected_warnings, warn
from .._store.integrity import Checksums
from .._store.record import Record
from .._store.studies import StoredStudy, read_studies, shown_scale


@dataclass(frozen=True)
class FittedResult:
    stored: StoredStudy
    #: The positions in the record of the tested genes that ``fitted`` has, in its order; and their logs, unadjusted.
    genes: Array
    logs: Array

    @classmethod
    def open(cls, fitted: AnnData, key: str) -> FittedResult:
        stored = read_studies(fitted, key)[0]
        if stored.params["function"] != "de":
            raise ValueError(
                f"uns[{key!r}] of `fitted` is a test of cells. Pass the sums of one cell type, tested by `tl.de`."
            )
        if (stored.rows < 0).any():
            raise ValueError("`fitted` has lost samples since the test, and they all set its scale. Pass it whole.")
        genes = np.flatnonzero((stored.columns >= 0) & ~np.isnan(stored.record.means))
        genes = genes[np.argsort(stored.columns[genes])]
        check_memory(5 * 8 * len(stored.rows) * len(genes), "The values of `fitted`", "Keep fewer of its genes.")
        return cls(stored, genes, stored_logs(stored, genes))

    def as_record(self) -> Record:
        """Give the stored map, with what a new batch also needs: the covariates' effects and the level to move to."""
        stored, study = self.stored, self.stored.record
        design, known = study.design, take_genes(study.adjustment, self.genes)
        sums = Values.of(self.logs, study.genes[self.genes]).sums(design.by_batch)
        fit = within_batches(sums)
        coef = np.vstack([known.coef[: design.n_nuisance], np.nan_to_num(fit.coef[design.n_nuisance :])])
        means, seen = sums.batch_means(coef), np.broadcast_to(sums.count > 0, known.shift.shape)
        level = np.mean(means + known.shift, axis=0, where=seen)
        pooled = np.vstack([level, np.full(len(level), np.nan)])
        params: dict[str, Any] = {"function": "de", "layer": stored.params["layer"]}
        with collected_warnings():  # the test has given them
            combat = default_options(design, METHODS[study.params["method"]].correction).combat
        if combat is not None:
            genes = can_fit(sums, fit, combat)
            fitted_sums = take_genes(sums, genes)
            pooled[:, genes] = pool(
                means[:, genes], fitted_sums.residual_ss(coef[:, genes]), fitted_sums.count, design.by_batch.sizes, None
            )
            params |= {"function": "combat_cor", "mean_only": combat.mean_only, "prior": "parametric"}
        if n_hidden := int(study.params.get("n_hidden", 0)):
            warn("The hidden factors are known for the tested samples only, so their effects stay in these values.")
            design, coef = design.keep(np.arange(len(coef)) >= n_hidden), coef[n_hidden:]
        adjusted = np.isin(np.arange(stored.holder.n_vars), stored.columns[self.genes])
        return Record(
            key=stored.key,
            params=params,
            design=design,
            adjustment=Adjustment(known.scale, known.shift, coef, design.n_nuisance).expand(adjusted),
            adjusted=adjusted,
            stored_sigma_core=np.empty((0, 0)),
            checksums=Checksums(np.empty((4, 0)), np.empty(0), 0.0),
            log2_factor=float(stored.params["log2_factor"]),
            looks_like_cells=False,
            n_fitted=len(stored.rows),
            pooled=scatter(pooled, adjusted),
        )

    def sheet_of(self, adata: AnnData) -> AnnData:
        """Give the new samples' labels, with their combinations where the test had a list in ``groupby``."""
        names = [str(name) for name in self.stored.params.get("combined", ())]
        if not names or not set(names) <= set(adata.obs.columns):
            return adata
        codes, labels = sample_codes(adata, names)
        combinations = np.array([*labels, None], dtype=object)[codes]
        return AnnData(obs=in_memory(adata.obs).assign(**{self.stored.params["groupby"]: combinations}))

    def needs_logs(self, matrix: Matrix) -> bool:
        """Whether the new values still need the steps that the tested ones had. Counts may come as log2 CPM."""
        kind = self.stored.params["values"]
        if kind == "counts":
            fits = look_at(matrix).fits
            return "counts" in fits or "log" not in fits
        return bool(kind != "log")

    def to_logs(self, adata: AnnData, matrix: Matrix, layer: str | None, genes: Array, positions: Array) -> Array:
        """Take logs as the test did. ``genes`` masks those that were tested, at these ``positions`` in ``fitted``."""
        kind = settle_kind(matrix, layer, self.stored.params["values"])
        if kind not in ("counts", "intensity"):
            return to_logs(matrix, kind, adata.obs_names, adata.var_names, layer)
        matched = np.searchsorted(self.stored.columns[self.genes], positions)
        if kind == "intensity":
            logs, tested = to_logs(matrix, kind, adata.obs_names, adata.var_names, layer), self.logs[:, matched]
            if self.stored.record.params.get("centred"):
                new = pd.DataFrame(logs[:, genes], index=adata.obs_names)
                return logs - _levels_like(new, pd.DataFrame(tested, index=self.stored.record.samples))[:, None]
            # Each sample was moved to one median, which these genes need not have.
            return logs + np.nanmedian(tested, axis=1).mean() - np.nanmedian(logs[:, genes], axis=1).mean()
        counts = load(matrix, "Adjust fewer samples at a time.")
        check_counts(counts, adata.obs_names, adata.var_names, layer)
        study = self.stored.record
        recorded, voom = library_sizes(self.stored), has_voom_logs(self.stored)
        if "size_unit" in study.params:
            if (name := self.stored.params["size_factors"]) not in adata.obs.columns:
                raise KeyError(f"The test was normalised by obs[{name!r}], so the new samples need that column too.")
            sizes = study.params["size_unit"] * read_size_factors(adata, name, kind)
        else:
            old = pd.DataFrame(stored_counts(self.stored, self.genes[matched]), index=study.samples)
            sizes = _sizes_like(pd.DataFrame(counts[:, genes], index=adata.obs_names), old, recorded)
        return count_logs(counts, sizes, voom=voom, mean_size=recorded.mean())

    def shown(self, logs: Matrix) -> Matrix:
        return shown_scale(logs, self.stored.params["values"], self.stored.params["log2_factor"])


def _levels_like(new: pd.DataFrame, old: pd.DataFrame) -> Array:
    """Give by how much the logs of new samples lie above the tested ones: by the median of their differences.

    One that was tested itself, by its name and its values, gets the level that it had.
    """
    typical = old.mean()
    levels = ((new - typical).median(axis=1) - (old - typical).median(axis=1).mean()).to_numpy(copy=True)
    position = {name: i for i, name in enumerate(old.index)}
    for i, name in enumerate(new.index):
        if name in position and (gaps := new.iloc[i] - old.iloc[position[name]]).std() < 1e-4:
            levels[i] = gaps.mean()
    return levels


def _sizes_like(new: pd.DataFrame, old: pd.DataFrame, recorded: Array) -> Array:
    """Give library sizes in the units of the recorded ones, however those were found.

    A sample's depth is the mean of the middle half of its genes' log ratios to the tested samples.
    One that was tested itself, by its name and its counts, keeps its size.
    """
    from scipy.stats import trim_mean

    new_logs, old_logs = np.log(new.to_numpy() + 0.5), np.log(old.to_numpy() + 0.5)
    typical = old_logs.mean(axis=0)
    genes = ~np.isnan(typical)  # the others were not measured in some batch
    new_depth, old_depth = (trim_mean((logs - typical)[:, genes], 0.25, axis=1) for logs in (new_logs, old_logs))
    sizes = np.exp(new_depth + np.mean(np.log(recorded) - old_depth))
    position = {name: i for i, name in enumerate(old.index)}
    for i, name in enumerate(new.index):
        if name in position and not (np.abs(new_logs[i] - old_logs[position[name]]) > 1e-4).any():
            sizes[i] = recorded[position[name]]
    return sizes
