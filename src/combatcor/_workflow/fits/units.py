"""Which of a study's subject keys is the unit of evidence."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..._core.arrays import Array
from ..._core.mixed.model import is_nested
from ..._design.columns import Column
from ..study import Study


def main_key(study: Study, subjects: Sequence[Column]) -> Column:
    """Give the widest subjects that lie within the tested factors' levels; failing that, those with the most levels."""

    def rank(column: Column) -> tuple[bool, int]:
        inside = any(is_nested(column.values, factor.values) for factor in study.factors)
        return inside, -len(column.levels) if inside else len(column.levels)

    return max(subjects, key=rank)


def unit_of_evidence(study: Study) -> Column | None:
    """Give the main key. If its subjects each have one condition, as cultures do, give the donors that have several."""
    keys = sorted((key for key in study.subjects if np.bincount(key.values).max() > 1), key=lambda key: key.name)
    if not keys:
        return None
    main, own = main_key(study, keys), conditions(study)
    donors = [key for key in keys if is_nested(main.values, key.values) and not is_nested(key.values, own)]
    return max(donors, key=lambda key: len(key.levels), default=main)


def conditions(study: Study) -> Array:
    """Number the samples by their values of the tested variables."""
    return np.unique(study.design.matrix[:, study.tested_terms.any(axis=0)], axis=0, return_inverse=True)[1].ravel()
