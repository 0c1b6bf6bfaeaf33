"""The test of gene sets in one stored study."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..._core.arrays import Array
from ..._core.counts.lognormal import abundance, as_frequencies
from ..._core.models.inference import Outcome, benjamini_hochberg
from ..._core.models.regression import Contrast, Regression
from ..._core.sets.collection import leading_members
from ..._core.sets.scores import Equaliser, gene_factors, set_scores, with_drawing
from ..._limits import check_memory
from ..._matrix.values import Values
from ..._messages import collected_warnings, listing, option
from ..._methods import AUTO, METHODS, Method
from ..._store.studies import StoredStudy, StudyRecord
from ..reopen import counts_behind, reopen_logs
from ..study import Study, fit_study
from ..values.counts import with_counts
from .matching import without_versions

_LEADING_GENES = 10
#: A correlation of 1 within subjects would give them an infinite variance.
_LARGEST_RHO = 0.99


@dataclass(frozen=True)
class Sets:
    """Sets over the values of one ``column`` of the gene table."""

    names: Array
    members: Any
    column: str
    genes: pd.Index
    min_size: int
    max_size: int


def check_method(method: Method, *, joint: bool) -> None:
    if joint:
        raise ValueError(
            "A joint test gives the genes no direction, so it cannot say whether a set goes up or down. "
            f"For gene sets, test levels or a slope, without {option('joint')} or {option('spline')}."
        )
    if not method.tests_sets:
        raise ValueError(
            f"Gene sets cannot be tested after {method.title}: they need a model that can be fitted to the sets' "
            f"scores and gives standard errors. Test the genes with {option('method', AUTO)}."
        )


def check_study(stored: StoredStudy) -> None:
    record, method = stored.record, METHODS[stored.record.params["method"]]
    check_method(method, joint=record.hypothesis.joint)
    if stored.params["values"] == "counts" and method.models_counts and "count_model" not in record.params:
        raise ValueError(
            f"uns[{stored.key!r}] is from an earlier combatcor, which fitted counts by voom. Run the test again."
        )
    if (stored.rows < 0).any():
        raise ValueError(
            f"Gene sets need all the samples of the test, and {listing(record.samples[stored.rows < 0], 3)} are gone. "
            "Use the whole AnnData, or run the test again on this one."
        )
    if (stored.columns < 0).any():
        remedy = "Run the test on `adata.raw.to_adata()`." if stored.params.get("use_raw") else "Use the whole AnnData."
        raise ValueError(
            f"A set is compared with all the genes that were tested, and this AnnData lacks "
            f"{listing(record.genes[stored.columns < 0], 3)}. {remedy}"
        )


def counted_genes(record: StudyRecord, table: pd.DataFrame, column: str) -> pd.DataFrame:
    """Give a comparison's tested genes by ``label``, with their ``position`` in the record.

    Of those that share a label, as the probes of a gene do, only the one with the highest mean counts.
    """
    codes = pd.factorize(np.concatenate([table["names"].to_numpy(dtype=object), record.genes.to_numpy(dtype=object)]))[
        0
    ]
    positions = np.empty(len(table), dtype=np.intp)  # names may be repeated, so the means tell the genes apart
    positions[np.lexsort((table["means"], codes[: len(table)]))] = np.lexsort((record.means, codes[len(table) :]))
    genes = table.assign(position=positions, label=without_versions(table[column]))[table["se"] > 0]
    return genes.sort_values("means", ascending=False, kind="stable").drop_duplicates("label")


def members_among(sets: Sets, genes: pd.DataFrame) -> Any:
    """Give the sets over the rows of :func:`counted_genes`."""
    members = sets.members.copy()
    members.resize(members.shape[0], members.shape[1] + 1)  # the last column stands for a gene that no set has
    return members[:, sets.genes.get_indexer(genes["label"]) % members.shape[1]]


def test_sets(stored: StoredStudy, tables: Iterable[pd.DataFrame], sets: Sets) -> Iterator[pd.DataFrame]:
    """Yield a table of sets for each comparison's table of genes. It is empty if no set has a fitting size."""
    n_values = len(stored.rows) * (8 * len(stored.columns) + 4 * len(sets.names))
    check_memory(8 * n_values, "The test of gene sets", "Aggregate cells with `pp.pseudobulk` first.")
    reopened = _Reopened.of(stored)
    for rows, table in zip(reopened.study.hypothesis.contrasts, tables, strict=True):
        genes = counted_genes(stored.record, table, sets.column)
        members = members_among(sets, genes)
        sizes = np.diff(members.indptr)
        fitting = (sizes >= sets.min_size) & (sizes <= sets.max_size) & (sizes < len(genes))
        if not fitting.any():
            yield pd.DataFrame()
            continue
        yield _table(sets.names[fitting], members[fitting], genes, reopened.test(rows, genes, members[fitting]))


