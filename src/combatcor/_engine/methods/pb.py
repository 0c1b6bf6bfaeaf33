"""The PB-transformed tests of partly paired samples (Zhang et al. 2019)."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd

from ..._core.arrays import Array
from ..._core.linear.equations import solve
from ..._core.linear.gls import dense_products, precision_of
from ..._core.linear.model import LinearModel
from ..._core.paired.pb import PBModel
from ..._core.paired.repeated import MIN_SUBJECTS_TO_CORRECT, Samples, estimate_rho
from ..._limits import check_dense_samples
from ..._messages import DataError, either, listing, warn
from ..model import Model
from ..response import Response
from .base import Fit, Method

#: How near ρ may come to the values at which Σ is singular.
_MARGIN = 0.99


def check_pb_size(n_samples: int) -> None:
    check_dense_samples(n_samples, "The PB transformation", "Aggregate cells with `pp.pseudobulk` first.")


def fit_pb(
    model: Model, response: Response, *, ranks: bool, rho: float | None = None, df: str | float = "kenward_roger"
) -> Fit:
    """Fit by GLS under one correlation within subjects, which is estimated unless ``rho`` gives it."""
    n_samples, logs, subjects = len(model.samples), response.logs, model.subjects
    check_pb_size(n_samples)
    design, contrasts = model.dense()
    order = _order_by_name(model.samples) if ranks else np.arange(n_samples)
    samples = Samples(subjects[0].values if subjects else np.arange(n_samples), logs.sample_weights()[:, 0], design)
    values = logs.in_memory().matrix[np.ix_(order, logs.genes)]
    if model.sigma is None or model.precision is None:
        rho = _choose_rho(values, samples.take(order), rho, subjects[0].name) if subjects else 0.0
        sigma = samples.sigma(rho)
        precision = precision_of(sigma)
    else:
        sigma, precision = model.sigma, model.precision
    square = np.ix_(order, order)
    pb = PBModel(samples.take(order), sigma[square], precision[square], df if isinstance(df, str) else float(df))
    dfs = _complete_dfs(pb, contrasts)

    gls = solve(
        dense_products(values, LinearModel.of(np.zeros(n_samples, np.intp), 1, design[order, 1:]), pb.precision)
    )
    estimates = [
        pb.estimate(values, rows[0], gls.estimate(rows[:, 1:], joint=False), ranks=ranks) for rows in contrasts
    ]
    n_unpaired = int(np.sum(samples.sizes == 1))
    params = {
        "rho": rho,
        "df": dfs[0] if len(dfs) == 1 else np.array(dfs),
        "df_method": df if isinstance(df, str) else "given",
        "n_paired": n_samples - n_unpaired,
        "n_unpaired": n_unpaired,
        "subjects_used": [column.name for column in subjects] if rho else [],
    }
    return Fit(estimates, logs.genes, params=params, sigma=sigma)


def _order_by_name(names: pd.Index) -> Array:
    """Sort the samples for the Wilcoxon test, whose basis follows their order."""
    if not names.is_unique:
        raise ValueError(
            f"The Wilcoxon test orders samples by name, but obs_names repeats {listing(names[names.duplicated()])}. "
            "Give each sample a name of its own."
        )
    return np.argsort(names.to_numpy(dtype=str))


def _choose_rho(values: Array, samples: Samples, given: float | None, subject_key: str) -> float:
    give = either(" Pass `rho` to `tl.pb_test` if you know it.", "")
    n_repeated = int(np.sum(samples.sizes > 1))
    if not n_repeated:
        warn(f"No subject in obs[{subject_key!r}] has more than one sample, so the samples count as independent.")
        return 0.0
    rho = estimate_rho(values, samples) if given is None else float(given)
    if np.isnan(rho):
        warn(
            f"rho cannot be estimated, and is taken as 0: the model's terms already tell the subjects of "
            f"obs[{subject_key!r}] apart, or no gene varies.{give}"
        )
        return 0.0
    if given is None and n_repeated < MIN_SUBJECTS_TO_CORRECT:
        warn(
            f"Only {n_repeated} subjects have repeated samples, fewer than four, so rho = {rho:.3f} is rough and "
            f"is left uncorrected for bias.{give}"
        )
    low, high = samples.rho_range()
    clipped = float(np.clip(rho, _MARGIN * low, _MARGIN * high))
    if clipped == rho or (given is not None and rho > low):
        return rho
    warn(
        f"rho = {rho:.3f} is clipped to {clipped:.3f}, to keep Σ positive definite. The p-values may be too "
        f"small: check that obs[{subject_key!r}] is right."
    )
    return clipped


def _complete_dfs(model: PBModel, contrasts: Sequence[Array]) -> list[float]:
    """Give each test's df for a gene with no missing values."""
    dfs = [model.df(rows[0]) for rows in contrasts]
    if np.isnan(dfs).any():
        raise DataError(
            "The design leaves no residual degrees of freedom between subjects, where the tested variable varies. "
            "Each group needs more than one subject. Add subjects, or drop covariates."
        )
    return dfs


_PB = (
    "Genes were tested by the PB-transformed {} (Zhang et al. 2019), "
    "with Kenward-Roger degrees of freedom (Kenward and Roger 1997)."
)
_pb_method = partial(Method, subjects="one", weights="samples", peer_reviewed=True, step="pb_test")

PB_T = _pb_method(
    "pb_t", "the PB t-test", partial(fit_pb, ranks=False), _PB.format("t-test"), tests_sets=True, advised=5
)
PB_WILCOXON = _pb_method(
    "pb_wilcoxon",
    "the PB Wilcoxon test",
    partial(fit_pb, ranks=True),
    _PB.format("Wilcoxon signed-rank test"),
    tests_effect=False,
)
