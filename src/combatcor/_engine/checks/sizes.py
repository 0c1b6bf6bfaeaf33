"""What the choice of library sizes does to the effects: against TMM, and against any spike-ins."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..._core.arrays import Array, divide
from ..._core.counts.tmm import tmm_factors
from ..._design.hypothesis import Comparison
from ..._messages import Notice, listing, option, warn
from ..hidden import NAME
from ..inputs import Input
from ..testing import Tests
from .study import Finding, Study

#: A common shift of the effects is worth a note from this size in log2, if it is also half a typical standard error.
_NOTED = 0.1
#: The names of the ERCC and SIRV standards. The human genes ERCC1 to ERCC8 have no five digits.
_SPIKE_IN = re.compile(r"(gSpikein_)?ERCC[-_.]?\d{5}|SIRV\d+", re.IGNORECASE)
_FDR = 0.05
#: So many genes show how much each sample weighs.
_GENES = 100
_LARGE = 2_000_000


def check_sizes(study: Study, data: Input, tests: Tests) -> Iterator[Finding]:
    yield from _spike_ins(study, data, tests)
    sizes, is_given = study.response.library_sizes, isinstance(data.size_factors, np.ndarray)
    if data.libraries is None or sizes is None or not (is_given or study.response.mode is not None):
        return
    counts = data.libraries.counts
    # In a large study TMM takes long, so a tenth of the genes first show whether it is needed.
    can_glance = not is_given and counts.size > _LARGE and counts[:, ::10].any(axis=1).all()
    if can_glance and _largest_shift(study, np.log2(_tmm_sizes(counts[:, ::10]) / sizes)).size < _NOTED / 2:
        return
    by_tmm = _tmm_sizes(counts)
    if is_given and data.controls is None and NAME in (c.factors[0] for c in study.model.design.coefficients):
        advice = (
            "Hidden factors assume that most genes do not change, so they may take up a shift of all genes that the "
            f"{option('size_factors')} show. Name the spike-ins in {option('controls')}, or compare with no "
            f"{option('hidden')}."
        )
        yield Finding("size_factors", "", np.nan, advice)
    if is_given:
        yield from _other_kind_of_factor(sizes, by_tmm, data.libraries.totals)
    yield from _against_tmm(study, data, np.log2(by_tmm / sizes))


def _tmm_sizes(counts: Array) -> Array:
    return counts.sum(axis=1) * tmm_factors(counts)


@dataclass(frozen=True)
class _Shift:
    comparison: Comparison
    effect: float
    #: The effect without its sign; for a slope, over the whole range of its variable.
    size: float
    #: That of the median gene.
    se: float


def _largest_shift(study: Study, ratios: Array) -> _Shift:
    """Other sizes move every gene's effect by the same amount: the comparison's effect on the sizes' log ratios."""
    model, variances = study.model, study.response.ols.variance
    weights = study.response.load(study.subsample.genes[:: -(-len(study.subsample.genes) // _GENES)])[1]
    typical = divide(weights, weights.mean(axis=0)).mean(axis=1, keepdims=True)  # shallow samples count little
    fit = model.linear.fit(ratios[:, None], typical)
    shifts = [rows @ fit.coef[:, 0] for rows in model.contrasts]
    i = int(np.argmax([np.abs(shift).max() for shift in shifts]))
    j, comparison = int(np.abs(shifts[i]).argmax()), model.hypothesis.comparisons[i]
    se = np.sqrt(fit.contrast(model.contrasts[i][[j]]).unscaled.item() * np.median(variances[variances > 0]))
    units = np.ptp(model.design.matrix @ comparison.contrast[j]) / np.sum(comparison.contrast[j] ** 2)
    return _Shift(comparison, float(shifts[i][j]), abs(shifts[i][j]) * (units if model.is_slope else 1), se)


def _against_tmm(study: Study, data: Input, ratios: Array) -> Iterator[Finding]:
    largest, model = _largest_shift(study, ratios), study.model
    comparison, shift = largest.comparison, largest.effect
    if largest.size < _NOTED or not abs(shift) > largest.se / 2:
        return
    ours = "The default takes the bulk of the genes to be unchanged, and TMM the average gene"
    if isinstance(data.size_factors, np.ndarray) or data.controls is not None:
        ours = f"These results follow your {option('controls' if data.size_factors is None else 'size_factors')}"
        ours += ", while TMM takes the average gene to be unchanged"
    moved = f"the effects of {comparison.title} would be about {abs(shift):.2g} {'lower' if shift > 0 else 'higher'}"
    if model.hypothesis.joint:
        moved = f"the effects of {comparison.group!r} would differ by up to about {abs(shift):.2g}"
    others = ", and no other comparison's would move more" * (len(model.contrasts) > 1)
    advice = (
        f"Normalised by TMM, as in edgeR, {moved} in log2{others}. {ours}. The two part where more genes move one way "
        "than the other, or some libraries are mostly zeros. Genes with effects of about that size may be called by "
        f"one and not the other; {option('size_factors', 'tmm')} shows which."
    )
    if data.size_factors is None and data.controls is None:  # the user has made no choice, and may not know of one
        warn(Notice(advice))
    yield Finding("size_factors", comparison.title, -shift, advice, "note")


def _other_kind_of_factor(sizes: Array, by_tmm: Array, totals: Array) -> Iterator[Finding]:
    """Some tools store what multiplies the library size, or what multiplies the counts."""
    readings = {
        "edgeR's norm.factors, which leave out the depth. Multiply them by each sample's total count": sizes * totals,
        "scale factors, by which counts are multiplied. Take one over them": 1 / sizes,
    }
    scatter = np.std(np.log2(by_tmm / sizes))
    for kind, meant in readings.items():
        if scatter > _NOTED and np.std(np.log2(by_tmm / meant)) < scatter / 3:
            advice = f"The {option('size_factors')} do not follow the samples' depths. They look like {kind}."
            yield Finding("size_factors", "", float(scatter), advice, urgent=True)
            return


def _spike_ins(study: Study, data: Input, tests: Tests) -> Iterator[Finding]:
    names = study.response.logs.names
    is_spike = np.array([_SPIKE_IN.fullmatch(str(name)) is not None for name in names.tolist()], dtype=bool)
    if not is_spike.any():
        return
    spikes = is_spike[tests.order]
    n_called = np.sum(spikes & (tests.columns["pvals_adj"] < _FDR), axis=1)
    i, n_spikes = int(n_called.argmax()), int(is_spike.sum())
    text = f"{n_spikes:,} of the tested rows are spike-ins, and no genes ({listing(names[is_spike].sort_values(), 2)})."
    if 4 * n_called[i] < n_spikes:
        yield Finding("spike_ins", "", 0, f"{text} As a set, they do not move in any comparison.", "note")
        return
    effects, title = tests.columns["logfoldchanges"][i][spikes[i]], study.model.hypothesis.comparisons[i].title
    effect = np.nan if np.isnan(effects).all() else float(np.nanmedian(effects))
    moved = "" if np.isnan(effect) else f", with a median effect of {effect:+.2g}"
    remedy = "subtract their mean from each sample's logs"
    if data.kind in ("counts", "intensity"):
        remedy = f"name them in {option('controls')}, with {option('hidden', 0)}"
        remedy += f" and no {option('size_factors')}" * (data.size_factors is not None)
        if data.kind == "counts":
            remedy += f", or pass a column of their totals as {option('size_factors')}"
    advice = (
        f"{text} {n_called[i]:,} of them differ in {title}{moved}. If each cell got the same amount, it is the genes "
        f"as a whole that moved, the other way: to normalise by the spike-ins, {remedy}. If not, drop those rows."
    )
    yield Finding("spike_ins", title, effect, advice)
