"""Step 1: from the request and the samples' labels to the model."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace

import numpy as np
from anndata import AnnData

from .._core.arrays import Array
from .._core.linear.equations import MomentFit, fit_design
from .._design import checks
from .._design.columns import Column, cross_table, read_column
from .._design.curve import warn_of_uneven_ranges, with_spline
from .._design.design import Design, describe_terms, nuisance_design, with_baselines, with_main_effect
from .._design.formula import Term, distinct_terms, read_terms
from .._design.hypothesis import Comparison, Hypothesis, build_hypothesis, check_reference
from .._design.interaction import advice_on_slope
from .._design.named import with_weights
from .._messages import either, listing, logger, option, warn
from .inputs import Input
from .model import Model
from .request import Request
from .size import check_comparisons_fit, check_groups_fit


def build_model(data: Input, request: Request, *, as_far_as_possible: bool = False) -> Model:
    """Build the design and the comparisons, and refuse those that these samples cannot estimate.

    Terms that say nothing about these samples are dropped. ``as_far_as_possible`` is for a part of a study, such as
    a cell type, where that is to be expected, and where some comparisons may have to go too.
    """
    sheet, method = data.sheet, request.choose_method()
    notify = logger.info if as_far_as_possible else warn
    request = with_sums_read(sheet, request)
    batches = [read_column(sheet, name, categorical=True) for name in request.batch_keys]
    if not method.correction:
        for column in (column for column in batches if len(column.levels) == 1):
            notify(f"obs[{column.name!r}] has only one batch, {column.levels[0]!r}, so it is left out of the model.")
        batches = [column for column in batches if len(column.levels) > 1]
    terms, knots = _terms(sheet, request), None
    if request.spline is not None:
        terms, knots = with_spline(sheet, terms, str(request.groupby), request.spline)
    # An effect that may differ with a factor is still that of the one level which these samples have.
    tested = (term for term in terms if any(c.name == request.groupby for factor in term for c in factor.sources))
    only = {f.name: f.levels[0] for term in tested for f in term if len(f.levels) == 1}
    for name in {f.name for term in terms for f in term if len(f.levels) == 1} - {request.groupby, request.interaction}:
        notify(f"obs[{name!r}] is the same for all samples, so it is left out of the model.")
        terms = distinct_terms([tuple(factor for factor in term if factor.name != name) for term in terms])
    if method.correction:
        terms = _coded_on_reference(terms, request)
    check_groups_fit(terms, request, method)
    design = nuisance_design(batches, sheet.n_obs).with_terms(terms, request.groupby if method.screens else None)
    check_comparisons_fit(data, design, request)
    hypothesis = build_hypothesis(
        design,
        request.groupby,
        reference=request.reference,
        groups=request.groups,
        contrast=request.contrast,
        named=request.named,
        joint=request.joint,
        pairwise=request.pairwise,
        interaction=request.interaction,
        leading_intercept=False,
    )
    labelled = [replace(c, within=", ".join(filter(None, [c.within, *only.values()]))) for c in hypothesis.comparisons]
    hypothesis = replace(hypothesis, comparisons=labelled)
    fit = fit_design(design.by_batch)
    hypothesis = _estimable(design, fit, hypothesis, request, as_far_as_possible)
    design, hypothesis = _without_aliased(design, fit.kept[:, 0], hypothesis)
    design.check_residual_df(fit)
    describe_terms(terms)
    if not as_far_as_possible:
        warn_about_levels(design.sources.get(request.groupby or ""), request, hypothesis.levels)
    if hypothesis.levels:
        _warn_about_lone_samples(design.sources[str(request.groupby)], hypothesis)
    if request.spline is not None and request.interaction is not None:
        warn_of_uneven_ranges(design.sources[str(request.groupby)], design.sources[request.interaction])
    subjects = tuple(read_column(sheet, name, categorical=True) for name in request.subject_keys)
    moderate = method.moderates(request.moderate, counts=data.kind == "counts")
    equal_var = method.equal_variances(request.equal_var, request.moderate)
    feature = "cell type" if data.of_cell_types else "gene"
    return Model(design, hypothesis, sheet.obs_names, subjects, moderate, equal_var, knots, feature)


def with_sums_read(sheet: AnnData, request: Request) -> Request:
    """Give named contrasts their weights. A cell type's have them already, from the levels of the whole study."""
    if not request.named or request.named[0].weights:
        return request
    column = read_column(sheet, str(request.groupby))
    return replace(request, named=with_weights(request.named, sheet, column, request.combined))


