"""Step 4: the hidden factors of a study. Which genes show them, how many to take, and what the user must be told."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._core.arrays import Array, divide, dot
from .._core.hidden.factors import HiddenFactors, count_factors, fit_hidden_factors, impute_missing
from .._core.hidden.whitening import Whitened
from .._core.linear.model import at_mean_weight
from .._limits import check_dense_samples
from .._messages import DataError, collected_warnings, logger, option, warn
from .methods import Method
from .model import Model
from .response import Response
from .subsample import draw_subsample, order_by_name, with_variance_factors
from .testing import Tests, run_tests

#: What the factors are called in a design, and the kind of the record of ``pp.hidden_factors``.
NAME, KIND = "hidden", "set of hidden factors"
FEWEST_DF, GENES_NEEDED, MOST_FACTORS = 6, 50, 50
#: Factors are estimated from at most this many genes, and values.
_MOST_GENES, _MOST_VALUES = 20_000, 10_000_000
_CONTROLS_PER_FACTOR = 10
#: A gene must have this share of its values.
_OBSERVED = 0.7
_FDR, _FEWEST_STAYING = 0.05, 0.2
_MOST_INFLATION, _MOST_CHANGED, _MOST_ERROR = 5.0, 0.18, 0.25


def find_hidden_factors(
    model: Model,
    response: Response,
    wanted: int | None,
    controls: Array | None,
    *,
    rng: Any = 0,
    argument: str = "hidden",
) -> HiddenFactors:
    """Estimate ``wanted`` factors, or as many as the data show. ``controls`` is a mask over the response's genes."""
    n_samples, linear = len(model.samples), model.design.by_batch
    if wanted == 0:
        return HiddenFactors.none(n_samples)
    check_dense_samples(n_samples, "The search for hidden factors", "Analyse a subset, or sum cells per sample.")
    df = n_samples - linear.n_levels - linear.columns.shape[1]
    if df < FEWEST_DF:
        reason = f"the design leaves {df} residual degrees of freedom, and that takes {FEWEST_DF}"
        return _give_up(n_samples, wanted, f"{reason}. Add samples, or leave out {option(argument)}")

    genes = _chosen_genes(response.ols.variance, n_samples, controls)
    values, weights = response.excerpt(np.arange(n_samples), genes)
    order = order_by_name(model.samples, values)
    factors = with_variance_factors(draw_subsample(model, response)).factors
    whitened, values, usable = whiten(model, factors, order, values[order], None if weights is None else weights[order])
    if values.shape[1] < GENES_NEEDED:
        reason = f"{values.shape[1]} genes vary and have {_OBSERVED:.0%} of their values, and that takes {GENES_NEEDED}"
        return _give_up(n_samples, wanted, f"{reason}. Pass all the genes, or leave out {option(argument)}")
    controls, filled = None if controls is None else controls[genes][usable], impute_missing(whitened, values)

    most = min(df // 3, values.shape[1] // _CONTROLS_PER_FACTOR, MOST_FACTORS)
    if wanted is not None and wanted > most:
        raise DataError(
            f"{option(argument, wanted)} is too many: the limit here is {most}. Each factor takes 3 of the {df} "
            f"residual degrees of freedom, and {_CONTROLS_PER_FACTOR} genes. Ask for fewer."
        )
    k = wanted or count_factors(whitened, filled, most, np.random.default_rng(rng))
    k = k if controls is None else allowed_by_controls(k, int(controls.sum()), fixed=wanted is not None)
    logger.info("Taking %d hidden factors.", k)
    if not k:
        return replace(HiddenFactors.none(n_samples), searched=True)
    hidden = fit_hidden_factors(whitened, filled, k, controls)
    if hidden.shares.sum() > 1 - 1e-6:
        raise DataError(
            "Hidden factors explain all the variance, which leaves none to test against. "
            "Look for copies among the genes or the samples."
        )
    for _ in range(2 * (filled is not values)):
        hidden = fit_hidden_factors(whitened, impute_missing(whitened, values, hidden.values), k, controls)
    _warn_of_doubts(hidden, with_controls=controls is not None)
    return replace(hidden, values=hidden.values[np.argsort(order)], searched=wanted is None)


def add_hidden_factors(model: Model, hidden: HiddenFactors) -> Model:
    """Put the factors first among the design's nuisance columns."""
    padded = [np.pad(rows, ((0, 0), (len(hidden.shares), 0))) for rows in model.hypothesis.contrasts]
    design = model.design.with_nuisance(NAME, hidden.values)
    return replace(model, design=design, hypothesis=model.hypothesis.with_contrasts(padded))


def count_calls_aside(model: Model, method: Method, response: Response, threshold: float) -> int:
    """Count the calls of a test that the user does not get, and so is not warned about."""
    with collected_warnings():
        return _count_calls(run_tests(method.fit(model, response), threshold))


def _count_calls(tests: Tests) -> int:
    return int(np.sum(tests.columns["pvals_adj"] < _FDR))


def describe_hidden(
    hidden: HiddenFactors, tests: Tests, calls_without: int | None, *, with_controls: bool
) -> dict[str, Any]:
    """Give the ``params`` to store, and warn if few of the calls without the factors stay with them."""
    params = {
        "n_hidden": len(hidden.shares),
        "hidden_shares": hidden.shares,
        "hidden_correlations": hidden.correlation_with_design,
        "hidden_controls": with_controls,
        "hidden_searched": hidden.searched,
    }
    if calls_without is None:
        return params
    if ((calls := _count_calls(tests)) + 1) / (calls_without + 1) < _FEWEST_STAYING:
        warn(
            f"With the hidden factors there are {calls:,} calls at an FDR of {_FDR:.0%}, and without them "
            f"{calls_without:,}. Either a batch caused the others, or the factors are the biology that you test, as "
            "when patients respond with unequal strength. The data cannot tell which. Find out what the factors are, "
            "with `pl.hidden_factors`, and report both results."
        )
    return params | {"n_calls": calls, "n_calls_without_hidden": calls_without}


def _give_up(n_samples: int, wanted: int | None, reason: str) -> HiddenFactors:
    if wanted is not None:
        raise DataError(f"Hidden factors cannot be estimated: {reason}.")
    warn(f"No hidden factor is taken, since none can be estimated: {reason}.")
    return HiddenFactors.none(n_samples)


def _chosen_genes(variance: Array, n_samples: int, controls: Array | None) -> Array:
    """Take genes evenly along their ranking by variance, so that their order does not matter; and the controls."""
    most = min(_MOST_GENES, _MOST_VALUES // n_samples)
    ranked = np.argsort(variance, kind="stable")[: np.count_nonzero(variance > 0)]
    taken = np.zeros(len(variance), dtype=bool)
    for pool in [ranked] if controls is None else [ranked, ranked[controls[ranked]]]:
        taken[pool[np.linspace(0, len(pool) - 1, min(most, len(pool))).round().astype(np.intp)]] = True
    return ranked[taken[ranked]]


def whiten(
    model: Model, variance_factors: Sequence[Array], rows: Array, values: Array, weights: Array | None
) -> tuple[Whitened, Array, Array]:
    """Give the design of the samples at ``rows``, their values of the genes that can be used, and a mask of those."""
    precision, gaps = np.ones(len(rows)), np.isnan(values)
    for column, factors in zip((model.groups, model.design.batch), variance_factors, strict=True):
        precision = precision if column is None else precision / factors[column.values[rows]]
    if weights is not None and weights.size:
        seen = np.ones(weights.shape, dtype=bool) if weights.shape[1] == 1 else ~gaps
        typical = divide(at_mean_weight(np.where(seen, weights, 0)).sum(axis=1), seen.sum(axis=1))
        precision = precision * np.where(typical > 0, typical, 1)
    matrix, contrasts = model.dense(rows)
    design = Whitened(matrix, np.vstack(contrasts), precision / precision.mean())

    # A gene that lacks a small group has few gaps, yet says nothing about the tested effect.
    lost = np.mean(design.tested**2, axis=1) @ gaps
    usable = (gaps.mean(axis=0) <= 1 - _OBSERVED) & (lost <= 0.5)
    values = values[:, usable] - np.nanmean(values[:, usable], axis=0)
    filled = impute_missing(design, values)
    whitened = design.apply(filled)
    residuals = design.residuals(whitened)
    varies = dot(residuals, residuals) > 1e-12 * dot(whitened, whitened)
    usable[usable] = varies
    if model.subjects and varies.any():
        keys = [pd.factorize(c.values[rows])[0] for c in sorted(model.subjects, key=lambda c: c.name)]
        design = design.with_subjects(keys, filled[:, varies])
    return design, values[:, varies], usable


def allowed_by_controls(k: int, n_controls: int, *, fixed: bool) -> int:
    allowed = n_controls // _CONTROLS_PER_FACTOR
    text = (
        f"Each hidden factor takes {_CONTROLS_PER_FACTOR} genes of {option('controls')} that are expressed and vary, "
        f"and there are {n_controls}"
    )
    if not allowed or (fixed and k > allowed):
        raise DataError(f"{text}. Name more{', or ask for fewer factors' * bool(allowed)}.")
    if k > allowed:
        warn(f"{text}. So only {allowed} of the {k} factors in the data can be allowed for. Name more controls.")
    return min(k, allowed)


def _warn_of_doubts(hidden: HiddenFactors, *, with_controls: bool) -> None:
    if hidden.inflation > _MOST_INFLATION:
        warn(
            f"The hidden factors all but coincide with the tested variable (correlation "
            f"{np.sqrt(1 - 1 / hidden.inflation):.2f}), so these data can hardly tell their effects apart, and few "
            "genes may be found. If a factor is part of the biology that you test, allowing for it removes true "
            "effects. Find out what it is, with `pl.hidden_factors`."
        )
    if hidden.changed > _MOST_CHANGED:
        assumed, remedy = (
            (f"that the genes of {option('controls')} do not change", "Check the controls")
            if with_controls
            else ("that most genes do not change", f"Name genes that cannot change in {option('controls')}")
        )
        warn(
            f"The hidden factors assume {assumed}, but {hidden.changed:.0%} of them clearly do. The factors, or the "
            f"normalisation, may then be wrong, and so may the p-values. {remedy}, and compare with a test without "
            "hidden factors."
        )
    if with_controls and hidden.error > _MOST_ERROR:
        warn(
            f"The genes of {option('controls')} are too few, or follow the hidden factors too weakly, to say how those "
            "lean on the tested variable. The p-values may be too small. Name more controls, or none."
        )
