"""Slow, literal versions of the methods: one gene at a time, with n × n matrices."""

import numpy as np
import pandas as pd
from scipy import optimize, special, stats


def dummies(labels, drop_first=True):
    return pd.get_dummies(np.asarray(labels), drop_first=drop_first).to_numpy(dtype=float)


def annihilator(x):
    return np.eye(len(x)) - x @ np.linalg.pinv(x)


def sigma(removed, preserved, zeta):
    p = annihilator(preserved)
    r = np.eye(len(p)) - removed @ np.linalg.solve(removed.T @ p @ removed, removed.T @ p)
    values, vectors = np.linalg.eigh(r @ r.T)
    values = np.where(values < 1e-9, zeta * values.sum(), values)
    return vectors * values @ vectors.T


def gls(values, design, covariance, contrast):
    """Give effect, se, t or F, df and p for each gene, from its observed samples."""
    contrast, rows = np.atleast_2d(contrast), []
    for y in values.T:
        seen = ~np.isnan(y)
        root = np.linalg.cholesky(covariance[np.ix_(seen, seen)])
        x, y = np.linalg.solve(root, design[seen]), np.linalg.solve(root, y[seen])
        coef, _, rank, _ = np.linalg.lstsq(x, y)
        df = len(y) - rank
        cov = contrast @ np.linalg.pinv(x.T @ x) @ contrast.T * np.sum((y - x @ coef) ** 2) / df
        effect = contrast @ coef
        f = effect @ np.linalg.solve(cov, effect) / len(effect)
        score = f if len(effect) > 1 else effect[0] / np.sqrt(cov[0, 0])
        rows.append((effect[0], np.sqrt(cov[0, 0]), score, df, stats.f.sf(f, len(effect), df)))
    return pd.DataFrame(rows, columns=["logfoldchanges", "se", "scores", "df", "pvals"])


def combat(values, batch, covariates, parametric=True):
    z = dummies(batch, drop_first=False)
    design, has_gaps = np.column_stack([z, covariates]), np.isnan(values).any()
    centre, sd = np.empty_like(values), np.empty(values.shape[1])
    for g, y in enumerate(values.T):
        seen = ~np.isnan(y)
        coef = np.linalg.lstsq(design[seen], y[seen])[0]
        sd[g] = np.sqrt(np.nansum((y - design @ coef) ** 2) / (seen.sum() - has_gaps))
        centre[:, g] = z.mean(axis=0) @ coef[: z.shape[1]] + covariates @ coef[z.shape[1] :]
    scaled = (values - centre) / sd
    for rows in z.T == 1:
        gamma, delta2 = (_parametric if parametric else _nonparametric)(scaled[rows])
        scaled[rows] = (scaled[rows] - gamma) / np.sqrt(delta2)
    return scaled * sd + centre


def _parametric(z):
    n, gamma_hat, delta2 = (~np.isnan(z)).sum(axis=0), np.nanmean(z, axis=0), np.nanvar(z, axis=0, ddof=1)
    gamma, tau2, m, s2 = gamma_hat, gamma_hat.var(ddof=1), delta2.mean(), delta2.var(ddof=1)
    change = 1
    while change > 1e-4:
        new_gamma = (n * tau2 * gamma_hat + delta2 * gamma_hat.mean()) / (n * tau2 + delta2)
        new_delta2 = (m + m**3 / s2 + np.nansum((z - new_gamma) ** 2, axis=0) / 2) / (n / 2 + 1 + m**2 / s2)
        change = max(np.max(abs(new_gamma - gamma) / gamma), np.max(abs(new_delta2 - delta2) / delta2))
        gamma, delta2 = new_gamma, new_delta2
    return gamma, delta2


def _nonparametric(z):
    estimates, result = np.array([np.nanmean(z, axis=0), np.nanvar(z, axis=0, ddof=1)]), []
    for g, y in enumerate(z.T):
        gamma, delta2 = others = np.delete(estimates, g, axis=1)
        log_likelihood = np.nansum(stats.norm.logpdf(y[:, None], gamma, np.sqrt(delta2)), axis=0)
        result.append(others @ special.softmax(log_likelihood))
    return np.transpose(result)