def _terms(sheet: AnnData, request: Request) -> list[Term]:
    groupby, other = request.groupby, request.interaction
    if other is not None and other == groupby:
        raise ValueError(f"{option('interaction')} must be another column than {option('groupby')}.")
    if other is not None and groupby is None:
        raise ValueError(f"{option('interaction')} needs {option('groupby')}. For coefficients, use a formula.")
    terms = with_main_effect(sheet, with_main_effect(sheet, read_terms(sheet, request.covariates), other), groupby)
    if other is not None:
        alone = [term[0] for term in terms if len(term) == 1]
        second = next(factor for factor in alone if [c.name for c in factor.sources] == [other])
        terms += [(factor, second) for factor in alone if [c.name for c in factor.sources] == [groupby]]
    # The batches are in the model already. One that is also tested stays, to be refused as confounded.
    taken = set(request.batch_keys) - {groupby}
    return distinct_terms([term for term in terms if len(term) > 1 or term[0].name not in taken])


def _coded_on_reference(terms: list[Term], request: Request) -> list[Term]:
    """Make the reference the baseline of the correction, as ``pp.combat_cor(reference=...)`` does."""
    tested = [f.sources[0] for term in terms for f in term if f.levels and f.name == request.groupby]
    if request.reference is None or request.against_rest or not tested:
        return terms
    check_reference(tested[0], request.reference)
    return with_baselines(terms, {tested[0].name: request.reference})


def _estimable(
    design: Design, fit: MomentFit, hypothesis: Hypothesis, request: Request, as_far_as_possible: bool
) -> Hypothesis:
    able = [bool(fit.estimable(contrast).all()) for contrast in hypothesis.contrasts]
    if all(able):
        return hypothesis
    lost = [comparison for comparison, is_able in zip(hypothesis.comparisons, able, strict=True) if not is_able]
    message = f"{'; '.join(c.title for c in lost[:4])} cannot be estimated: {_cause(design, fit, lost[0], request)}."
    if any(able) and as_far_as_possible:
        warn(f"{message} The other comparisons are made.")
        return replace(hypothesis, comparisons=[c for c, ok in zip(hypothesis.comparisons, able, strict=True) if ok])
    if _empty_cells(design, request):
        if slope := advice_on_slope(design.sources[str(request.groupby)], design.sources[str(request.interaction)]):
            message += f" {slope}"
        both = either(f"`groupby={[request.interaction, *request.groupby_keys]}`", "--groupby for each column")
        raise ValueError(
            f"{message} To compare the combinations that there are, as with a baseline that the arms share, pass "
            f"{both} in place of {option('interaction')}, and write the comparisons in {option('contrast')}. Or leave "
            f"samples out with {option('mask_obs')}."
        )
    if request.named:
        raise ValueError(
            f"{message} No method can tell them apart. Leave out that contrast, or drop a covariate; or, if it is a "
            f"subject, pass it as {option('subject_key')}."
        )
    if any(able) or hypothesis.joint:
        can_choose = request.interaction is None and request.spline is None and not request.against_rest
        others = f", or name the levels to compare in {option('groups')}" if can_choose else ""
        raise ValueError(f"{message} Leave out the samples of that level with {option('mask_obs')}{others}.")
    raise ValueError(
        f"{message} No method can tell them apart. Drop a covariate, leave samples out with {option('mask_obs')}, "
        f"or, if it is a subject, pass it as {option('subject_key')}."
    )


