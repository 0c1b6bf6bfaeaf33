from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Literal

import numpy as np
import pandas as pd
from anndata import AnnData
from numpy.typing import ArrayLike

from .._calls import watched
from .._design.columns import factorize, read_column, read_mask, series
from .._design.formula import as_names
from .._engine.call import call_entry, with_lists
from .._engine.inputs import read_controls, read_sums
from .._engine.outputs import de_entry
from .._engine.pseudobulk.across_types import absent_types, compared_column, with_sample_as_subject
from .._engine.pseudobulk.aggregation import aggregate, read_detection
from .._engine.pseudobulk.cell_types import analyse_cell_types, warn_of_lost_levels
from .._engine.pseudobulk.existing_sums import column_of_cells, layer_of_sums, refuse_numbers_as_labels
from .._engine.pseudobulk.samples import ModelColumns, sample_codes
from .._engine.request import Request
from .._engine.size_factors import column_of_sizes
from .._matrix.access import check_adata, get_matrix, source_of
from .._messages import check_number, collected_warnings, option
from .._store.adjusted_counts import refuse_adjusted_counts
from .._store.results import join_tables
from .._store.slots import check_target, storable, store


@watched("Differential expression")
def pseudobulk_de(
    adata: AnnData,
    groupby: str | Sequence[str] | None = None,
    *,
    sample_key: str | Sequence[str],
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
    hidden: int | Literal["auto"] | None = None,
    controls: str | ArrayLike | None = None,
    method: str | None = None,
    moderate: bool | None = None,
    equal_var: bool | None = None,
    weights: str | None = None,
    size_factors: str | None = None,
    min_count: float = 10,
    min_pct: float = 0,
    layer: str | None = None,
    use_raw: bool = False,
    mask_obs: str | ArrayLike | None = None,
    gene_symbols: str | None = None,
    min_cells: int = 10,
    n_cells_key: str | None = None,
    key_added: str = "pseudobulk_de",
    copy: bool = False,
) -> AnnData | None:
    """Go from single-cell counts to differential expression in every cell type.

    This sums the cells of each sample and cell type, and then does what :func:`de` does, for each cell type on its
    own. A cell type that cannot be tested is skipped with a warning.

    If the cell type is ``groupby`` or ``interaction``, all the sums go into one model, which compares the types. The
    sample is then the subject, unless ``subject_key`` names a wider one. With ``reference="rest"``, that gives markers.

    Parameters
    ----------
    adata
        Cells × genes, as raw counts, which may be fractional. Dense, sparse, backed or Dask. Or their sums per sample
        and cell type, from :func:`combatcor.pp.pseudobulk`, decoupler or scanpy.
    groupby
        The ``obs`` column to test, or several. It must be constant within a sample, unless it is the cell type.
    sample_key, cell_type_key, layer, use_raw, min_cells
        As in :func:`combatcor.pp.pseudobulk`. Without a ``cell_type_key``, a ``groupby`` or ``interaction`` whose
        labels split most samples is taken for the cell type.
    reference, groups, pairwise, joint, interaction, contrast, spline, min_lfc, batch_key, subject_key, covariates
        The model, as in :func:`de`. The reference is the same in every cell type. A covariate whose numbers vary
        between a sample's cells is averaged per sample and cell type.
    hidden, controls
        As in :func:`de`. Each cell type has hidden factors of its own.
    method, moderate, equal_var, weights, min_count, gene_symbols
        As in :func:`de`. ``weights`` may be ``"n_cells"``.
    min_pct
        Test only the genes that are seen in this share of the cells, such as 0.1, of some samples: as many as the
        smallest group has. So a gene that reaches it in any group stays, and the filter is blind to the labels.
    n_cells_key
        If the rows are sums already, the ``obs`` column of their numbers of cells. By default that of
        :func:`combatcor.pp.pseudobulk`, decoupler or scanpy, if it is there.
    size_factors
        ``"tmm"``, or an ``obs`` column with each cell's size, such as its total of spike-ins. It is summed, as the
        counts are.
    mask_obs
        The cells to use, as a boolean array or ``obs`` column.
    key_added
        The name under which the results are stored.
    copy
        Return a changed copy, and leave ``adata`` as it is.

    Returns
    -------
    None, or the copy. This writes ``uns[key_added]``, as :func:`de` does. The table has the columns ``cell_type``,
    ``pct_group`` and ``pct_reference``, and lacks the genes that a cell type's filter dropped.
    For scanpy, the groups are named ``"cell type | level"``.
    Where cell types are compared, the table is that of :func:`de`, and has them in ``group`` or ``within``.
    :func:`combatcor.get.pseudobulk` gives the summed counts and the adjusted values. The entry also has four tables:

    ``cell_types``
        The ``method`` and the ``n_samples`` of each cell type tested.
    ``skipped``
        Each other cell type, with the ``reason``.
    ``cell_type_warnings``
        Each cell type's own ``warning``, where the console has one line for all that share it.
    ``left_out``
        The cells that were not summed, with the reasons.

    Examples
    --------
    >>> import combatcor as cc
    >>> cells = cc.datasets.simulate_cells(n_cell_types=2, n_genes=300)
    >>> cc.tl.pseudobulk_de(cells, "group", sample_key="sample", cell_type_key="cell_type", batch_key="batch")
    >>> cc.get.de_table(cells)[["cell_type", "group", "reference"]].drop_duplicates().reset_index(drop=True)
      cell_type    group reference
    0     type1  treated   control
    1     type2  treated   control
    """
    arguments = with_lists(locals())
    check_adata(adata)
    check_target(adata, key_added, "test", copy=copy)
    request = Request.of(arguments)
    request.choose_method()
    chosen, sample_keys = read_mask(adata, mask_obs, "obs"), as_names(sample_key)
    compared = compared_column(adata, request, sample_keys, cell_type_key, chosen)
    summed_by, split_by = compared or cell_type_key, None if compared else cell_type_key
    if check_number("min_pct", min_pct, allow_zero=True) > 1:
        raise ValueError(f"{option('min_pct')} is a share from 0 to 1, such as 0.1 for 10%, but it is {min_pct!r}.")
    refuse_numbers_as_labels(adata, request)
    layer = layer_of_sums(adata, layer, use_raw)
    n_cells_key = column_of_cells(adata, n_cells_key, [*sample_keys, *as_names(summed_by)])
    columns = ModelColumns.of(request, without=[compared, n_cells_key, None if "n_cells" in adata.obs else "n_cells"])
    with collected_warnings(pass_on=True) as messages:
        refuse_adjusted_counts(adata, get_matrix(adata, where := source_of(layer, use_raw)), where)
        sums = aggregate(
            adata,
            sample_key,
            summed_by,
            layer=layer,
            use_raw=use_raw,
            min_cells=min_cells,
            mask_obs=mask_obs,
            n_cells_key=n_cells_key,
            columns=columns,
            sizes=column_of_sizes(adata, size_factors),
            detect=True,
        )
        labels = () if summed_by is None else factorize(series(adata, summed_by)[chosen])[1]
        absent = {}
        if compared is not None:
            request = with_sample_as_subject(sums, request, sample_keys)
            absent = absent_types(sums, compared, labels, min_cells)
        data = replace(read_sums(sums, request, gene_symbols), controls=read_controls(adata, sums.var, controls))
        data = replace(data, detection=read_detection(sums, min_pct))
        if request.groupby is not None and compared not in request.groupby_keys and request.groupby in data.sheet.obs:
            codes, levels = sample_codes(adata, request.groupby_keys)
            of_cells = [levels[code] for code in np.unique(codes[chosen]) if code >= 0]
            warn_of_lost_levels(of_cells, read_column(data.sheet, request.groupby), min_cells)
        results, skipped, warnings = analyse_cell_types(data, request, split_by, labels, min_cells)

    if split_by is None:  # one study has all the samples, which are too many to copy in a screen
        (adjusted,) = (result.adjusted for result in results.values())
    else:
        adjusted = np.full(sums.shape, np.nan)
        for result in results.values():
            adjusted[result.record.sample_positions] = result.adjusted
    first = {**next(iter(results.values())).record.params, "values": "counts"}
    shared = {name: first[name] for name in ("reference", "slope", "moderate", "equal_var", "values", "log2_factor")}
    methods = {result.record.params["method"] for result in results.values()}
    shared["method"] = methods.pop() if len(methods) == 1 else request.choose_method().name
    tested = [(label, result.record.params["method"], len(result.record.samples)) for label, result in results.items()]
    params = {"function": "pseudobulk_de", **request.params(), **shared, **sums.uns["pseudobulk"]["params"]}
    params |= {"cell_type_key": split_by, "compared_key": compared, "min_pct": float(min_pct)}
    entry = de_entry(
        join_tables({label: result.table for label, result in results.items()}, split_by is not None),
        params,
        [replace(result.record, cell_type=label if split_by else "") for label, result in results.items()],
        messages,
        call_entry(pseudobulk_de, arguments),
        masked_samples=sums.uns["pseudobulk"]["masked_samples"],
        cell_types=pd.DataFrame(tested, columns=["cell_type", "method", "n_samples"]),
        skipped=pd.DataFrame(list((absent | skipped).items()), columns=["cell_type", "reason"]).astype("category"),
        cell_type_warnings=pd.DataFrame(warnings, columns=["cell_type", "warning"]).astype("category"),
        left_out=sums.uns["pseudobulk"]["left_out"],
        dropped_columns=sums.uns["pseudobulk"]["dropped_columns"],
        pseudobulk={"counts": sums.X, "adjusted": adjusted, "obs": storable(sums.obs), "var": storable(sums.var)},
    )
    return store(adata, copy=copy, uns={key_added: entry})
