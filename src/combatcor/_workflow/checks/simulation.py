"""Error rates of the methods on a simulation of a study. Each is fitted by the code that the route runs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..._core.arrays import Array
from ..._core.counts.lognormal import CountBlock
from ..._core.models.factors import fit_factors
from ..._core.models.linear import within_batches
from ..._core.models.regression import without_gaps
from ..._core.simulation.study_model import StudyModel, study_model
from ..._limits import check_memory
from ..._matrix.values import Values
from ..._messages import DataError, collected_warnings, progress
from ..._methods import METHODS, Method
from ..fits.correction import correct, default_recipe, with_zeta
from ..pilot import Bounds
from ..request import moderates
from ..study import Recipe, Study, caveats_of, fit_study
from ..values.counts import with_counts
from ..values.sizes import library_sizes

LEVEL = 0.05
RATES = ["false_positive_rate", "power"]
_IMITATED = Bounds(values=1_000_000, most_genes=4_000, most_samples=1_000)
_GENES_TO_IMITATE = 10


@dataclass(frozen=True)
class Simulation:
    model: StudyModel
    study: Study  # as the user's, with simulated values
    changed: Array
    #: The simulated counts and their library sizes, if the study is of counts.
    libraries: tuple[Array, Array] | None = None

    def as_run_by(self, method: Method, recipe: Recipe | None = None) -> Study:
        """Give the study as that method would get it: with its own values, weights, moderation and correction."""
        study, values = self.study, self.study.values
        if method.weights == "none" or (method.weights == "samples" and values.per_value_weights):
            study = replace(study, values=replace(values, weights=None))
        if method != study.method:
            moderate = moderates(method, None, counts=self.libraries is not None)
            study = replace(study, method=method, moderate=moderate, equal_var=not method.group_variances)
        if self.libraries is not None:
            (counts, sizes), variance = self.libraries, None
            if method.models_counts:
                sizes, variance, _ = library_sizes(study, counts, sizes, study.values.weights, None)
            study = with_counts(study, counts, sizes, values.names, study.values.weights, variance)
        if method.correction is None:
            return study
        return replace(study, corrected=correct(study, recipe or default_recipe(study.design, method.correction)))

    def rates(self, study: Study) -> tuple[float, float]:
        fitted = fit_study(study)
        called, changed = np.array([outcome.pvalue < LEVEL for outcome in fitted.outcomes]), self.changed[fitted.genes]
        return called[:, ~changed].mean(), called[:, changed].mean()


def simulate(study: Study, n_genes: int, random: np.random.Generator, *, sizes: Array | None, rho: float) -> Simulation:
    """Fit a part of the study, and draw ``n_genes`` from that, a tenth of them changed. Counts come with ``sizes``."""
    pilot = study.take_pilot(_IMITATED)
    check_memory(10 * 8 * len(pilot.rows) * n_genes, "The simulation", "Lower `n_genes`.")
    design = study.design.take(pilot.rows)
    layout, weights = design.layout, pilot.weights
    real = Values.of(pilot.values, pd.RangeIndex(len(pilot.genes)), _squeezed(weights))
    sums = real.sums(layout)
    usable = (within_batches(sums).variance > 0) & (sums.count > 0).all(axis=0)
    usable &= ((sums.yy > 0) | (sums.count < 2)).all(axis=0)
    if usable.sum() < _GENES_TO_IMITATE:
        raise DataError(
            f"The sizes of the batch effects cannot be estimated from {usable.sum()} adjusted genes. "
            f"Use at least {_GENES_TO_IMITATE} that vary in every batch."
        )
    if real.per_value_weights:
        assert weights is not None
        weights = np.where(np.isnan(pilot.values), np.nanmedian(weights, axis=0), weights)[:, usable]
    filled = without_gaps(pilot.values[:, usable], weights)
    unshrunk = [replace(labels, prior_df=0.01) for labels in pilot.labels()]
    factors = fit_factors(pilot.regression, *pilot.filled, unshrunk).samples
    model = study_model(layout, *filled, pilot.cells.values, factors, np.vstack(study.hypothesis.contrasts))
    real_counts = study.counts and study.counts.take(pilot.rows, pilot.genes[usable])
    own_weights = None if study.values.weights is None or real_counts is None else study.values.weights[pilot.rows]
    if real_counts is not None:  # the noise of counting comes when they are drawn
        weights = np.outer(
            np.ones(len(pilot.rows)) if own_weights is None else own_weights, np.log(2) ** 2 / real_counts.variance
        )
    model = replace(model, weights=weights)

    changed, subjects = np.arange(n_genes) % 10 == 0, tuple(column.take(pilot.rows) for column in study.subjects)
    samples = study.samples[pilot.rows]
    order = np.lexsort((np.nansum(pilot.values, axis=1).round(6), samples.to_numpy(dtype=str)))
    values, weights, like = model.draw(changed, random, order, [column.values for column in subjects], rho)
    drawn, libraries = Values.of(values, pd.RangeIndex(n_genes), _squeezed(weights)), None
    if real_counts is None or sizes is None:
        drawn.stored_sums(layout)  # which all the methods then share
    else:
        drawn = replace(drawn, weights=own_weights)
        libraries = _draw_counts(real_counts, like, values, order, random), sizes[pilot.rows]
    study = replace(study, design=design, values=drawn, samples=samples, subjects=subjects, counts=None, corrected=None)
    return Simulation(model, study, changed, libraries)


def _draw_counts(real: CountBlock, like: Array, logs: Array, order: Array, random: np.random.Generator) -> Array:
    """Draw counts around (n, G) log2 levels, each gene with the expected total of the real one that it is ``like``."""
    means = np.exp2(logs - logs.max(axis=0)) * np.exp(real.log_sizes)
    means *= np.nansum(real.counts, axis=0)[like] / means.sum(axis=0)
    return random.poisson(means[order])[np.argsort(order)].astype(np.float64)


def _squeezed(weights: Array | None) -> Array | None:
    return weights[:, 0] if weights is not None and weights.shape[1] == 1 else weights


def rivals(study: Study) -> list[Method]:
    """Give the methods that could be run on this design."""

    def applies(method: Method) -> bool:
        if study.subjects:
            enough = method.subjects == "several" or (method.subjects == "one" and len(study.subjects) == 1)
            return enough and method.advised is not None and (method.joint or not study.hypothesis.joint)
        return method.subjects == "none" and (method.correction is None or study.design.batch is not None)

    return [method for method in METHODS.values() if method == study.method or applies(method)]


def error_rates(
    simulation: Simulation, methods: Sequence[Method], recipe: Recipe | None, zetas: Array
) -> tuple[pd.DataFrame, pd.DataFrame, set[str]]:
    """Give the rates by method and by ζ, and the methods that would warn about this design.

    ``zetas`` are in units of 1/n. A ``recipe`` is the correction that the user ran, for all that follow one.
    """
    rows, by_zeta, warned = [], [], set()
    n_samples = len(simulation.study.samples)
    if recipe is not None:
        recipe = replace(recipe, zeta=recipe.zeta * recipe.n_samples / n_samples, n_samples=n_samples)
    with collected_warnings():  # they would be about simulated data
        for method in progress("Simulating")(methods):
            if method.correction == "combat" and recipe is None and simulation.study.design.n_nuisance:
                continue
            try:
                study = simulation.as_run_by(method, recipe)
                rows.append((method.name, *simulation.rates(study)))
            except DataError:
                if method == simulation.study.method:
                    raise
                continue
            if caveats_of(study):
                warned.add(method.name)
            if method.uses_sigma:
                by_zeta = [simulation.rates(with_zeta(study, zeta / n_samples)) for zeta in zetas]
    return pd.DataFrame(rows, columns=["method", *RATES]), pd.DataFrame(by_zeta, columns=RATES, dtype=float), warned
