"""How the correlation and the variance are distributed over genes, by maximum likelihood."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import special

from ..arrays import Array
from ..tiles import slices
from ..variance.moderation import df_of_log_variance, log_variance, with_estimation_error
from .grid import Profile

#: Pseudo-genes at each point of the grid, so that no correlation is ruled out.
_PSEUDO_GENES = 0.1
#: Weak normal penalties on log(d₀/2) and on the slope, which matter only where the genes do not determine them.
_CENTRE, _PRECISION = np.array([np.log(2), 0, -0.5]), np.array([0.5, 0, 1])
#: The penalty on the log shares' second differences. Neighbouring ratios are hard to tell apart, so that free shares
#: would zigzag.
_SMOOTHNESS = 2.0
_WARM_UP_GENES = 1500
#: Values of a profile that are worked on at once.
GRID_TILE = 2**15
#: A posterior probability below this is lost in the rounding of their sum.
NEGLIGIBLE = 1e-16


@dataclass(frozen=True)
class RatioPrior:
    """At each ratio γ of the grid, its probability and a scaled inverse chi-square for the residual variance."""

    ratios: Array  # (K,)
    shares: Array  # (K,)
    variance: Array  # (K,)
    df: float

    def log_density(self, fits: Profile) -> Array:
        """Give the (K, G) joint log densities of ratio and residuals, up to a constant per gene."""
        squares = (self.df * self.variance)[:, None]
        logs = -0.5 * (fits.log_det + fits.df * np.log(squares) + (self.df + fits.df) * np.log1p(fits.rss / squares))
        return logs + np.log(self.shares)[:, None]

    def posterior(self, fits: Profile) -> Array:
        """Give each gene's (K, G) probabilities of the ratios. They rest on its residuals alone."""
        return special.softmax(self.log_density(fits), axis=0)

    def shrink(self, fits: Profile) -> Array:
        """Give the (K, G) posterior residual variances."""
        return (self.df * self.variance[:, None] + fits.rss) / (self.df + fits.df)


