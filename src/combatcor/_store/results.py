"""Test results: the long table, and the record arrays that scanpy reads."""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import union_categoricals

from .._core.arrays import Array
from .._core.correction.adjustment import scatter
from .._core.models.inference import Outcome, benjamini_hochberg
from .._design.hypothesis import NO_LEVEL, Hypothesis
from .._limits import check_memory
from .._messages import DataError, Notice, listing, option, warn
from .._methods import DEFAULT
from .record_arrays import savable
from .slots import new_entry

_SCANPY_COLUMNS = ("names", "scores", "logfoldchanges", "pvals", "pvals_adj")
#: A gene in a comparison: its outcome from the fit (40), its row of the table (132), scanpy's arrays (48) and
#: working copies.
_BYTES_PER_ROW = 252
#: For counts, the likelihood and what it is built from.
_MORE_FOR_COUNTS = 160
_LAST_COLUMNS = ("logfoldchanges_shrunk", "mean_group", "mean_reference", "n_group", "n_reference")


def check_table_fits(n_comparisons: int, n_genes: int, *, counts: bool = False) -> None:
    """Refuse a result that would not fit in memory, before it is computed."""
    check_memory(
        (_BYTES_PER_ROW + _MORE_FOR_COUNTS * counts) * n_comparisons * n_genes,
        f"The results of {n_comparisons:,} comparisons of {n_genes:,} genes",
        f"Test some levels at a time, with {option('groups')}, or all in one F-test, with {option('joint', True)}.",
    )


def result_table(
    hypothesis: Hypothesis,
    outcomes: Sequence[Outcome],
    names: pd.Index,
    genes: Array,
    means: Array,
    log2_factor: float,
    labels: Mapping[str, Array],
    flags: Mapping[str, Array],
    sides: Array | None,
) -> pd.DataFrame:
    """Tabulate every gene, by comparison and p-value.

    ``outcomes`` and ``flags`` cover the masked genes; ``means`` and ``labels`` cover all, and so do ``sides``, the
    (2, comparisons, genes) means of the groups and the references. Without those, it is a single step's brief table.
    """
    extra = dict(labels)
    for name, values in flags.items():
        extra[name] = np.zeros(len(genes), values.dtype)
        extra[name][genes] = values
    statistics: dict[str, Array] = {}
    order = np.empty((len(outcomes), len(names)), dtype=np.min_scalar_type(len(names)))
    for position, outcome in enumerate(outcomes):
        part, order[position] = _statistics(outcome, genes, log2_factor)
        statistics = statistics or {name: np.empty(order.shape) for name in part}
        for name, values in part.items():
            statistics[name][position] = values
    effects = {} if sides is None else _effect_columns(hypothesis, outcomes, genes, log2_factor, sides, order)
    order = order.ravel()

    def repeated(field: str) -> pd.Categorical:
        codes, levels = pd.factorize(pd.Index([getattr(comparison, field) for comparison in hypothesis.comparisons]))
        return pd.Categorical.from_codes(codes, levels).repeat(len(names))

    columns = {
        "group": repeated("group"),
        "names": names.to_numpy(dtype=object)[order],
        **{name: values.ravel() for name, values in statistics.items()},
        "means": means[order],
        **({} if sides is None else {"reference": repeated("reference")}),
        **({"within": repeated("within")} if hypothesis.comparisons[0].within else {}),
        **{name: values[order] for name, values in extra.items()},
        **effects,
    }
    return pd.DataFrame(columns, copy=False)


def _effect_columns(
    hypothesis: Hypothesis, outcomes: Sequence[Outcome], genes: Array, log2_factor: float, sides: Array, order: Array
) -> dict[str, Array]:
    """``sides`` is put in the table's order."""
    shrunk = np.empty(order.shape)
    for i, (outcome, rows) in enumerate(zip(outcomes, order, strict=True)):
        shrunk[i] = scatter(log2_factor * outcome.shrunken_effect()[None], genes)[0, rows]
        sides[:, i] = sides[:, i, rows]
    sizes = np.array([(own.n_group, own.n_reference) for own in hypothesis.comparisons], dtype=np.int32)
    columns = shrunk, *sides, *sizes.T.repeat(order.shape[1], axis=1)
    return {name: values.ravel() for name, values in zip(_LAST_COLUMNS, columns, strict=True)}


def _statistics(outcome: Outcome, genes: Array, log2_factor: float) -> tuple[dict[str, Array], Array]:
    low, high = outcome.interval
    fields = np.vstack([outcome.statistic, outcome.df, outcome.pvalue, outcome.effect, outcome.se, low, high])
    fields[3:] *= log2_factor
    fields = scatter(fields, genes)
    order = np.argsort(fields[2])
    if not (np.diff(fields[2, order]) > 0).all():  # ties, as at zero, go by the statistic and then by position
        order = np.lexsort((-np.abs(fields[0]), fields[2]))
    scores, df, pvals, effect, se, low, high = fields.take(order, axis=1)
    columns = {"scores": scores, "logfoldchanges": effect, "pvals": pvals, "pvals_adj": benjamini_hochberg(pvals)}
    return {**columns, "se": se, "df": df, "ci_low": low, "ci_high": high}, order


