"""The default methods as `docs/methods.md` gives them: one gene at a time, with n × n matrices."""

import numpy as np
import pandas as pd
from scipy import linalg, optimize, special, stats

PSEUDO_GENES = 10


def whitened(values, weights, design):
    """Yield each gene's observed samples, and its whitened design and values."""
    for y, w in zip(values.T, weights.T, strict=True):
        seen = ~np.isnan(y)
        yield seen, design[seen] * np.sqrt(w[seen])[:, None], y[seen] * np.sqrt(w[seen])


def residual_projector(x):
    return np.eye(len(x)) - x @ np.linalg.pinv(x)


def shared_factors(values, weights, design, labellings):
    """Give each sample's factor, as (n, 1). `labellings` has pairs of labels and prior df."""
    n, n_genes = values.shape
    codes = [pd.factorize(labels)[0] for labels, _ in labellings]
    own = [np.ones(n) for _ in labellings]
    for _ in range(8):
        squares, df = np.zeros(n), np.zeros(n)
        for seen, x, y in whitened(values, weights / np.prod([np.ones(n), *own], axis=0)[:, None], design):
            m = residual_projector(x)
            squares[seen] += (m @ y) ** 2 / (y @ m @ y / np.trace(m)) / n_genes
            df[seen] += np.diag(m) / n_genes
        for k, (_, prior_df) in enumerate(labellings):
            level_squares, level_df = (np.bincount(codes[k], part)[codes[k]] for part in (squares, df))
            prior = prior_df + level_df * PSEUDO_GENES / n_genes
            new = (level_squares * own[k] + prior) / (level_df + prior)
            squares, own[k] = squares * own[k] / new, new / stats.gmean(new, weights=df)
    return np.prod([np.ones(n), *own], axis=0)[:, None]


def prior(variance, df):
    """Give the prior variance, and each gene's prior df, where there is no trend."""
    logs = np.log(variance) - special.digamma(df / 2) + np.log(df / 2)
    noise = special.polygamma(1, df / 2).mean()
    excess = max(logs.var() - noise, 0)
    excess += 3 * (excess + noise) / (len(logs) - 1)
    usual = 2 * optimize.brentq(lambda x: special.polygamma(1, x) - excess, 1e-6, 1e9, xtol=1e-14)
    scale = np.exp(logs.mean() + special.digamma(usual / 2) - np.log(usual / 2))
    outlying, share = min(usual, 1), 0.05
    odds = stats.f.pdf(variance / scale, df, outlying) / stats.f.pdf(variance / scale, df, usual)
    for _ in range(20):
        chance = share * odds / (share * odds + 1 - share)
        share = chance.mean()
    return scale, 1 / (chance / outlying + (1 - chance) / usual)


def sandwich(root, design, contrast, y, subjects, in_zero_group=None):
    """Give one gene's strata and sandwich variance. `root` is a root of the inverse covariance, block by block."""
    x, same = root @ design, subjects[:, None] == subjects
    m, directions = residual_projector(x), linalg.orth((contrast @ np.linalg.pinv(x)).T)
    residuals, means = m @ root @ y, linalg.orth(root @ same)
    between = means @ means.T
    strata = [between] if same.sum() == len(y) else [np.eye(len(y)) - between, between]
    shown = directions if in_zero_group is None else directions * ~in_zero_group[:, None]
    loads = np.zeros_like(m)
    for subject in np.unique(subjects):
        own = shown * (subjects == subject)[:, None]
        if np.trace(own.T @ m @ own) > 1e-4 * np.sum(own**2):
            loads += own @ own.T * np.sum(own**2) / np.trace(own.T @ m @ own)
    loads /= np.trace(loads @ m)
    return {
        "squares": [residuals @ part @ residuals for part in strata],
        "df": [np.trace(part @ m) for part in strata],
        "shares": [np.trace(shown.T @ part @ shown) / np.sum(shown**2) for part in strata],
        "variance": residuals @ loads @ residuals,
        "variance_df": 1 / np.trace(loads @ m @ loads @ m),
    }


def correction(sandwiches):
    """Give what multiplies each gene's variance, and what adds to the inverse of its df."""
    squares, df, shares, own, own_df = (np.array([gene[name] for gene in sandwiches]).T for name in sandwiches[0])
    own_squares, pooled_df = np.minimum(shares * own_df * own, squares), 1 / np.sum(shares**2 / df, axis=0)
    pooled_df = np.maximum(pooled_df, own_df)

    def pooled(factor):
        return np.sum(shares * (squares - own_squares * (1 - 1 / factor)) / df, axis=0)

    def mean(ratios):
        return (ratios.sum() + PSEUDO_GENES) / (len(ratios) + PSEUDO_GENES)

    factor = 1
    for _ in range(8):
        factor *= mean(own / factor / pooled(factor))
    evidence = np.median(pooled_df - own_df) * np.log(factor) ** 2
    expected = pooled(factor ** (evidence / (evidence + 8)))
    ratio, null_variance = own / expected, 2 * (pooled_df / own_df - 1) / (pooled_df + 2)
    common = mean(ratio)
    excess = max(np.sum((ratio / common - 1) ** 2 - null_variance) / (len(ratio) + PSEUDO_GENES), 0)
    reliability = excess / (excess + null_variance)
    return expected / pooled(1) * (common + reliability * (ratio - common)), reliability * null_variance / 2


