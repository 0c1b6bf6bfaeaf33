from __future__ import annotations

from collections.abc import Iterable, Mapping
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._calls import watched
from .._engine.gene_sets.analysis import analyse_sets
from .._matrix.access import check_adata
from .._messages import check_number, collected_warnings, option
from .._store.choice import resolve_key
from .._store.gene_sets import KIND, default_key
from .._store.lineage import link_to
from .._store.slots import check_target, new_entry, read_entry, store
from .._store.studies import has_studies, read_studies, refuse_abundance
from ..io._gene_sets import open_sets


@watched("Testing gene sets")
def gene_sets(
    adata: AnnData,
    sets: str | PathLike[str] | Mapping[Any, Iterable[Any]] | pd.DataFrame = "go",
    *,
    key: str | None = None,
    min_size: int = 10,
    max_size: int = 500,
    key_added: str | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Find the gene sets, such as pathways, that go up or down more than the other genes do.

    Each set gets a score in each sample, and the scores are tested by the model that tested the genes, with its
    batches, subjects and hidden factors. So the p-values allow for the genes of a set moving together between samples.
    Every comparison and cell type is tested. See :doc:`/gene-sets`.

    Parameters
    ----------
    adata
        An AnnData with a result of :func:`de` or :func:`pseudobulk_de`, and all its samples and genes. The result must
        not be a joint test, nor of ``method="pb_wilcoxon"`` or of a method that corrects the values first.
    sets
        ``"go"`` for the human biological processes of the Gene Ontology, which need no network; a file that
        :func:`combatcor.io.read_gene_sets` reads; a mapping from each set's name to its genes; or a table of sets and
        genes, such as decoupler's. A gene is found by its name, its symbol, or either part of ``ID|SYMBOL``. Ensembl
        versions are ignored, and so is letter case where nothing matches exactly. Of genes that share a symbol, that
        with the highest mean counts.
    key
        The ``key_added`` of the result. By default :ref:`the usual result <which-result>`.
    min_size, max_size
        The fewest and the most tested genes that a set may have in a comparison. Other sets are left out.
    key_added
        The name under which the results are stored. By default ``key`` and ``"_gene_sets"``.
    copy
        Return a changed copy, and leave ``adata`` as it is.

    Returns
    -------
    None, or the copy. This writes ``uns[key_added]``, which :func:`combatcor.get.gene_set_table`,
    :func:`combatcor.pl.gene_sets`, :func:`combatcor.pl.gene_set` and the report read. They do not use it once the
    result has been replaced. Its ``"matching"`` says in words how many genes matched, and how.

    Examples
    --------
    >>> import combatcor as cc
    >>> adata = cc.datasets.airway()
    >>> cc.tl.de(adata, "treatment", reference="untreated", subject_key="donor")
    >>> sets = {
    ...     "glucocorticoid targets": ["FKBP5", "PER1", "DUSP1", "KLF15", "TSC22D3", "ZBTB16"],
    ...     "ribosome": ["RPL3", "RPL4", "RPL5", "RPS3", "RPS6", "RPS8"],
    ... }
    >>> cc.tl.gene_sets(adata, sets, min_size=5)
    >>> cc.get.gene_set_table(adata).query("pvals_adj < 0.05")[["set", "direction"]]
                          set direction
    0  glucocorticoid targets        up
    """
    check_adata(adata)
    key = resolve_key(adata, key, has_studies)
    refuse_abundance(adata, key, "a test of gene sets")
    key_added = default_key(key) if key_added is None else key_added
    check_target(adata, key_added, KIND, copy=copy)
    if check_number("min_size", min_size) > check_number("max_size", max_size):
        raise ValueError(f"{option('min_size', min_size)} is above {option('max_size', max_size)}. Change one.")
    studies, genes = read_studies(adata, key), read_entry(adata, key, "test")["table"]
    with collected_warnings(pass_on=True) as messages:
        content = analyse_sets(
            studies, genes, studies[0].holder.var_names, open_sets(sets), int(np.ceil(min_size)), int(max_size)
        )
    entry = new_entry(KIND, source=link_to(adata, key), warnings=list(messages), **content)
    return store(adata, copy=copy, uns={key_added: entry})
