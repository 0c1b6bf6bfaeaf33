"""Error rates of the methods on a simulation of a study. Each is fitted by the code that ``tl.de`` runs."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..._core.arrays import Array
from ..._core.inference import run_test
from ..._core.linear.equations import within_batches
from ..._core.linear.model import zero_missing
from ..._core.progress import counted
from ..._core.simulation.study_model import StudyModel, study_model
from ..._core.tiles import take_genes
from ..._limits import check_memory
from ..._matrix.values import Values
from ..._messages import DataError, collected_warnings
from ..correction import CorrectionOptions, default_options, sigma_core_of
from ..methods import METHODS, Fit, Method
from ..model import Model
from ..normalise import fit_library_sizes, response_of_counts
from ..response import CountResponse, Response, log_response
from ..subsample import Subsample, SubsampleLimits, draw_subsample, order_by_name

LEVEL = 0.05
RATES = ["false_positive_rate", "power"]
_IMITATED = SubsampleLimits(values=1_000_000, most_genes=4_000, most_samples=1_000)
_GENES_TO_IMITATE = 10


@dataclass(frozen=True)
class Simulation:
    """A study like the user's, with its model and its method, and with simulated logs or counts."""

    truth: StudyModel
    model: Model
    method: Method
    changed: Array
    values: Values
    #: For logs their response, which all the methods share; for counts the libraries' sizes.
    response: Response | None = None
    sizes: Array | None = None

    def as_run_by(self, method: Method, options: CorrectionOptions | None = None) -> tuple[Model, Response]:
        """Give the study as that method would get it: with its own values, weights, moderation and correction."""
        model, values = self.model, self.values
        if method.weights == "none" or (method.weights == "samples" and values.per_value_weights):
            values = replace(values, weights=None)
        if method != self.method:
            moderate = method.moderates(None, counts=self.sizes is not None)
            model = replace(model, moderate=moderate, equal_var=method.equal_variances(None))
        if self.response is not None:
            response = replace(self.response, logs=values)
        else:
            assert self.sizes is not None
            sizes, trend = self.sizes, None
            if method.models_counts:
                sizes, trend, _ = fit_library_sizes(model, values.matrix, sizes, values.weights, None)
            response = response_of_counts(model, method, values.matrix, sizes, values.names, values.weights, trend)
        if method.correction is None:
            return model, response
        return model, response.corrected(model, options or default_options(model.design, method.correction))

    def rates(self, fit: Fit) -> tuple[float, float]:
        called = np.array([run_test(estimate).pvalue < LEVEL for estimate in fit.estimates])
        changed = self.changed[fit.genes]
        return called[:, ~changed].mean(), called[:, changed].mean()


def simulate(
    model: Model, method: Method, response: Response, n_genes: int, random: np.random.Generator, rho: float
) -> Simulation:
    """Fit a part of the study, and draw ``n_genes`` from that, a tenth of them changed."""
    real = draw_subsample(model, response, _IMITATED)
    check_memory(10 * 8 * len(real.rows) * n_genes, "The simulation", "Lower `n_genes`.")
    subjects = tuple(column.take(real.rows) for column in model.subjects)
    model = replace(model, design=model.design.take(real.rows), samples=model.samples[real.rows], subjects=subjects)
    truth, usable = _imitate(model, real)
    changed, names = np.arange(n_genes) % 10 == 0, pd.RangeIndex(n_genes)
    order, codes = order_by_name(model.samples, real.values), [column.values for column in subjects]

    if not isinstance(response, CountResponse):
        logs, weights, _ = truth.draw(changed, random, order, codes, rho)
        values = Values.of(logs, names, _squeezed(weights))
        return Simulation(
            truth, model, method, changed, values, log_response(model, values, values.sums(model.design.by_batch))
        )

    # The logs get the biological variance alone. The noise of counting comes when the counts are drawn.
    assert response.library_sizes is not None
    data, sample_weights = take_genes(response.data, real.genes[usable]), response.logs.sample_weights()[real.rows]
    truth = replace(truth, weights=sample_weights * (np.log(2) ** 2 / data.trend_variance))
    logs, _, like = truth.draw(changed, random, order, codes, rho)
    means = np.exp2(logs - logs.max(axis=0)) * np.exp(data.log_sizes[real.rows])
    means *= data.counts[real.rows].sum(axis=0)[like] / means.sum(axis=0)  # the total of the real gene that it is like
    counts = random.poisson(means[order])[np.argsort(order)].astype(np.float64)
    values = Values.of(counts, names, None if response.logs.weights is None else sample_weights[:, 0])
    return Simulation(truth, model, method, changed, values, sizes=response.library_sizes[real.rows])


