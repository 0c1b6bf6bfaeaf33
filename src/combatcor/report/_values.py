"""The genes' adjusted values in each sample, for as many genes as there is room for."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._core.arrays import Array
from .._engine.counts import count_logs
from .._engine.reopen import has_voom_logs, library_sizes
from ..pl._curves import arms_of
from ..pl._view import View
from ._comparisons import Ranking
from ._genes import Genes
from ._packing import packed, packed_flags
from ._studies import column_entry

#: What a value, and what a gene, takes of the file. Most take a little less.
_BYTES_PER_VALUE, _BYTES_PER_GENE = 1.7, 10
#: The heatmap shows so many genes that go up, and as many that go down.
HEATMAP_GENES = 10


def choose_genes(rankings: Sequence[Ranking], views: Sequence[View], room: int) -> list[Array]:
    """Give the positions of each study's genes whose values fit into ``room`` bytes.

    The comparisons take turns, with their genes that go up and down. Those that differ, and those of the heatmaps,
    come before any other.
    """
    longest = max(len(view.stored.record.genes) for view in views)
    turns = [np.full(len(view.stored.record.genes), 2 * longest) for view in views]
    for ranking in rankings:
        falls = ranking.table["logfoldchanges"].to_numpy()[: ranking.n_tested] < 0
        rank = np.where(falls, np.cumsum(falls), np.cumsum(~falls))
        is_first = (np.arange(ranking.n_tested) < ranking.n_called) | (rank <= HEATMAP_GENES)
        np.minimum.at(turns[ranking.study], ranking.positions[: ranking.n_tested], rank + longest * ~is_first)

    candidates = [view.genes for view in views]
    study = np.repeat(np.arange(len(views)), [len(genes) for genes in candidates])
    costs = np.array([_BYTES_PER_GENE + _BYTES_PER_VALUE * len(view.samples) for view in views])
    order = np.argsort(
        np.concatenate([turn[genes] for turn, genes in zip(turns, candidates, strict=True)]), stable=True
    )
    chosen = np.sort(order[np.cumsum(costs[study[order]]) <= room])
    positions = np.concatenate(candidates)[chosen]
    return [positions[study[chosen] == i] for i in range(len(views))]


def describe_values(view: View, positions: Array, genes: Genes, study: int) -> dict[str, Any] | str:
    """Give the values of a study's genes at ``positions``, and their samples; or why there are none."""
    if not len(view.samples):
        return "The data no longer have these samples."
    samples = view.in_order(len(view.samples))
    try:
        measured, values = view.values(samples, positions) if len(positions) else np.empty((2, len(samples), 0))
    except (KeyError, ValueError) as error:
        return f"The values cannot be shown: {error.args[0]}"
    is_numeric = not view.tested.levels
    return {
        "genes": packed(genes.of_study[study][positions], "int32"),
        **_in_steps(values.T),
        "no_reads": packed_flags(_has_no_reads(view, samples, measured).T),
        "samples": view.names(samples),
        "n_samples_gone": len(view.stored.rows) - len(samples),
        "genes_gone": packed(genes.of_study[study][view.stored.columns < 0], "int32"),
        "group": column_entry(view.groups, samples),
        "batch": view.batch and column_entry(view.batch, samples),
        "subject": view.subject and column_entry(view.subject, samples),
        "axis": {"name": view.tested.name, "values": view.tested.values[samples].tolist()} if is_numeric else None,
        "arm": column_entry(arms_of(view), samples) if is_numeric else None,
    }


def _has_no_reads(view: View, samples: Array, logs: Array) -> Array:
    """Flag the logs, before the adjustment, that stand for a count of zero."""
    if "effective_size" not in view.stored.record.quality or view.stored.params["values"] != "counts":
        return np.zeros(logs.shape, dtype=bool)
    sizes, voom = library_sizes(view.stored), has_voom_logs(view.stored)
    return np.abs(logs - count_logs(np.zeros((len(sizes), 1)), sizes, voom=voom)[samples]) < 1e-4


def _in_steps(values: Array) -> dict[str, Any]:
    """Round each row to a number of decimals that cuts its range into 100 to 1,000 steps.

    A value is ``(offset + step) / 10**decimals``, and a step of 0 is a missing one.
    """
    is_known = np.isfinite(values)
    low = np.min(values, axis=1, where=is_known, initial=np.inf)
    span = np.max(values, axis=1, where=is_known, initial=-np.inf) - low
    decimals = 2 - np.floor(np.log10(np.where(span > 1e-6, span, 1)))
    offsets = np.where(np.isfinite(low), np.rint(low * 10**decimals) - 1, 0)
    steps = np.where(is_known, np.rint(values * 10 ** decimals[:, None]) - offsets[:, None], 0)
    return {
        "decimals": packed(decimals, "int8"),
        "offsets": packed(offsets, "float64"),
        "steps": packed(steps, "uint16"),
    }
