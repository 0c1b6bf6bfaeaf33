from __future__ import annotations

import filecmp
from collections.abc import Collection, Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Literal

import pandas as pd
from anndata import AnnData

from .._calls import watched
from .._messages import check_option, collected_warnings, listing, option, warn
from .._store.slots import kind_of, new_entry
from ._anndata import with_sheet
from ._annotation import annotate
from ._containers import is_container, read_container
from ._folder import read_folder
from ._formats import Contents, unwrap
from ._grid import parse_grid
from ._lanes import sum_lanes
from ._long import read_long
from ._matching import Matcher
from ._options import NAMED, Options
from ._sheet import Notation, read_sheet, typed
from ._study import Study
from ._text import Source, read_text
from ._vocabulary import heads_samples
from ._wide import read_wide
from ._workbook import TabChoice, is_workbook, read_tab

_KEY = "combatcor_read"


@watched("Reading")
def read(
    expression: str | PathLike[str],
    samples: str | PathLike[str] | None = None,
    *,
    annotation: str | PathLike[str] | None = None,
    genes_in: Literal["rows", "columns"] | None = None,
    sample_column: str | None = None,
    quantity: str | None = None,
    long: Sequence[str] | None = None,
    tab: str | None = None,
    samples_tab: str | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
    strict: Collection[str] | None = None,
    backed: bool = False,
) -> AnnData:
    """Read an expression table, a folder with a file per sample, or a file of cells, with its sample sheet.

    The delimiter, the header, the decimal mark and the orientation are found from the files. Where a file
    is ambiguous, this stops and names the argument that settles it. :doc:`/files` lists the forms that are
    understood, and the size limits.

    Parameters
    ----------
    expression
        A table: CSV, TSV, xlsx, GCT or a GEO series matrix. A folder with a table per sample or lane, as from
        featureCounts, HTSeq, STAR, RSEM, kallisto, salmon or GDC. Or h5ad, zarr, a 10x folder or ``.h5``, loom or
        MuData.
    samples
        A table with a row per sample, in any order; an SDRF or a GEO series matrix will do. It says which columns or
        files are samples. For h5ad and the like, it is joined on ``obs_names``, or else on the ``obs`` column that is
        called as its column of sample names is.
    annotation
        A GTF or GFF3 file, or a table of ids and symbols, such as BioMart's; compressed or not. The genes keep their
        names, and ``var`` gains ``symbol`` and the file's other columns. Ensembl versions are ignored where they
        differ. A warning counts the ids that found no match.
    genes_in
        The orientation of the table. By default it is found by matching the sample names.
    sample_column
        The sheet's column of sample names. By default the one that matches the table best.
    quantity
        Which columns to read if each sample has several: the text that their names have before or after the
        sample's, such as ``"LFQ intensity"``. In a folder: the files' column of values, STAR's strand
        (``"unstranded"``, ``"forward"`` or ``"reverse"``), one of several tools, or a word that the right files have
        in their names. Also the modality of a MuData file.
    long
        For a table with a row per sample and feature: its columns of samples, features and values.
    tab
        The table's tab, in a workbook. By default the first in view that is mostly numbers.
    samples_tab
        The sample sheet's tab, in a workbook. By default the first in view that has another table.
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
    sheet's columns, as numbers or categories, and ``var`` has the table's annotation columns. Whatever was
    left out or reinterpreted gives a warning, and is listed in ``uns["combatcor_read"]["notes"]``.

    Examples
    --------
    >>> import pandas as pd
    >>> import combatcor as cc
    >>> counts = pd.DataFrame({"gene": ["ACTB", "FKBP5"], "s1": [910, 12], "s2": [870, 240], "s3": [1020, 310]})
    >>> counts.to_csv("counts.csv", index=False)
    >>> sheet = pd.DataFrame({"sample": ["s3", "s1", "s2"], "treatment": ["drug", "none", "drug"]})
    >>> sheet.to_csv("sheet.csv", index=False)
    >>> adata = cc.io.read("counts.csv", "sheet.csv")
    >>> adata.to_df().join(adata.obs)
          ACTB  FKBP5 treatment
    s1   910.0   12.0      none
    s2   870.0  240.0      drug
    s3  1020.0  310.0      drug
    """
    path, sheet_path = _existing(expression), None if samples is None else _existing(samples)
    annotation_path = None if annotation is None else _existing(annotation)
    strict = [strict] if isinstance(strict, str) else strict
    options = Options(genes_in, sample_column, quantity, long, decimal, encoding, strict)
    is_table = path.is_file() and not is_container(path)
    _check(options, path, sheet_path, tab, samples_tab, is_table)

    with collected_warnings() as notes:
        table_tab, sheet_tab = TabChoice("tab", tab, of_numbers=True), TabChoice("samples_tab", samples_tab)
        if is_table and sheet_path is not None and filecmp.cmp(path, sheet_path, shallow=False):
            adata = _from_one_file(path, replace(table_tab, taken=samples_tab), sheet_tab, options)
        elif is_table:
            contents = unwrap(_source(path, table_tab, options))
            adata = _from_table(contents, _matcher(sheet_path, sheet_tab, options), options)
        elif is_container(path):
            adata = read_container(path, backed, quantity)
            if (matcher := _matcher(sheet_path, sheet_tab, options)) is not None:
                adata = with_sheet(adata, matcher, options)
        else:
            matcher = _matcher(sheet_path, sheet_tab, options)
            given = [file for file in (sheet_path, annotation_path) if file is not None]
            adata = _assemble(read_folder(path, given, matcher, options), matcher, options, points=True)
        if annotation_path is not None:
            annotate(adata, annotation_path, encoding)
    if notes:
        earlier = adata.uns[_KEY]["notes"] if kind_of(adata.uns.get(_KEY)) == "read" else []
        adata.uns[_KEY] = new_entry("read", notes=list(dict.fromkeys([*map(str, earlier), *notes])))
    for note in notes:
        warn(note)
    return adata


