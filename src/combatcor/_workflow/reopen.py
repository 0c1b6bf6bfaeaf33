"""Rebuilding a study from a stored result: its record, and its adjusted values."""

from __future__ import annotations

import numpy as np

from .._core.arrays import Array
from .._matrix.passes import read_excerpt, read_fingerprints
from .._matrix.values import Values
from .._methods import METHODS
from .._store.studies import StoredStudy
from .inputs import find_weights
from .study import Study
from .values import prepare


def reopen_logs(stored: StoredStudy, genes: Array) -> Study:
    """Give the study of some of the record's genes, with the logs that its adjusted values came from."""
    record = stored.record
    logs = stored.values(np.arange(len(stored.rows)), genes)[0]
    return Study(
        record.design,
        record.hypothesis,
        Values.of(logs, record.genes[genes], _weights(stored, genes)),
        METHODS[record.params["method"]],
        record.samples,
        moderate=bool(record.params["moderate"]),
        equal_var=bool(record.params["equal_var"]),
        subjects=record.subjects,
    )


def counts_behind(stored: StoredStudy, study: Study) -> tuple[Array, Array]:
    """Give the counts that such a study's logs were taken of, and the libraries' sizes."""
    sizes = stored.record.quality["effective_size"].to_numpy()
    return prepare.counts_of(study.values.matrix, sizes, voom=study.method.weights == "values"), sizes


def _weights(stored: StoredStudy, genes: Array) -> Array | None:
    if stored.params["weights"] is None:
        return None
    if "weight" in stored.record.quality:
        return stored.record.quality["weight"].to_numpy()
    name, recorded = stored.params["weights"], stored.record.weight_sums
    weights = read_excerpt(find_weights(stored.holder, name), stored.rows, stored.columns[genes])
    if len(recorded) and not np.allclose(read_fingerprints(weights), recorded[genes], rtol=1e-6, atol=0):
        raise ValueError(f"layers[{name!r}] has changed since the test. Run the test again.")
    return weights
