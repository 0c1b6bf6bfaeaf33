"""Checks of a study's own residuals and counts, for what a simulation from the model cannot show."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..._core.arrays import RANK_TOLERANCE, Array, divide, sweep_inverse
from ..._core.models.likeness import Likeness
from ..._core.models.residuals import Residuals, projector
from ..._design.columns import Column, factorize, is_numeric
from ..._messages import listing, option, warn
from ..._methods import DEFAULT, DEFAULT_FOR_SUBJECTS
from ..pilot import Bounds, Pilot
from ..study import Study
from ..values.prepare import Libraries
from .finding import Finding
from .hidden_check import leaning_factor
from .missing import uneven_missing
from .responses import about_responses

#: With fewer genes, the residuals say too little.
_GENES_TO_JUDGE = 100
_GROUP_RATIO, _OUTLIER_RATIO = 1.8, 4.0
#: The share of the study's variance from which outliers matter. Most large studies have one, and barely feel it.
_OUTLIER_SHARE = 0.2
_DUPLICATE_DISTANCE = 0.3
#: The share of the samples from which near-duplicates matter to the p-values.
_MANY_DUPLICATES = 0.1
_SHALLOW, _DEPTH_RATIO = 0.1, 3.0
_MOST_COMPARED = 3_000


def examine(
    study: Study, obs: pd.DataFrame, libraries: Libraries | None = None, params: Mapping[str, Any] | None = None
) -> list[Finding]:
    """``params`` are those of the test, if it has been run."""
    found = [*_depth(study, obs, libraries), *about_responses(study)]
    if len(study.pilot.genes) >= _GENES_TO_JUDGE:
        used = params["group_factors"]["factors"] if params and "group_factors" in params else None
        variances = group_variance(study, used)
        found = [*variances, *_repeated(study, obs), *_outliers(study), *_hidden_factor(study), *found]
        found += uneven_missing(study) if libraries is None else []
    return found


def tell_warnings(findings: list[Finding]) -> None:
    for finding in findings:
        if finding.level == "warning":
            warn(finding.advice)


def as_table(findings: list[Finding]) -> pd.DataFrame:
    rows = [(f.check, f.about, f.figure, f.advice, f.level, f.urgent) for f in findings]
    table = pd.DataFrame(rows, columns=["check", "about", "figure", "advice", "level", "urgent"])
    return table.astype({"figure": float, "urgent": bool})


def _default_method(study: Study) -> str:
    return option("method", (DEFAULT_FOR_SUBJECTS if study.subjects else DEFAULT).name)


def quick_group_variance(study: Study) -> list[Finding]:
    """Look at a few genes first, so that a fast test stays fast where the groups are alike."""
    if study.cells is None or len(study.values.names) < _GENES_TO_JUDGE:
        return []
    pilot = study.take_pilot(Bounds(values=20_000, most_samples=300))
    residuals = Residuals.of(pilot.regression, *pilot.filled)
    squares, df = (np.bincount(pilot.cells.values, part) for part in residuals.per_sample())
    ratios = squares[df > 0.5] / df[df > 0.5]
    alike = len(pilot.genes) < _GENES_TO_JUDGE or not ratios.size or ratios.max() < 1.25 * ratios.min()
    return [] if alike else list(group_variance(study))


def group_variance(study: Study, used: Array | None = None) -> Iterator[Finding]:
    """``used`` are the groups' factors in the test, where it has any."""
    if study.cells is None:
        return
    pilot, groups = study.pilot, study.pilot.cells
    factors = pilot.factors[0] if used is None else used
    squares, own_df = pilot.residuals.per_sample()
    df = np.bincount(groups.values, own_df, len(groups.levels))
    known = np.flatnonzero(df > 0.5)
    if len(known) < 2:
        return
    low, high = known[factors[known].argmin()], known[factors[known].argmax()]
    ratio = factors[high] / factors[low]
    # One odd sample can raise its group's factor. It raises the scatter too, and is reported as an outlier.
    expected = own_df * divide(np.bincount(groups.values, squares, len(df)), df)[groups.values]
    scatter = np.sum(own_df * (divide(squares, expected) - 1) ** 2) / max(df.sum() - len(known), 1)
    error = np.sqrt(min(scatter, 0.5) * (1 / df[low] + 1 / df[high]))
    if ratio > _GROUP_RATIO and np.log(ratio) > 2 * error:
        remedy = option("equal_var", False) if study.method.group_variances else _default_method(study)
        advice = (
            f"This test assumes equal variances, so it may call too many genes, or too few. Use {remedy}."
            if study.equal_var
            else "The test allows for that, but other tools may not, and their p-values will then differ."
        )
        yield Finding(
            "group_variance",
            groups.name,
            ratio,
            f"In {groups.name!r}, {groups.levels[high]!r} has {ratio:.1f} times the variance of "
            f"{groups.levels[low]!r}. {advice}",
            level="warning" if study.equal_var else "note",
            urgent=study.equal_var,
        )