def _imitate(model: Model, real: Subsample) -> tuple[StudyModel, Array]:
    """Describe the genes of the subsample that vary in every batch, and flag those."""
    by_batch, weights = model.design.by_batch, real.weights
    sums = Values.of(real.values, pd.RangeIndex(len(real.genes))).sums(by_batch)
    usable = (within_batches(sums).variance > 0) & (sums.count > 0).all(axis=0)
    usable &= ((sums.yy > 0) | (sums.count < 2)).all(axis=0)
    if usable.sum() < _GENES_TO_IMITATE:
        raise DataError(
            f"The sizes of the batch effects cannot be estimated from {usable.sum()} adjusted genes. "
            f"Use at least {_GENES_TO_IMITATE} that vary in every batch."
        )
    if weights is not None and weights.shape[1] > 1:
        weights = np.where(np.isnan(real.values), np.nanmedian(weights, axis=0), weights)[:, usable]
    factors = real.fit_factors([replace(grouping, prior_df=0.01) for grouping in real.groupings()])
    filled, contrasts = zero_missing(real.values[:, usable], weights), np.vstack(model.hypothesis.contrasts)
    return replace(study_model(by_batch, *filled, real.groups.values, factors, contrasts), weights=weights), usable


def _squeezed(weights: Array | None) -> Array | None:
    return weights[:, 0] if weights is not None and weights.shape[1] == 1 else weights


def _rivals(model: Model, run: Method) -> list[Method]:
    """Give the methods that could be run on this design."""

    def applies(method: Method) -> bool:
        if model.hypothesis.joint and not method.joint:
            return False
        if model.subjects:
            enough = method.subjects == "several" or (method.subjects == "one" and len(model.subjects) == 1)
            return enough and method.advised is not None
        return method.subjects == "none" and (method.correction is None or model.design.batch is not None)

    return [method for method in METHODS.values() if method == run or applies(method)]


def error_rates(
    simulation: Simulation, options: CorrectionOptions | None, zetas: Array
) -> tuple[pd.DataFrame, pd.DataFrame, set[str]]:
    """Give the rates by method and by ζ, and the methods that would warn about this design.

    ``zetas`` are in units of 1/n. ``options`` are those of the correction that the user ran, for all that follow one.
    """
    rows, by_zeta, warned = [], [], set()
    n_samples = len(simulation.model.samples)
    if options is not None:
        options = replace(options, zeta=options.zeta * options.n_samples / n_samples, n_samples=n_samples)
    with collected_warnings():  # they would be about simulated data
        for method in counted(_rivals(simulation.model, simulation.method), "Simulating methods"):
            if method.correction == "combat" and options is None and simulation.model.design.n_nuisance:
                continue
            try:
                model, response = simulation.as_run_by(method, options)
                rows.append((method.name, *simulation.rates(method.fit(model, response))))
            except DataError:
                if method == simulation.method:
                    raise
                continue
            if method.caveats and method.caveats(model, response):
                warned.add(method.name)
            if method.uses_sigma:
                by_zeta = [
                    simulation.rates(method.fit(model, _with_zeta(model, response, zeta / n_samples))) for zeta in zetas
                ]
    return pd.DataFrame(rows, columns=["method", *RATES]), pd.DataFrame(by_zeta, columns=RATES, dtype=float), warned


def _with_zeta(model: Model, response: Response, zeta: float) -> Response:
    assert response.correction is not None
    core = sigma_core_of(model.design, zeta, response.correction.options.combat)
    return replace(response, correction=replace(response.correction, sigma_core=core))
