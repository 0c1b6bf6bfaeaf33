"""A folder with a file per sample, as HTSeq, STAR, kallisto and salmon write."""

import io
import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import takewhile
from pathlib import Path

import numpy as np
import pandas as pd

from .._core.arrays import Array
from .._core.progress import counted
from .._messages import listing, option, unknown, warn
from ._cells import split, used
from ._genes import real_genes
from ._matching import Matcher
from ._numbers import Marks, is_number, to_number
from ._options import Options
from ._selection import refuse_repeats, select
from ._study import Study
from ._text import check_room, first_lines, read_text

#: By tool: its header, and the column of counts.
_HEADERS = {
    "kallisto": (["target_id", "length", "eff_length", "est_counts", "tpm"], 3),
    "salmon": (["Name", "Length", "EffectiveLength", "TPM", "NumReads"], 4),
}
#: STAR's three columns of counts, and the share of the forward strand in a library of each kind.
_STRANDS = {"unstranded": 0.5, "forward": 1.0, "reverse": 0.0}
#: What a tool puts after the name of the sample, or of its folder.
_ENDING = re.compile(
    r"([._/]?(ReadsPerGene\.out|abundance|quant(\.genes)?))?(\.(tab|tsv|txt|csv|sf))?(\.(gz|bz2|xz))?$"
)
_DEPTH = 3


@dataclass(frozen=True)
class _File:
    path: Path
    tool: str
    delimiter: str
    has_header: bool
    counts: tuple[int, ...]  # the columns


def read_folder(folder: Path, sheet: Path | None, matcher: Matcher | None, options: Options) -> Study:
    """Let the sheet say which files are samples. Without one, all are."""
    sample_files, others = _find(folder, sheet)
    files, quantity = _of_one_tool(folder, sample_files, options.quantity)
    tool = files[0].tool
    strand, quantity = (quantity, None) if tool == "STAR" else (None, quantity)
    files, from_sheet = _samples(folder, files, matcher, quantity, options)
    if matcher is not None:
        _refuse_unreadable(files, others, matcher)
    var, first = _read(files[0], options)
    check_room(16 * len(files) * first.size, folder)
    counts = np.empty((len(files), *first.shape))
    for i, file in enumerate(counted(files, f"Reading {folder}")):
        file_var, numbers = _read(file, options) if i else (var, first)
        counts[i] = numbers[_order(file_var.index, var.index, file.path, files[0].path)]
    genes = real_genes(var, str(folder))
    counts = counts[:, genes]
    column = _strand(counts, from_sheet.index, strand) if tool == "STAR" else 0
    if tool in _HEADERS:
        warn(
            f"Took {tool}'s estimated counts of transcripts, which are not summed by gene. To test genes, sum them "
            "with pytximport or tximport first."
        )
    return Study(np.ascontiguousarray(counts[..., column]), var[genes], from_sheet, from_sheet[[]])


def _find(folder: Path, sheet: Path | None) -> tuple[list[_File], list[Path]]:
    """Give the files of counts, and the others."""
    paths = (path for depth in range(_DEPTH) for path in folder.glob("*/" * depth + "[!.]*") if path.is_file())
    recognised = {path: _recognise(path) for path in sorted(paths) if sheet is None or not path.samefile(sheet)}
    if not (files := [file for file in recognised.values() if file is not None]):
        raise ValueError(
            f"{folder} has no counts from HTSeq, STAR, kallisto or salmon, and is no zarr store or 10x folder. "
            "If it holds a table of all samples, pass that file."
        )
    return files, [path for path, file in recognised.items() if file is None]


def _recognise(path: Path) -> _File | None:
    """Tell the tool by the top of a file, since people rename them."""
    lines = first_lines(path, 3)
    if len(lines) < 3:
        return None
    delimiter = "\t" if "\t" in lines[1] else ","
    first, *rows = (cells[: used(cells)] for cells in (split(line, delimiter) for line in lines))
    if not first:
        return None
    for tool, (header, column) in _HEADERS.items():
        if first == header:
            return _File(path, f"{tool} genes" if "genes.sf" in path.name else tool, delimiter, True, (column,))
    if first[0] == "N_unmapped" and len(first) == 4:
        return _File(path, "STAR", delimiter, False, (1, 2, 3))
    # HTSeq writes the name, any further attributes, and the count. A header is optional.
    if all(len(row) == len(first) > 1 and is_number(row[-1]) and not any(map(is_number, row[1:-1])) for row in rows):
        return _File(path, "HTSeq", delimiter, not (first[0] and is_number(first[-1])), (len(first) - 1,))
    return None


def _of_one_tool(folder: Path, files: list[_File], quantity: str | None) -> tuple[list[_File], str | None]:
    """Give one tool's files, and ``quantity`` unless it has named the tool."""
    tools = sorted({file.tool for file in files})
    if quantity in tools:
        return [file for file in files if file.tool == quantity], None
    # Beside another tool's output, two columns are more often one of its reports than HTSeq's counts.
    tools = ["STAR"] if quantity in _STRANDS and "STAR" in tools else [t for t in tools if t != "HTSeq"] or tools
    if quantity is not None and tools != ["HTSeq"] and not (tools == ["STAR"] and quantity in _STRANDS):
        raise ValueError(unknown(option("quantity"), quantity, [*tools, *(_STRANDS if "STAR" in tools else ())]))
    if len(tools) > 1:
        raise ValueError(f"{folder} has counts from {listing(tools)}. Say which, as in {option('quantity', tools[0])}.")
    return [file for file in files if file.tool == tools[0]], quantity


