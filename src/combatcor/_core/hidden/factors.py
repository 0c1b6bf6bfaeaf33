"""Hidden factors, and their correlation with what is tested. See "Hidden factors" in ``docs/methods.md``."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg, special

from ..arrays import Array, divide, dot
from ..variance.moderation import moderated_sd
from .whitening import Whitened, unit_length

_ROUNDS = 3
#: Parallel analysis makes this many draws, or fewer in a large study, where they hardly differ.
_DRAWS, _FEWEST_DRAWS, _DRAWN_SAMPLES = 12, 4, 1_000
_DRAWN_GENES = 2_000
_BISQUARE_LEVEL = 2.8e-6  # 4.685 SDs, for one tested column
#: Where the factors explain all of a gene, this share of its variance stands for what is left.
_LEAST_LEFT = 1e-6
_MAX_STEPS, _TOLERANCE = 50, 1e-4


@dataclass(frozen=True)
class HiddenFactors:
    values: Array  # (n, k), with mean 0 and SD 1
    #: Each factor's share of the residual variance of the average gene.
    shares: Array
    #: Each factor's multiple correlation with the tested columns, given the rest of the design.
    correlation_with_design: Array
    #: The most by which the factors multiply the variance of a tested effect, at the same residual variance.
    inflation: float = 1.0
    #: The share of the genes taken to be unchanged that still differ, at p < 0.01.
    changed: float = 0.0
    #: What the error of those correlations adds to the variance of the average gene's effect, as a share of it.
    error: float = 0.0
    #: Whether their number was chosen from the data.
    searched: bool = False

    @classmethod
    def none(cls, n_samples: int) -> HiddenFactors:
        return cls(np.empty((n_samples, 0)), np.empty(0), np.empty(0))


def impute_missing(model: Whitened, values: Array, factors: Array | None = None) -> Array:
    """Put each gene's fitted values in its gaps, by the iteration of Healy and Westmacott (1956)."""
    gaps = np.isnan(values)
    if not (holed := gaps.any(axis=0)).any():
        return values
    root, gaps = np.sqrt(model.weights)[:, None], gaps[:, holed]
    basis = np.linalg.qr(root * (model.design if factors is None else np.hstack([model.design, factors])))[0]
    part = root * np.where(gaps, np.nanmean(values[:, holed], axis=0), values[:, holed])
    for _ in range(12):
        np.copyto(part, basis @ (basis.T @ part), where=gaps)
    values = values.copy()
    values[:, holed] = part / root
    return values


def count_factors(model: Whitened, values: Array, most: int, rng: np.random.Generator) -> int:
    """Count the leading eigenvalues that stand above those left when each unit's sign is drawn anew in each gene."""
    values = values[:, :: -(-values.shape[1] // _DRAWN_GENES)]
    residuals, units = unit_length(model.residuals(model.apply(values))), model.units
    seen = _leading(residuals, most)[0]
    residuals = divide(residuals, np.sqrt(np.maximum(1 - np.sum(model.basis**2, axis=1, keepdims=True), 1e-8)))
    drawn = []
    for _ in range(int(np.clip(_DRAWN_SAMPLES // len(values), _FEWEST_DRAWS, _DRAWS))):
        signs = 2 * rng.integers(2, size=(units.max() + 1, values.shape[1]), dtype=np.int8) - 1
        drawn.append(_leading(unit_length(model.residuals(residuals * signs[units])), most)[0])
    above = seen > np.mean(drawn, axis=0) + 3 * np.std(drawn, axis=0, ddof=1)
    return int(np.cumprod(above).sum())


def _leading(matrix: Array, k: int) -> tuple[Array, Array]:
    """Give the k largest squared singular values, and their left vectors, from the smaller cross-product."""
    wide = matrix.shape[0] <= matrix.shape[1]
    gram = matrix @ matrix.T if wide else matrix.T @ matrix
    sizes, vectors = linalg.eigh(gram, subset_by_index=(len(gram) - k, len(gram) - 1), check_finite=False)
    return sizes[::-1], (vectors if wide else unit_length(matrix @ vectors))[:, ::-1]


def fit_hidden_factors(
    model: Whitened, values: Array, k: int, controls: Array | None = None, *, rounds: int = _ROUNDS
) -> HiddenFactors:
    """Estimate k factors from genes without gaps. ``controls`` flags those that are known not to change."""
    whitened = model.apply(values)
    residuals, effects = model.residuals(whitened), model.tested.T @ whitened
    squares = dot(residuals, residuals)
    sd, df = moderated_sd(squares, model.df)
    for _ in range(rounds):
        directions = _leading(residuals / sd, k)[1]
        loadings = directions.T @ residuals
        sd, df = moderated_sd(np.maximum(squares - dot(loadings, loadings), _LEAST_LEFT * squares), model.df - k)
    shares = np.mean(loadings**2 / squares, axis=1)
    loadings, effects, used = loadings / sd, effects / sd, slice(None) if controls is None else controls
    slopes, inverse = _robust_slopes(loadings[:, used], effects[:, used])

    covariance = np.eye(len(slopes)) + slopes @ slopes.T
    left = (effects - slopes @ loadings)[:, used]
    statistics = dot(left, np.linalg.solve(covariance, left)) / len(left)
    factors = model.undo(directions + model.tested @ slopes)
    factors = divide(factors - factors.mean(axis=0), factors.std(axis=0))
    factors *= np.where(np.sum(factors**3, axis=0) < 0, -1, 1)
    order, lengths = np.argsort(-shares), dot(slopes, slopes)
    return HiddenFactors(
        factors[:, order],
        shares[order],
        np.sqrt(lengths / (1 + lengths))[order],
        inflation=float(np.linalg.eigvalsh(covariance)[-1]),
        changed=float(np.mean(statistics > special.fdtri(len(left), min(df, 1e6), 0.99))),
        error=float(np.mean(dot(loadings, inverse @ loadings))),
    )


def _robust_slopes(loadings: Array, effects: Array) -> tuple[Array, Array]:
    """Regress (q, G) effects on (k, G) loadings that have noise of unit variance, so that changed genes drop out.

    A gene has one weight for all q, which keeps the result the same for any coding of the tested columns.
    Give the (q, k) slopes and the inverse of the loadings' cross-product.
    """
    q = len(effects)
    cut = special.chdtri(q, _BISQUARE_LEVEL) / special.chdtri(q, 0.5)
    # The search starts from no slope: least squares would follow the changed genes, if they load on a factor.
    slopes = np.zeros((q, len(loadings)))
    for _ in range(_MAX_STEPS):
        left = effects - slopes @ loadings
        distances = dot(left, np.linalg.inv(np.eye(q) + slopes @ slopes.T) @ left)
        weights = np.maximum(1 - divide(distances, cut * np.median(distances)), 0) ** 2
        weighted = loadings * weights
        sizes, vectors = np.linalg.eigh(weighted @ loadings.T)
        sizes *= sizes > 1e-12 * sizes[-1]
        inverse = divide(vectors, np.maximum(sizes - weights.sum(), sizes / 2)) @ vectors.T
        slopes, before = effects @ weighted.T @ inverse, slopes
        if np.abs(slopes - before).max() < _TOLERANCE:
            break
    return slopes, inverse
