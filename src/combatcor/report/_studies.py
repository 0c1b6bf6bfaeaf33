"""Each study's numbers: its samples, what the correction did, and its diagnosis."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._core.arrays import Array
from .._design.columns import Column, cross_table, in_memory
from .._engine.methods import METHODS
from .._messages import collected_warnings
from ..pl._hidden_factors import explained
from ..pl._sigma import study_sigma
from ..pl._similarity import components
from ..pl._view import MOST_SHOWN, View
from ..tl._variance_partition import RESIDUAL, variance_partition
from ._methods import FACTORS
from ._packing import rounded
from ._trust import Diagnosed
from ._words import capital, counted, joined

_HIDDEN = "hidden factors"
_MOST_TERMS = 8


def describe_study(view: View, diagnosis: Diagnosed, n_studies: int) -> dict[str, Any]:
    record, most = view.stored.record, max(MOST_SHOWN // n_studies, 200)
    order, n_hidden = view.in_order(most), int(record.params.get("n_hidden", 0))
    design = cross_table(view.groups, view.batch or view.everyone)
    described = {
        "cell_type": record.cell_type,
        "n_samples": len(record.samples),
        "samples": view.names(order),
        "group": column_entry(view.groups, order),
        "batch": view.batch and column_entry(view.batch, order),
        "subject": view.subject and column_entry(view.subject, order),
        "design": design.to_numpy().tolist(),
        "quality": {name: rounded(values[order]) for name, values in view.quality().items()},
        "outliers": np.flatnonzero(view.outliers[order]).tolist(),
        "removed": _removed(view),
        "hidden": [rounded(record.design.matrix[order, i]) for i in range(min(n_hidden, 4))],
        "facts": list(_facts(view)),
        "diagnosis": diagnosis if isinstance(diagnosis, str) else _diagnosis(view, diagnosis),
    }
    try:
        samples, *stages = view.for_components(most)
    except (KeyError, ValueError) as error:
        return described | {"missing": f"These figures cannot be drawn. {error.args[0]}"}
    places = np.searchsorted(samples, order)
    pca = [components(values) for values in stages[: 1 + bool(described["removed"])]]
    if _look_alike(pca[0][0], pca[-1][0]):  # as in a single batch, or with subjects that share little
        pca = pca[:1]
    return described | {
        "pca": [{"scores": rounded(scores[places].T), "shares": rounded(shares)} for scores, shares in pca],
        "shares": _shares(view, samples, int(np.clip(10_000 // (len(samples) * n_studies), 60, 300))),
    }


def _look_alike(scores: Array, others: Array) -> bool:
    """Whether no sample moves by more than its marker's width between two plots of components."""
    return bool((np.abs(scores - others) <= 0.03 * np.ptp(scores, axis=0)).all())


def column_entry(column: Column, rows: Array) -> dict[str, Any]:
    return {"name": column.name, "levels": list(column.levels), "codes": column.values[rows].tolist()}


def _removed(view: View) -> list[str]:
    """Name what the second PCA lacks."""
    design, n_hidden = view.stored.record.design, int(view.stored.record.params.get("n_hidden", 0))
    others = (coefficient.column for coefficient in design.coefficients[n_hidden : design.n_nuisance])
    names = [view.batch and view.batch.name, *others, n_hidden and _HIDDEN, view.subject and view.subject.name]
    return list(dict.fromkeys(str(name) for name in names if name))


def _facts(view: View) -> Iterator[str]:
    """Say what the method estimated for the study as a whole."""
    params = view.stored.record.params
    used = [column for column in view.stored.record.subjects if column.name in list(params.get("subjects_used", ()))]
    if used and np.isfinite(params.get("rho") or np.nan):
        subject = max(used, key=lambda column: len(column.levels))
        yield f"Two samples of one {subject.name} typically have a correlation of {params['rho']:.2f}."
    findings = view.stored.record.findings
    told = set(findings["about"][findings["check"] == "group_variance"])
    for stored_factors in (params[name] for name in FACTORS if name in params):
        factors, levels = np.asarray(stored_factors["factors"]), stored_factors["levels"]
        ratio, high, low = factors.max() / factors.min(), levels[factors.argmax()], levels[factors.argmin()]
        if ratio >= 1.05 and stored_factors["column"] not in told:  # a finding has its own estimate of this ratio
            column = stored_factors["column"]
            yield f"By {column}, the test took {high} to have {ratio:.1f} times the variance of {low}."
    if shares := [f"{share:.0%}" for share in params.get("hidden_shares", ())]:
        yield f"Of the variance that the known variables leave, the hidden factors explain {joined(shares)}."
        yield from _what_factors_follow(view, len(shares))
        if "n_calls" in params:
            after, before = counted(int(params["n_calls"]), "call"), int(params["n_calls_without_hidden"])
            yield f"At an FDR of 5%, the test makes {after} with them, and {before:,} without."
    elif params.get("hidden_searched"):
        yield "Hidden factors were looked for, and none was taken."
    if count := int(params.get("n_not_converged", 0)):
        yield f"The fit did not converge for {counted(count, 'gene')}, left without a p-value."


