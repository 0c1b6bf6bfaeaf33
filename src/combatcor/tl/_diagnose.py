from __future__ import annotations

from typing import Any

import numpy as np
from anndata import AnnData

from .._calls import watched
from .._core.progress import counted
from .._design.columns import in_memory
from .._design.hypothesis import build_hypothesis
from .._engine.checks.findings import examine, findings_table
from .._engine.checks.study import open_study
from .._engine.diagnosis.study import diagnose_stored, diagnose_study
from .._engine.inputs import find_weights
from .._engine.methods import DEFAULT, METHODS
from .._engine.model import Model
from .._engine.single_steps import recorded_source
from .._limits import MAX_NONPARAMETRIC_GENES
from .._matrix.access import check_adata
from .._messages import DataError, check_number, merged_by_cell_type, warn
from .._store.choice import resolve_key, tests_of_correction
from .._store.lineage import link_to
from .._store.slots import check_target, new_entry, store
from .._store.studies import StoredStudy, has_studies, read_studies, refuse_abundance

_MIN_SIMULATED = 100


@watched("Diagnosing")
def diagnose(
    adata: AnnData,
    groupby: str | None = None,
    *,
    key: str | None = None,
    n_genes: int = 20_000,
    rng: int | np.random.Generator | None = 0,
    key_added: str = "diagnose",
    copy: bool = False,
) -> AnnData | None:
    """Say whether a result can be trusted, and whether another method would serve better.

    This has two parts. The *findings* come from your own residuals and counts: groups of unequal variance, samples
    that are not independent, outliers, and uneven depth. The *error rates* come from a simulated study with your
    samples, weights, batch effects and variances, on which each method is run as it would be on your data. A tenth of
    its genes have an effect, drawn from those of your genes with p < 0.05.

    Parameters
    ----------
    adata
        An AnnData with a result of :func:`de` or :func:`pseudobulk_de`, or with a correction, and all its samples.
    groupby
        For a correction: the variable to be tested, which it must have preserved. With several levels, the
        rates are averages over the tests against the baseline.
    key
        The ``key_added`` of the result or the correction. By default ``"combat_cor"`` if there is that and a
        ``groupby``, and else :ref:`the usual result <which-result>`. The verdict on a correction is about its
        latest test by :func:`gls_de`, or about ``"calibrated"`` if there is none.
    n_genes
        The number of genes to simulate. At 20,000, a rate of 5% has a standard error of 0.16 points. Of more than
        1,000 samples, about 1,000 are simulated.
    rng
        A seed or a generator.
    key_added
        The name under which the results are stored.
    copy
        Return a changed copy, and leave ``adata`` as it is.

    Returns
    -------
    None, or the copy. This writes ``uns[key_added]``, which :func:`combatcor.get.diagnosis`,
    :func:`combatcor.pl.calibration` and :func:`combatcor.pl.zeta` read. They do not use it once the result or
    the correction has been replaced.

    Examples
    --------
    >>> import combatcor as cc
    >>> adata = cc.datasets.simulate(n_genes=1000)
    >>> cc.tl.de(adata, "group", reference="control", batch_key="batch")
    >>> cc.tl.diagnose(adata, n_genes=4000)
    >>> cc.get.diagnosis(adata).recommendation
    'calibrated'
    """
    check_adata(adata)
    check_target(adata, key_added, "diagnosis", copy=copy)
    if check_number("n_genes", n_genes) < _MIN_SIMULATED:
        raise ValueError(f"`n_genes` must be at least {_MIN_SIMULATED}, to measure a rate of 5%, but it is {n_genes}.")
    key = _target(adata, key, groupby)
    if has_studies(adata.uns.get(key)):
        refuse_abundance(adata, key, "the diagnosis")
        studies = read_studies(adata, key)
        if groupby not in (None, tested := studies[0].params["groupby"]):
            raise ValueError(f"uns[{key!r}] is a test of {tested!r}, not of {groupby!r}. Leave out `groupby`.")
        diagnoses, skipped = _of_studies(studies, int(n_genes), rng)
    else:
        diagnoses, skipped = {"": _of_correction(adata, key, groupby, int(n_genes), rng)}, {}
    first = next(iter(diagnoses.values()))
    groups, batches = first["design"]["names"]
    params = {"groupby": groups, "batch_key": batches, "key": key, "n_genes": int(n_genes), "zeta": first["used_zeta"]}
    by_cell_type = {str(i): {"cell_type": label, **part} for i, (label, part) in enumerate(diagnoses.items())}
    undiagnosed = {"cell_types": list(skipped), "reasons": list(skipped.values())}
    content = first if "" in diagnoses else {"cell_types": by_cell_type, "skipped": undiagnosed}
    source = link_to(adata, key)
    entry = new_entry("diagnosis", params=params, source=source, stamp=source["stamp"], **content)
    return store(adata, copy=copy, uns={key_added: entry})


