"""Step 8: all the checks in their order, and those of the variances of groups and of single samples."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..._core.arrays import Array, divide
from ..._core.linear.model import zero_missing
from ..._core.linear.residuals import scale_residuals
from ..._messages import listing, option, warn
from ..counts import Libraries
from ..methods import Method
from ..model import Model
from ..response import Response
from ..subsample import SubsampleLimits, draw_subsample
from .depth import check_depth, check_missing
from .hidden import check_hidden_factor
from .independence import check_independence, check_responses
from .study import Finding, Study, open_study

#: With fewer genes, the residuals say too little.
_GENES_TO_JUDGE = 100
_GROUP_RATIO, _OUTLIER_RATIO = 1.8, 4.0
#: The share of the study's variance from which outliers matter. Most large studies have one, and barely feel it.
_OUTLIER_SHARE = 0.2


def examine(
    study: Study, obs: pd.DataFrame, libraries: Libraries | None = None, params: Mapping[str, Any] | None = None
) -> list[Finding]:
    """``params`` are those of the test, if it has been run."""
    findings: list[Finding] = []
    enough_genes = len(study.subsample.genes) >= _GENES_TO_JUDGE
    if enough_genes:
        used = params["group_factors"]["factors"] if params and "group_factors" in params else None
        findings += [
            *_group_variance(study, used),
            *check_independence(study, obs),
            *_outliers(study),
            *check_hidden_factor(study),
        ]
    findings += [*check_depth(study, obs, libraries), *check_responses(study)]
    return findings + (check_missing(study) if enough_genes and libraries is None else [])


def warn_of_findings(findings: list[Finding]) -> None:
    for finding in findings:
        if finding.level == "warning":
            warn(finding.advice)


def findings_table(findings: list[Finding]) -> pd.DataFrame:
    rows = [(f.check, f.about, f.figure, f.advice, f.level, f.urgent) for f in findings]
    table = pd.DataFrame(rows, columns=["check", "about", "figure", "advice", "level", "urgent"])
    return table.astype({"figure": float, "urgent": bool})


def quick_group_variance(model: Model, method: Method, response: Response) -> list[Finding]:
    """Look at a few genes first, so that a fast test stays fast where the groups are alike."""
    if model.groups is None or len(response.logs.names) < _GENES_TO_JUDGE:
        return []
    few = draw_subsample(model, response, SubsampleLimits(values=20_000, most_samples=300))
    residuals = scale_residuals(few.linear, *zero_missing(few.values, few.weights))
    squares, df = (np.bincount(few.groups.values, part) for part in (residuals.mean_square, residuals.mean_df))
    ratios = squares[df > 0.5] / df[df > 0.5]
    alike = len(few.genes) < _GENES_TO_JUDGE or not ratios.size or ratios.max() < 1.25 * ratios.min()
    return [] if alike else list(_group_variance(open_study(model, method, response)))


def _group_variance(study: Study, used: Array | None = None) -> Iterator[Finding]:
    """``used`` are the groups' factors in the test, where it has any."""
    if study.model.groups is None:
        return
    subsample, groups = study.subsample, study.subsample.groups
    factors = subsample.factors[0] if used is None else used
    squares, sample_df = study.residuals.mean_square, study.residuals.mean_df
    df = np.bincount(groups.values, sample_df, len(groups.levels))
    known = np.flatnonzero(df > 0.5)
    if len(known) < 2:
        return
    low, high = known[factors[known].argmin()], known[factors[known].argmax()]
    ratio = factors[high] / factors[low]
    # One odd sample can raise its group's factor. It raises the scatter too, and is reported as an outlier.
    expected = sample_df * divide(np.bincount(groups.values, squares, len(df)), df)[groups.values]
    scatter = np.sum(sample_df * (divide(squares, expected) - 1) ** 2) / max(df.sum() - len(known), 1)
    error = np.sqrt(min(scatter, 0.5) * (1 / df[low] + 1 / df[high]))
    if ratio > _GROUP_RATIO and np.log(ratio) > 2 * error:
        remedy = option("equal_var", False) if study.method.group_variances else study.default_method
        advice = (
            f"This test assumes equal variances, so it may call too many genes, or too few. Use {remedy}."
            if study.model.equal_var
            else "The test allows for that, but other tools may not, and their p-values will then differ."
        )
        yield Finding(
            "group_variance",
            groups.name,
            ratio,
            f"In {groups.name!r}, {groups.levels[high]!r} has {ratio:.1f} times the variance of "
            f"{groups.levels[low]!r}. {advice}",
            level="warning" if study.model.equal_var else "note",
            urgent=study.model.equal_var,
        )


def _outliers(study: Study) -> Iterator[Finding]:
    variances = pd.Series(study.sample_variances)
    typical = np.ones(len(variances))
    for column in filter(None, (study.model.groups, study.model.design.batch)):
        # A group or a batch may be more variable as a whole. In a small one, the outlier would hide itself.
        by_level = variances.groupby(column.values)
        typical = np.fmax(typical, by_level.transform("median").where(by_level.transform("count") > 3).to_numpy())
    ratios = (variances / typical).to_numpy()
    odd = np.flatnonzero(ratios > _OUTLIER_RATIO)
    if not len(odd):
        return
    names, worst = study.model.samples[odd[np.argsort(-ratios[odd])]], ratios[odd].max()
    verb, up_to, them = ("lies", "", "it") if len(odd) == 1 else ("lie", "up to ", "them")
    text = f"{listing(names)} {verb} far from the other samples, with {up_to}{worst:.1f} times their variance."
    matters = ratios[odd].sum() > _OUTLIER_SHARE * np.nansum(ratios)
    advice = (
        f"Check the labels and the quality. If you find a fault, leave {them} out with {option('mask_obs')} and say so."
        if matters
        else "Among so many samples that does little harm: the test counts it as noise."
    )
    yield Finding("outlier", ", ".join(names[:10]), worst, f"{text} {advice}", "warning" if matters else "note")
