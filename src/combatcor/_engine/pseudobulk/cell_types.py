"""The analysis, once for each cell type of pseudobulk samples."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from ..._design.columns import Column, factorize, read_column, series
from ..._design.curve import read_axis
from ..._design.formula import formula_columns, rescaled_columns
from ..._messages import DataError, Notice, collected_warnings, listing, merged_by_cell_type, progress, warn
from ..._store.results import check_table_fits
from ..analysis import analyse
from ..build import build_model, warn_about_levels
from ..inputs import Input
from ..model import Model
from ..outputs import Result
from ..request import Request

ALL_CELLS = "all cells"


def analyse_cell_types(
    data: Input, request: Request, key: str | None, labels: Sequence[str], min_cells: int
) -> tuple[dict[str, Result], dict[str, str], list[tuple[str, str]]]:
    """Give the results by cell type, the reason for each of ``labels`` that could not be tested, and all warnings."""
    names = [name for name in formula_columns(request.covariates) if name in data.sheet.obs]
    columns = {name: read_column(data.sheet, name) for name in names}
    if request.groupby is not None:
        if request.spline is not None:
            read_axis(data.sheet, request.groupby, request.spline)  # which refuses what no cell type could fit
        column = columns[request.groupby] = read_column(data.sheet, request.groupby)
        warn_about_levels(column, request)
        request = _with_fixed_levels(request, column)
    rescaled = rescaled_columns(request.covariates)
    if (
        key is not None
        and not request.joint
        and (request.groupby in rescaled or (rescaled and request.contrast is not None))
    ):
        warn(
            f"The formula rescales {listing(sorted(rescaled))} within each cell type, so the sizes of its effects "
            "cannot be compared between them. Store the transformed values as a column first."
        )
    results, skipped, warnings = dict[str, Result](), dict[str, str](), list[tuple[str, str]]()
    for label, part in _parts(data, key, labels):
        with collected_warnings() as messages:
            try:
                if not len(part.rows):
                    raise DataError(f"No sample has {min_cells} cells of this type, so there are no replicates.")
                results[label] = analyse(part, request, _model_of(part, request, columns, min_cells))
            except DataError as error:
                skipped[label] = str(error)
        if label in results:
            warnings += [(label, message) for message in messages]
            _check_joined_table_fits(list(results.values()))
    report = " ".join(merged_by_cell_type(skipped.items()))
    if not results and key is None:
        raise ValueError(f"The sums cannot be tested. {skipped[ALL_CELLS]}")
    if not results:
        raise ValueError(f"No cell type can be tested. {report}")
    for line in [message for _, message in warnings] if key is None else merged_by_cell_type(warnings):
        warn(line)
    _warn_of_absent_levels(data, request, results, min_cells)
    if skipped:
        warn(f"Skipped {len(skipped)} of {len(skipped) + len(results)} cell types. {report}")
    return results, skipped, warnings


def _check_joined_table_fits(results: Sequence[Result]) -> None:
    n_comparisons = sum(len(result.record.hypothesis.comparisons) for result in results)
    check_table_fits(n_comparisons, sum(len(result.table) for result in results) // n_comparisons)


def _warn_of_absent_levels(data: Input, request: Request, results: Mapping[str, Result], min_cells: int) -> None:
    """Name the comparisons that a cell type lacks, which would otherwise only be missing from the table."""
    gaps = []
    for name in filter(None, [request.groupby, request.interaction]):
        column = read_column(data.sheet, name)
        for code, level in enumerate(column.levels):
            chosen = request.groups and not request.against_rest
            if name == request.groupby and chosen and level not in [*request.groups, request.reference]:
                continue
            has_level = column.values == code
            lacking = [
                label for label, result in results.items() if not has_level[result.record.sample_positions].any()
            ]
            if lacking:
                gaps.append(f"{level!r} of {name!r} in {listing(lacking)}")
    if gaps:
        text = f"Some levels are not compared, since no sample has {min_cells} cells of the type: {'; '.join(gaps)}."
        warn(Notice(text))


def _with_fixed_levels(request: Request, column: Column) -> Request:
    """Check the levels against the whole study, and choose one reference for all cell types."""
    if not column.levels:
        return request
    named = [request.groups] if np.isscalar(request.groups) else request.groups
    groups = None if named is None else [column.levels[column.find(level)] for level in named]
    if request.against_rest:
        return replace(request, groups=groups)
    if request.reference is None:
        return replace(request, groups=groups, reference=None if request.pairwise else column.levels[0])
    return replace(request, groups=groups, reference=column.levels[column.find(request.reference)])


def _parts(data: Input, key: str | None, labels: Sequence[str]) -> Iterator[tuple[str, Input]]:
    if key is None:
        yield ALL_CELLS, data
        return
    codes, present = factorize(series(data.sheet, key))
    for label in progress("Cell types")(labels):
        yield label, data.take(np.flatnonzero(np.array(present)[codes] == label))


def _model_of(part: Input, request: Request, whole: dict[str, Column], min_cells: int) -> Model:
    """Build a cell type's model, which must ask what the whole study's would."""
    for name, column in whole.items():
        present = read_column(part.sheet, name)
        if name == request.groupby:
            request = _with_present_levels(request, present, column, min_cells)
        elif request.contrast is not None and present.levels[:1] != column.levels[:1]:
            raise DataError(f"It lacks values of {name!r}, which would change the meaning of the contrast.")
    try:
        return build_model(part, request, as_far_as_possible=True)
    except (ValueError, KeyError) as error:  # a model reads only the samples' labels, so they are the cause
        raise DataError(error.args[0]) from None


def _with_present_levels(request: Request, present: Column, whole: Column, min_cells: int) -> Request:
    if not whole.levels:
        if present.levels:
            raise DataError(f"{present.name!r} takes fewer than three values, too few for a slope.")
        return request
    sizes = dict(zip(present.levels, np.bincount(present.values).tolist(), strict=True))
    if request.joint:  # an F-test is the same from every reference, so any level with replicates serves
        levels = [str(request.reference), *(request.groups or whole.levels)]
        request = replace(request, reference=next((level for level in levels if sizes.get(level, 0) > 1), levels[0]))
        request = replace(request, groups=request.groups and levels)
    baseline = None if request.against_rest else request.reference
    needed = "two groups" if baseline is None else f"{baseline!r} and another group"
    if sum(size > 1 for size in sizes.values()) < 2 or (baseline is not None and sizes.get(str(baseline), 0) < 2):
        raise DataError(
            f"There are no replicates: {needed} need two samples each, "
            f"and the numbers with {min_cells} cells or more are {sizes}."
        )
    return replace(request, groups=request.groups and [level for level in request.groups if level in sizes])