def _samples(
    folder: Path, files: list[_File], matcher: Matcher | None, quantity: str | None, options: Options
) -> tuple[list[_File], pd.DataFrame]:
    """Match the sheet with the names that the files are saved under, or else with their paths."""
    paths = [file.path.relative_to(folder).as_posix() for file in files]
    names = [_ENDING.sub("", path) or folder.name for path in paths]
    if matcher is None:
        if quantity is not None:
            raise ValueError(f"{option('quantity')} chooses among these files only with a sample sheet. Pass one.")
        refuse_repeats(names, str(folder))
        return files, pd.DataFrame(index=names)
    last = [name.rpartition("/")[2] for name in names]
    for spelled in (names, last, paths, [str(file.path) for file in files]):
        if (match := matcher.best({"columns": spelled}, quantity)) is not None:
            left_over = [name for name, row in zip(spelled, match.rows, strict=True) if row < 0]
            from_sheet = select(match, matcher.sheet, left_over, options.strict)
            return [file for file, row in zip(files, match.rows, strict=True) if row >= 0], from_sheet
    raise matcher.no_match({"columns": names})


def _refuse_unreadable(files: list[_File], others: list[Path], matcher: Matcher) -> None:
    """Stop at a file that is named as a listed sample's would be, but holds something else, as a failed job leaves."""
    backwards = zip(*(reversed(file.path.as_posix()) for file in files), strict=False)
    ending = "".join(letters[0] for letters in takewhile(lambda letters: len(set(letters)) == 1, backwards))[::-1]
    for path in others:
        text = path.as_posix()
        if ending and text.endswith(ending) and matcher.lists(text.removesuffix(ending).rpartition("/")[2]):
            raise ValueError(
                f"{path} is empty, or not as {files[0].tool} writes it. Make it again, or remove that sample from the "
                "sheet."
            )


def _read(file: _File, options: Options) -> tuple[pd.DataFrame, Array]:
    """Give the genes, with HTSeq's further attributes, and genes × the columns of counts."""
    text = io.StringIO("\n".join(line for line in read_text(file.path, options.encoding).lines if line.strip(" \t,")))
    try:
        cells = pd.read_csv(
            text, sep=file.delimiter, header=None, skiprows=int(file.has_header), dtype=object, na_filter=False
        )
    except pd.errors.ParserError as error:
        raise ValueError(
            f"{file.path} is not as {file.tool} writes it ({str(error).strip()}). Copy it again."
        ) from None
    names = pd.Index(cells[0].str.strip().tolist())
    codes, written = pd.factorize(cells[list(file.counts)].to_numpy().ravel())
    is_estimated = file.tool not in ("HTSeq", "STAR")  # in whole counts, 1.459 may be a spreadsheet's 1459
    mark = "." if is_estimated else options.decimal or Marks().see(written).decide(str(file.path), points=False)
    numbers = np.array([to_number(cell, mark) for cell in written], dtype=np.float64)[codes].reshape(len(cells), -1)
    if (bad := np.isnan(numbers).any(axis=1)).any():
        raise ValueError(f"{file.path} has no number for {listing(names[bad])}. Correct it, or copy it again.")
    attributes = range(1, file.counts[0]) if file.tool == "HTSeq" else ()
    return pd.DataFrame({f"column {i + 1}": cells[i].to_numpy() for i in attributes}, names, dtype=object), numbers


def _order(genes: pd.Index, wanted: pd.Index, path: Path, first: Path) -> Array:
    if genes.equals(wanted):
        return np.arange(len(genes))
    if genes.is_unique and len(genes) == len(wanted) and genes.isin(wanted).all():
        return genes.get_indexer(wanted)
    odd = genes.symmetric_difference(wanted)
    raise ValueError(
        f"{path} and {first} do not list the same genes, each once: see "
        f"{listing(odd if len(odd) else genes[genes.duplicated()].union(wanted[wanted.duplicated()]), 3)}. Count all "
        "samples with one annotation, and check that no file is cut short."
    )


def _strand(counts: Array, samples: Sequence[str], named: str | None) -> int:
    """Choose STAR's column by the share of each sample's reads that the forward strand has."""
    strands = list(_STRANDS)
    if named is not None:
        return strands.index(named)
    forward, reverse = counts[..., 1].sum(axis=1), counts[..., 2].sum(axis=1)
    has_reads = forward + reverse > 0
    shares = forward[has_reads] / (forward + reverse)[has_reads]
    nearest = np.abs(shares[:, None] - list(_STRANDS.values())).argmin(axis=1)
    if len(agreed := np.unique(nearest)) != 1:
        kinds = "; ".join(f"{strands[k]} in {listing(np.array(samples)[has_reads][nearest == k], 3)}" for k in agreed)
        raise ValueError(
            f"STAR's counts do not show one kind of library: {kinds or 'there are no reads'}. Name a column, with "
            f"{option('quantity', 'unstranded')}, which suits every kind, or with 'forward' or 'reverse'."
        )
    warn(
        f"Took STAR's counts for {strands[agreed[0]]} libraries, since the forward strand has {shares.min():.0%} to "
        f"{shares.max():.0%} of each sample's reads. {option('quantity')} names another strand."
    )
    return int(agreed[0])