def sample_variances(study: Study) -> Array:
    """Give each sample's residual variance, relative to the median sample's; NaN where it is not known."""
    pilot, variances = study.pilot, np.full(len(study.samples), np.nan)
    squares, df = pilot.residuals.per_sample()
    if (known := (df > 0.1) & (squares > 0)).any():
        own = pilot.sample_factors
        variances[pilot.rows[known]] = own[known] / np.median(own[known])
    return variances


def _outliers(study: Study) -> Iterator[Finding]:
    variances = pd.Series(sample_variances(study))
    typical = np.ones(len(variances))
    for column in filter(None, (study.cells, study.design.batch)):
        # A group or a batch may be more variable as a whole. In a small one, the outlier would hide itself.
        by_level = variances.groupby(column.values)
        typical = np.fmax(typical, by_level.transform("median").where(by_level.transform("count") > 3).to_numpy())
    ratios = (variances / typical).to_numpy()
    odd = np.flatnonzero(ratios > _OUTLIER_RATIO)
    if not len(odd):
        return
    names, worst = study.samples[odd[np.argsort(-ratios[odd])]], ratios[odd].max()
    verb, up_to, them = ("lies", "", "it") if len(odd) == 1 else ("lie", "up to ", "them")
    text = f"{listing(names)} {verb} far from the other samples, with {up_to}{worst:.1f} times their variance."
    matters = ratios[odd].sum() > _OUTLIER_SHARE * np.nansum(ratios)
    advice = (
        f"Check the labels and the quality. If you find a fault, leave {them} out with {option('mask_obs')} and say so."
        if matters
        else "Among so many samples that does little harm: the test counts it as noise."
    )
    yield Finding("outlier", ", ".join(names[:10]), worst, f"{text} {advice}", "warning" if matters else "note")


def _hidden_factor(study: Study) -> Iterator[Finding]:
    if suspect := leaning_factor(study):
        yield Finding("hidden_factor", suspect.about, suspect.correlation, suspect.advice)