def join_tables(tables: Mapping[str, pd.DataFrame], by_cell_type: bool) -> pd.DataFrame:
    parts, columns = list(tables.values()), dict[str, Any]()
    names = dict.fromkeys(name for part in parts for name in part.columns)
    for name in sorted(names, key=lambda name: name in _LAST_COLUMNS):
        if name in ("group", "reference", "within"):
            labels = [part[name].array if name in part else pd.Categorical([""]).repeat(len(part)) for part in parts]
            columns[name] = union_categoricals(labels)
        else:
            pieces = [part[name] if name in part else pd.Series(np.nan, part.index) for part in parts]
            columns[name] = pd.concat(pieces, ignore_index=True)
        if name == "means" and by_cell_type:
            cell_types = pd.Categorical(list(tables), list(tables))
            columns["cell_type"] = cell_types.repeat([len(part) for part in parts])
    return pd.DataFrame(columns, copy=False)


def comparisons_of(table: pd.DataFrame) -> list[tuple[dict[str, str], Array]]:
    """Give the labels of each comparison in a table, and the positions of its rows."""
    by = [name for name in ("cell_type", "group", "reference", "within") if name in table]
    codes = np.column_stack([table[name].cat.codes.to_numpy() for name in by])
    bounds = [0, *(np.flatnonzero((codes[1:] != codes[:-1]).any(axis=1)) + 1), len(table)]
    return [({name: table[name].iat[start] for name in by}, np.arange(start, stop)) for start, stop in pairwise(bounds)]


def comparison_title(labels: Mapping[str, str], params: Mapping[str, Any]) -> str:
    group, reference, within = labels["group"], labels.get("reference", params["reference"]), labels.get("within")
    if params.get("spline"):
        title = f"Any change along {group}"
    elif params.get("joint"):
        title = f"Any effect of {group}"
    elif params["groupby"] is None:
        title = "The contrast"
    else:
        title = (
            f"Slope of {group}"
            if params.get("slope", reference == NO_LEVEL and params["groupby"] == group)
            else f"{group} against {reference}"
        )
    return (f"{labels['cell_type']}, " if "cell_type" in labels else "") + title + (f" ({within})" if within else "")


def no_gene_to_test() -> DataError:
    return DataError(
        "No gene can be tested: all are constant, have too few values, or were passed through by the "
        "correction. Check the layer and any mask, and that the replicates are not copies of one sample."
    )


def count_untested(outcomes: Sequence[Outcome], names: pd.Index, wanted: Array, genes: Array) -> int:
    """Warn about wanted genes that got no p-value in some test; refuse if none got any."""
    n_tests = np.zeros(len(genes), dtype=np.intp)
    for outcome in outcomes:
        n_tests[genes] += ~np.isnan(outcome.pvalue)
    if not n_tests.any():
        raise no_gene_to_test()
    untested = wanted & (n_tests < len(outcomes))
    if count := int(untested.sum()):
        passed = int((wanted & ~genes).sum())
        text = (
            f"{count:,} of {wanted.sum():,} genes were not tested, and are NaN ({listing(names[untested], 3)}): "
            f"{passed:,} passed through by the correction, {count - passed:,} constant or with too few values."
            + (f" {option('method', DEFAULT.name)} tests genes that a correction passes through." if passed else "")
        )
        warn(Notice(text))
    return count


def result_entry(table: pd.DataFrame, params: Mapping[str, Any], **details: Any) -> dict[str, Any]:
    params = {"use_raw": False, **params, "corr_method": "benjamini-hochberg"}
    return new_entry("test", params=params, table=table, **_record_arrays(table, bool(params.get("joint"))), **details)


def _record_arrays(table: pd.DataFrame, joint: bool) -> dict[str, Any]:
    """Rank the tested genes of each group by falling score, as scanpy does."""
    values = {column: table[column].to_numpy(dtype=object if column == "names" else None) for column in _SCANPY_COLUMNS}
    several = not joint and "reference" in table and len(table["reference"].cat.categories) > 1
    ranked = {}
    for labels, rows in comparisons_of(table):
        tested = rows[~np.isnan(values["pvals"][rows])].astype(np.min_scalar_type(len(table)))
        group = f"{labels['group']} vs {labels['reference']}" if several else labels["group"]
        field = " | ".join(filter(None, [labels.get("cell_type"), group, labels.get("within")]))
        field = field.replace(":", ";")  # zarr refuses colons
        while field in ranked:
            field += "'"
        ranked[field] = tested[np.argsort(-values["scores"][tested], kind="stable")]
    longest = max(ranked.values(), key=len)
    arrays = {
        column: np.recarray(len(longest), [(field, own.dtype) for field in ranked]) for column, own in values.items()
    }
    for field, rows in ranked.items():
        for column, array in arrays.items():
            if len(rows) < len(longest):
                array[field] = values[column][longest] if column == "names" else np.nan
            array[field][: len(rows)] = values[column][rows]
        if len(rows) < len(longest):  # the fields share one length, so fill up with genes this group lacks
            spare = values["names"][longest][~pd.Index(values["names"][longest]).isin(values["names"][rows])]
            spare = spare[: len(longest) - len(rows)]
            arrays["names"][field][len(rows) : len(rows) + len(spare)] = spare
    return {column: savable(array) for column, array in arrays.items()}
