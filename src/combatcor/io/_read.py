from collections.abc import Collection
from os import PathLike
from pathlib import Path
from typing import Literal

import anndata as ad
import numpy as np
import pandas as pd
from anndata import AnnData

from .._adata.messages import check_option, listing, warn
from . import _dialects as dialects
from ._grid import parse_grid
from ._matching import best_match, refuse_repeats, sheet_rows
from ._numbers import is_number
from ._sheet import read_sheet, typed
from ._table import Table
from ._text import read_lines


def read(
    expression: str | PathLike[str],
    samples: str | PathLike[str] | None = None,
    *,
    genes_in: Literal["rows", "columns"] | None = None,
    sample_column: str | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
    strict: Collection[str] | None = None,
    backed: bool = False,
) -> AnnData:
    """Read an h5ad file, a zarr store, or an expression table with its sample sheet.

    The delimiter, the header, the decimal mark and the orientation are found from the files. Where a file
    is ambiguous, this stops and names the argument that settles it. :doc:`/files` lists the forms that are
    understood, and the size limits.

    Parameters
    ----------
    expression
        h5ad, zarr, or a table: CSV, TSV, xlsx, GCT, featureCounts output or a GEO series matrix.
    samples
        A table with a row per sample, in any order. For h5ad and zarr, it is joined on ``obs_names``.
    genes_in
        The orientation of the table. By default it is found by matching the sample names.
    sample_column
        The sheet's column of sample names. By default the one that matches the table best.
    decimal
        The decimal mark of both files.
    encoding
        The encoding of text files without a byte-order mark. By default UTF-8, or else cp1252.
    strict
        The sheet's columns in which an ambiguity is an error; in others it leaves text. By default all.
    backed
        Leave the ``X`` of an h5ad file on disk.

    Returns
    -------
    Samples × genes, in the order of the table. ``X`` is float64, with NaN for missing values. ``obs`` has the
    sheet's columns, as numbers or categories, and ``var`` has the table's annotation columns.
    """
    if genes_in is not None:
        check_option("genes_in", genes_in, ("rows", "columns"))
    if decimal is not None:
        check_option("decimal", decimal, (".", ","))
    path, strict = _existing(expression), [strict] if isinstance(strict, str) else strict
    sheet, delimiter = (None, ",") if samples is None else read_sheet(_existing(samples), encoding)

    adata = _read_anndata(path, backed)
    if adata is None:
        adata, found = _read_table(path, sheet, genes_in, sample_column, decimal, encoding)
    elif sheet is not None:
        names = list(adata.obs_names)
        match = best_match({"rows": names}, sheet, sample_column)
        found = sheet_rows(match, names, match.rows, sheet)
    else:
        return adata
    for name, column in typed(found, delimiter, decimal, strict).items():
        adata.obs[name] = column.array
    return adata


def _existing(name: str | PathLike[str]) -> Path:
    path = Path(name).expanduser()
    if not path.exists():
        raise FileNotFoundError(f"There is no file {str(path)!r}. Check the path.")
    return path


def _read_anndata(path: Path, backed: bool) -> AnnData | None:
    if not path.is_dir() and path.suffix != ".h5ad":
        with path.open("rb") as file:
            if file.read(4) != b"\x89HDF":
                return None
    try:
        return ad.read_zarr(path) if path.is_dir() else ad.read_h5ad(path, backed="r" if backed else None)
    except MemoryError:
        raise ValueError(f"{path} does not fit in memory. Open it with `anndata.experimental.read_lazy`.") from None
    except Exception as error:  # anndata passes on whatever its back end raises
        kind = "a zarr store" if path.is_dir() else "an h5ad file"
        raise ValueError(
            f"{path} cannot be read as {kind} ({error}). Check that anndata wrote it, and in full."
        ) from error


def _read_table(
    path: Path,
    sheet: pd.DataFrame | None,
    genes_in: str | None,
    sample_column: str | None,
    decimal: str | None,
    encoding: str | None,
) -> tuple[AnnData, pd.DataFrame]:
    """Give the values, and what is known of their samples, as text."""
    lines = read_lines(path, encoding)
    table_lines, n_declared = dialects.unwrap(path, lines)
    table = Table.of(parse_grid(path, table_lines))
    rows, header = table.row_names(), table.header(table.columns)
    if sheet is None:
        match, genes_in = None, genes_in or _guess_orientation(table, certain=table_lines is not lines)
    else:
        axes = {"rows": header, "columns": rows}  # the samples' names, by where the genes are
        match = best_match({genes_in: axes[genes_in]} if genes_in else axes, sheet, sample_column)
        genes_in = match.axis

    listed = (
        {i for i, row in zip(table.columns, match.rows, strict=True) if row >= 0}
        if match and genes_in == "rows"
        else set()
    )
    notes = [
        i
        for position, (i, name) in enumerate(zip(table.columns, header, strict=True))
        if i not in listed
        and (position < n_declared or i in table.text_columns or (genes_in == "rows" and dialects.is_annotation(name)))
    ]
    columns = sorted(set(table.columns) - set(notes))
    _check_columns(table, columns)
    values, annotation = table.numbers(columns, decimal), pd.DataFrame(index=rows)
    if notes:
        annotation = (
            table.text(notes)
            .set_axis(rows)
            .set_axis([n or f"column {i + 1}" for i, n in zip(notes, table.header(notes), strict=True)], axis=1)
        )

    if genes_in == "rows":
        values, obs, var = values.T, pd.DataFrame(index=table.header(columns)), annotation
    else:
        obs, var = annotation, pd.DataFrame(index=table.header(columns))
    refuse_repeats(obs.index, str(path))
    if sheet is not None and match is not None:
        found = match.rows if genes_in == "columns" else [match.rows[table.columns.index(i)] for i in columns]
        described = sheet_rows(match, obs.index, found, sheet)
        obs = described.join(obs.set_axis(described.index).drop(columns=described.columns, errors="ignore"))
    elif (described := dialects.geo_samples(lines)) is not None:
        obs = described.reindex(obs.index, fill_value="")
    genes = _real_genes(path, var.index)
    return AnnData(np.ascontiguousarray(values[:, genes]), obs=obs[[]].copy(), var=var[genes].copy()), obs


def _guess_orientation(table: Table, *, certain: bool) -> str:
    if not certain and len(table.columns) > len(table.grid.body):
        raise ValueError(
            f"{table.grid.path} has more columns than rows, and there is no sample sheet to match. Pass "
            "`samples`, or say where the genes are with `genes_in` (--genes-in)."
        )
    return "rows"


def _check_columns(table: Table, columns: list[int]) -> None:
    path, names = table.grid.path, table.header(columns)
    if not columns:
        raise ValueError(f"{path} has no column of numbers. Pass the expression table first, then the sample sheet.")
    if "" in names:
        raise ValueError(f"Column {columns[names.index('')] + 1} of {path} has values but no name. Name or remove it.")
    if all(is_number(name) and not name.isdigit() for name in names):
        raise ValueError(f"{path} has no header: its first line holds values. Add a line of names.")


def _real_genes(path: Path, names: pd.Index) -> np.ndarray:
    """Flag the rows that are genes, and warn about the others and about names that became dates."""
    if dates := list(filter(dialects.is_date, names)):
        warn(
            f"The gene names {listing(dates)} in {path} look like dates, as a spreadsheet makes of MARCH1 or "
            "SEPT2. Export the table again from its source, or use gene identifiers."
        )
    summaries = np.array([dialects.is_summary(name) for name in names])
    if summaries.any():
        warn(f"Left out {listing(names[summaries])} of {path}: these are totals, not genes.")
    return ~summaries
