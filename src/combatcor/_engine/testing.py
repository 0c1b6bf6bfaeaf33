"""Step 7: from each comparison's estimate to its p-values, intervals and shrunken effects."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._core.arrays import Array
from .._core.inference import Estimate, benjamini_hochberg, confidence_interval, run_test, shrunken_effect
from .._core.tiles import scatter, thread_map
from .methods import Fit

_COLUMNS = ("scores", "logfoldchanges", "pvals", "pvals_adj", "se", "df", "ci_low", "ci_high", "logfoldchanges_shrunk")


@dataclass(frozen=True)
class Tests:
    """The table's statistics, as (comparisons, G) arrays over all the matrix's genes. Each row is by p-value."""

    columns: dict[str, Array]
    order: Array  # which gene stands where
    df_numerator: float


def run_tests(fit: Fit, threshold: float = 0.0, log2_factor: float = 1.0, *, shrink: bool = False) -> Tests:
    """Take the comparisons one by one, so that of each only its rows of the table stay in memory."""
    shape = len(fit.estimates), len(fit.genes)
    columns, order = {name: np.empty(shape) for name in _COLUMNS}, np.empty(shape, np.min_scalar_type(shape[1]))

    def test(i: int) -> Array | float | None:
        estimate = fit.estimates[i]
        statistics = _statistics(estimate, threshold, log2_factor, shrink=shrink)
        statistics = {name: scatter(values, fit.genes) for name, values in statistics.items()}
        order[i] = ranking = _by_pvalue(statistics["pvals"], statistics["scores"])
        for name, values in statistics.items():
            columns[name][i] = values.take(ranking)
        columns["pvals_adj"][i] = benjamini_hochberg(columns["pvals"][i])
        return estimate.df_numerator

    q = thread_map(test, range(shape[0]), "Comparisons")[0]
    known = [1.0] if q is None else np.extract(~np.isnan(q), q)  # in Nygaard's test each gene has its own
    return Tests(columns, order, float(np.median(known)) if len(known) else np.nan)


def _statistics(estimate: Estimate, threshold: float, log2_factor: float, *, shrink: bool) -> dict[str, Array]:
    test = run_test(estimate, threshold)
    effects = np.full((5, len(test.pvalue)), np.nan)  # a joint test has none
    if not estimate.joint:
        interval = confidence_interval(estimate)
        effects[:4] = estimate.effect, estimate.se, *interval
        effects[4] = shrunken_effect(estimate, interval) if shrink else np.nan
    names = "logfoldchanges", "se", "ci_low", "ci_high", "logfoldchanges_shrunk"
    in_log2 = dict(zip(names, effects * log2_factor, strict=True))
    return {"scores": test.statistic, "pvals": test.pvalue, "df": estimate.df, **in_log2}


def _by_pvalue(pvalues: Array, scores: Array) -> Array:
    """Order the genes, with NaN last. Ties, as at zero, go by the statistic and then by position."""
    order = np.argsort(np.nan_to_num(pvalues, nan=np.inf))  # NaN makes sorting several times slower
    same = ~(np.diff(pvalues[order]) > 0)
    tied = np.flatnonzero(np.r_[same, False] | np.r_[False, same])
    genes = np.sort(order[tied])
    order[tied] = genes[np.lexsort((-np.abs(scores[genes]), pvalues[genes]))]
    return order
