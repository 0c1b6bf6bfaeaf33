"""Rebuilding a study from a stored result: its model from the record, and its values from the AnnData."""

from __future__ import annotations

import numpy as np

from .._core.arrays import Array
from .._core.counts.lognormal import CountData
from .._core.tiles import take_genes
from .._matrix.access import get_matrix
from .._matrix.passes import read_excerpt, read_fingerprints, read_row_sums
from .._matrix.values import Values
from .._store.studies import StoredStudy, StudyRecord
from .counts import count_logs, counts_of
from .inputs import find_weights
from .methods import METHODS, Method
from .model import Model
from .normalise import response_of_counts
from .response import Response, log_response


def reopen_model(record: StudyRecord) -> tuple[Model, Method]:
    moderate, equal_var = bool(record.params["moderate"]), bool(record.params["equal_var"])
    model = Model(record.design, record.hypothesis, record.samples, record.subjects, moderate, equal_var)
    return model, METHODS[record.params["method"]]


def reopen_response(
    stored: StoredStudy, model: Model, method: Method, genes: Array, *, complete_counts: bool = False
) -> tuple[Response, Array]:
    """Give the genes' abundance too. It is all alike but for counts: other values may be ratios to a control."""
    names, weights = stored.record.genes[genes], stored_weights(stored, genes)
    if stored.params["values"] != "counts":
        return log_response(model, Values.of(stored_logs(stored, genes), names, weights)), np.zeros(len(genes))
    counts, sizes = stored_counts(stored, genes), library_sizes(stored)
    if complete_counts and (whole := np.isnan(counts).sum(axis=0) == 0).any():
        counts, names = take_genes(counts, whole), names[whole]
    abundance = CountData.of(counts, sizes, weights).abundance
    return response_of_counts(model, method, counts, sizes, names, weights), abundance


def stored_logs(stored: StoredStudy, genes: Array) -> Array:
    """Give the logs that the adjusted values came from, of some of the record's genes and all its samples."""
    return stored.values(np.arange(len(stored.rows)), genes)[0]


def stored_counts(stored: StoredStudy, genes: Array) -> Array:
    """Give their counts: from where the test read them, or rebuilt from the logs if they have since been replaced."""
    record, voom = stored.record, has_voom_logs(stored)
    sizes, layer = library_sizes(stored), stored.params["layer"] if stored.params["function"] == "de" else None
    matrix = stored.holder.X if layer is None else stored.holder.layers.get(layer)
    if matrix is not None and not stored.params["use_raw"] and np.dtype(matrix.dtype).kind in "iuf":
        matrix = get_matrix(stored.holder, layer)
        counts, totals = read_excerpt(matrix, stored.rows, stored.columns[genes]), read_row_sums(matrix)[stored.rows]
        if np.allclose(totals, record.quality["library_size"], 1e-12, 0) and counts.min() >= 0:
            means = count_logs(counts, sizes, voom=voom).mean(axis=0)
            if np.allclose(means, record.means[genes], 0, 1e-10):
                return counts
    return counts_of(stored_logs(stored, genes), sizes, voom=voom)


def has_voom_logs(stored: StoredStudy) -> bool:
    return METHODS[stored.record.params["method"]].weights == "values"


def library_sizes(stored: StoredStudy) -> Array:
    return stored.record.quality["effective_size"].to_numpy()


def stored_weights(stored: StoredStudy, genes: Array) -> Array | None:
    if stored.params["weights"] is None:
        return None
    if "weight" in stored.record.quality:
        return stored.record.quality["weight"].to_numpy()
    name, recorded = stored.params["weights"], stored.record.weight_sums
    weights = read_excerpt(find_weights(stored.holder, name), stored.rows, stored.columns[genes])
    if len(recorded) and not np.allclose(read_fingerprints(weights), recorded[genes], rtol=1e-6, atol=0):
        raise ValueError(f"layers[{name!r}] has changed since the test. Run the test again.")
    return weights
