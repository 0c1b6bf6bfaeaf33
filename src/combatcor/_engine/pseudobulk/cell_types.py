"""The analysis, once for each cell type of pseudobulk samples."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np

from ..._core.arrays import Array
from ..._core.progress import counted
from ..._core.tiles import n_threads, thread_map
from ..._design.columns import Column, factorize, read_column, series
from ..._design.curve import read_axis
from ..._design.formula import formula_columns, rescaled_columns
from ..._design.named import NamedContrast
from ..._limits import available_memory
from ..._matrix.jobs import one_blas_thread
from ..._messages import DataError, Notice, collected_warnings, listing, merged_by_cell_type, warn
from ..analysis import analyse
from ..build import build_model, warn_about_levels, with_sums_read
from ..inputs import Input
from ..model import Model
from ..outputs import Result
from ..request import Request
from ..size import check_cell_types_fit

T = TypeVar("T")

ALL_CELLS = "all cells"
#: An analysis holds about this much at most, its table aside.
_BYTES_PER_COUNT = 200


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
        request = with_sums_read(data.sheet, request) if request.named else _with_fixed_levels(request, column)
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
    results, skipped, warnings = _analyse_each(data, request, _rows_by_type(data, key, labels), columns, min_cells)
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


@one_blas_thread()
def _analyse_each(
    data: Input, request: Request, rows: Mapping[str, Array], columns: dict[str, Column], min_cells: int
) -> tuple[dict[str, Result], dict[str, str], list[tuple[str, str]]]:
    """Give each thread whole cell types, if they are enough and fit in memory side by side; else share each one."""
    skipped: dict[str, str] = {}
    warnings: dict[str, list[str]] = {label: [] for label in rows}

    def attempt(step: Callable[[Input], T], label: str) -> T | None:
        """Take a step for one cell type. If its data do not allow that, note the reason."""
        with collected_warnings() as messages:
            try:
                if not len(rows[label]):
                    raise DataError(f"No sample has {min_cells} cells of this type, so there are no replicates.")
                outcome = step(data if len(rows[label]) == len(data.rows) else data.take(rows[label]))
            except DataError as error:
                skipped[label] = str(error)
                return None
        warnings[label] += messages
        return outcome

    def analyse_one(label: str) -> Result | None:
        return attempt(partial(analyse, request=request, model=models[label]), label)

    build = partial(_model_of, request=request, whole=columns, min_cells=min_cells)
    models = {label: model for label in counted(rows, "Models") if (model := attempt(build, label))}
    check_cell_types_fit(data, rows, models, request.min_count)

    largest = _BYTES_PER_COUNT * max(map(len, rows.values()), default=0) * len(data.var)
    if len(models) >= 2 * n_threads() and n_threads() * largest < available_memory() / 2:
        outcomes = thread_map(analyse_one, list(models), "Cell types")
    else:
        outcomes = [analyse_one(label) for label in counted(models, "Cell types")]
    results = {label: result for label, result in zip(models, outcomes, strict=True) if result}
    reasons = {label: skipped[label] for label in rows if label in skipped}
    return results, reasons, [(label, message) for label in results for message in warnings[label]]


def _warn_of_absent_levels(data: Input, request: Request, results: Mapping[str, Result], min_cells: int) -> None:
    """Name the comparisons that a cell type lacks, which would otherwise only be missing from the table."""
    gaps = []
    for name in filter(None, [None if request.named else request.groupby, request.interaction]):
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
        some = _first_of(gaps, "; ")
        warn(Notice(f"Some levels are not compared, since no sample has {min_cells} cells of the type: {some}."))


def warn_of_lost_levels(of_cells: Sequence[str], sums: Column, min_cells: int) -> None:
    """Name the groups whose samples were all left out, as those of a lethal perturbation are."""
    if sums.levels and (lost := [level for level in of_cells if level not in sums.levels]):
        warn(Notice(f"{listing(lost)} of {sums.name!r} cannot be compared: no sample with {min_cells} cells is left."))


def _first_of(items: Sequence[str], separator: str, most: int = 12) -> str:
    return separator.join([*items[:most], f"and {len(items) - most:,} more"] if len(items) > most else items)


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


def _rows_by_type(data: Input, key: str | None, labels: Sequence[str]) -> dict[str, Array]:
    if key is None:
        return {ALL_CELLS: np.arange(len(data.rows))}
    codes, present = factorize(series(data.sheet, key))
    return {label: np.flatnonzero(np.array(present)[codes] == label) for label in labels}


def _model_of(part: Input, request: Request, whole: dict[str, Column], min_cells: int) -> Model:
    """Build a cell type's model, which must ask what the whole study's would."""
    for name, column in whole.items():
        present = read_column(part.sheet, name)
        if name == request.groupby and request.named:
            request = _with_possible_sums(request, present, min_cells)
        elif name == request.groupby:
            request = _with_present_levels(request, present, column, min_cells)
        elif request.contrast is not None and present.levels[:1] != column.levels[:1]:
            raise DataError(f"It lacks values of {name!r}, which would change the meaning of the contrast.")
    try:
        return build_model(part, request, as_far_as_possible=True)
    except (ValueError, KeyError) as error:  # a model reads only the samples' labels, so they are the cause
        raise DataError(error.args[0]) from None


def _with_possible_sums(request: Request, present: Column, min_cells: int) -> Request:
    """Keep the named contrasts whose levels are all there, with replicates on each side. The rest are not changed."""
    sizes = dict(zip(present.levels, np.bincount(present.values).tolist(), strict=True))

    def fault(contrast: NamedContrast) -> str:
        if lacking := [level for level in contrast.weights if level not in sizes]:
            return f"no sample of {listing(lacking)} has {min_cells} cells"
        for sign in (1, -1):
            side = [level for level, weight in contrast.weights.items() if sign * weight > 0]
            if sum(sizes[level] for level in side) < 2:
                return f"only one sample of {listing(side)} has {min_cells} cells, so there are no replicates"
        return ""

    faults = {contrast.name: text for contrast in request.named if (text := fault(contrast))}
    message = _first_of([f"{name!r} cannot be tested, since {text}" for name, text in faults.items()], "; ") + "."
    if len(faults) == len(request.named) or (faults and request.joint):
        raise DataError(message)
    if faults:
        warn(Notice(message))
    return replace(request, named=tuple(contrast for contrast in request.named if contrast.name not in faults))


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
        first = sorted(sizes, key=lambda level: level != baseline)
        numbers = _first_of([f"{sizes[level]} in {level!r}" for level in first], ", ")
        raise DataError(
            f"There are no replicates: {needed} need two samples each. "
            f"Samples with {min_cells} cells or more: {numbers}."
        )
    return replace(request, groups=request.groups and [level for level in request.groups if level in sizes])
