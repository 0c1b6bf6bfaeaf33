from __future__ import annotations

import tempfile
from os import PathLike
from pathlib import Path

from anndata import AnnData

from .._calls import watched
from .._matrix.access import check_adata
from .._messages import warn
from .._store.choice import resolve_key
from .._store.slots import read_entry
from ._methods import report_key
from ._page import render
from ._size import check_size
from ._workbook import write_workbook


@watched("Writing the report")
def write(adata: AnnData, path: str | PathLike[str], *, key: str | None = None, force: bool = False) -> None:
    """Write a result's report, as one HTML file that needs no network; or its tables, as an Excel workbook.

    Both give the verdict of the stored diagnosis of that result, or else make one, for up to 100 groups
    beside the reference. ``adata`` is not changed.
    A workbook that would exceed Excel's limits has what fits, and a warning says what does not. Neither file
    is made for more than 1,000 groups beside the reference, nor a workbook of more than 5,000,000 rows.

    Parameters
    ----------
    adata
        An AnnData with a result of :func:`combatcor.tl.de`, :func:`combatcor.tl.pseudobulk_de` or
        :func:`combatcor.tl.abundance`. A workbook can also be made of a single step's result. The files of a test of
        cells' genes also show the latest test of abundance that has its ``groupby`` and ``sample_key``.
    path
        The file to write: a workbook if its name ends in ``.xlsx``, and else the report.
    key
        The result's ``key_added``. By default :ref:`the usual result <which-result>`.
    force
        Replace the file if it exists.

    Examples
    --------
    >>> import combatcor as cc
    >>> adata = cc.datasets.simulate(n_genes=1000)
    >>> cc.tl.de(adata, "group", reference="control", batch_key="batch")
    >>> cc.tl.diagnose(adata, n_genes=4000)  # optional; both files then use it
    >>> cc.report.write(adata, "report.html")
    >>> cc.report.write(adata, "results.xlsx")
    """
    check_adata(adata, needs_genes=False)
    target = Path(path).expanduser()
    if target.is_dir() or not target.parent.is_dir():
        raise ValueError(f"{target} must name a file in a folder that exists, such as 'report.html'.")
    if target.exists() and not force:
        raise ValueError(f"{target} exists. Pass `force=True` to replace it, or choose another name.")
    suffix = target.suffix.lower()
    if suffix in (".xls", ".xlsm", ".xlsb", ".ods"):
        warn(f"{target.name} will hold the HTML report. For a workbook, end the name in .xlsx.")
    key = resolve_key(adata, key) if suffix == ".xlsx" else report_key(adata, key)
    check_size(read_entry(adata, key, "test"), workbook=suffix == ".xlsx")
    with tempfile.TemporaryDirectory(dir=target.parent, prefix=".combatcor-") as scratch:
        draft = Path(scratch, "report")
        if suffix == ".xlsx":
            write_workbook(adata, key, draft)
        else:
            draft.write_text(render(adata, key), encoding="utf-8", newline="\n")
        draft.replace(target)
