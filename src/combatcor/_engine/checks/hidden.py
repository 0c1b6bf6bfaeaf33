"""The check for a strong factor that the model lacks, and that is correlated with what is tested."""

from __future__ import annotations

import numpy as np
from scipy import special

from ..._core.arrays import Array
from ..._core.hidden.factors import fit_hidden_factors, impute_missing
from ..._core.linear.equations import fit_design
from ..._messages import option
from ..hidden import FEWEST_DF, GENES_NEEDED, NAME, whiten
from .study import Finding, Study

_FACTORS, _MOST_GENES, _MOST_COLUMNS = 3, 600, 100
#: The least share of the variance that goes with what is tested, and the level of the test against random labels.
_LEAST_CONFOUNDED, _LEVEL = 0.02, 0.05
#: A factor's share must be this many times the largest that noise gives.
_ABOVE_NOISE = 1.5


def check_hidden_factor(study: Study) -> list[Finding]:
    subsample, design = study.subsample, study.model.design
    n_columns = design.by_batch.n_levels + design.matrix.shape[1]
    df, step = len(subsample.rows) - n_columns, -(-len(subsample.genes) // _MOST_GENES)
    if df < FEWEST_DF or n_columns > _MOST_COLUMNS or any(c.name == f"{NAME}[1]" for c in design.coefficients):
        return []
    if len(subsample.rows) < len(study.model.samples) and fit_design(design.by_batch.take(subsample.rows)).df[0] != df:
        return []  # these samples cannot estimate the whole design
    weights = None if subsample.weights is None else subsample.weights[:, ::step]
    whitened, values, _ = whiten(study.model, subsample.factors, subsample.rows, subsample.values[:, ::step], weights)
    if values.shape[1] < GENES_NEEDED:
        return []
    hidden = fit_hidden_factors(whitened, impute_missing(whitened, values), min(_FACTORS, df // 3), rounds=1)
    real = hidden.shares > _ABOVE_NOISE * (df**-0.5 + values.shape[1] ** -0.5) ** 2
    shares, correlations = hidden.shares[real], hidden.correlation_with_design[real]
    confounded = shares * correlations**2
    free = min(df, max(whitened.units.max() - 1, 1))
    if confounded.sum() < _LEAST_CONFOUNDED or _pvalue(shares, correlations, whitened.tested.shape[1], free) > _LEVEL:
        return []
    i = int(np.argmax(confounded))
    tested = [c.column or c.name for c, used in zip(design.coefficients, study.model.tested, strict=True) if used]
    about = study.model.groups.name if study.model.groups else tested[0]
    other_method = f", with {option('method', 'auto')}" * bool(study.method.correction)
    advice = (
        f"A pattern that the model lacks makes up {shares[i]:.0%} of the residual variance, and goes with "
        f"{about!r} (correlation {correlations[i]:.2f}). If it is an unrecorded batch, many of the genes found are "
        f"false; it may also be part of the biology. Compare with {option('hidden', 'auto')}{other_method}."
    )
    return [Finding("hidden_factor", about, float(correlations[i]), advice)]


def _pvalue(shares: Array, correlations: Array, n_tested: int, df: int) -> float:
    """Give the chance that random labels correlate this much with the factors, each weighted by its share.

    One factor's squared correlation with them is a beta variable. Those are turned into chi-squares, whose weighted
    sum is matched to one chi-square (Satterthwaite).
    """
    squares = special.chdtri(1, np.maximum(special.betaincc(n_tested / 2, df / 2, correlations**2), 1e-300))
    weights = shares / shares.sum()
    pooled_df = 1 / (weights @ weights)
    return float(special.chdtrc(pooled_df, pooled_df * (weights @ squares)))