def calibrated(values, weights, design, contrast, equal_var=False, subjects=None):
    """Give each gene's F statistic and denominator df. The weights hold the variance factors."""
    rows, sandwiches = [], []
    for seen, x, y in whitened(values, weights, design):
        m, basis = residual_projector(x), linalg.orth((contrast @ np.linalg.pinv(x)).T)
        rows.append([np.mean((basis.T @ y) ** 2), y @ m @ y / np.trace(m), np.trace(m)])
        own = sandwich(np.eye(len(y)), x, contrast, y, np.arange(len(y)) if subjects is None else subjects[seen])
        sandwiches.append(own | {"squares": [y @ m @ y], "df": [np.trace(m)], "shares": [1]})
    mean_square, variance, df = np.array(rows).T
    scale, prior_df = prior(variance, df)
    factor, inverse_df = (1, 0) if equal_var else correction(sandwiches)
    variance = (prior_df * scale + df * variance) / (prior_df + df) * factor
    return np.column_stack([mean_square / variance, 1 / (1 / (prior_df + df) + inverse_df)])


def count_fit(counts, log_sizes, frequencies, trend, design):
    """Give one gene's working values in natural logs, their weights and its variance, by a general root finder."""

    def at(eta, variance):
        leverage = np.zeros(len(counts))
        for _ in range(60):
            y = counts + leverage / 2
            k = special.wrightomega(eta + np.log(variance) + variance * y).real
            information = k / (1 + k) * (1 / variance + (1 - k) / (2 * (1 + k) ** 3))
            last = leverage
            leverage = 1 - np.diag(residual_projector(design * np.sqrt(frequencies * information)[:, None]))
            if np.abs(leverage - last).max() < 1e-14:
                break
        return y - k / variance - k / (2 * (1 + k) ** 2), information, leverage

    weights = frequencies * (counts / (1 + trend * counts) + 0.1)
    start = np.linalg.lstsq(design * np.sqrt(weights)[:, None], (np.log(counts + 0.5) - log_sizes) * np.sqrt(weights))[
        0
    ]
    df = frequencies @ np.diag(residual_projector(design * np.sqrt(weights)[:, None]))
    reliability = df**2 / (df**2 + 30**2)

    def equations(point):
        variance = np.exp(point[-1])
        score, information, leverage = at(design @ point[:-1] + log_sizes, variance)
        squares = frequencies * score**2
        own = variance + (squares.sum() / (frequencies * information @ (1 - leverage)) - 1) / np.average(
            information, weights=squares
        )
        wanted = trend + reliability * (np.clip(own, 1e-4, 6.5) - trend)
        return np.r_[design.T @ (frequencies * score), np.log(wanted / variance)]

    found = optimize.root(equations, np.r_[start, np.log(trend)], method="lm")
    assert np.abs(found.fun).max() < 1e-6
    eta, variance = design @ found.x[:-1] + log_sizes, np.exp(found.x[-1])
    score, information, _ = at(eta, variance)
    counting = 1 / (np.exp(eta) * (1 + variance / (2 + 2 * np.exp(eta) * variance)))
    weights = frequencies / (variance + counting)
    residuals = score * (variance + counting) * (weights.sum() / (frequencies @ information)) ** reliability
    return eta - log_sizes + residuals, weights * np.sum(frequencies / (trend + counting)) / weights.sum(), variance


def two_count_deviance(null, rest, normal, scales, counts, dispersions):
    """Maximise the likelihood of two counts and a normal over the two means, with the effect held at `null`."""

    def estimate(counts):
        return rest + scales[0] * np.log(counts[0]) - scales[1] * np.log(counts[1])

    with np.errstate(divide="ignore"):
        lowered = np.array([max(counts[0] - 0.25, 0), max(counts[1] + 0.25, 0.5)])
        raised = np.array([max(counts[0] + 0.25, 0.5), max(counts[1] - 0.25, 0)])
        if estimate(lowered) <= null <= estimate(raised):
            return 0.0
        counts = lowered if estimate(lowered) > null else raised

    def deviance(logs):
        of_counts = 2 * (counts * (np.log(counts) - logs) - counts + np.exp(logs)) / dispersions
        return of_counts.sum() + (estimate(np.exp(logs)) - null) ** 2 / normal

    return optimize.minimize(
        deviance, np.log(counts), method="Nelder-Mead", options={"xatol": 1e-9, "fatol": 1e-12}
    ).fun
