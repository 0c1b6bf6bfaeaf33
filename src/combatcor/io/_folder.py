"""A folder with a table per sample, joined into one matrix."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from .._core.arrays import Array
from .._core.progress import counted
from .._messages import either, listing, option, warn
from ._folder_files import Folder
from ._genes import real_genes
from ._grid import Grid
from ._matching import Matcher
from ._options import Options
from ._sample_file import HTSEQ, STAR, STRANDS, SampleFile, numbers, whole_table, without_attributes
from ._selection import refuse_mixed
from ._study import Study
from ._text import check_room
from ._vocabulary import unit_of


def read_folder(path: Path, given: Sequence[Path], matcher: Matcher | None, options: Options) -> Study:
    """Let the sheet say which files are samples. Without one, all are, but for those ``given`` as something else."""
    folder = Folder(path, given, matcher, options)
    files, from_sheet, quantity = folder.samples()
    first, var = _annotation(files[0], whole_table(files[0], folder.source(files[0].path)))
    ids, genes = var.index.tolist(), real_genes(var, str(path))
    _check_genes(var.index, genes, path)
    check_room(16 * len(files) * len(var), path)
    by_strand = first.tool is STAR and quantity is None

    def read(file: SampleFile) -> tuple[str, Array]:
        """Give a column's title and the genes' values. The text is freed before the next, which keeps the pace."""
        grid = whole_table(file, folder.source(file.path))
        file = without_attributes(file, grid)
        columns = file.values if by_strand else [file.column(quantity)]
        wanted = sorted([file.ids, *columns])
        cells = grid.text(wanted, shared=False)
        own_ids = cells.pop(wanted.index(file.ids))
        rows = np.flatnonzero(genes) if own_ids == ids else _order(pd.Index(own_ids), var.index, file, first)[genes]
        own = np.array([numbers(file, column, options.decimal, points=grid.workbook) for column in cells])[:, rows]
        if (bad := np.isnan(own).any(axis=0)).any():
            raise ValueError(
                f"{file.path} has no number for {listing(var.index[genes][bad])}. Correct it, or copy it again."
            )
        return file.title(columns[0]), own

    values, shares, titles = np.empty((len(files), genes.sum())), np.full(len(files), np.nan), []
    for i, (title, own) in enumerate(map(read, counted(files, f"Reading {path}"))):
        if by_strand and own[1:].any():
            shares[i] = own[1].sum() / own[1:].sum()
        values[i] = own[_strand(shares[i])]
        titles.append(title)

    if by_strand:
        _check_strands(shares, from_sheet.index)
    unit = _one_unit(files, _own_words(from_sheet.index, are_listed=matcher is not None), titles, values)
    _check_column(first, titles[0], values)
    _say_what_was_taken(first, titles[0], unit, is_asked_for=options.quantity is not None)
    return Study(values, var[genes], from_sheet, from_sheet[[]], are_counts=first.tool.estimates and not unit)


def _annotation(file: SampleFile, grid: Grid) -> tuple[SampleFile, pd.DataFrame]:
    file = without_attributes(file, grid)
    notes = file.notes()
    columns = sorted([file.ids, *notes])
    cells = dict(zip(columns, grid.text(columns), strict=True))
    var = {name: cells[i] for i, name in notes.items()}
    if file.tool is HTSEQ:  # programs know HTSeq's attributes by their places, header or not
        var |= {f"column {i + 1}": cells[i] for i in notes}
    return file, pd.DataFrame(var, pd.Index(cells[file.ids]), dtype=object)


def _check_genes(ids: pd.Index, genes: Array, folder: Path) -> None:
    if ids.nunique() <= len(ids) / 2:
        raise ValueError(
            f"The files of {folder} have no column of ids that tells their rows apart: {listing(ids[:3])} and so on. "
            "Add one, as the first column."
        )
    if not genes.any():
        raise ValueError(
            f"The files of {folder} have one gene, 'MissingGeneID': STAR found no gene ids in the annotation. Count "
            "again with a GTF file, or with --sjdbGTFtagExonParentGene."
            if "MissingGeneID" in ids
            else f"The files of {folder} have nothing but totals. Check the annotation that they were counted with."
        )


def _order(ids: pd.Index, wanted: pd.Index, file: SampleFile, first: SampleFile) -> Array:
    if ids.is_unique and len(ids) == len(wanted) and ids.isin(wanted).all():
        return ids.get_indexer(wanted)
    if len(odd := ids.symmetric_difference(wanted)):
        raise ValueError(
            f"{file.path} and {first.path} do not list the same genes: see {listing(odd, 3)}. Count all samples with "
            "one annotation, and check that no file is cut short."
        )
    repeated = ids[ids.duplicated()].union(wanted[wanted.duplicated()]).unique()
    raise ValueError(
        f"{file.path} and {first.path} list their genes in different orders, and have {listing(repeated, 3)} more "
        "than once, so those rows cannot be paired. Give each row an id of its own."
    )


def _strand(share: float) -> int:
    """Choose STAR's column by the share of a sample's reads that the forward strand has."""
    return 0 if np.isnan(share) else int(np.abs(share - np.array(list(STRANDS.values()))).argmin())


def _check_strands(shares: Array, samples: pd.Index) -> None:
    samples, shares = samples[~np.isnan(shares)], shares[~np.isnan(shares)]
    strands = np.array([list(STRANDS)[_strand(share)] for share in shares])
    if len(agreed := [name for name in STRANDS if name in strands.tolist()]) != 1:
        kinds = "; ".join(f"{name} in {listing(samples[strands == name].unique(), 3)}" for name in agreed)
        raise ValueError(
            f"STAR's counts do not show one kind of library: {kinds or 'there are no reads'}. Name a column, with "
            f"{option('quantity', 'unstranded')}, which suits every kind, or with 'forward' or 'reverse'."
        )
    warn(
        f"Took STAR's counts for {agreed[0]} libraries, since the forward strand has {shares.min():.0%} to "
        f"{shares.max():.0%} of each sample's reads. {option('quantity')} names another strand."
    )


def _own_words(samples: pd.Index, *, are_listed: bool) -> list[str]:
    """Give the part of each name that is surely the sample's. A sheet may list files, and a file's name has more."""
    return [re.split(r"\." if are_listed else r"[\W_]", sample)[0] for sample in samples]


def _check_column(file: SampleFile, title: str, values: Array) -> None:
    """Where a table leaves a choice, a column that describes only the genes, or only the samples, is the wrong one."""
    if len(file.values) == 1 or file.tool.marks or min(values.shape) == 1:
        return
    if not (np.ptp(values, axis=0).any() and np.ptp(values, axis=1).any()):
        raise ValueError(
            f"All files, or all genes, have the same numbers in {title!r}, so those are no counts. Name the right "
            f"column with {option('quantity')}: {file.path} has {listing(map(file.title, file.values), 8)}."
        )


def _one_unit(files: Sequence[SampleFile], samples: Sequence[str], titles: Sequence[str], values: Array) -> str:
    """Give the unit, if it is not counts. Files that no tool vouches for must agree in it, and look alike."""
    if files[0].tool.marks:
        return unit_of(titles[0]) if len(files[0].values) > 1 else ""
    units = [
        unit_of(title, sample) or unit_of(file.path.name, sample)
        for file, sample, title in zip(files, samples, titles, strict=True)
    ]
    looks = list(map(_looks, values))
    totals = [_total(row) if look == "fractions" else "" for row, look in zip(values, looks, strict=True)]
    for kinds in ([unit or "counts" for unit in units], looks, totals):
        refuse_mixed([file.path for file in files], kinds)
    return units[0]


def _looks(values: Array) -> str:
    """Say what is plain from the numbers alone, and nothing where they could be either."""
    n_fractions = np.count_nonzero(values % 1)
    if n_fractions > np.count_nonzero(values) / 2:
        return "fractions"
    return "whole numbers" if values.any() and not n_fractions else ""


def _total(values: Array) -> str:
    """TPM add up to a million, but for rounding; or to less, if genes were removed."""
    excess = values.sum() - 1e6
    return "a total of a million, as TPM have" if abs(excess) < 10 else "a larger total" if excess > 1e4 else ""


def _say_what_was_taken(file: SampleFile, title: str, unit: str, *, is_asked_for: bool) -> None:
    if file.tool.transcripts:
        warn(
            f"Took the estimated {unit or 'counts'} of transcripts from {file.tool.name}, which are not summed by "
            "gene. To test genes, sum them with pytximport or tximport first."
        )
    if unit and not is_asked_for:
        warn(f"The files hold {unit}, and not counts. Say so with {either('`values`', '--values')} when you test them.")
    elif len(file.values) > 1 and not file.tool.marks and not is_asked_for:
        warn(f"Took each file's counts from its column {title!r}, or the like. {option('quantity')} names another.")
