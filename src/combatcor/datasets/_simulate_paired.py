from __future__ import annotations

from typing import Literal

import numpy as np
import pandas as pd
from anndata import AnnData

from .._calls import watched
from .._messages import check_number, check_option
from ._common import Seed, check_count, draw_effects, factor, group_labels, numbered, truth

# The generator's method, and the scale at which its variance is 1.
_ERRORS = {
    "normal": ("normal", 1),
    "double_exponential": ("laplace", 0.5**0.5),
    "logistic": ("logistic", 3**0.5 / np.pi),
}


@watched("Simulating")
def simulate_paired(
    n_pairs: int = 20,
    n_single: int = 0,
    *,
    rho: float = 0.5,
    errors: Literal["normal", "double_exponential", "logistic"] = "normal",
    weight_range: float = 10,
    continuous: bool = False,
    effect: float = 0.6,
    n_genes: int = 2_000,
    de_fraction: float = 0.5,
    rng: Seed = 0,
) -> AnnData:
    """Simulate paired or partly paired samples of unequal precision, after Zhang et al. (2019).

    Independent errors of unit variance are mixed by the symmetric root of the correlation matrix, then
    divided by the root of the weights.

    Parameters
    ----------
    n_pairs
        The subjects with a control and a treated sample.
    n_single
        The subjects with one sample, control and treated in turn.
    rho
        The correlation between the samples of a subject.
    errors
        The distribution of the errors.
    weight_range
        The largest weight over the smallest. Weights are evenly spaced in log, around 1, in random order.
    continuous
        Let the effect be a slope on ``obs["x"]``, a standard normal covariate, in place of ``group``.
    effect
        The size of the effect, up and down in turn, in SDs of a sample of weight 1.
    n_genes, de_fraction
        The number of genes, and the share of them with an effect.
    rng
        A seed or a generator.

    Returns
    -------
    The values in ``X``. ``obs`` has ``subject``, ``group``, ``x`` and ``weight``. ``var`` has the truth:
    ``effect`` and ``is_de``.

    Examples
    --------
    >>> import combatcor as cc
    >>> adata = cc.datasets.simulate_paired(2, n_single=1, n_genes=100)
    >>> adata.obs[["subject", "group"]]
              subject    group
    sample1  subject1  control
    sample2  subject1  treated
    sample3  subject2  control
    sample4  subject2  treated
    sample5  subject3  control
    """
    check_option("errors", errors, _ERRORS)
    n_pairs = check_count("n_pairs", n_pairs, allow_zero=True)
    n_single = check_count("n_single", n_single, allow_zero=True)
    if not -1 < rho < 1:
        raise ValueError(f"`rho` must be above -1 and below 1, but it is {rho!r}.")
    subject = np.r_[np.repeat(np.arange(n_pairs), 2), n_pairs + np.arange(n_single)]
    n = len(subject)
    if not n:
        raise ValueError("`n_pairs` and `n_single` are both zero. Ask for some samples.")
    effects, random = draw_effects(n_genes, de_fraction, [effect, -effect]), np.random.default_rng(rng)
    weight = check_number("weight_range", weight_range) ** random.permutation(np.linspace(-0.5, 0.5, n))
    group, x = np.arange(n) % 2, random.standard_normal(n)

    method, scale = _ERRORS[errors]
    noise = getattr(random, method)(0, scale, (n, n_genes))
    together, apart = np.sqrt(1 + rho), np.sqrt(1 - rho)
    root = np.array([[together + apart, together - apart], [together - apart, together + apart]]) / 2
    noise[: 2 * n_pairs] = (root @ noise[: 2 * n_pairs].reshape(n_pairs, 2, n_genes)).reshape(-1, n_genes)
    obs = {
        "subject": factor(subject, numbered("subject", n_pairs + n_single)),
        "group": factor(group, group_labels(2)),
        "x": x,
        "weight": weight,
    }
    return AnnData(
        8 + np.outer(x if continuous else group, effects) + noise / np.sqrt(weight)[:, None],
        obs=pd.DataFrame(obs, index=numbered("sample", n)),
        var=truth(effects),
    )
