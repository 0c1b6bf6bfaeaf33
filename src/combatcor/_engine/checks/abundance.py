"""The checks of a test of numbers of cells. Cell types are too few to tell outlying or duplicated samples by."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from ..._core.arrays import Array
from ..._messages import listing
from ..testing import Tests
from .depth import SHALLOW, unlike_depth
from .independence import check_independence, check_responses
from .study import Finding, Study

_FDR = 0.05


def check_abundance(study: Study, obs: pd.DataFrame, totals: Array, tests: Tests) -> list[Finding]:
    alike = check_independence(study, obs, pairs=False)
    return [*_bulk(study, tests), *alike, *_numbers_of_cells(study, totals), *check_responses(study)]


def _bulk(study: Study, tests: Tests) -> Iterator[Finding]:
    """Effects are measured from the types that stay put, which must be most of them."""
    n_called, n_types = np.sum(tests.columns["pvals_adj"] < _FDR, axis=1), tests.order.shape[1]
    if 2 * n_called.max() >= n_types:
        title = study.model.hypothesis.comparisons[int(n_called.argmax())].title
        advice = (
            f"{n_called.max()} of the {n_types} cell types differ in {title}, so there is no clear bulk of unchanged "
            "types to measure them from. How the types move against each other holds, but all the effects may be off "
            "by a common amount. Read them beside the shares."
        )
        yield Finding("bulk", title, float(n_called.max() / n_types), advice)


def _numbers_of_cells(study: Study, totals: Array) -> Iterator[Finding]:
    groups = study.model.groups
    if groups is not None and (medians := unlike_depth(groups, totals)) is not None:
        high, low = (groups.levels[code] for code in (medians.idxmax(), medians.idxmin()))
        advice = (
            f"The median sample has {medians.max():,.0f} cells in {high!r} and {medians.min():,.0f} in {low!r}. The "
            "test allows for that, but not for a preparation that lost some types more than others."
        )
        yield Finding("cells", groups.name, medians.max() / medians.min(), advice, "note")
    if len(names := study.model.samples[totals < SHALLOW * np.median(totals)].sort_values()):
        advice = f"Under a tenth of the median number of cells: {listing(names)}. The test gives them less weight."
        yield Finding("cells", ", ".join(names[:10]), float(np.median(totals) / totals.min()), advice, "note")
