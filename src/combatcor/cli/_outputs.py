"""Output files: all written under temporary names, then renamed."""

import tempfile
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path

import pandas as pd
from anndata import AnnData

RESULTS, DATA, REPORT = "results.tsv", "adjusted.h5ad", "report.html"


def check_free(folder: Path, names: Iterable[str], *, force: bool) -> None:
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not nearest.is_dir():
        raise ValueError(f"--out must be a folder, but {nearest} is a file.")
    for path in (folder / name for name in names):
        if path.is_dir():
            raise ValueError(f"{path} is a folder. Move it, or choose another --out.")
        if path.exists() and not force:
            raise ValueError(f"{path} exists. Pass --force to replace it, or choose another --out.")


def write_all(folder: Path, writers: Mapping[str, Callable[[Path], object]], *, force: bool) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=folder, prefix=".combatcor-") as scratch:
        for name, write in writers.items():
            write(Path(scratch, name))
        check_free(folder, writers, force=force)  # another run may have finished meanwhile
        for name in writers:
            Path(scratch, name).replace(folder / name)


def write_table(table: pd.DataFrame, path: Path) -> None:
    """Write a TSV file. A label that a spreadsheet would run as a formula gets a leading apostrophe."""
    labels = {
        name: table[name].astype(str).str.replace(r"^(\s*[=+\-@])", r"'\1", regex=True)
        for name in table.columns.intersection(["group", "names", "cell_type"])
    }
    table.assign(**labels).to_csv(path, sep="\t", index=False, na_rep="NA", lineterminator="\n")


def write_data(adata: AnnData, path: Path) -> None:
    for frame in (adata.obs, adata.var):  # h5ad cannot store a slash in a column's name
        frame.columns = [str(name).replace("/", "∕") for name in frame.columns]
    adata.write_h5ad(path)
