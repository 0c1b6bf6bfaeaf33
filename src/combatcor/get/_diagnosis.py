from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from html import escape
from textwrap import fill
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._core.arrays import Array
from .._engine.diagnosis.study import diagnose_stored
from .._engine.methods import METHODS
from .._messages import listing, unknown, warn
from .._store.choice import diagnosis_key, tests_of_correction
from .._store.lineage import is_outdated, read_derived
from .._store.slots import order_of, read_entry
from .._store.studies import has_studies, in_order, read_findings, read_studies, undiagnosed


@dataclass(frozen=True, repr=False, eq=False)
class Diagnosis:
    """What :func:`diagnosis` returns. It prints as a report."""

    design: pd.DataFrame
    inflation: Array
    effective_n: float
    mean_effect: float
    variance_effect: float
    methods: pd.DataFrame
    zeta: pd.DataFrame
    recommendation: str
    reason: str
    paper: str
    findings: pd.DataFrame
    method: str

    def _sections(self) -> Iterator[tuple[str, str | pd.DataFrame]]:
        verb = "Keep" if self.recommendation == self.method else "Use"
        yield "Verdict", f'{verb} method="{self.recommendation}". {self.reason}'
        for finding in self.findings.sort_values("level", ascending=False, kind="stable").itertuples():
            yield f"{finding.level.capitalize()}: {finding.check.replace('_', ' ')}", finding.advice
        yield "Simulated on this design, at p < 0.05", _as_percent(self.methods)
        yield "Samples", self.design
        if self.design.shape[1] < 2:
            return
        yield (
            "Imbalance",
            f"It inflates a naive F statistic by {', '.join(f'{value:.2f}' for value in self.inflation)} (1 is "
            f"balanced). The {self.design.to_numpy().sum():,} samples are worth {self.effective_n:,.1f} balanced ones.",
        )
        yield (
            "Batch effects, net of sampling noise",
            f"A gene's batch means spread by {self.mean_effect:.2f} residual SDs. Its SD typically differs "
            f"between batches by a factor of {self.variance_effect:.2f}.",
        )
        if METHODS[self.method].uses_sigma:
            yield "Figure 6 of Li et al. (2023) advises", self.paper
            yield "ComBat+Cor across zeta", _as_percent(self.zeta.rename(index="{:.2g}".format))

    def __repr__(self) -> str:
        parts = (
            f"{title}\n{'-' * len(title)}\n{fill(body, 88) if isinstance(body, str) else body.to_string()}"
            for title, body in self._sections()
        )
        return "\n\n".join(parts)

    def _repr_html_(self) -> str:
        return "".join(
            f"<h4>{escape(title)}</h4>"
            + (f"<p>{escape(body)}</p>" if isinstance(body, str) else body.to_html(border=0))
            for title, body in self._sections()
        )


def _as_percent(rates: pd.DataFrame) -> pd.DataFrame:
    table = rates.map("{:.1%}".format).rename(columns=lambda name: name.replace("_", " "))
    return table.rename_axis(index=None, columns=rates.index.name)


