"""Whether the samples are as independent as the model takes them to be, and the subjects enough to show a response."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import special

from ..._core.arrays import RANK_TOLERANCE, Array, divide, is_nested, sweep_inverse
from ..._core.linear.residuals import ResidualCorrelation
from ..._design.columns import Column, factorize, is_numeric
from ..._messages import option
from ..methods import DEFAULT_FOR_SUBJECTS
from ..subsample import order_by_name
from .study import Finding, Study

_DUPLICATE_DISTANCE = 0.3
#: The share of the samples from which near-duplicates matter to the p-values.
_MANY_DUPLICATES = 0.1
_MOST_COMPARED = 3_000
#: A variance that is too small by this factor gives 6% of false positives. At twice the 5%, results are not to be used.
_HARMLESS, _GRAVE_RATE = 1.08, 0.1


def check_independence(study: Study, obs: pd.DataFrame, *, pairs: bool = True) -> Iterator[Finding]:
    """Look for columns whose samples are alike; and for single ``pairs`` of them, which takes many genes."""
    subsample = study.subsample
    if len(subsample.rows) > _MOST_COMPARED:
        return
    if study.residuals.mean_df.sum() < 3.5:
        if not study.model.subjects:
            advice = (
                "The samples are too few to check that they are independent. If some are of one donor or animal, "
                f"name those with {option('subject_key')}."
            )
            yield Finding("few_samples", "", len(subsample.rows), advice, "note")
        return
    correlation = ResidualCorrelation.of(study.residuals, subsample.linear, study.weights)
    for subject in study.model.subjects:
        correlation.known[_same(subject.values[subsample.rows])] = False
    order = order_by_name(study.model.samples[subsample.rows], subsample.values)
    candidates = [(correlation.within(c.values, order), c) for c in _other_columns(study, obs)]
    strongest = sorted(candidates, key=lambda pair: (-round(pair[0], 9), pair[1].name))[:10]
    numbers = {str(name) for name, values in obs.items() if is_numeric(values)}
    # Labels come first: a measurement that is repeated for each of a donor's samples only stands in for the donor.
    for _, column in sorted(strongest, key=lambda pair: pair[1].name in numbers):
        size = correlation.within(column.values, order)  # without the pairs that another column has explained
        if size > 0.05 and correlation.p_value(column.values, order) <= (0.02 if size > 0.2 else 0.002):
            yield _about_column(study, column, size, numeric=column.name in numbers)
            correlation.known[_same(column.values)] = False
    first, second = np.nonzero(np.triu(correlation.known & (correlation.distance < _DUPLICATE_DISTANCE), 1))
    if pairs and len(first):
        names = study.model.samples[subsample.rows]
        alike = sorted(" and ".join(sorted(map(repr, pair))) for pair in zip(names[first], names[second], strict=True))
        yield Finding(
            "repeated",
            "; ".join(alike[:10]).replace("'", ""),
            float(1 - correlation.distance[first, second].min()),
            f"These samples are far more alike than independent ones: {'; '.join(alike[:4])}"
            f"{f'; and {len(alike) - 4} more pairs' * (len(alike) > 4)}. If they come from one donor or library, the "
            f"p-values are too small: name a column that says so in {option('subject_key')}.",
            urgent=len(np.union1d(first, second)) > _MANY_DUPLICATES * len(names),
        )


def _same(codes: Array) -> Array:
    return (codes[:, None] == codes) & (codes >= 0)


def _other_columns(study: Study, obs: pd.DataFrame) -> Iterator[Column]:
    """Yield the columns of labels that the model lacks, for the subsample. A missing label has the code -1."""
    in_model = {*study.model.design.sources, *(column.name for column in study.model.subjects)}
    for name, values in obs.iloc[study.subsample.rows].items():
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
    """Whether some comparison could not be made within the levels of a column of the subsample's samples."""
    matrix, contrasts = study.model.dense(study.subsample.rows)
    rows, tested = pd.DataFrame(matrix), np.vstack(contrasts)
    within = (rows - rows.groupby(column.values).transform("mean")).to_numpy()
    products = within.T @ within
    inverse, _ = sweep_inverse(products[..., None], np.full((len(products), 1), RANK_TOLERANCE * len(within)))
    return not np.allclose(tested @ inverse[..., 0] @ products, tested, atol=1e-6 * np.abs(tested).max())