def fit_ratio_prior(ratios: Array, fits: Profile) -> RatioPrior:
    """Fit the shares, d₀, and the line of log s₀² on log(1 + γ), by Newton's method.

    It starts from the prior of some of the genes.
    """
    genes = np.flatnonzero(np.isfinite(fits.df))
    genes = genes[np.argsort(fits.rss[0, genes] / fits.df[genes])]
    unit = fits.rss[0, genes[len(genes) // 2]] / fits.df[genes[len(genes) // 2]]
    slopes = np.log1p(ratios)
    peaks = np.argmin(fits.log_det + fits.df * np.log(fits.rss), axis=0)
    point = np.r_[_CENTRE, -0.5 * slopes]
    for step in sorted({max(len(genes) // _WARM_UP_GENES, 1), 1}, reverse=True):
        some = genes[::step]
        some = some[np.argsort(peaks[some], kind="stable")]  # so that few ratios are likely in any one tile
        tiles = [
            (
                fits.rss[:, tile_genes] / unit,
                -0.5 * (fits.log_det[:, tile_genes] - fits.log_det[0, tile_genes]),
                fits.df[tile_genes] / 2,
            )
            for tile_genes in (some[part] for part in slices(len(some), GRID_TILE // len(ratios)))
        ]
        point = _maximise(point, slopes, [(*map(np.ascontiguousarray, tile),) for tile in tiles])
    variance = unit * np.exp(point[1] + point[2] * slopes)
    excess = with_estimation_error(log_variance(2 * np.exp(point[0])), log_variance(fits.df[genes]).mean(), len(genes))
    return RatioPrior(ratios, special.softmax(point[3:]), variance, df_of_log_variance(float(excess)))


def _maximise(start: Array, slopes: Array, tiles: list[tuple[Array, ...]]) -> Array:
    from scipy import optimize  # slow to load, and most runs never get here

    @lru_cache(maxsize=2)
    def at(point: bytes) -> tuple[float, Array, Array]:
        return _loss(np.frombuffer(point), slopes, tiles)

    return optimize.minimize(
        lambda point: at(point.tobytes())[:2],
        start,
        jac=True,
        hess=lambda point: at(point.tobytes())[2],
        method="trust-exact",
        options={"gtol": 1e-5, "maxiter": 200, "max_trust_radius": 8.0},
    ).x


def _loss(point: Array, slopes: Array, tiles: list[tuple[Array, ...]]) -> tuple[float, Array, Array]:
    """Give minus the penalised log likelihood, its gradient and its Hessian.

    ``point`` holds log(d₀/2), the line's intercept and slope, and the shares' logits. Derivatives are first taken
    in log(d₀/2), in each c = log(d₀s₀²) and in each log share, as if those were free.
    """
    k, half = len(slopes), np.exp(point[0])
    c = np.log(2) + point[0] + point[1] + point[2] * slopes
    log_shares = special.log_softmax(point[3:])
    line = np.stack([np.ones(k), slopes])
    value, gradient, outer = 0.0, np.zeros(3 + k), np.zeros((3 + k, 3 + k))
    moments = np.zeros((6, k))
    for rss, base, df in tiles:
        distinct, position = np.unique(df, return_inverse=True)
        first = (special.digamma(half + distinct) - special.digamma(half))[position]
        second = (special.zeta(2, half + distinct) - special.zeta(2, half))[position]
        relative = rss * np.exp(-c)[:, None]
        relative += 1
        log_sum = np.log(relative)
        logs = np.column_stack([-c, log_shares]) @ np.vstack([df, np.ones(len(df))])
        logs += base
        logs -= (half + df) * log_sum
        logs -= (top := logs.max(axis=0))
        likely = np.flatnonzero(logs.max(axis=1) > np.log(NEGLIGIBLE))
        rows = slice(likely[0], likely[-1] + 1) if len(likely) else slice(0, k)

        scores = np.empty((3 + rows.stop - rows.start, len(df)))
        post = np.exp(np.maximum(logs[rows], -300), out=scores[3:])
        total = post.sum(axis=0)
        post *= 1 / total
        value += np.sum(top + np.log(total)) - special.betaln(half, distinct)[position].sum()
        rest = 1 / relative[rows]  # the prior's share of the squares
        by_c, by_df = half - (half + df) * rest, half * (first - log_sum[rows])
        post_c, post_df, post_rest = post * by_c, post * by_df, post * rest
        scores[0], scores[1:3] = post_df.sum(axis=0), line[:, rows] @ post_c
        places = np.r_[0:3, 3 + rows.start : 3 + rows.stop]
        sums, of_df = scores.sum(axis=1), post_df.sum(axis=1)
        gradient[places] += sums
        outer[np.ix_(places, places)] += scores @ scores.T
        moments[:, rows] += (
            sums[3:],
            of_df,
            post_c.sum(axis=1),
            np.vecdot(post_df, by_df) + of_df + half**2 * (post @ second),
            np.vecdot(post_df, by_c) + half * (sums[3:] - post_rest.sum(axis=1)),
            np.vecdot(post_c, by_c) - post_rest @ df - np.vecdot(post_rest, by_c),
        )
    count, df_sum, c_sum, df_df, df_c, c_c = moments
    hessian = np.zeros_like(outer)
    hessian[0, 0], hessian[1:3, 0], hessian[1:3, 1:3] = df_df.sum(), line @ df_c, (line * c_c) @ line.T
    hessian[3:, 0], hessian[3:, 1:3], hessian[3:, 3:] = df_sum, (line * c_sum).T, np.diag(count)
    hessian = np.tril(hessian) + np.tril(hessian, -1).T - outer

    shares, n_genes = np.exp(log_shares), count.sum() + k * _PSEUDO_GENES
    value += _PSEUDO_GENES * log_shares.sum()
    gradient[3:] += _PSEUDO_GENES - n_genes * shares
    hessian[3:, 3:] -= n_genes * (np.diag(shares) - np.outer(shares, shares))
    turn = np.eye(3 + k)
    turn[1, 0] = 1  # c moves with log(d₀/2) too
    gradient, hessian = turn.T @ gradient, turn.T @ hessian @ turn

    away, level = point[:3] - _CENTRE, point[3:].mean()  # the logits' level is arbitrary, so hold it at 0
    value -= 0.5 * (_PRECISION @ away**2 + level**2)
    gradient -= np.r_[_PRECISION * away, np.full(k, level / k)]
    hessian[:3, :3] -= np.diag(_PRECISION)
    bends = np.diff(np.eye(k)[1:], 2, axis=0)  # a variance of zero may have a share out of line with the rest
    roughness = _SMOOTHNESS * bends.T @ bends
    value -= 0.5 * point[3:] @ roughness @ point[3:]
    gradient[3:] -= roughness @ point[3:]
    hessian[3:, 3:] -= 1 / k**2 + roughness
    return -value, -gradient, -hessian
