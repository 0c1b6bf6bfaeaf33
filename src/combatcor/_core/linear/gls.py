"""Generalised least squares on an intercept and the design columns, for a low-rank or a dense Σ."""

from dataclasses import replace

import numpy as np
from scipy import linalg

from ..arrays import RANK_TOLERANCE, Array, divide, dot, matmul, matvec, missing_patterns
from ..correction.sigma import column_units, full_gram
from ..tiles import map_genes
from .equations import CrossProducts, MomentFit, solve
from .model import LinearModel
from .moments import Moments


def low_rank_products(
    moments: Moments, core: Array | None, n_nuisance: int, sizes: Array | None = None
) -> CrossProducts:
    """Form the normal equations under Σ = I + A C Aᵀ, or under Σ = I if ``core`` is None.

    A gene with missing values gets the rows and columns of Σ that it has. The first ``n_nuisance``
    columns are in A but not in the model. ``sizes`` are the batches' when C was made, which save time.
    """
    if moments.shared and core is not None:
        return _leave_out(_low_rank(moments, core), n_nuisance)
    n_batches, p = moments.xy.shape[:2]
    diagonal, basis, values = _split_core(
        core, np.r_[np.ones(n_batches) if sizes is None else sizes, moments.x_scale], p
    )
    size = p + 1 + len(values)
    width = moments.n_genes if moments.shared else 2**22 // (size * (n_batches + size))
    products = map_genes(lambda tile: _by_batches(tile, diagonal, basis, values), moments, width=width)
    return _leave_out(products, n_nuisance)


def _split_core(core: Array | None, squares: Array, p: int) -> tuple[Array, Array, Array]:
    """Write C as a diagonal over the batches plus Q S Qᵀ. ``squares`` are the sizes of A's columns.

    Removing batch means puts one multiple of 1/n_b on that diagonal, and leaves a rank that does not grow with the
    batches. Other sizes give the same C, at full rank.
    """
    n_batches = len(squares) - p
    if core is None:
        return np.zeros(n_batches), np.empty((len(squares), 0)), np.empty(0)
    units = np.sqrt(np.maximum(squares, np.r_[np.ones(n_batches), np.zeros(p)]))
    scaled = np.pad(core, (0, len(units) - len(core))) * np.outer(units, units)
    common = np.median(np.linalg.eigvalsh(scaled[:n_batches, :n_batches])) if n_batches > 6 * (p + 1) else 0.0
    common *= common > -1
    scaled[np.diag_indices(n_batches)] -= common
    values, vectors = np.linalg.eigh(scaled)
    kept = np.abs(values) > 1e-13 * np.abs(values).max()
    return common / units[:n_batches] ** 2, vectors[:, kept] / units[:, None], values[kept]


def _by_batches(moments: Moments, diagonal: Array, basis: Array, values: Array) -> CrossProducts:
    """Form the equations under I + Z diag Zᵀ, which has a block per batch, and add the rest of Σ by Woodbury."""
    n_batches, p = moments.xy.shape[:2]
    model = np.eye(n_batches + p, p + 1, 1 - n_batches)
    model[:n_batches, 0] = 1
    by_batch, by_column = np.split(np.hstack([model, basis]), [n_batches])
    weight = moments.weight / (1 + diagonal[:, None] * moments.weight)
    means = by_batch[..., None] + np.einsum("iq,big->bqg", by_column, moments.x_mean, optimize=True)
    offsets, weighted = moments.y_mean - moments.totals()[0], means * weight[:, None]
    gram = np.einsum("bqg,brg->qrg", weighted, means)
    gram += np.einsum("iq,ijg,jr->qrg", by_column, moments.xx.sum(axis=0), by_column, optimize=True)
    sums = np.einsum("bqg,bg->qg", weighted, offsets) + by_column.T @ moments.xy.sum(axis=0)
    yy, kept, rest = moments.yy.sum(axis=0) + dot(weight, offsets**2), slice(p + 1), slice(p + 1, None)
    if len(values):
        inner = values[:, None] * np.linalg.inv(np.eye(len(values)) + np.moveaxis(gram[rest, rest], -1, 0) * values)
        inner = np.moveaxis(inner, 0, -1)
        damped = matvec(inner, sums[rest])
        yy, sums = yy - dot(sums[rest], damped), sums[kept] - matvec(gram[kept, rest], damped)
        gram = gram[kept, kept] - matmul(gram[kept, rest], matmul(inner, gram[rest, kept]))
    return _absorb_intercept(gram, sums, yy, moments.count.sum(axis=0), moments.pivot_floor)