def _about_column(study: Study, column: Column, size: float, *, numeric: bool) -> Finding:
    as_subject, batch_key = option("subject_key", column.name), option("batch_key")
    can_be_batch = not _holds_what_is_tested(study, column)
    inflation = _inflation(study, column, size)
    rate = 2 * special.ndtr(special.ndtri(0.025) / np.sqrt(inflation.max()))
    if inflation.max() > _HARMLESS:
        harm = f"about {rate:.0%} of unchanged {study.model.feature}s would get p < 0.05, and not 5%"
    elif inflation.min() < 1 / _HARMLESS:
        harm = f"p-values are too large, and {study.model.feature}s are missed"
    else:
        harm = "that changes these p-values little"
    if numeric:  # nothing in whole numbers says whether they are names
        advice = (
            f"If such samples come from one donor or library, {harm}: name the column that says which in "
            f"{option('subject_key')}."
        )
        if can_be_batch:
            advice += (
                f" If the numbers are a measurement, add it to {option('covariates')}; if batches, to {batch_key}."
            )
    elif len(column.values) / len(column.levels) <= 4 or len(column.levels) > 12:
        advice = f"They are not independent: {harm}. Pass {as_subject}."
    elif can_be_batch:
        advice = (
            f"As it is, {harm}. Add it to {batch_key} or {option('covariates')}; or, if it names donors, pass "
            f"{as_subject}."
        )
    else:
        advice = (
            f"As it is, {harm}. What is tested follows from it, so it cannot be removed. If its levels are kinds of "
            f"sample, compare them one by one; if they are donors or other replicates, pass {as_subject}."
        )
    text = f"Samples that share their {column.name!r} are alike (correlation {size:.2f}), and the model lacks it."
    return Finding("repeated", column.name, size, f"{text} {advice}", urgent=bool(rate > _GRAVE_RATE))


def _inflation(study: Study, column: Column, correlation: float) -> Array:
    """Give the design effects: the ratio of each effect's true variance to that which least squares reports."""
    matrix, contrasts = study.model.dense(study.subsample.rows)
    inverse, rho = np.linalg.pinv(matrix), min(correlation, 1)
    codes = np.where(column.values < 0, len(column.levels) + np.arange(len(matrix)), column.values)

    def by_level(rows: Array) -> Array:
        return pd.DataFrame(rows).groupby(codes).sum().to_numpy()

    influence = (np.vstack(contrasts) @ inverse).T
    of_effects = divide(np.sum(by_level(influence) ** 2, axis=0), np.sum(influence**2, axis=0))
    lost = np.sum(by_level(matrix) * by_level(inverse.T))  # what the fit takes of the levels' variance
    of_residuals = (len(matrix) - lost) / max(len(matrix) - np.sum(matrix * inverse.T), 1)
    return np.maximum(1 + rho * (of_effects - 1), 1e-3) / max(1 + rho * (of_residuals - 1), 1e-3)


def check_responses(study: Study) -> Iterator[Finding]:
    unit = study.model.independent_unit()
    if unit is None or is_nested(unit.values, conditions := study.model.conditions()):
        return
    _, firsts, cultures = np.unique(unit.values * len(conditions) + conditions, return_index=True, return_inverse=True)
    n_conditions = np.bincount(unit.values[firsts])
    if (n_responses := int(np.sum(n_conditions > 1))) <= 2:
        advice = (
            f"Only {'one subject' if n_responses == 1 else 'two subjects'} of {unit.name!r} can show a response. That "
            "is almost no evidence on how it varies between subjects, so the intervals may not hold for others."
        )
        yield Finding("few_subjects", unit.name, n_responses, advice, "note")
    replicated = (np.bincount(cultures) > 1)[cultures] & (n_conditions > 1)[unit.values]
    modelled = any(
        is_nested(key.values, conditions) and is_nested(cultures, key.values) for key in study.model.subjects
    )
    if study.model.equal_var and replicated.mean() > 0.5 and not modelled:
        remedy = option("method", DEFAULT_FOR_SUBJECTS.name)
        remedy = option("equal_var", False) if study.method.group_variances else remedy
        advice = (
            f"The subjects of {unit.name!r} have several samples in a condition, and this test takes each as new "
            f"evidence of the response. If subjects respond differently, the p-values are far too small. Use {remedy}."
        )
        yield Finding("replicates", unit.name, float(replicated.mean()), advice)
