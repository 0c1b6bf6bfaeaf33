"""The B-map and the P-map (Zhang et al. 2019), on a basis that rounding cannot change."""

import numpy as np
from scipy import linalg

from ..arrays import Array

#: Eigenvalues closer than this, relatively, are tied.
_TIED = 1e-7
_NEGLIGIBLE = 1e-6


def split_design(design: Array, contrast: Array) -> tuple[Array, Array]:
    """Rewrite a design as a column x whose coefficient is the contrast, and an orthonormal nuisance basis."""
    return design @ contrast / (contrast @ contrast), linalg.orth(design @ linalg.null_space(contrast[None]), 1e-8)


def b_map(sigma: Array, precision: Array, nuisance: Array) -> Array:
    """Give the (n − k, n) map that removes k nuisance columns and leaves uncorrelated values of equal variance."""
    centred = sigma - nuisance @ np.linalg.solve(nuisance.T @ precision @ nuisance, nuisance.T)
    values, vectors = np.linalg.eigh(centred)
    values, vectors = values[nuisance.shape[1] :], vectors[:, nuisance.shape[1] :]
    # Any rotation within tied eigenvalues gives a B-map, and LAPACK's choice varies with the build.
    starts = np.flatnonzero(np.diff(values) > _TIED * values[1:]) + 1
    scaled = np.split(vectors * np.sqrt(values), starts, axis=1)
    rotated = [
        part @ _fixed_rotation(space) for part, space in zip(scaled, np.split(vectors, starts, axis=1), strict=True)
    ]
    return np.hstack(rotated).T @ precision


def _fixed_rotation(space: Array) -> Array:
    """Rotate an orthonormal basis onto the one that Gram-Schmidt makes of the samples' own axes, in order."""
    rotation, n_fixed = np.zeros((space.shape[1],) * 2), 0
    for axis in space:
        for _ in range(2):  # a second pass removes what rounding left
            axis = axis - rotation[:n_fixed].T @ (rotation[:n_fixed] @ axis)
        if (length := np.linalg.norm(axis)) > 1e-4:
            rotation[n_fixed], n_fixed = axis / length, n_fixed + 1
        if n_fixed == len(rotation):
            break
    return rotation.T


def p_map(z: Array) -> Array:
    """Give the smallest rotation that turns z towards the vector of ones (Theorem 1)."""
    basis, triangle = np.linalg.qr(np.column_stack([np.ones(len(z)), z]))
    signs = np.where(np.diag(triangle) < 0, -1, 1)
    basis, (cos, sin) = basis * signs, triangle[:, 1] * signs / np.linalg.norm(z)
    return np.eye(len(z)) - basis @ (np.eye(2) - [[cos, sin], [-sin, cos]]) @ basis.T


def pb_map(sigma: Array, precision: Array, x: Array, nuisance: Array) -> Array:
    """Give PB, which turns the test of x's coefficient into a one-sample test. Negating x negates it."""
    b = b_map(sigma, precision, nuisance)
    z = b @ x
    signs = np.where(np.abs(z) > _NEGLIGIBLE * np.abs(z).max(), np.sign(z), 0)
    # Rows point along x, so that P has the least to rotate. Rows at right angles to x follow the first that is not.
    signs[signs == 0] = signs[signs != 0][0]
    return p_map(z * signs) @ (b * signs[:, None])