def _of_studies(studies: list[StoredStudy], n_genes: int, rng: Any) -> tuple[dict[str, Any], dict[str, str]]:
    """Give the diagnoses by cell type, and the reason for each cell type that has none."""
    diagnoses, skipped = {}, {}
    for stored in counted(studies, "Cell types"):
        try:
            diagnoses[stored.record.cell_type] = diagnose_stored(stored, n_genes, rng)
        except DataError as error:
            if not stored.record.cell_type:
                raise
            skipped[stored.record.cell_type] = str(error)
    reasons = " ".join(merged_by_cell_type(skipped.items()))
    if not diagnoses:
        raise ValueError(f"No cell type can be diagnosed. {reasons}")
    if skipped:
        warn(f"{len(skipped)} of {len(studies)} cell types cannot be diagnosed. {reasons}")
    return diagnoses, skipped


def _target(adata: AnnData, key: str | None, groupby: str | None) -> str:
    if key is None and groupby is not None and "combat_cor" in adata.uns:
        return "combat_cor"
    return resolve_key(adata, key, has_studies, otherwise="combat_cor")


def _of_correction(adata: AnnData, key: str, groupby: str | None, n_genes: int, rng: Any) -> dict[str, Any]:
    source = recorded_source(adata, key, groupby, must_be_preserved=True)
    record, design = source.record, source.design
    assert record is not None
    if groupby is None:
        raise ValueError(f"uns[{key!r}] is a correction. Pass `groupby`, the variable that you will test.")
    if not record.all_samples:
        raise ValueError(f"The diagnosis needs all the samples of the correction, and this is a subset. {record.rerun}")
    if record.params.get("prior") == "nonparametric" and n_genes > MAX_NONPARAMETRIC_GENES:
        raise ValueError(
            f"The limit of the non-parametric prior is {MAX_NONPARAMETRIC_GENES:,} genes. Lower `n_genes`."
        )
    columns = design.main_effect(groupby)
    hypothesis = build_hypothesis(design, groupby, joint=len(columns) > 1 and not design.coefficients[columns[0]].level)
    tests = [adata.uns[name]["params"] for name in tests_of_correction(adata, key)]
    ran: Any = next((p for p in reversed(tests) if p["groupby"] == groupby), {})
    method = METHODS[ran.get("method", DEFAULT.name)]
    moderate, equal_var = bool(ran.get("moderate", True)), bool(ran.get("equal_var", not method.group_variances))
    model = Model(design, hypothesis, adata.obs_names, (), moderate, equal_var)
    weights = None if ran.get("weights") is None else find_weights(adata, ran["weights"])
    response = source.read(model, record.adjusted, weights, corrected=True)[0]
    assert response.correction is not None
    findings = findings_table(examine(open_study(model, method, response), in_memory(adata.obs)))
    return diagnose_study(model, method, response, findings, n_genes, rng, options=response.correction.options)
