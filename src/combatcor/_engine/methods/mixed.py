"""The mixed model, the default with subjects: a random intercept for each. See "Subjects" in ``docs/methods.md``."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..._core.arrays import Array, is_nested
from ..._core.inference import Estimate
from ..._core.linear.model import LinearModel, zero_missing
from ..._core.mixed.grid import Grid
from ..._core.mixed.mixture import Posterior, average_over_grid
from ..._core.mixed.model import MixedModel, count_crossed
from ..._core.mixed.prior import fit_ratio_prior
from ..._core.mixed.reml import fit_reml, reml_estimates
from ..._core.mixed.sandwich import Clusters
from ..._core.on_demand import OnDemand
from ..._core.variance.factors import Grouping, fit_variance_factors
from ..._design.columns import Column
from ..._matrix.values import Values
from ..._messages import DataError, listing, logger, option, warn
from ..model import Model
from ..response import Response
from ..subsample import GROUP_DF, Subsample, draw_subsample
from .base import Fit, Method
from .calibrated import CALIBRATED, finish_estimate, fit_calibrated, sample_variances

MAX_CROSSED_LEVELS = 300
MAX_FACTORS = 8
#: The most effects that are kept at once, over comparisons, ratios and genes.
MOST_GRID_VALUES = 2**24


def fit_mixed(model: Model, response: Response) -> Fit:
    if not model.subjects:
        raise ValueError(f"{option('method', MIXED.name)} needs {option('subject_key')}. Or leave it out.")
    subjects, unit = _needed_subjects(model), model.independent_unit()
    if unit is None or not subjects:
        return _as_independent(model, response, unit)
    check_mixed_size(subjects)
    moderate = model.moderate and len(subjects) == 1
    if model.moderate and not moderate:
        logger.info("With several subject keys, each gene is fitted alone, by REML.")

    sd, scale, subsample, params = np.ones(len(model.samples)), None, None, dict[str, Any]()
    if not model.equal_var:  # the model scales a sample's whole error by `sd`, and then its residual again
        subsample = draw_subsample(model, response)
        of_subjects, of_samples, params = _variance_factors(model, subsample, model.main_subject(subjects))
        sd, scale = np.sqrt(of_subjects), of_subjects / of_samples
        params["unit_of_evidence"] = unit.name

    design, contrasts = model.dense()
    mixed = MixedModel.of(design, [column.values for column in subjects], contrasts, sd)
    estimates: Sequence[Estimate]
    if moderate:
        grid = Grid.of(mixed, design, contrasts, joint=model.hypothesis.joint)
        estimates, shares, converged = _fit_moderated(grid, response, scale)
    else:
        estimates, shares, converged = _fit_by_reml(mixed, response, scale, model.hypothesis.joint)
    _warn_unless_converged(response.logs, estimates, converged, model.feature)
    rho = shares.sum(axis=0)

    if response.noise is not None or not model.equal_var:
        chain, ratios = _nested_in(unit, subjects, np.nan_to_num(shares / (1 - rho)))
        clusters = Clusters.of(design, contrasts, chain, sd, joint=model.hypothesis.joint)
        by_subjects = response.map_genes(
            clusters.compare, ratios, response.noise, width=clusters.tile_width, scale=scale
        )
        pooled = estimates
        estimates = OnDemand(lambda i: finish_estimate(model, response, i, pooled[i], *by_subjects[i]), len(pooled))
    elif model.moderate:  # and else it is lmerTest's test
        estimates = list(map(response.with_centre_variance, estimates))

    params |= {
        "moderate": moderate,
        "rho": float(np.mean(rho[np.isfinite(rho)])) if np.isfinite(rho).any() else np.nan,
        **_pairing(subjects),
        "subjects_used": [column.name for column in subjects],
        "n_not_converged": int(np.sum(~converged)),
    }
    return Fit(estimates, response.logs.genes, params=params, columns={"converged": converged}, subsample=subsample)


def _variance_factors(model: Model, subsample: Subsample, subject: Column) -> tuple[Array, Array, dict[str, Any]]:
    """Give each sample the variance factor of its subject and that of its residual, and give them as they are stored.

    The subjects' factors go by their arms.
    """
    arms, codes = model.arms(subject), np.zeros(len(subject.levels), dtype=np.intp)
    codes[subject.values] = arms
    linear = LinearModel.of(subject.values[subsample.rows], len(codes), model.dense(subsample.rows)[0])
    groupings = subsample.groupings(), [Grouping(codes, int(arms.max()) + 1, GROUP_DF)]
    factors = fit_variance_factors(linear, *zero_missing(subsample.values, subsample.weights), *groupings)
    of_subjects = factors.of_subjects[0][arms]
    of_samples, params = sample_variances(model, factors.of_samples)
    if model.groups is not None:
        params["group_factors"]["subject_factors"] = of_subjects[np.unique(model.groups.values, return_index=True)[1]]
    return of_subjects, of_samples, params


def _fit_moderated(grid: Grid, response: Response, scale: Array | None) -> tuple[list[Estimate], Array, Array]:
    """Give the estimates, each key's (keys, G) share of the variance, and which genes converged.

    The prior needs no contrast. So where those would fill the memory at all ratios, they wait for a second pass.
    """
    at_once = len(grid.model.spans) * len(grid.ratios) * len(response.abundance) <= MOST_GRID_VALUES
    first = grid if at_once else grid.without_contrasts()
    profile = response.map_genes(first.fit, width=first.block_width, scale=scale)
    if not np.isfinite(profile.df).any():
        raise DataError("No gene varies beyond what the model explains, so none can be tested. Check the layer.")
    profile = replace(profile, df=response.informative_df(profile.df))
    average = partial(average_over_grid, fit_ratio_prior(grid.ratios, profile), joint=grid.joint)

    def fit_again(values: Array, weights: Array, df: Array) -> Posterior:
        again = grid.fit(values, weights)
        return average(replace(again, df=np.where(np.isnan(again.df), np.nan, df)))

    found = (
        average(profile) if at_once else response.map_genes(fit_again, profile.df, width=grid.block_width, scale=scale)
    )
    return found.estimates(grid.model.spans, joint=grid.joint), found.rho[None], found.converged


def _fit_by_reml(
    mixed: MixedModel, response: Response, scale: Array | None, joint: bool
) -> tuple[list[Estimate], Array, Array]:
    """Give the same from each gene alone."""
    fits = response.map_genes(partial(fit_reml, mixed, joint=joint), width=mixed.block_width, scale=scale)
    df = np.full(len(fits.variance), float(np.subtract(*mixed.fixed.shape)))
    dilution = df / response.informative_df(df)  # REML counts the df of a group of zeros too
    estimates = [
        estimate.with_variance_times(dilution, estimate.df) for estimate in reml_estimates(mixed, fits, joint=joint)
    ]
    return estimates, fits.ratios / (1 + fits.ratios.sum(axis=0)), fits.converged


def _nested_in(unit: Column, subjects: Sequence[Column], ratios: Array) -> tuple[list[Array], Array]:
    """Give the codes of the keys nested in the unit, then the unit's; and their rows of the (keys, G) ``ratios``."""
    chain = [unit]
    for column in sorted(subjects, key=lambda column: len(column.levels)):
        if is_nested(column.values, chain[0].values) and not same_levels(column, chain[0]):
            chain.insert(0, column)
    is_key = np.array([[same_levels(link, column) for column in subjects] for link in chain], dtype=np.float64)
    return [column.values for column in chain], is_key @ ratios