@dataclass(frozen=True)
class _Reopened:
    stored: StoredStudy
    study: Study
    #: All alike, except for counts. Other values may be ratios to a control, whose mean is the effect itself.
    abundance: Array

    @classmethod
    def of(cls, stored: StoredStudy) -> _Reopened:
        study = reopen_logs(stored, np.arange(len(stored.columns)))
        if stored.params["values"] != "counts":
            return cls(stored, study, study.positions)
        counts, sizes = counts_behind(stored, study)
        weights = study.values.weights
        study = with_counts(study, counts, sizes, study.values.names, weights)
        return cls(stored, study, abundance(counts, as_frequencies(weights, len(counts))))

    def test(self, rows: Array, genes: pd.DataFrame, members: Any) -> Outcome:
        """Test the sets over these genes, for the contrast ``rows``."""
        positions, everyone = genes["position"].to_numpy(), np.arange(len(self.stored.rows))
        effect, se = genes[["logfoldchanges", "se"]].to_numpy().T / self.stored.params["log2_factor"]
        equaliser = _equaliser(self.study, self.stored.record.params, rows)
        complete, weights = equaliser.apply(*self.study.working.excerpt(everyone, positions))
        scores = set_scores(members, (complete - complete.mean(axis=0)) * gene_factors(effect, se))
        outcome = _test_scores(self.study, rows, Values.of(scores, pd.RangeIndex(members.shape[0]), weights))
        return with_drawing(outcome, members, effect / se, genes["df"].to_numpy(), self.abundance[positions])


def _equaliser(study: Study, params: Mapping[str, Any], rows: Array) -> Equaliser:
    subjects = [column for column in study.subjects if column.name in list(params.get("subjects_used", ()))]
    if not subjects:
        return Equaliser(study.absorbed.regression, study.absorbed.contrast(rows))
    finest = max(subjects, key=lambda column: (len(column.levels), column.name))
    regression = Regression(finest.values, len(finest.levels), study.full_matrix[0])
    contrast = Contrast(np.zeros((1, regression.n_levels)), study.full_contrast(rows))
    rho = float(np.clip(np.nan_to_num(params["rho"]), 0, _LARGEST_RHO))
    return Equaliser(regression, contrast, rho / (1 - rho))


def _test_scores(study: Study, rows: Array, scores: Values) -> Outcome:
    """Test the scores as if they were genes."""
    comparison = replace(study.hypothesis.comparisons[0], contrast=rows)
    hypothesis = replace(study.hypothesis, comparisons=[comparison])
    with collected_warnings():  # those about the design were given with the genes
        return fit_study(replace(study, values=scores, counts=None, hypothesis=hypothesis)).outcomes[0]


def _table(names: Array, members: Any, genes: pd.DataFrame, outcome: Outcome) -> pd.DataFrame:
    sizes, effects = np.diff(members.indptr), genes["logfoldchanges"].to_numpy()
    signs, shown = np.where(outcome.effect < 0, -1, 1), genes.get("symbol", genes["names"]).to_numpy(dtype=object)
    leading = leading_members(members, effects / genes["se"].to_numpy(), signs, _LEADING_GENES)
    table = pd.DataFrame(
        {
            "set": names,
            "n_genes": sizes,
            "direction": np.where(np.isnan(outcome.pvalue), "", np.where(signs > 0, "up", "down")).astype(object),
            "logfoldchanges": members @ effects / sizes,
            "scores": outcome.statistic,
            "pvals": outcome.pvalue,
        }
    )
    order = np.argsort(outcome.pvalue, kind="stable")
    return table.iloc[order].assign(
        pvals_adj=benjamini_hochberg(outcome.pvalue[order]),
        leading_genes=[", ".join(shown[leading[position]]) for position in order.tolist()],
    )