def nygaard(adjusted, nuisance, tested, batch):
    """Give F and p from equations 1.10 to 1.13 of the supplement."""
    outside = annihilator(np.column_stack([nuisance, batch]))
    m = tested.T @ annihilator(nuisance) @ tested @ np.linalg.inv(tested.T @ outside @ tested)
    rss = np.sum((annihilator(np.column_stack([nuisance, tested])) @ adjusted) ** 2, axis=0)
    explained = np.sum((annihilator(nuisance) @ adjusted) ** 2, axis=0) - rss
    df = len(adjusted) - nuisance.shape[1] - tested.shape[1] - batch.shape[1]
    f = explained / np.trace(m) / (rss / df)
    return f, stats.f.sf(f, np.trace(m) ** 2 / np.trace(m @ m), df)


def inverse_trigamma_df(excess):
    return 2 * optimize.brentq(lambda x: special.polygamma(1, x) - excess, 1e-6, 1e9) if excess > 0 else np.inf


def calibrated(values, batch, covariates, contrast, weights):
    """Give the F statistic and its denominator df, by weighted least squares on [Z, X] for each gene."""
    z = dummies(batch, drop_first=False)
    design, genes = np.column_stack([z, covariates]), range(values.shape[1])
    contrast = np.pad(np.atleast_2d(contrast), ((0, 0), (z.shape[1], 0)))

    def fit(g, precision):
        seen = ~np.isnan(values[:, g])
        x, y, member, w = design[seen], values[seen, g], z[seen], (weights[:, g] * (z @ precision))[seen]
        solver = np.linalg.solve(x.T * w @ x, x.T * w)
        squares = member.T @ (weights[seen, g] * (y - x @ solver @ y) ** 2)
        influence = contrast @ solver
        parts = [influence * (rows / w) @ influence.T for rows in member.T]
        residual = annihilator(x * np.sqrt(w)[:, None])
        df = member.T @ np.diag(residual)
        return squares, df, df**2 / np.diag(member.T @ residual**2 @ member), influence @ y, parts

    def log_variances(k):
        squares, df, shape = np.array([fit(g, 1 / k)[:3] for g in genes]).transpose(1, 0, 2)
        return np.log(squares / df) - special.digamma(shape / 2) + np.log(shape / 2), squares, df, shape

    def excess(logs, u):
        spread = np.sum(u * (logs - np.average(logs, axis=1, weights=u, keepdims=True)) ** 2)
        return max((spread - u.size + len(u)) / np.sum(u.sum(1) - (u**2).sum(1) / u.sum(1)), 0)

    k = np.ones(z.shape[1])
    for _ in range(20):
        logs, _, df, shape = log_variances(k)
        k = np.exp(logs.mean(axis=0))
    noise = special.polygamma(1, shape.mean(axis=0) / 2) / 30 * (shape.mean(axis=0) / df.mean(axis=0)) ** 2
    between = excess(np.log(k)[None], 1 / noise[None])
    k = (k / stats.gmean(k, weights=1 / (between + noise))) ** (between / (between + noise))
    logs, squares, df, shape = log_variances(k)
    d0 = inverse_trigamma_df(excess(logs - logs.mean(axis=0), 1 / special.polygamma(1, shape / 2)))
    assert between > 0
    assert np.isfinite(d0)

    def alternate(squares, df, d1, s2):
        lam = np.ones(len(k))
        for _ in range(100):
            tau = (d1 + df.sum()) / (d1 * s2 + np.sum(lam * squares / k))
            lam = (d0 + df) / (d0 + tau * squares / k)
        return tau, lam

    first, pooled = np.array([1 / alternate(squares[g], df[g], 0, 0)[0] for g in genes]), (d0 * df / (d0 + df)).sum(1)
    e = np.log(first) - special.digamma(pooled / 2) + np.log(pooled / 2)
    d1 = inverse_trigamma_df(e.var(ddof=1) - special.polygamma(1, pooled / 2).mean())
    s2, result = np.exp(e.mean() + special.digamma(d1 / 2) - np.log(d1 / 2)), []
    for g in genes:
        lam = np.ones(len(k))
        for _ in range(40):
            squares, df, _, effect, parts = fit(g, lam / k)
            tau, lam = alternate(squares, df, d1, s2)
        a, share = d0 / (d0 + df), np.array([np.trace(np.linalg.solve(sum(parts), p)) for p in parts]) / len(effect)
        covariance = sum(parts) / tau * (1 + 2 * np.sum(share * (1 - share) / (d0 + df)))
        test_df = 1 / ((share @ a) ** 2 / (d1 + a @ df) + np.sum(share**2 / (d0 + df)))
        result.append((effect @ np.linalg.solve(covariance, effect) / len(effect), test_df))
    return np.array(result)