def _repeated(study: Study, obs: pd.DataFrame) -> Iterator[Finding]:
    pilot = study.pilot
    if len(pilot.rows) > _MOST_COMPARED:
        return
    if pilot.residuals.per_sample()[1].sum() < 3.5:
        if not study.subjects:
            advice = (
                "The samples are too few to check that they are independent. If some are of one donor or animal, "
                f"name those with {option('subject_key')}."
            )
            yield Finding("few_samples", "", len(pilot.rows), advice, "note")
        return
    likeness = Likeness.of(pilot.residuals, projector(pilot.regression, pilot.filled[1] * pilot.precision[:, None]))
    for subject in study.subjects:
        likeness.known[_same(subject.values[pilot.rows])] = False
    order = np.lexsort((np.nansum(pilot.values, axis=1).round(6), study.samples[pilot.rows].to_numpy(dtype=str)))
    candidates = [(likeness.within(c.values, order), c) for c in _other_columns(study, pilot, obs)]
    strongest = sorted(candidates, key=lambda pair: (-round(pair[0], 9), pair[1].name))[:10]
    numbers = {str(name) for name, values in obs.items() if is_numeric(values)}
    # Labels come first: a measurement that is repeated for each of a donor's samples only stands in for the donor.
    for _, column in sorted(strongest, key=lambda pair: pair[1].name in numbers):
        size = likeness.within(column.values, order)  # without the pairs that another column has explained
        if size > 0.05 and likeness.p_value(column.values, order) <= (0.02 if size > 0.2 else 0.002):
            yield _about_column(study, column, size, numeric=column.name in numbers)
            likeness.known[_same(column.values)] = False
    first, second = np.nonzero(np.triu(likeness.known & (likeness.distance < _DUPLICATE_DISTANCE), 1))
    if len(first):
        names = study.samples[pilot.rows]
        pairs = sorted(" and ".join(sorted(map(repr, pair))) for pair in zip(names[first], names[second], strict=True))
        yield Finding(
            "repeated",
            "; ".join(pairs[:10]).replace("'", ""),
            float(1 - likeness.distance[first, second].min()),
            f"These samples are far more alike than independent ones: {'; '.join(pairs[:4])}"
            f"{f'; and {len(pairs) - 4} more pairs' * (len(pairs) > 4)}. If they come from one donor or library, the "
            f"p-values are too small: name a column that says so in {option('subject_key')}.",
            urgent=len(np.union1d(first, second)) > _MANY_DUPLICATES * len(names),
        )


def _same(codes: Array) -> Array:
    return (codes[:, None] == codes) & (codes >= 0)


def _other_columns(study: Study, pilot: Pilot, obs: pd.DataFrame) -> Iterator[Column]:
    """Yield the columns of labels that the model lacks, for the pilot's samples. A missing label has the code -1."""
    in_model = {*study.design.sources, *(column.name for column in study.subjects)}
    for name, values in obs.iloc[pilot.rows].items():
        if name in in_model or (is_numeric(values) and _has_fractions(values)):
            continue
        try:
            codes, levels = factorize(values)
        except (TypeError, NotImplementedError):  # lists and the like are no labels
            continue
        if 1 < len(levels) < np.sum(codes >= 0):
            yield Column(str(name), codes, levels)


def _has_fractions(values: pd.Series) -> bool:
    numbers = values.dropna().to_numpy(dtype=np.float64)
    return bool((numbers != np.round(numbers)).any())


def _holds_what_is_tested(study: Study, column: Column) -> bool:
    """Whether some comparison could not be made within the levels of a column of the pilot's samples."""
    matrix, contrasts = study.full_matrix
    rows, tested = pd.DataFrame(matrix[study.pilot.rows]), np.vstack(contrasts)
    within = (rows - rows.groupby(column.values).transform("mean")).to_numpy()
    products = within.T @ within
    inverse, _ = sweep_inverse(products[..., None], np.full((len(products), 1), RANK_TOLERANCE * len(within)))
    return not np.allclose(tested @ inverse[..., 0] @ products, tested, atol=1e-6 * np.abs(tested).max())


def _about_column(study: Study, column: Column, size: float, *, numeric: bool) -> Finding:
    as_subject, batch_key = option("subject_key", column.name), option("batch_key")
    can_be_batch = not _holds_what_is_tested(study, column)
    if numeric:  # nothing in whole numbers says whether they are names
        advice = (
            f"If such samples come from one donor or library, the p-values may be far too small: name the column "
            f"that says which in {option('subject_key')}."
        )
        if can_be_batch:
            advice += (
                f" If the numbers are a measurement, add it to {option('covariates')}; if batches, to {batch_key}."
            )
    elif len(column.values) / len(column.levels) <= 4 or len(column.levels) > 12:
        advice = f"They are not independent, so the p-values may be far too small. Pass {as_subject}."
    elif can_be_batch:
        advice = f"Add it to {batch_key} or {option('covariates')}; or, if it names donors, pass {as_subject}."
    else:
        advice = (
            "What is tested follows from it, so it cannot be removed. If its levels are kinds of sample, compare "
            f"them one by one; if they are donors or other replicates, pass {as_subject}."
        )
    text = f"Samples that share their {column.name!r} are alike (correlation {size:.2f}), and the model lacks it."
    return Finding("repeated", column.name, size, f"{text} {advice}", urgent=True)


