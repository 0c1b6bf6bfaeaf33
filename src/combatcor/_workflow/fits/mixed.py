"""The fit of the mixed model."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..._core.arrays import Array
from ..._core.mixed.clusters import Clusters
from ..._core.mixed.grid import profile, ratio_grid
from ..._core.mixed.mixture import MixedFit, moderated_tests
from ..._core.mixed.model import MixedModel, count_crossed, is_nested
from ..._core.mixed.reml import fit_reml, reml_tests
from ..._core.models.inference import Outcome, scaled_outcome
from ..._core.models.regression import Regression
from ..._design.columns import Column
from ..._matrix.genewise import fit_genes
from ..._messages import DataError, listing, logger, option, warn
from ..._methods import DEFAULT
from ..study import Fitted, Study
from . import calibrated, variances
from .comparisons import by_subjects, finished
from .units import main_key, unit_of_evidence

MAX_CROSSED_LEVELS = 300
MAX_FACTORS = 8


def fit(study: Study) -> Fitted:
    if not study.subjects:
        raise ValueError(f"{option('method', study.method.name)} needs {option('subject_key')}. Or leave it out.")
    subjects, unit = _needed_subjects(study), unit_of_evidence(study)
    if unit is None or not subjects:
        return _as_independent(study, unit)
    check_size(subjects)
    moderate = study.moderate and len(subjects) == 1
    if study.moderate and not moderate:
        logger.info("With several subject keys, each gene is fitted alone, by REML.")
    sd, scale, shared = np.ones(len(study.samples)), None, None
    if not study.equal_var:  # the model scales a sample's whole error, and then its residual again
        main = main_key(study, subjects)
        shared = variances.with_subjects(study, main, Regression(main.values, len(main.levels), study.full_matrix[0]))
        sd, scale = np.sqrt(shared.subjects[main.values]), shared.subjects[main.values] / shared.samples
    found = _fit_values(study, subjects, sd, scale, moderate=moderate)
    outcomes, converged, rho = found.outcomes, found.converged, found.shares.sum(axis=0)
    _tell_unconverged(study, outcomes, converged)
    if study.counts is not None or not study.equal_var:
        clusters, ratios = _clusters(study, unit, subjects, sd, found.shares / (1 - rho))
        parts = zip(outcomes, *by_subjects(study, clusters, scale, ratios), strict=True)
        outcomes = [finished(study, *part) for part in parts]

    params: dict[str, Any] = {
        "moderate": moderate,
        "equal_var": shared is None,
        "rho": float(np.mean(rho[np.isfinite(rho)])) if np.isfinite(rho).any() else np.nan,
        **_pairing(subjects),
        "subjects_used": [column.name for column in subjects],
        "n_not_converged": int(np.sum(~converged)),
        **({} if shared is None else {**shared.params, "unit_of_evidence": unit.name}),
    }
    return Fitted(outcomes, study.values.genes, params=params, columns={"converged": converged})


def _fit_values(
    study: Study, subjects: Sequence[Column], sd: Array, scale: Array | None, *, moderate: bool
) -> MixedFit:
    (design, contrasts), joint = study.full_matrix, study.hypothesis.joint
    model = MixedModel.of(design, [column.values for column in subjects], contrasts, sd)
    if not moderate:
        fitted = fit_genes(study.working, partial(fit_reml, model, joint=joint), model.step, scale)
        found, df = reml_tests(model, fitted, joint=joint), float(np.subtract(*model.fixed.shape))
        diluted = df / study.kept_df(np.full(len(study.positions), df))  # REML counts the df of a group of zeros too
        return replace(found, outcomes=[scaled_outcome(own, diluted, own.df) for own in found.outcomes])
    ratios = ratio_grid(model)
    fits = fit_genes(study.working, partial(profile, model, ratios, joint=joint), model.step, scale)
    if not np.isfinite(fits.df).any():
        raise DataError("No gene varies beyond what the model explains, so none can be tested. Check the layer.")
    return moderated_tests(model, ratios, replace(fits, df=study.kept_df(fits.df)), joint=joint)


def _clusters(
    study: Study, unit: Column, subjects: Sequence[Column], sd: Array, ratios: Array
) -> tuple[Clusters, Array]:
    """Give the unit of evidence with the keys that are nested in it, and their rows of the (keys, G) ``ratios``."""
    chain = [unit]
    for column in sorted(subjects, key=lambda column: len(column.levels)):
        if is_nested(column.values, chain[0].values) and not same_levels(column, chain[0]):
            chain.insert(0, column)
    is_key = np.array([[same_levels(own, column) for column in subjects] for own in chain], dtype=np.float64)
    clusters = Clusters(*study.full_matrix, [column.values for column in chain], sd, study.hypothesis.joint)
    return clusters, is_key @ ratios


def _as_independent(study: Study, unit: Column | None) -> Fitted:
    """Fit without random intercepts, and give the same entries as the mixed model."""
    fitted = calibrated.fit(replace(study, method=DEFAULT, subjects=()), unit)
    params = {"method": DEFAULT.name, "rho": 0.0, **_pairing(study.subjects), "n_not_converged": 0}
    params["subjects_used"] = []
    if unit is not None and not study.equal_var:
        params["unit_of_evidence"] = unit.name
    columns = {**fitted.columns, "converged": np.ones(int(fitted.genes.sum()), dtype=bool)}
    return replace(fitted, params={**fitted.params, **params}, columns=columns)


def check_size(factors: Sequence[Column]) -> None:
    if len(factors) > MAX_FACTORS:
        raise ValueError(f"The limit is {MAX_FACTORS} random intercepts, and there are {len(factors)}. Leave some out.")
    if factors and (count := count_crossed([column.values for column in factors])) > MAX_CROSSED_LEVELS:
        raise ValueError(
            f"The factors {listing(column.name for column in factors)} are crossed, with {count:,} levels beside "
            f"those of the largest. The work grows with the cube of that, and the limit is {MAX_CROSSED_LEVELS}. "
            "Leave a factor out; or, if one lies within another, give its levels names that differ between those."
        )


def _needed_subjects(study: Study) -> list[Column]:
    """Drop the subject keys that add nothing to the model, and refuse those that leave nothing to test against."""
    design, contrasts = study.full_matrix
    needed: list[Column] = []
    for column in sorted(study.subjects, key=lambda column: column.name):
        name, sizes = f"obs[{column.name!r}]", np.bincount(column.values)
        if sizes.max() == 1:
            warn(f"No subject in {name} has more than one sample, so it is left out of the model.")
            continue
        if twin := next((c for c in needed if same_levels(c, column)), None):
            warn(f"{name} groups the samples just as obs[{twin.name!r}] does, so it is left out of the model.")
            continue
        model = MixedModel.of(design, [column.values], contrasts)
        between, within = model.strata()
        if not between and not all(model.is_within()):
            raise DataError(
                f"The tested variable differs between the subjects of {name}, and the design leaves no residual "
                "degrees of freedom between them: its effect cannot be told from the subjects' own differences. "
                "Each group needs more than one subject. Add subjects, or drop covariates."
            )
        if not within and np.ptp(sizes[sizes > 0]) == 0:
            raise DataError(
                f"The design leaves no residual degrees of freedom within the subjects of {name}. "
                "Add subjects, or drop covariates or batches that vary within them."
            )
        if (count := np.count_nonzero(sizes)) < 3 and len(study.subjects) == 1:
            warn(
                f"{name} has only {'one subject' if count == 1 else 'two subjects'}. The results may not hold for "
                "others: take them as leads."
            )
        if between:
            needed.append(column)
        else:
            logger.info("The batches or covariates already tell the subjects of %s apart.", name)
    return needed


def same_levels(first: Column, second: Column) -> bool:
    return is_nested(first.values, second.values) and is_nested(second.values, first.values)


def _pairing(subjects: Sequence[Column]) -> dict[str, int]:
    """Count the samples that do and do not share a subject."""
    shared = np.any([np.bincount(column.values)[column.values] > 1 for column in subjects], axis=0)
    return {"n_paired": int(shared.sum()), "n_unpaired": int(np.sum(~shared))}


def _tell_unconverged(study: Study, outcomes: Sequence[Outcome], converged: Array) -> None:
    if converged.all():
        return
    names = study.values.names[study.values.genes][~converged]
    cause = (
        "That happens when no variance is left within subjects: if their samples are copies, keep one of each; "
        "otherwise use fewer covariates or subject keys."
    )
    if not any(np.isfinite(outcome.pvalue).any() for outcome in outcomes):
        raise DataError(f"The mixed model converged for no gene. {cause}")
    warn(
        f"The mixed model did not converge for {len(names):,} genes ({listing(names, 3)}). They have no p-value, and "
        f"False in the column `converged`. {cause}"
    )
