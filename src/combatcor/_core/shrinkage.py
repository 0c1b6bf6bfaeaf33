"""Adaptive shrinkage of effects (Stephens 2017): a mixture of normals, fitted to all genes, is their prior."""

from __future__ import annotations

import numpy as np

from .arrays import Array, dot

#: The prior mixes this many normals with a point at zero. One pseudo-gene is spread over them all.
_NORMALS = 16
#: The steps of the lattice on which genes are binned: in asinh |t|, in log se and in 1/df.
_STEPS = np.array([0.08, 0.25, 0.05])
#: A t is a normal of uncertain precision, which is integrated out over this many points.
_PRECISIONS = 14
_NORMAL_DF = 1e6
_CORNERS = np.indices((2, 2, 2)).reshape(3, 8).T


def adaptive_shrinkage(effect: Array, se: Array, df: Array, n_genes: int | None = None) -> Array:
    """Give each effect's posterior mean. One that has no error to go by stays as it is.

    The prior is fitted to the first ``n_genes``, or else to all.
    """
    genes = np.flatnonzero(np.isfinite(effect) & np.isfinite(se) & (se > 0) & (df > 0))
    shrunken = effect.copy()
    if not len(genes):
        return shrunken
    informs = slice(np.searchsorted(genes, len(effect) if n_genes is None else n_genes))
    unit = np.median(se[genes[informs]])
    size, error = np.abs(effect[genes]) / unit, se[genes] / unit
    points = np.array([np.arcsinh(size / error), np.log(error), 1 / np.minimum(df[genes], _NORMAL_DF)])
    nodes, corners, shares = _binned(points, points[:, informs].min(axis=1, keepdims=True))
    widths = np.r_[0, np.geomspace(1 / 8, 2 * max(size.max(), 1), _NORMALS)]
    likelihood, kept = _under_each_normal(np.sinh(nodes[0]), widths[:, None] / np.exp(nodes[1]), 1 / nodes[2])
    prior = _fit_shares(likelihood, np.bincount(corners[:, informs].ravel(), shares[:, informs].ravel(), len(nodes.T)))
    shrunken[genes] *= dot(shares, (prior @ kept / (prior @ likelihood)).take(corners))
    return shrunken


def _binned(points: Array, node: Array) -> tuple[Array, Array, Array]:
    """Share (3, G) points among the corners of their cells, on the lattice that has this ``node``.

    Give the (3, N) nodes in use, and each point's (8, G) nodes and its shares of them.
    """
    origin = node + _STEPS[:, None] * np.floor((points.min(axis=1, keepdims=True) - node) / _STEPS[:, None])
    places = np.maximum((points - origin) / _STEPS[:, None], 0)
    cells = places.astype(np.intp)
    onward, shape = places - cells, tuple(cells.max(axis=1) + 2)
    first, second, third = np.stack([1 - onward, onward], axis=1)
    shares = (first[:, None, None] * second[:, None] * third).reshape(8, -1)
    strides = np.array([shape[1] * shape[2], shape[2], 1])
    flat = (_CORNERS @ strides)[:, None] + (cells[0] * strides[0] + cells[1] * strides[1] + cells[2])
    used = np.bincount(flat.ravel(), shares.ravel()) > 0
    nodes = origin + _STEPS[:, None] * np.unravel_index(np.flatnonzero(used), shape)
    return nodes, np.maximum(np.cumsum(used) - 1, 0).take(flat), shares


def _under_each_normal(t: Array, widths: Array, df: Array) -> tuple[Array, Array]:
    """Give the (K, N) likelihoods, up to a factor per node, and those times the share of the effect that is kept.

    The ``widths`` of the normals are in standard errors.
    """
    spread = np.sqrt(2 / df)
    # The log precision lies near zero if the effect is real, and lower if a large t is all noise.
    lowest = np.log(df / (df + t**2)) - (3.5 + 2 * spread) * spread
    logs = np.linspace(lowest, 3.5 * spread / (1 + spread / 2), _PRECISIONS)[:, None]
    precision = 1 / (widths**2 + np.exp(-logs))
    density = df / 2 * (logs - np.expm1(logs)) - t**2 / 2 * precision
    density -= density.max(axis=(0, 1))
    np.exp(np.maximum(density, -300, out=density), out=density)
    density *= np.sqrt(precision)
    return density.sum(axis=0), widths**2 * np.einsum("jkn,jkn->kn", density, precision)


def _fit_shares(likelihood: Array, counts: Array) -> Array:
    """Maximise the likelihood of the mixture, which is concave, by a primal-dual Newton method."""
    size = len(likelihood)
    roots, pseudo_share = np.sqrt(counts / (counts.sum() + 1)), 1 / size / (counts.sum() + 1)
    shares, slack = np.full(size, 1 / size), np.ones(size)
    for _ in range(200):
        relative = likelihood * (roots / (shares @ likelihood))
        gradient, barrier = relative @ roots - 1, max(pseudo_share, 0.2 * shares @ slack / size)
        curvature = relative @ relative.T + np.diag(slack / shares)
        step = np.linalg.solve(curvature, gradient + barrier / shares)
        slack_step = (barrier - slack * step) / shares - slack
        shares = shares + step / max(1, -(step / shares).min() / 0.9)
        slack = slack + slack_step / max(1, -(slack_step / slack).min() / 0.9)
        if barrier == pseudo_share and np.abs(step / shares).max() < 1e-7:
            break
    return shares
