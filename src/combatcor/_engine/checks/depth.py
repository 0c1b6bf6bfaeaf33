"""Whether some groups or samples were measured less well than others: by fewer reads or cells, or with more gaps."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from ..._core.arrays import Array, divide
from ..._design.columns import Column, is_numeric
from ..._messages import listing, option
from ..counts import Libraries
from .study import Finding, Study

#: The groups' shares of missing values must differ by this much, and by this many standard errors.
_GAP, _ERRORS = 0.02, 3


SHALLOW, _DEPTH_RATIO = 0.1, 3.0


def check_depth(study: Study, obs: pd.DataFrame, libraries: Libraries | None) -> Iterator[Finding]:
    depths = {} if libraries is None else {"library size": libraries.totals}
    if (cells := cell_numbers(obs)) is not None:
        depths["number of cells"] = cells
    for name, depth in depths.items():
        if study.model.groups is not None and (medians := unlike_depth(study.model.groups, depth)) is not None:
            high, low = (study.model.groups.levels[code] for code in (medians.idxmax(), medians.idxmin()))
            advice = "Weakly expressed genes can differ for that reason alone. "
            if study.response.noise is not None:
                advice = "The test allows for that, but other tools may not. Weakly expressed genes are hard to find."
            elif name == "library size":
                advice += f"Use {study.default_method}, which allows for that."
            else:
                advice += f"Raise {option('min_count')}, and trust the genes that stay."
            yield Finding(
                "depth",
                study.model.groups.name,
                medians.max() / medians.min(),
                f"The median {name} is {medians.max():,.0f} in {high!r} and {medians.min():,.0f} in {low!r}. {advice}",
                level="warning" if study.response.noise is None else "note",
            )
            break
    if libraries is None:
        return
    shares = libraries.totals / np.median(libraries.totals)
    names = study.model.samples[shares < SHALLOW].sort_values()
    if cells is None and len(names):  # sums of cells differ anyway
        advice = (
            f"Check that the sequencing worked, and compare the results without such samples, by {option('mask_obs')}."
            if study.response.noise is None
            else "The test allows for that: a sample with few reads gets little weight."
        )
        yield Finding(
            "depth",
            ", ".join(names[:10]),
            1 / shares.min(),
            f"Under a tenth of the median depth: {listing(names)}. {advice}",
            level="warning" if study.response.noise is None else "note",
        )
    if study.model.design.batch is not None and libraries.absent:
        yield _about_absent_genes(study, study.model.design.batch, libraries.absent)


def unlike_depth(groups: Column | None, depth: Array) -> pd.Series | None:
    """Give the groups' median depths, if they differ enough to mention."""
    if groups is None:
        return None
    medians = pd.Series(depth).groupby(groups.values).median()
    return medians if medians.max() > _DEPTH_RATIO * medians.min() > 0 else None


def cell_numbers(obs: pd.DataFrame) -> Array | None:
    for name in ("n_cells_summed", "n_cells", "psbulk_cells"):
        # Sums of one row each were sums already, and may have brought their own numbers of cells.
        if name in obs and is_numeric(obs[name]) and (obs[name] > 1).any():
            return obs[name].to_numpy(float, na_value=np.nan)
    return None


def _about_absent_genes(study: Study, batch: Column, absent: Mapping[int, Array]) -> Finding:
    genes = study.response.logs.names[np.unique(np.concatenate(list(absent.values())))]
    handled = study.method.models_counts
    advice = (
        "They are taken as not measured there, and are tested on the other batches. Check that the batches were "
        "counted with the same list of genes."
        if handled
        else f"Their results follow the library sizes, and are wrong. Use {study.default_method}."
    )
    text = (
        f"{len(genes):,} well expressed genes ({listing(genes.sort_values(), 3)}) are zero throughout "
        f"{listing(batch.levels[b] for b in absent)} of {batch.name!r}. {advice}"
    )
    return Finding("depth", batch.name, len(genes), text, urgent=not handled)


def check_missing(study: Study) -> list[Finding]:
    if study.model.groups is None:
        return []
    groups, missing = study.subsample.groups, np.isnan(study.subsample.values)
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