def naive_fit(moments: Moments, n_nuisance: int) -> MomentFit:
    """Fit an intercept and the covariates, as if there had never been batches."""
    return solve(low_rank_products(moments, None, n_nuisance))


def _low_rank(moments: Moments, core: Array) -> CrossProducts:
    """Form the equations of genes that share one design."""
    n_batches, units = len(moments.count), column_units(moments)
    mean, yy = moments.totals()
    batch_sums = moments.weight * (moments.y_mean - mean)
    sums = np.vstack([batch_sums, moments.xy.sum(axis=0) + np.einsum("big,bg->ig", moments.x_mean, batch_sums)])
    gram = full_gram(moments)
    # Woodbury: AᵀΣ⁻¹ = (I + AᵀA C)⁻¹ Aᵀ.
    core, ratio = np.pad(core, (0, len(units) - len(core))), units[:, None] / units
    damping = np.linalg.inv(np.eye(len(units)) + gram @ core / ratio) * ratio
    damped = damping[0] @ sums
    gram, sums, yy = damping @ gram, damped, yy - dot(sums, core @ damped)
    model = np.eye(len(units))[n_batches - 1 :]
    model[0, :n_batches] = 1
    gram = np.moveaxis(model @ gram @ model.T, 0, -1)
    return _absorb_intercept(gram, model @ sums, yy, moments.count.sum(axis=0), moments.pivot_floor)


def _absorb_intercept(gram: Array, sums: Array, yy: Array, count: Array, floor: Array) -> CrossProducts:
    """Take the first column, the intercept, out of the normal equations."""
    x_mean = divide(gram[0, 1:], gram[0, 0])
    xx, xy = gram[1:, 1:] - x_mean[:, None] * gram[0, 1:], sums[1:] - x_mean * sums[0]
    return CrossProducts(xx, xy, yy - divide(sums[0] ** 2, gram[0, 0]), count - 1, floor)


def _leave_out(products: CrossProducts, n_columns: int) -> CrossProducts:
    """Zero the first columns, so that the solver drops them and the others keep their places."""
    keep = (np.arange(len(products.xy)) >= n_columns)[:, None]
    return replace(products, xx=products.xx * keep * keep[:, None], xy=products.xy * keep)


def precision_of(sigma: Array) -> Array:
    """Invert Σ; raises ``LinAlgError`` unless it is positive definite."""
    root = linalg.cholesky(sigma, lower=True)
    if np.any(np.diag(root) ** 2 < 1e-12 * np.diag(sigma)):
        raise np.linalg.LinAlgError("singular to working precision")
    return linalg.cho_solve((root, True), np.eye(len(sigma)))


def dense_products(block: Array, linear: LinearModel, precision: Array, n_nuisance: int = 0) -> CrossProducts:
    """Form the normal equations of an (n, G) block under any Σ, given as its inverse."""
    observed = np.isfinite(block)
    origin = block[observed.argmax(axis=0), np.arange(block.shape[1])]
    y = np.subtract(block, origin, out=np.zeros(block.shape), where=observed, dtype=np.float64)
    design = np.column_stack([np.ones(len(y)), linear.columns])
    weighted_y, weighted_design = precision @ y, precision @ design
    gram, sums, yy = (design.T @ weighted_design)[..., None], design.T @ weighted_y, dot(y, weighted_y)
    floor = RANK_TOLERANCE * np.diagonal(gram[1:, 1:]).T
    count = np.array([len(y)])
    if not observed.all():
        gram, count = np.repeat(gram, len(yy), axis=-1), observed.sum(axis=0)
        for rows, genes in missing_patterns(observed):
            # The inverse of a part of Σ is a Schur complement of the whole inverse.
            lost = np.flatnonzero(~rows)
            inverse = np.linalg.inv(precision[np.ix_(lost, lost)])
            lost_design, lost_y = weighted_design[lost], weighted_y[np.ix_(lost, genes)]
            gram[..., genes] -= (lost_design.T @ inverse @ lost_design)[..., None]
            sums[:, genes] -= lost_design.T @ inverse @ lost_y
            yy[genes] -= dot(lost_y, inverse @ lost_y)
    return _leave_out(_absorb_intercept(gram, sums, yy, count, floor), n_nuisance)
