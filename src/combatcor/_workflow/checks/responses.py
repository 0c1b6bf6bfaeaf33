"""Whether the test can know how much the subjects differ in their response."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..._core.mixed.model import is_nested
from ..._messages import option
from ..._methods import DEFAULT_FOR_SUBJECTS
from ..fits.units import conditions, unit_of_evidence
from ..study import Study
from .finding import Finding


def about_responses(study: Study) -> Iterator[Finding]:
    unit = unit_of_evidence(study)
    if unit is None or is_nested(unit.values, own := conditions(study)):
        return
    _, firsts, cultures = np.unique(unit.values * len(own) + own, return_index=True, return_inverse=True)
    n_conditions = np.bincount(unit.values[firsts])
    if (n_responses := int(np.sum(n_conditions > 1))) <= 2:
        advice = (
            f"Only {'one subject' if n_responses == 1 else 'two subjects'} of {unit.name!r} can show a response. That "
            "is almost no evidence on how it varies between subjects, so the intervals may not hold for others."
        )
        yield Finding("few_subjects", unit.name, n_responses, advice, "note")
    replicated = (np.bincount(cultures) > 1)[cultures] & (n_conditions > 1)[unit.values]
    modelled = any(is_nested(key.values, own) and is_nested(cultures, key.values) for key in study.subjects)
    if study.equal_var and replicated.mean() > 0.5 and not modelled:
        remedy = option("method", DEFAULT_FOR_SUBJECTS.name)
        remedy = option("equal_var", False) if study.method.group_variances else remedy
        advice = (
            f"The subjects of {unit.name!r} have several samples in a condition, and this test takes each as new "
            f"evidence of the response. If subjects respond differently, the p-values are far too small. Use {remedy}."
        )
        yield Finding("replicates", unit.name, float(replicated.mean()), advice)