def _what_factors_follow(view: View, count: int) -> Iterator[str]:
    obs = in_memory(view.stored.holder.obs).iloc[view.stored.rows[view.samples]]
    for i, shares in explained(view.stored.record.design.matrix[view.samples, :count], obs).items():
        if shares.max() > 0.5:
            yield f"Hidden factor {i + 1} follows {shares.idxmax()}, which explains {shares.max():.0%} of it."


def _shares(view: View, samples: Array, n_genes: int) -> dict[str, Any] | str:
    """Give each term's mean share of the variance before and after the adjustment, or why there are none."""
    record = view.stored.record
    genes = view.genes[np.argsort(record.means[view.genes], kind="stable")][:: -(-len(view.genes) // n_genes)]
    known = {c.name: c for c in [view.tested, view.batch, *record.subjects, *record.design.sources.values()] if c}
    columns = [c.take(samples) for c in known.values() if c.name and c.values.ndim == 1]
    columns = [c for c in columns if not c.levels or 1 < len(np.unique(c.values)) < len(samples)][:_MOST_TERMS]
    obs = {f"term {i}": pd.Categorical(c.values) if c.levels else c.values for i, c in enumerate(columns)}
    names = [column.name for column in columns]
    for i in range(int(record.params.get("n_hidden", 0))):
        obs[f"factor {i}"] = record.design.matrix[samples, i]
        names.append(_HIDDEN)
    stages = view.values(samples, genes)[: 1 + view.removes_anything]
    small = AnnData(np.hstack(stages), obs=pd.DataFrame(obs, index=samples.astype(str)))
    try:
        with collected_warnings():
            variance_partition(small, list(obs))
    except ValueError:
        return "The variance cannot be divided among these variables. `tl.variance_partition` says why."
    shares = small.varm["variance_partition"].set_axis([*names, RESIDUAL], axis=1).T.groupby(level=0, sort=False)
    table = shares.sum(min_count=1).T
    means = table.groupby(np.repeat(np.arange(len(stages)), len(genes))).mean().fillna(0)
    return {"terms": list(means.columns), "means": means.round(3).to_numpy().tolist(), "n_genes": len(genes)}


def _diagnosis(view: View, diagnosis: Any) -> dict[str, Any]:
    run, advised = METHODS[diagnosis["method"]], METHODS[diagnosis["recommendation"]]
    described: dict[str, Any] = {
        "reason": str(diagnosis["reason"]),
        "methods": [
            {
                "title": capital(METHODS[row.method].title.removeprefix("the ")),
                "run": row.method == run.name,
                "false": row.false_positive_rate,
                "power": row.power,
            }
            for row in diagnosis["methods"].dropna().itertuples()
        ],
        "balance": "",
    }
    if view.batch and len(view.batch.levels) > 1:
        described["balance"] = (
            f"Given how the groups are spread over the batches, the {len(view.stored.rows):,} samples are worth "
            f"{diagnosis['effective_n']:,.0f} in a balanced design."
        )
    if (run.uses_sigma or advised.uses_sigma) and len(diagnosis["zeta"]):
        described["zeta"] = {name: rounded(values, 8) for name, values in diagnosis["zeta"].items()}
        described["zeta"] |= {"used": float(diagnosis["used_zeta"]), "paper": str(diagnosis["paper"])}
    if run.uses_sigma:
        matrix, blocks = study_sigma(view, 60)
        described["sigma"] = {"values": rounded(matrix.round(3), 6), "batch": blocks.values.tolist()}
    return described
