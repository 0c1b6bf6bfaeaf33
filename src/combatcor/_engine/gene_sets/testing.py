"""The test of gene sets in one stored study."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..._core.arrays import Array
from ..._core.inference import Estimate, benjamini_hochberg, run_test
from ..._core.linear.model import LinearModel
from ..._core.sets.collection import leading_members
from ..._core.sets.scores import CommonWeights, add_sampling_variance, gene_scales, set_scores
from ..._limits import check_memory
from ..._matrix.values import Values
from ..._messages import collected_warnings, listing, option
from ..._store.studies import StoredStudy, StudyRecord
from ..methods import AUTO, METHODS, Method
from ..model import Model
from ..reopen import reopen_model, reopen_response
from ..response import Response, log_response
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
    genes = table.assign(position=record.positions_of(table), label=without_versions(table[column]))[table["se"] > 0]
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
    whole, method = reopen_model(stored.record)
    response, abundance = reopen_response(stored, whole, method, np.arange(len(stored.columns)))
    for comparison, table in zip(whole.hypothesis.comparisons, tables, strict=True):
        genes = counted_genes(stored.record, table, sets.column)
        members = members_among(sets, genes)
        sizes = np.diff(members.indptr)
        fitting = (sizes >= sets.min_size) & (sizes <= sets.max_size) & (sizes < len(genes))
        if not fitting.any():
            yield pd.DataFrame()
            continue
        model = replace(whole, hypothesis=replace(whole.hypothesis, comparisons=[comparison]))
        members, positions = members[fitting], genes["position"].to_numpy()
        effect, se = genes[["logfoldchanges", "se"]].to_numpy().T / stored.params["log2_factor"]
        values, weights = _complete_values(model, response, stored.record.params, positions)
        scores = set_scores(members, (values - values.mean(axis=0)) * gene_scales(effect, se))
        estimate = _estimate_scores(model, method, scores, weights)
        estimate = add_sampling_variance(estimate, members, effect / se, genes["df"].to_numpy(), abundance[positions])
        yield _table(sets.names[fitting], members, genes, estimate)


def _complete_values(model: Model, response: Response, params: Mapping[str, Any], genes: Array) -> tuple[Array, Array]:
    """Give the genes' values under weights that they all share, for the model's first comparison; and those weights."""
    subjects = [column for column in model.subjects if column.name in list(params.get("subjects_used", ()))]
    common = CommonWeights(model.linear, model.contrasts[0])
    if subjects:
        finest, (matrix, contrasts) = max(subjects, key=lambda column: (len(column.levels), column.name)), model.dense()
        linear = LinearModel.of(finest.values, len(finest.levels), matrix)
        rho = np.clip(np.nan_to_num(params["rho"]), 0, _LARGEST_RHO)
        common = CommonWeights(linear, np.pad(contrasts[0], ((0, 0), (linear.n_levels, 0))), float(rho / (1 - rho)))
    return common.apply(*response.load(genes))


def _estimate_scores(model: Model, method: Method, scores: Array, weights: Array) -> Estimate:
    """Fit the scores as if they were genes."""
    values = Values.of(scores, pd.RangeIndex(scores.shape[1]), weights)
    with collected_warnings():  # those about the design were given with the genes
        return method.fit(model, log_response(model, values)).estimates[0]


def _table(names: Array, members: Any, genes: pd.DataFrame, estimate: Estimate) -> pd.DataFrame:
    test = run_test(estimate)
    sizes, effects = np.diff(members.indptr), genes["logfoldchanges"].to_numpy()
    signs, shown = np.where(estimate.effect < 0, -1, 1), genes.get("symbol", genes["names"]).to_numpy(dtype=object)
    leading = leading_members(members, effects / genes["se"].to_numpy(), signs, _LEADING_GENES)
    table = pd.DataFrame(
        {
            "set": names,
            "n_genes": sizes,
            "direction": np.where(np.isnan(test.pvalue), "", np.where(signs > 0, "up", "down")).astype(object),
            "logfoldchanges": members @ effects / sizes,
            "scores": test.statistic,
            "pvals": test.pvalue,
        }
    )
    order = np.argsort(test.pvalue, kind="stable")
    return table.iloc[order].assign(
        pvals_adj=benjamini_hochberg(test.pvalue[order]),
        leading_genes=[", ".join(shown[leading[position]]) for position in order.tolist()],
    )