def diagnosis(adata: AnnData, key: str | None = None, *, cell_type: str | None = None) -> Diagnosis:
    """Get the result of :func:`combatcor.tl.diagnose`.

    Parameters
    ----------
    adata
        An AnnData that has been diagnosed.
    key
        The diagnosis's ``key_added``. By default ``"diagnose"``, or else the diagnosis of
        :ref:`the usual result <which-result>`. If its result has been replaced, the new one is diagnosed.
    cell_type
        The cell type, where several were diagnosed.

    Returns
    -------
    An object that prints as a report, in a terminal or a notebook. Its attributes are:

    ``method``, ``recommendation``, ``reason``
        The method that was judged, the one to use, and the verdict in words.
    ``findings``
        A table with a row for each thing that is wrong or unusual in your own data; empty if there is none. It has the
        ``check``, the samples or column that it is ``about``, a ``figure`` for its size, ``advice``, and a
        ``level``: ``"note"`` if it needs no action, and ``"warning"`` if it is for you to decide.
    ``paper``
        What Figure 6 of Li et al. (2023) advises.
    ``design``
        The group × batch table. A continuous variable is cut at its quartiles.
    ``inflation``, ``effective_n``
        The factors by which imbalance inflates a naive F (Nygaard's eigenvalues), and n over their mean.
    ``mean_effect``
        The SD of a gene's batch means, in residual SDs.
    ``variance_effect``
        The geometric SD of a gene's SD across batches; 1 means no effect.
    ``methods``, ``zeta``
        Tables of ``false_positive_rate`` and ``power`` at p < 0.05: by method, and for ComBat+Cor by ζ.

    Examples
    --------
    >>> import combatcor as cc
    >>> adata = cc.datasets.simulate([[8, 3], [3, 8]], n_genes=1000)
    >>> cc.tl.de(adata, "group", reference="control", batch_key="batch")
    >>> cc.tl.diagnose(adata, n_genes=4000)
    >>> cc.get.diagnosis(adata).design
    batch    batch1  batch2
    group
    control       8       3
    treated       3       8
    """
    key = diagnosis_key(adata, key)
    entry = read_entry(adata, key, "diagnosis")
    if is_outdated(adata, entry) and has_studies(adata.uns[result := str(entry["source"]["key"])]):
        return _afresh(adata, result, cell_type, int(entry["params"]["n_genes"]))
    entry = read_derived(adata, key, "diagnosis", "Run `tl.diagnose` again.")
    _warn_about_a_later_test(adata, entry)
    parts = {str(part["cell_type"]): part for part in in_order(entry.get("cell_types", {}))}
    if cell_type is None and len(parts) > 1:
        raise ValueError(f"Each cell type has its own diagnosis. Pass `cell_type`: {listing(parts, 12)}.")
    if cell_type is None:
        return of_entry(next(iter(parts.values()), entry))
    if str(cell_type) not in parts:
        raise ValueError(undiagnosed(entry).get(str(cell_type), unknown("cell type", cell_type, parts)))
    return of_entry(parts[str(cell_type)])


def _afresh(adata: AnnData, key: str, cell_type: str | None, n_genes: int) -> Diagnosis:
    studies = read_studies(adata, key, cell_type)
    if len(studies) > 1:
        labels = listing((study.record.cell_type for study in studies), 12)
        raise ValueError(f"Each cell type has its own diagnosis. Pass `cell_type`: {labels}.")
    warn(
        f"uns[{key!r}] has been replaced since it was diagnosed, so this is a new diagnosis, which is not stored. "
        "Run `tl.diagnose` again to keep one."
    )
    return of_entry(diagnose_stored(studies[0], n_genes, 0))


def _warn_about_a_later_test(adata: AnnData, entry: Mapping[str, Any]) -> None:
    """A correction's error rates hold for any test of it, but the verdict is about one method."""
    tests = [adata.uns[name] for name in tests_of_correction(adata, entry["source"]["key"])]
    later = [test["params"] for test in tests if order_of(test) > order_of(entry)]
    methods = [params["method"] for params in later if params["groupby"] == entry["params"]["groupby"]]
    if methods and methods[-1] not in (entry["method"], entry["recommendation"]):
        warn(
            f"The verdict is about {entry['method']!r}, and the latest test was by {methods[-1]!r}. "
            "Run `tl.diagnose` again to judge that."
        )


def of_entry(entry: Mapping[str, Any]) -> Diagnosis:
    design = entry["design"]
    axes = (
        pd.Index(design[axis], name=str(name))
        for axis, name in zip(("groups", "batches"), design["names"], strict=True)
    )
    return Diagnosis(
        design=pd.DataFrame(np.array(design["counts"]), *axes),
        findings=read_findings(entry["findings"]).drop(columns="urgent"),
        method=str(entry["method"]),
        inflation=np.array(entry["inflation"]),
        effective_n=float(entry["effective_n"]),
        mean_effect=float(entry["mean_effect"]),
        variance_effect=float(entry["variance_effect"]),
        methods=entry["methods"].set_index("method"),
        zeta=entry["zeta"].set_index("zeta"),
        recommendation=str(entry["recommendation"]),
        reason=str(entry["reason"]),
        paper=str(entry["paper"]),
    )
