"""Output files: all written under temporary names, then renamed."""

import os
import re
import shutil
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path

import numpy as np
import pandas as pd
from anndata import AnnData

from .._calls import watched
from .._core.progress import announce, counted
from .._core.tiles import slices
from .._matrix.access import dense
from .._store.record_arrays import savable
from ._h5ad import write_h5ad
from ._signals import tidied_by, uninterrupted

RESULTS, DATA, REPORT = "results.tsv", "adjusted.h5ad", "report.html"
ADJUSTED, COUNTS, WORKBOOK = "adjusted.tsv", "adjusted_counts.tsv", "results.xlsx"
SETS, ABUNDANCE, LOOK, LOOK_TABLE = "gene_sets.tsv", "abundance.tsv", "samples.html", "samples.tsv"
#: As Python objects, the cells of a table take five times its memory. So it is written in pieces.
_ROWS_AT_ONCE = 5_000
_NEEDS_QUOTES = re.compile('[\t\n\r"]')

Writers = Mapping[str, Callable[[Path], object]]


def check_free(folder: Path, names: Iterable[str], *, force: bool) -> None:
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not nearest.is_dir():
        raise ValueError(f"--out must be a folder, but {nearest} is a file.")
    for path in (folder / name for name in names):
        if path.is_dir():
            raise ValueError(f"{path} is a folder. Move it, or choose another --out.")
        if path.exists() and not force:
            raise ValueError(f"{path} exists. Pass --force to replace it, or choose another --out.")


@watched("Writing")
def write_all(folder: Path, writers: Writers, *, force: bool) -> None:
    """Write all the files, or none. Only the table of results, if it is the first, outlives the failure of another."""
    failures: dict[str, str] = {}
    with _scratch_in(folder) as scratch:
        for name, write in writers.items():
            announce(f"Writing {name}")
            try:
                write(scratch / name)
            except Exception as error:  # whatever the cause, it must not cost the table
                failures[name] = f"{name} was not written: {_cause(error)}"
                (scratch / name).unlink(missing_ok=True)
                if not (scratch / RESULTS).exists():
                    raise ValueError(failures[name]) from error
        written = [name for name in writers if name not in failures]
        earlier = any((folder / name).exists() for name in writers)
        if earlier and not force:
            failures[""] = f"Another run has written to {folder} meanwhile."
        with uninterrupted():
            outcome = _keep_table(scratch, folder) if failures and earlier else _move(written, scratch, folder)
    if failures:
        raise ValueError(" ".join([*failures.values(), outcome]))


@contextmanager
def _scratch_in(folder: Path) -> Iterator[Path]:
    """Lend a hidden folder. It goes afterwards, and so do the folders that were made for it, if they are empty."""
    made = [path for path in (folder, *folder.parents) if not path.exists()]
    scratch = folder / f".combatcor-{uuid.uuid4().hex[:12]}"

    def tidy() -> None:
        shutil.rmtree(scratch, ignore_errors=True)
        with suppress(OSError):
            for path in made:
                path.rmdir()

    with tidied_by(tidy):
        scratch.mkdir(parents=True)
        yield scratch


def _move(names: list[str], scratch: Path, folder: Path) -> str:
    for name in names:
        (scratch / name).replace(folder / name)
    return f"Wrote {', '.join(names)} to {folder}."


def _keep_table(scratch: Path, folder: Path) -> str:
    """Save the table beside an earlier run's files. To replace only some of them would mix two analyses."""
    outcome = "The earlier files are as they were."
    if not (scratch / RESULTS).exists():
        return outcome
    target = next(path for number in count(2) if not (path := folder / f"results-{number}.tsv").exists())
    (scratch / RESULTS).replace(target)
    return f"{outcome} The table of this run is {target}."


def _cause(error: Exception) -> str:
    """Say in one sentence what went wrong. The first fault of the system counts, not what failed in its wake."""
    first: BaseException | None = error
    while first is not None:
        if isinstance(first, OSError) and first.errno:
            return f"{os.strerror(first.errno)}."
        first = first.__context__
    if isinstance(error, MemoryError):
        return "Out of memory."
    text = str(error) if isinstance(error, ValueError | OSError) else f"{type(error).__name__}: {error}"
    return " ".join(text.split()).removesuffix(".") + "."


def _as_text(labels: pd.Series | pd.Index) -> list[str]:
    """Put an apostrophe before a label that a spreadsheet would run as a formula."""
    return [
        f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text for text in map(str, labels.tolist())
    ]


def _quoted(labels: Iterable[str]) -> list[str]:
    return ['"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text for text in labels]


def _cells(column: pd.Series) -> list[str]:
    if isinstance(column.dtype, pd.CategoricalDtype):
        used, codes = np.unique(column.cat.codes, return_inverse=True)  # a piece of a screen has few of its groups
        return np.array(_quoted(_as_text(column.cat.categories[used])), dtype=object)[codes].tolist()
    if column.dtype.kind not in "fbiu":
        return _quoted(_as_text(column))
    cells = list(map(str, column.tolist()))
    for row in np.flatnonzero(column.isna()):
        cells[row] = "NA"
    return cells


def write_table(table: pd.DataFrame, path: Path) -> None:
    """Write every digit. pandas and the csv module are slower, as they search each number for what needs quotes."""
    with path.open("w", encoding="utf-8", newline="") as file:
        file.write("\t".join(_quoted(table.columns)) + "\n")
        for rows in counted(list(slices(len(table), _ROWS_AT_ONCE))):
            columns = [_cells(column) for _, column in table.iloc[rows].items()]
            file.write("\n".join(map("\t".join, zip(*columns, strict=True))) + "\n")


def write_matrix(adata: AnnData, layer: str, path: Path) -> None:
    """Write a layer with a row per gene."""
    with path.open("w", encoding="utf-8", newline="") as file:
        file.write("\t".join(["gene", *_quoted(_as_text(adata.obs_names))]) + "\n")
        for gene, values in zip(_quoted(_as_text(adata.var_names)), dense(adata.layers[layer]).T, strict=True):
            file.write(gene + "".join([f"\t{value:.10g}" for value in values.tolist()]).replace("nan", "NA") + "\n")


def write_data(adata: AnnData, path: Path) -> None:
    for frame in (adata.obs, adata.var):  # h5ad cannot store a slash in a column's name
        frame.columns = [str(name).replace("/", "∕") for name in frame.columns]
    for entry in (entry for entry in adata.uns.values() if isinstance(entry, dict)):  # as an input in zarr may have
        entry |= {name: savable(value) for name, value in entry.items() if isinstance(value, np.ndarray)}
    write_h5ad(adata, path)