def unlike_depth(study: Study, depth: Array) -> pd.Series | None:
    """Give the groups' median depths, if they differ enough to mention."""
    if study.cells is None:
        return None
    medians = pd.Series(depth).groupby(study.cells.values).median()
    return medians if medians.max() > _DEPTH_RATIO * medians.min() > 0 else None


def _depth(study: Study, obs: pd.DataFrame, libraries: Libraries | None) -> Iterator[Finding]:
    depths = {} if libraries is None else {"library size": libraries.totals}
    if (cells := cell_numbers(obs)) is not None:
        depths["number of cells"] = cells
    for name, depth in depths.items():
        if study.cells is not None and (medians := unlike_depth(study, depth)) is not None:
            high, low = (study.cells.levels[code] for code in (medians.idxmax(), medians.idxmin()))
            advice = "Weakly expressed genes can differ for that reason alone. "
            if study.counts is not None:
                advice = "The test allows for that, but other tools may not. Weakly expressed genes are hard to find."
            elif name == "library size":
                advice += f"Use {_default_method(study)}, which allows for that."
            else:
                advice += f"Raise {option('min_count')}, and trust the genes that stay."
            yield Finding(
                "depth",
                study.cells.name,
                medians.max() / medians.min(),
                f"The median {name} is {medians.max():,.0f} in {high!r} and {medians.min():,.0f} in {low!r}. {advice}",
                level="warning" if study.counts is None else "note",
            )
            break
    if libraries is None:
        return
    shares = libraries.totals / np.median(libraries.totals)
    if cells is None and len(names := study.samples[shares < _SHALLOW].sort_values()):  # sums of cells differ anyway
        advice = (
            f"Check that the sequencing worked, and compare the results without such samples, by {option('mask_obs')}."
            if study.counts is None
            else "The test allows for that: a sample with few reads gets little weight."
        )
        yield Finding(
            "depth",
            ", ".join(names[:10]),
            1 / shares.min(),
            f"Under a tenth of the median depth: {listing(names)}. {advice}",
            level="warning" if study.counts is None else "note",
        )
    if study.design.batch is not None and libraries.absent:
        yield _about_absent_genes(study, study.design.batch, libraries.absent)


def cell_numbers(obs: pd.DataFrame) -> Array | None:
    for name in ("n_cells_summed", "n_cells", "psbulk_cells"):
        # Sums of one row each were sums already, and may have brought their own numbers of cells.
        if name in obs and is_numeric(obs[name]) and (obs[name] > 1).any():
            return obs[name].to_numpy(float, na_value=np.nan)
    return None


def _about_absent_genes(study: Study, batch: Column, absent: Mapping[int, Array]) -> Finding:
    genes, handled = study.values.names[np.unique(np.concatenate(list(absent.values())))], study.method.models_counts
    advice = (
        "They are taken as not measured there, and are tested on the other batches. Check that the batches were "
        "counted with the same list of genes."
        if handled
        else f"Their results follow the library sizes, and are wrong. Use {_default_method(study)}."
    )
    text = (
        f"{len(genes):,} well expressed genes ({listing(genes.sort_values(), 3)}) are zero throughout "
        f"{listing(batch.levels[b] for b in absent)} of {batch.name!r}. {advice}"
    )
    return Finding("depth", batch.name, len(genes), text, urgent=not handled)
