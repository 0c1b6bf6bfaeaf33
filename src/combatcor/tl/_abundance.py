from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

from anndata import AnnData
from numpy.typing import ArrayLike

from .._calls import watched
from .._design.formula import as_names
from .._engine.analysis import analyse
from .._engine.call import call_entry, with_lists
from .._engine.inputs import read_sums
from .._engine.outputs import de_entry
from .._engine.pseudobulk.cell_numbers import count_cells, read_cell_table
from .._engine.pseudobulk.existing_sums import refuse_numbers_as_labels
from .._engine.request import Request
from .._matrix.access import check_adata
from .._messages import collected_warnings, option
from .._store.slots import check_target, storable, store


@watched("Differential abundance")
def abundance(
    adata: AnnData,
    groupby: str | Sequence[str] | None = None,
    *,
    sample_key: str | Sequence[str] | None = None,
    cell_type_key: str | None = None,
    reference: object = None,
    groups: str | Sequence[object] | None = None,
    pairwise: bool = False,
    joint: bool = False,
    interaction: str | None = None,
    contrast: Mapping[str, str] | Mapping[str, float] | ArrayLike | None = None,
    spline: int | None = None,
    min_lfc: float = 0,
    batch_key: str | Sequence[str] | None = None,
    subject_key: str | Sequence[str] | None = None,
    covariates: str | Sequence[str] = (),
    n_cells_key: str | None = None,
    layer: str | None = None,
    mask_obs: str | ArrayLike | None = None,
    key_added: str = "abundance",
    copy: bool = False,
) -> AnnData | None:
    """Find the cell types that change in number between groups of samples.

    Shares sum to one, so when one type grows, every other's share falls. A type counts as changed only if it moves
    against the bulk of the types, which is taken to stay put. If most of them change, or all by one factor, shares
    cannot show it. See :doc:`/abundance`.

    Do not use it on cells that were sorted, or subsampled by type: their numbers were chosen.

    Parameters
    ----------
    adata
        Cells, of which only ``obs`` is read, so they may be backed. Or, without ``sample_key``, a table of numbers
        of cells: samples × cell types. It takes three types or more, and a sample may lack some.
    groupby
        The ``obs`` column to test, or several. It must be constant within a sample.
    sample_key, cell_type_key
        For cells: the ``obs`` column of samples, or several; and that of cell types.
    reference, groups, pairwise, joint, interaction, contrast, spline, min_lfc, batch_key, subject_key, covariates
        The model, as in :func:`de`. A covariate whose numbers vary between a sample's cells is averaged over them.
    n_cells_key
        If the rows are sums, the column of their numbers of cells, as in :func:`pseudobulk_de`.
    layer
        For a table: the layer of numbers of cells, in place of ``X``.
    mask_obs
        The cells to count, or a table's samples to use, as a boolean array or ``obs`` column.
    key_added
        The name under which the results are stored.
    copy
        Return a changed copy, and leave ``adata`` as it is.

    Returns
    -------
    None, or the copy. This writes ``uns[key_added]`` alone. Its table is that of :func:`de`, with cell types as the
    ``names``, and with each side's mean share of the cells, as ``mean_group`` and ``mean_reference``. Read it with
    :func:`combatcor.get.de_table`, and the numbers of cells with :func:`combatcor.get.pseudobulk`.

    Examples
    --------
    Here the treated samples lose most of their cells of one type:

    >>> import combatcor as cc
    >>> cells = cc.datasets.simulate_cells(n_cell_types=6, n_genes=10)
    >>> lost = (cells.obs["group"] == "treated") & (cells.obs["cell_type"] == "type2")
    >>> cells = cells[~lost | (lost.cumsum() % 4 == 0)].copy()
    >>> cc.tl.abundance(cells, "group", sample_key="sample", cell_type_key="cell_type", batch_key="batch")
    >>> table = cc.get.de_table(cells, "abundance").query("pvals_adj < 0.05")
    >>> table[["names", "logfoldchanges", "mean_group", "mean_reference"]].round(1)
       names  logfoldchanges  mean_group  mean_reference
    0  type2            -2.0         0.1             0.2
    """
    arguments = with_lists(locals())
    check_adata(adata, needs_genes=False)
    check_target(adata, key_added, "test", copy=copy)
    request = Request.of(arguments)
    request.choose_method()
    with collected_warnings(pass_on=True) as messages:
        if sample_key is None and cell_type_key is None and n_cells_key is None:
            counted = read_cell_table(adata, request, layer, mask_obs)
        elif sample_key is None or cell_type_key is None or layer is not None:
            raise ValueError(
                f"To count cells, pass both {option('sample_key')} and {option('cell_type_key')}, and no "
                f"{option('layer')}. For a table of samples × cell types, pass neither, nor {option('n_cells_key')}."
            )
        else:
            refuse_numbers_as_labels(adata, request)
            counted = count_cells(adata, request, sample_key, cell_type_key, n_cells_key, mask_obs)
        table = counted.table
        result = analyse(replace(read_sums(table, request, None), of_cell_types=True), request)

    params = {"function": "abundance", **request.params(), **result.record.params, **counted.params, "layer": layer}
    params |= {"values": "counts", "counted_key": cell_type_key}
    if sample_key is not None:
        params["sample_key"] = sample_key if isinstance(sample_key, str) else as_names(sample_key)
    kept = {"counts": table.X, "adjusted": result.adjusted, "obs": storable(table.obs), "var": storable(table.var)}
    call, details = call_entry(abundance, arguments), {"pseudobulk": kept, **counted.details}
    entry = de_entry(
        result.table, params, [result.record], messages, call, masked_samples=counted.masked_samples, **details
    )
    return store(adata, copy=copy, uns={key_added: entry})
