"""From the input to a study whose values can be tested: filtered, logged and normalised as its method wants."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._core.arrays import Array
from ..._core.models.bulk import Bulk
from ..._matrix.values import Values
from ..._store.results import no_gene_to_test
from ..inputs import Input
from ..study import Study
from . import prepare, sizes
from .counts import with_counts


@dataclass(frozen=True)
class Scaled:
    study: Study
    data: Input
    libraries: prepare.Libraries | None = None
    #: What the normalisation by the bulk of the genes found, if there was one.
    bulk: Bulk | None = None

    @property
    def kept(self) -> Array:
        """Flag the input's genes that the study has."""
        return np.ones(len(self.data.var), dtype=bool) if self.libraries is None else self.libraries.kept

    @property
    def controls(self) -> Array | None:
        return None if self.data.controls is None else self.data.controls[self.kept]

    @property
    def params(self) -> dict[str, Any]:
        if self.data.kind not in ("counts", "intensity"):
            return {}
        params: dict[str, Any] = {"centred": self.bulk is not None}
        if self.libraries is not None:
            params["count_model"] = params["likelihood_ratio"] = self.study.counts is not None
            params["n_absent"] = self.libraries.n_absent if self.study.method.models_counts else 0
        return params

    def by_bulk(self, study: Study) -> Scaled:
        """Normalise counts or intensities by the bulk of the genes, under the design of this study."""
        if self.libraries is not None:
            counts, first = self._counts(), self.libraries.sizes
            found, variance, bulk = sizes.library_sizes(study, counts, first, self.data.weights, self.controls)
            scaled = replace(self, libraries=replace(self.libraries, sizes=found), bulk=bulk)
            return scaled.of_counts(study, variance)
        if self.data.kind == "intensity":
            study, bulk = sizes.levelled(study, self.controls)
            return replace(self, study=study, bulk=bulk)
        return replace(self, study=study)

    def of_counts(self, study: Study, variance: Array | None = None) -> Scaled:
        assert self.libraries is not None
        names, weights = self.data.var.index[self.kept], self.data.weights
        return replace(self, study=with_counts(study, self._counts(), self.libraries.sizes, names, weights, variance))

    def _counts(self) -> Array:
        assert self.libraries is not None
        study = self.study
        return (
            self.libraries.measured(study.design.layout.codes) if study.method.models_counts else self.libraries.counts
        )

    def tell_doubts(self) -> None:
        if self.bulk is not None:
            sizes.tell_unclear(self.bulk, self.controls)


def open_values(study: Study, data: Input, min_count: float) -> Scaled:
    samples, names, our_own = study.samples, data.var.index, study.method.models_counts
    if data.kind != "counts":
        logs = prepare.to_logs(data.matrix, data.kind, samples, names, data.layer)
        scaled = Scaled(replace(study, values=Values.of(logs, names, data.weights)), data)
        return scaled.by_bulk(scaled.study) if our_own else scaled
    size = prepare.smallest_group(study.design, None if study.cells is None else study.cells.values, study.tested)
    libraries = prepare.filter_counts(data.matrix, samples, names, data.layer, size, min_count)
    if data.controls is not None:
        libraries = sizes.by_controls(libraries, data.controls, samples)
    elif not our_own:
        libraries = prepare.sized_by_tmm(libraries)
    scaled = Scaled(study, data, prepare.with_absent_genes(libraries, study.design.layout))
    if not our_own:
        return scaled.of_counts(study)
    prepare.check_enough_genes(int(libraries.kept.sum()))
    scaled = scaled.by_bulk(study)
    if not (scaled.study.plain.variance > 0).any():
        raise no_gene_to_test()
    return scaled
