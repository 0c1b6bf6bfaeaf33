"""The one-step linear model: least squares of the uncorrected values, with the batch in the model, as limma's."""

from __future__ import annotations

from ..._core.arrays import Array
from ..._core.linear.equations import CrossProducts, batch_products, solve, within_batches
from ..._core.tiles import take_genes
from ..._core.variance.moderation import moderate_as_published
from ..._design.absorb import absorb, largest_factor
from ..._limits import check_memory
from ..._matrix.passes import read_dense_products
from ..model import Model
from ..ordinary import FEWEST_ABSORBED
from ..response import Response
from .base import Fit, linear_method


def fit_one_step(model: Model, response: Response) -> Fit:
    logs, contrasts = response.logs, model.hypothesis.contrasts
    if model.precision is not None:
        fit = solve(products_under_sigma(model, response, logs.genes))
    elif logs.weights is None and response.sums is not None:
        fit = within_batches(response.sums)
    else:
        absorbed = absorb(model.design, largest_factor(model.design, model.tested, FEWEST_ABSORBED))
        if logs.per_value_weights:  # then each gene has equations of its own, and an inverse of them
            n_columns, n_genes = absorbed.linear.columns.shape[1], logs.genes.sum()
            what = f"A weighted fit of {n_columns:,} coefficients to each of {n_genes:,} genes"
            check_memory(4 * 8 * n_columns**2 * n_genes, what, "Test fewer groups or genes at a time.")
        fit = solve(logs.map_sums(batch_products, absorbed.linear, weighted=True))
        contrasts = [absorbed.contrast(rows)[:, absorbed.linear.n_levels :] for rows in contrasts]
    fit = moderate_as_published(fit) if model.moderate else fit
    return Fit([fit.estimate(rows, joint=model.hypothesis.joint) for rows in contrasts], logs.genes)


def products_under_sigma(model: Model, response: Response, genes: Array) -> CrossProducts:
    """Form the masked genes' normal equations under the user's own Σ, from the values as they are stored."""
    assert model.precision is not None
    design = model.design
    return take_genes(
        read_dense_products(response.logs.matrix, design.by_batch, model.precision, design.n_nuisance), genes
    )


ONE_STEP = linear_method(
    "one_step",
    "the one-step linear model",
    fit_one_step,
    "Genes were tested by a linear model of the uncorrected values.",
    own_sigma=True,
    weights="values",
    moderate="for counts",
    tests_sets=True,
    advised=2,
)
