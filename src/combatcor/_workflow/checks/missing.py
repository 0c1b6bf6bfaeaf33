"""Whether one group has more missing values than another."""

from __future__ import annotations

import numpy as np

from ..._core.arrays import divide
from ..study import Study
from .finding import Finding

#: The groups' shares of missing values must differ by this much, and by this many standard errors.
_GAP, _ERRORS = 0.02, 3


def uneven_missing(study: Study) -> list[Finding]:
    if study.cells is None:
        return []
    groups, missing = study.pilot.cells, np.isnan(study.pilot.values)
    sizes, shares = np.bincount(groups.values), missing.mean(axis=1)
    means, present = divide(np.bincount(groups.values, shares), sizes), np.flatnonzero(sizes)
    low, high = present[means[present].argmin()], present[means[present].argmax()]
    between_samples = np.sum((shares - means[groups.values]) ** 2) / max(len(shares) - len(present), 1)
    variance = max(between_samples, missing.var() / missing.shape[1])
    gap = means[high] - means[low]
    if gap <= max(_GAP, _ERRORS * np.sqrt(variance * (1 / sizes[low] + 1 / sizes[high]))):
        return []
    advice = (
        f"In {groups.name!r}, {means[high]:.0%} of the values of {groups.levels[high]!r} are missing, and "
        f"{means[low]:.0%} of those of {groups.levels[low]!r}. If it is the low values that go missing, as with less "
        f"loading, genes with gaps seem higher in {groups.levels[high]!r} than they are, and some are called for that "
        "alone. Check your findings on the genes that have all their values."
    )
    return [Finding("missing", groups.name, float(gap), advice)]