def _cause(design: Design, fit: MomentFit, comparison: Comparison, request: Request) -> str:
    involved = []
    for position in np.flatnonzero(~fit.kept[:, 0]).tolist():
        null = np.eye(len(fit.kept))[position] - fit.unscaled[..., 0] @ fit.products.xx[:, position, 0]
        if np.abs(comparison.contrast @ null).max() > 1e-6:
            involved += [*design.confounders(fit, position), design.coefficients[position]]
    owners = dict.fromkeys(coefficient.column for coefficient in involved)
    partners = [name for name in owners if name not in ("", request.groupby, request.interaction)]
    if request.groupby in request.batch_keys:
        return "it is confounded with the batch, which is the same column"
    if not partners:
        if request.spline is not None:
            return f"a curve needs {request.spline + 1} values of {request.groupby!r}, spread over the whole range"
        empty = _empty_cells(design, request)
        return "a combination of the levels has no samples" + f" ({listing(empty)})" * bool(empty)
    levels = list(dict.fromkeys(c.level for c in involved if c.column == request.groupby and c.level))
    if not levels:
        return f"{comparison.group!r} is confounded with {listing(partners)}"
    # The partners set these levels apart from all the others. The smaller side is the one to leave out.
    others = [level for level in design.sources[str(request.groupby)].levels if level not in levels]
    apart = others if 0 < len(others) < len(levels) else levels
    return f"{listing(apart)} {'is' if len(apart) == 1 else 'are'} confounded with {listing(partners)}"


def _empty_cells(design: Design, request: Request) -> list[str]:
    """Name the combinations of the tested factor and the interaction that no sample has."""
    tested, other = (design.sources.get(name or "") for name in (request.groupby, request.interaction))
    if tested is None or other is None or not tested.levels:
        return []
    empty = np.argwhere(cross_table(other, tested).to_numpy() == 0).tolist()
    return [f"{other.name} {other.levels[i]}, {tested.name} {tested.levels[j]}" for i, j in empty]


def _without_aliased(design: Design, kept: Array, hypothesis: Hypothesis) -> tuple[Design, Hypothesis]:
    """Drop the columns that follow from the others. That changes no comparison that can be estimated."""
    if kept.all():
        return design, hypothesis
    dropped = [c.name for c, is_kept in zip(design.coefficients, kept, strict=True) if not is_kept]
    logger.info("%s follow from the other terms, which take up their effects.", listing(dropped))
    return design.keep(kept), hypothesis.with_contrasts([contrast[:, kept] for contrast in hypothesis.contrasts])


def _warn_about_lone_samples(column: Column, hypothesis: Hypothesis) -> None:
    """Name each side of a comparison that is one sample."""
    sizes = dict(zip(column.levels, np.bincount(column.values).tolist(), strict=True))
    lone = [level for level in hypothesis.levels if sizes[level] == 1]
    for comparison in hypothesis.comparisons:
        for level, size in ((comparison.group, comparison.n_group), (comparison.reference, comparison.n_reference)):
            if size == 1 and sizes.get(level, 1) > 1:
                lone.append(f"{level} in {comparison.within}")
    if lone:
        warn(
            f"The levels {listing(dict.fromkeys(lone))} of {column.name!r} have one sample each. What is peculiar to "
            "that sample cannot be told from an effect of its group, so take those comparisons as leads. Check the "
            "spelling of the labels, or add replicates."
        )


def warn_about_levels(column: Column | None, request: Request, compared: Collection[str] = ()) -> None:
    if column is None or not column.levels:
        return
    if request.reference is None and not (request.joint or request.pairwise or request.named):
        checks.warn_unusual_baseline(column, column.levels[0])
    lone = [level for level, size in zip(column.levels, np.bincount(column.values), strict=True) if size == 1]
    lone = [level for level in lone if level not in compared]  # those have a warning of their own
    if 0 < len(lone) < 4:
        warn(f"The levels {listing(lone)} of {column.name!r} have one sample each. Check their spelling.")