def _existing(name: str | PathLike[str]) -> Path:
    path = Path(name).expanduser()
    if not path.exists():
        raise FileNotFoundError(f"There is no file {str(path)!r}. Check the path.")
    return path


def _check(
    options: Options, path: Path, sheet: Path | None, tab: str | None, samples_tab: str | None, is_table: bool
) -> None:
    """Refuse an option that is malformed, or that these files would leave without effect."""
    if options.genes_in is not None:
        check_option("genes_in", options.genes_in, ("rows", "columns"))
    if options.decimal is not None:
        check_option("decimal", options.decimal, (".", ","))
    if (long := options.long) is not None and (isinstance(long, str) or not len(long) == len(set(long)) == 3):
        raise ValueError(f"{option('long')} takes three columns: of samples, features and values. It is {long!r}.")
    for name, value, applies, needs in (
        ("tab", tab, is_table and is_workbook(path), "a table in an xlsx workbook"),
        ("samples_tab", samples_tab, sheet is not None and is_workbook(sheet), "a sample sheet in an xlsx workbook"),
        ("quantity", options.quantity, not is_table or sheet is not None, "a table with a sample sheet"),
        ("long", long, is_table, "a table"),
    ):
        if value is not None and not applies:
            raise ValueError(f"{option(name)} is for {needs}. Leave it out.")


def _source(path: Path, choice: TabChoice, options: Options) -> Source:
    return read_tab(path, choice, options.decimal) if is_workbook(path) else read_text(path, options.encoding)


def _matcher(path: Path | None, choice: TabChoice, options: Options) -> Matcher | None:
    if path is None:
        return None
    return Matcher(*read_sheet(_source(path, choice, options), options), options.sample_column)


def _from_one_file(path: Path, table_tab: TabChoice, sheet_tab: TabChoice, options: Options) -> AnnData:
    """Read a workbook with a tab of samples, or else a table that is its own sheet."""
    table = _source(path, table_tab, options)
    contents = unwrap(table)
    if table.tab is not None and (sheet := _other_tab(path, replace(sheet_tab, taken=table.tab), contents, options)):
        return _from_table(contents, Matcher(*read_sheet(sheet, options), options.sample_column), options)
    if options.genes_in is None and contents.samples is None:
        options = replace(options, genes_in="columns")
    return _from_table(contents, None, options)


def _other_tab(path: Path, choice: TabChoice, contents: Contents, options: Options) -> Source | None:
    """Give the workbook's sample sheet, or None if the table is its own. A tab that lists its features is none.

    Such a tab has a row for each of the table's columns, while it is the table that has the columns about samples.
    """
    header = contents.grid.header
    about_samples = set(options.strict or filter(heads_samples, header[1:]))
    while True:
        with collected_warnings() as notes:
            tab_source = read_tab(path, choice, options.decimal)
        lists_features = False
        if choice.name is None and tab_source.tab != choice.taken and about_samples and about_samples <= set(header):
            grid = parse_grid(tab_source, ragged=True)
            n_listed = sum(not set(header).isdisjoint(row) for row in grid.rows())
            lists_features = n_listed > len(grid.body) / 2 and about_samples.isdisjoint(grid.header)
        if not lists_features:
            for note in notes:
                warn(note)
            return None if tab_source.tab == choice.taken else tab_source
        choice = replace(choice, unfit=(*choice.unfit, str(tab_source.tab)))


def _from_table(contents: Contents, matcher: Matcher | None, options: Options) -> AnnData:
    study = read_long(contents.grid, matcher, options) if options.long else read_wide(contents, matcher, options)
    return _assemble(study, matcher, options, points=contents.grid.points)


def _assemble(study: Study, matcher: Matcher | None, options: Options, *, points: bool) -> AnnData:
    study = sum_lanes(study)
    obs = _obs(study, None if matcher is None else matcher.notation, Notation(options.decimal, points), options.strict)
    adata = AnnData(study.values, obs=obs)
    adata.var = study.var  # set apart, since the constructor would warn again of repeated names
    return adata


def _obs(study: Study, of_sheet: Notation | None, of_file: Notation, strict: Collection[str] | None) -> pd.DataFrame:
    """Join what the sheet and the table's file say of the samples. Where both have a column, the sheet's holds."""
    if of_sheet is None:
        return typed(study.from_file, of_file, strict)
    shared = study.from_sheet.columns.intersection(study.from_file.columns)
    sheet, in_file = typed(study.from_sheet, of_sheet, strict), typed(study.from_file[shared], of_file, ())
    if differing := [name for name in shared if not sheet[name].astype(object).equals(in_file[name].astype(object))]:
        warn(f"The table and the sample sheet differ in {listing(differing, NAMED)}. Took the sheet's values.")
    return sheet.join(typed(study.from_file.drop(columns=shared), of_file, strict or ()))
