from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Literal

from anndata import AnnData
from numpy.typing import ArrayLike

from .._calls import watched
from .._engine.analysis import analyse
from .._engine.call import call_entry, with_lists
from .._engine.inputs import read_input
from .._engine.outputs import result_slots
from .._engine.request import Request
from .._matrix.access import check_adata, source_of
from .._messages import collected_warnings
from .._store.slots import check_target, store


@watched("Differential expression")
def de(
    adata: AnnData,
    groupby: str | Sequence[str] | None = None,
    *,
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
    method: str = "auto",
    moderate: bool | None = None,
    equal_var: bool | None = None,
    weights: str | None = None,
    size_factors: str | None = None,
    values: Literal["auto", "counts", "log", "tpm", "intensity", "beta"] = "auto",
    log_base: float | Literal["e"] | None = None,
    min_count: float = 10,
    layer: str | None = None,
    use_raw: bool = False,
    mask_obs: str | ArrayLike | None = None,
    gene_symbols: str | None = None,
    key_added: str = "de",
    copy: bool = False,
) -> AnnData | None:
    """Find the genes that differ between groups: filter, normalise, allow for batches and subjects, and test.

    Give it the values as they were measured, never batch-corrected ones. The rows must be samples; for
    single cells, use :func:`pseudobulk_de`.

    Parameters
    ----------
    adata
        Samples × genes. Dense, sparse, backed or Dask. In logs, NaN marks a missing value.
    groupby
        The ``obs`` column to test: each level against the reference, or the slope if it is continuous. Of a list of
        columns, the levels are the combinations that have samples, joined by ``_``, such as ``drug_7``.
    reference
        The level to compare against. By default the first category, or the first label in natural order.
        ``"rest"`` compares each level with the mean of all the others' means, unless a level has that name.
    groups
        The levels to test. By default all. The fit uses every sample either way.
    pairwise
        Compare every pair of levels.
    joint
        Give one F-test of all the comparisons, in place of a t-test for each.
    interaction
        An ``obs`` column of labels, such as sex or treatment arm. The effect is given within each of its levels,
        and so are the differences between those effects.
    contrast
        Comparisons of your own, by name: ``{"treated": "(low + high)/2 - none"}``. Each is a sum of the levels of
        ``groupby``, whose weights add up to zero, and all come from one fit. See :doc:`/contrasts`.

        Or, in place of ``groupby``, numbers: weights by coefficient name, such as ``{"dose[T.high]": 1, "age": 10}``,
        for the model in ``covariates``. With ``joint``, a list of them.
    spline
        Fit a smooth curve along ``groupby``, a column of times or doses, with this many degrees of freedom; 3 is
        usual. One F-test asks for any change along it. With ``interaction``, another asks whether the curves differ.
    min_lfc
        Test that the effect is larger than this, up or down, in place of testing that it is not zero. The unit is
        that of ``logfoldchanges``: 1 is a twofold change.
    batch_key
        The ``obs`` column of batches, or several. Each is categorical, whatever its dtype. All are removed from the
        adjusted values, and variances are modelled by the first.
    subject_key
        The ``obs`` column that says which samples come from one donor, animal or library; or several. Each
        subject counts once as evidence, however many replicates it gave.
    covariates
        Further terms: columns of ``obs``, entries of ``obsm``, or a formula that starts with ``~``. A formula runs
        as Python code.
    hidden
        Allow for batches that nobody recorded: ``"auto"`` takes as many hidden factors as the data show, or give
        their number. This assumes that most genes do not change. See :doc:`/hidden`.
    controls
        Genes that are known not to change, as a boolean array or ``var`` column. They alone then normalise counts
        and intensities, and place the hidden factors. It implies ``hidden="auto"``; for no factors, pass 0.
    method
        ``"auto"`` is ``"mixed"`` with a ``subject_key``, and else ``"calibrated"``. The published methods can be
        named: ``"one_step"``, ``"combat_cor"``, ``"nygaard"``, ``"naive"``, ``"pb_t"`` and ``"pb_wilcoxon"``.
        See :doc:`/choosing`.
    moderate
        Share variance information across genes. By default on for ``"calibrated"`` and ``"mixed"``, and for
        ``"one_step"`` on counts.
    equal_var
        Assume that a gene is equally variable in all groups, and that all subjects respond alike. By default
        ``"calibrated"`` and ``"mixed"`` do not, but ``"mixed"`` with ``moderate=False`` does, as lmerTest.
    weights
        An ``obs`` column of precision weights; for logs, a layer serves too. With counts they enter the fit.
    size_factors
        For counts, in place of the default normalisation: ``"tmm"``, as in edgeR; or an ``obs`` column that is
        proportional to each library's size, such as its total of spike-ins or DESeq2's size factors. Any
        ``controls`` then only place the hidden factors.
    values
        What the matrix holds. ``"auto"`` takes counts or logs where that is plain, and else asks.

        ``"counts"``
            Filtered, normalised by the bulk of the genes, and fitted by a count model. They may be fractional. The
            published methods get TMM and log2 CPM, and ``"one_step"`` voom's weights, as in limma 3.54.
        ``"log"``
            Tested as they are.
        ``"tpm"``
            TPM, FPKM or CPM, tested as log2(x + 1).
        ``"intensity"``
            Proteomics or raw arrays: log2, with zero and less as missing, then normalised.
        ``"beta"``
            Proportions of methylation, tested as M-values.
    log_base
        The base of values that are logs: 2, ``"e"``, 10 or any other. Effects are converted to log2. By default
        they keep the unit of the values, unless ``sc.pp.log1p`` made those. See :doc:`/scanpy`.
    min_count
        For counts: a gene needs this many, at the median depth, in as many samples as the smallest group has.
    layer, use_raw
        Take the values from a layer, or from ``raw``, in place of ``X``.
    mask_obs
        The samples to use, as a boolean array or ``obs`` column.
    gene_symbols
        The ``var`` column of gene symbols. By default one with a usual name, such as ``gene_name``.
    key_added
        The name under which the results are stored.
    copy
        Return a changed copy, and leave ``adata`` as it is.

    Returns
    -------
    None, or the copy. No gene or sample is dropped, and ``X`` and ``obs`` stay as they are. This writes:

    ``uns[key_added]``
        The table that :func:`combatcor.get.de_table` returns, which lacks the genes that failed the filter; the
        arrays that scanpy reads; and the design, choices, findings and warnings that the report shows.
    ``layers[f"{key_added}_adjusted"]``
        Log2 values (proportions, for ``"beta"``) free of the batch variables and hidden factors, for plots.
        Do not test them. Samples outside ``mask_obs`` are NaN.
    ``obsm[f"{key_added}_hidden"]``
        The hidden factors, if any were taken. An entry that a stored test has as a covariate is never removed.
    ``obsp[key_added]``
        From the PB tests only: the Σ that they used, if ``adata`` has at most 5,000 samples.

    Examples
    --------
    Counts, with a treated and an untreated sample of each donor:

    >>> import combatcor as cc
    >>> adata = cc.datasets.airway()
    >>> cc.tl.de(adata, "treatment", reference="untreated", subject_key="donor")
    >>> table = cc.get.de_table(adata).set_index("symbol")
    >>> table.loc[["DUSP1", "PER1", "SLC6A9"], ["logfoldchanges"]].round()
            logfoldchanges
    symbol
    DUSP1              3.0
    PER1               3.0
    SLC6A9            -2.0

    Log values in batches, with every pair of three groups compared:

    >>> adata = cc.datasets.simulate([[5, 3, 2], [3, 4, 3], [2, 3, 5]], n_genes=1000)
    >>> cc.tl.de(adata, "group", reference="control", pairwise=True, batch_key="batch")
    >>> cc.get.de_table(adata)[["group", "reference"]].drop_duplicates().reset_index(drop=True)
          group reference
    0   treated   control
    1  treated2   control
    2  treated2   treated
    """
    arguments = with_lists(locals())
    check_adata(adata)
    check_target(adata, key_added, "test", copy=copy)
    request = Request.of(arguments)
    request.choose_method()
    with collected_warnings(pass_on=True) as messages:
        data = read_input(adata, request, values, log_base, source_of(layer, use_raw), mask_obs, gene_symbols)
        result = analyse(data, request)
        slots = result_slots(adata, key_added, request, data, result, messages, call_entry(de, arguments))
    return store(adata, copy=copy, **slots)