def _as_independent(model: Model, response: Response, unit: Column | None) -> Fit:
    """Fit without random intercepts, and give the same entries as the mixed model."""
    fitted = fit_calibrated(model, response, unit)
    params = {
        "method": CALIBRATED.name,
        "rho": 0.0,
        **_pairing(model.subjects),
        "n_not_converged": 0,
        "subjects_used": [],
    }
    if unit is not None and not model.equal_var:
        params["unit_of_evidence"] = unit.name
    return replace(
        fitted, params={**fitted.params, **params}, columns={"converged": np.ones(fitted.genes.sum(), dtype=bool)}
    )


def check_mixed_size(factors: Sequence[Column]) -> None:
    if len(factors) > MAX_FACTORS:
        raise ValueError(f"The limit is {MAX_FACTORS} random intercepts, and there are {len(factors)}. Leave some out.")
    if factors and (count := count_crossed([column.values for column in factors])) > MAX_CROSSED_LEVELS:
        raise ValueError(
            f"The factors {listing(column.name for column in factors)} are crossed, with {count:,} levels beside "
            f"those of the largest. The work grows with the cube of that, and the limit is {MAX_CROSSED_LEVELS}. "
            "Leave a factor out; or, if one lies within another, give its levels names that differ between those."
        )


def _needed_subjects(model: Model) -> list[Column]:
    """Drop the subject keys that add nothing to the model, and refuse those that leave nothing to test against."""
    design, contrasts = model.dense()
    needed: list[Column] = []
    for column in sorted(model.subjects, key=lambda column: column.name):
        name, sizes = f"obs[{column.name!r}]", np.bincount(column.values)
        if sizes.max() == 1:
            warn(f"No subject in {name} has more than one sample, so it is left out of the model.")
            continue
        if twin := next((c for c in needed if same_levels(c, column)), None):
            warn(f"{name} groups the samples just as obs[{twin.name!r}] does, so it is left out of the model.")
            continue
        mixed = MixedModel.of(design, [column.values], contrasts)
        between, within = mixed.strata()
        if not between and not all(mixed.is_within()):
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
        if (count := np.count_nonzero(sizes)) < 3 and len(model.subjects) == 1:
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


def _warn_unless_converged(logs: Values, estimates: Sequence[Estimate], converged: Array, feature: str) -> None:
    if converged.all():
        return
    names = logs.names[logs.genes][~converged]
    cause = (
        "That happens when no variance is left within subjects: if their samples are copies, keep one of each; "
        "otherwise use fewer covariates or subject keys."
    )
    if not any(np.isfinite(estimate.se).any() for estimate in estimates):
        raise DataError(f"The mixed model converged for no {feature}. {cause}")
    warn(
        f"The mixed model did not converge for {len(names):,} {feature}s ({listing(names, 3)}). They have no p-value, "
        f"and False in the column `converged`. {cause}"
    )


MIXED = Method(
    "mixed",
    "the mixed model",
    fit_mixed,
    "Genes were tested by a linear mixed model with a random intercept per subject, in which each gene has its own "
    "within-subject correlation and its distribution is learnt from all genes. This is a combatcor method that is "
    "not peer-reviewed; it builds on Smyth (2004) and Hoffman and Roussos (2021).",
    unmoderated="Genes were tested by a linear mixed model with a random intercept per subject, fitted to each gene "
    "by REML, with Satterthwaite's degrees of freedom (Kuznetsova et al. 2017).",
    subjects="several",
    weights="values",
    moderate="always",
    group_variances=True,
    models_counts=True,
    tests_sets=True,
    advised=4,
    joint=True,
)
