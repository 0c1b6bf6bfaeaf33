"""Adaptive shrinkage of effects (Stephens 2017): a mixture of normals, fitted to all genes, is their prior."""

from __future__ import annotations

from itertools import product

import numpy as np
from scipy import sparse

from .arrays import Array

#: The prior mixes this many normals with a point at zero. One pseudo-gene is spread over them all.
_NORMALS = 16
#: The steps of the lattice on which genes are binned: in asinh |t|, in log se and in 1/df.
_STEPS = np.array([0.08, 0.25, 0.05])
#: A t is a normal of uncertain precision, which is integrated out over this many points.
_PRECISIONS = 14
_NORMAL_DF = 1e6


def adaptive_shrinkage(effect: Array, se: Array, df: Array, n_genes: int | None = None) -> Array:
    """Give each effect's posterior mean. One that has no error to go by stays as it is.

    The prior is fitted to the first ``n_genes``, or else to all.
    """
    genes = np.flatnonzero(np.isfinite(effect) & np.isfinite(se) & (se > 0) & (df > 0))
    shrunken = effect.copy()
    if not len(genes):
        return shrunken
    informs = genes < (len(effect) if n_genes is None else n_genes)
    unit = np.median(se[genes[informs]])
    size, error = np.abs(effect[genes]) / unit, se[genes] / unit
    points = np.array([np.arcsinh(size / error), np.log(error), 1 / np.minimum(df[genes], _NORMAL_DF)])
    nodes, shares = _binned(points, points[:, informs].min(axis=1, keepdims=True))
    widths = np.r_[0, np.geomspace(1 / 8, 2 * max(size.max(), 1), _NORMALS)]
    likelihood, kept = _under_each_normal(np.sinh(nodes[0]), widths[:, None] / np.exp(nodes[1]), 1 / nodes[2])
    prior = _fit_shares(likelihood, informs @ shares)
    shrunken[genes] *= shares @ (prior @ kept / (prior @ likelihood))
    return shrunken


def _binned(points: Array, node: Array) -> tuple[Array, sparse.csr_array]:
    """Share (3, G) points among the corners of their cells, on the lattice that has this ``node``.

    Give the (3, N) nodes in use, and the (G, N) shares.
    """
    origin = node + _STEPS[:, None] * np.floor((points.min(axis=1, keepdims=True) - node) / _STEPS[:, None])
    places = np.maximum((points - origin) / _STEPS[:, None], 0)
    cells = places.astype(np.intp)
    sides, shape = (1 - (places - cells), places - cells), tuple(cells.max(axis=1) + 2)
    corners = list(product((0, 1), repeat=3))
    shares = np.column_stack([sides[i][0] * sides[j][1] * sides[k][2] for i, j, k in corners]).ravel()
    flat = (np.ravel_multi_index(cells, shape)[:, None] + np.ravel_multi_index(np.transpose(corners), shape)).ravel()
    used = np.bincount(flat, shares) > 0
    columns = np.maximum(np.cumsum(used) - 1, 0)[flat]
    nodes = origin + _STEPS[:, None] * np.unravel_index(np.flatnonzero(used), shape)
    return nodes, sparse.csr_array((shares, columns, np.arange(0, len(flat) + 1, len(corners))))


def _under_each_normal(t: Array, widths: Array, df: Array) -> tuple[Array, Array]:
    """Give the (K, N) likelihoods, up to a factor per node, and those times the share of the effect that is kept.

    The ``widths`` of the normals are in standard errors.
    """
    spread = np.sqrt(2 / df)
    # The log precision lies near zero if the effect is real, and lower if a large t is all noise.
    lowest = np.log(df / (df + t**2)) - (3.5 + 2 * spread) * spread
    logs = np.linspace(lowest, 3.5 * spread / (1 + spread / 2), _PRECISIONS)[:, None]
    total = widths**2 + np.exp(-logs)
    exponents = df / 2 * (logs - np.expm1(logs)) - t**2 / 2 / total
    density = np.exp(np.maximum(exponents - exponents.max(axis=(0, 1)), -300)) / np.sqrt(total)
    return density.sum(axis=0), widths**2 * np.sum(density / total, axis=0)


def _fit_shares(likelihood: Array, counts: Array) -> Array:
    """Maximise the likelihood of the mixture, which is concave, by a primal-dual Newton method."""
    size = len(likelihood)
    weights, pseudo_share = counts / (counts.sum() + 1), 1 / size / (counts.sum() + 1)
    shares, slack = np.full(size, 1 / size), np.ones(size)
    for _ in range(200):
        relative = likelihood / (shares @ likelihood)
        gradient, barrier = relative @ weights - 1, max(pseudo_share, 0.2 * shares @ slack / size)
        curvature = (relative * weights) @ relative.T + np.diag(slack / shares)
        step = np.linalg.solve(curvature, gradient + barrier / shares)
        slack_step = (barrier - slack * step) / shares - slack
        shares = shares + step / max(1, -np.min(step / shares) / 0.9)
        slack = slack + slack_step / max(1, -np.min(slack_step / slack) / 0.9)
        if barrier == pseudo_share and np.abs(step / shares).max() < 1e-7:
            break
    return shares
