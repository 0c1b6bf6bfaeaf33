from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from anndata import AnnData

from .._core.arrays import Array
from .._design.design import Design
from .._design.sums import written
from .._engine.methods import METHODS
from .._matrix.access import check_adata
from .._store.adjusted_counts import KIND as ADJUSTED_COUNTS
from .._store.choice import resolve_key
from .._store.results import comparisons_of
from .._store.slots import keys_of, read_entry
from .._store.studies import StudyRecord, has_studies, is_abundance, read_studies
from ..pl._units import feature_name, threshold_claim
from ._account import left_out, log_unit
from ._gene_sets import set_sentences
from ._words import capital, counted, joined

FACTORS = ("group_factors", "batch_factors")
#: Of more groups than this, only the range of sizes is given.
_MOST_LEVELS = 8
_VALUES = {
    "tpm": "Values were transformed to log2(x + 1).",
    "intensity": "Intensities were log2-transformed, with zeros as missing, and the samples' medians were made equal.",
    "beta": "Proportions were transformed to M-values.",
}


def methods(adata: AnnData, key: str | None = None) -> str:
    """Give the paragraph that describes an analysis, for a paper's methods section.

    Parameters
    ----------
    adata
        An AnnData with a result of :func:`combatcor.tl.de`, :func:`combatcor.tl.pseudobulk_de` or
        :func:`combatcor.tl.abundance`.
    key
        The result's ``key_added``. By default :ref:`the usual result <which-result>`.

    Examples
    --------
    >>> import combatcor as cc
    >>> adata = cc.datasets.simulate(n_genes=1000)
    >>> cc.tl.de(adata, "group", reference="control", batch_key="batch")
    >>> paragraph = cc.report.methods(adata)
    >>> "calibrated generalised least squares" in paragraph
    True
    """
    check_adata(adata, needs_genes=False)
    key = report_key(adata, key)
    return paragraph(adata, key, read_entry(adata, key, "test"), [study.record for study in read_studies(adata, key)])


def report_key(adata: AnnData, key: str | None) -> str:
    """Programs may pass "de" for the only result."""
    return resolve_key(adata, None if key == "de" and key not in adata.uns else key, has_studies)


def paragraph(adata: AnnData, key: str, entry: Mapping[str, Any], records: Sequence[StudyRecord]) -> str:
    params = entry["params"]
    within = "comparison and cell type" if params.get("cell_type_key") else "comparison"
    sentences = [
        *left_out(entry),
        *(_numbers_of_cells if is_abundance(params) else _values)(entry, records),
        _question(entry, records),
        *_group_sizes(params, records),
        *(_test_of_abundance if is_abundance(params) else _tests)(records),
        *_effects(entry),
        *_fallbacks(records, feature_name(params)),
        *_model(params, records),
        *_hidden(params, records),
        f"P-values were adjusted for the false discovery rate within each {within} (Benjamini and Hochberg 1995).",
        *set_sentences(adata, key),
    ]
    if params["values"] == "counts" and not is_abundance(params) and keys_of(adata, ADJUSTED_COUNTS):
        sentences.append("Batch-adjusted counts were also made, with ComBat-seq (Zhang et al. 2020), but not tested.")
    return " ".join([*sentences, f"The analysis used combatcor {entry['version']}."])


def _values(entry: Mapping[str, Any], records: Sequence[StudyRecord]) -> Iterator[str]:
    params = entry["params"]
    if "sample_key" in params:
        unit = "sample and cell type" if params["cell_type_key"] else "sample"
        if compared := params.get("compared_key"):
            unit = f"sample and {compared}"
        dropped = f", and sums of fewer than {params['min_cells']} cells were left out" * int(params["min_cells"] > 1)
        yield f"Counts were summed per {unit}{dropped}."
        yield from _averaged(params, unit)
        if compared and len(entry["skipped"]):
            yield f"That left no sums of {joined(entry['skipped']['cell_type'].astype(str))}."
        if params["cell_type_key"]:
            skipped = f", and {len(entry['skipped'])} more could not be tested" * bool(len(entry["skipped"]))
            yield f"Each cell type was analysed separately: there were {len(records)}{skipped}."
    if params["values"] == "counts":
        yield (
            f"Genes with low counts were dropped (minimum count {params['min_count']:g}; Chen et al. 2016), which left "
            f"{counted((len(record.genes) for record in records), 'gene')}."
        )
        if share := params.get("min_pct"):
            yield (
                f"A gene also had to be detected in {100 * share:g}% of the pooled cells of some samples, as many as "
                "the smallest group had, whatever their labels."
            )
        yield from _counts(params, records)
    else:
        yield log_unit(params) if params["values"] == "log" else _VALUES[params["values"]]
        if centred := [record for record in records if record.params.get("centred")]:
            yield _in_some(centred, records, f"the samples were then shifted so that {_unchanged(records)}")


def _averaged(params: Mapping[str, Any], unit: str) -> Iterator[str]:
    if names := list(params.get("averaged", ())):
        yield f"The cells' values of {joined(names)} were averaged per {unit}."


def _numbers_of_cells(entry: Mapping[str, Any], records: Sequence[StudyRecord]) -> Iterator[str]:
    (record,) = records
    cells = counted(int(record.quality["library_size"].sum()), "cell")
    yield f"Differential abundance was tested on the numbers of {cells} in {counted(len(record.genes), 'cell type')}."
    if "left_out" in entry and (count := int(entry["left_out"].query("reason != 'masked'")["n_cells"].sum())):
        yield f"For lack of a label, {counted(count, 'further cell')} could not be counted."
    yield from _averaged(entry["params"], "sample")
    yield (
        "The numbers were fitted by a Poisson-lognormal model, with half a count added to each group (Firth 1993). "
        "Effects are relative to the bulk of the cell types, which was taken to be unchanged, and their errors include "
        "the uncertainty of that bulk. P-values and intervals came from an approximate likelihood ratio."
    )


def _test_of_abundance(records: Sequence[StudyRecord]) -> Iterator[str]:
    yield (
        f"Cell types were tested by {METHODS[records[0].params['method']].title}, a combatcor method that is not "
        "peer-reviewed."
        + " Variances were moderated across cell types (Smyth 2004)."
        * bool(records[0].params["moderate"])
    )


def _unchanged(records: Sequence[StudyRecord]) -> str:
    controls = records[0].params.get("hidden_controls")
    return f"{'the control genes' if controls else 'the bulk of the genes'} had no tested effect"


def _counts(params: Mapping[str, Any], records: Sequence[StudyRecord]) -> Iterator[str]:
    first = records[0].params
    normalised = f"by TMM{' on the control genes' * bool(first.get('hidden_controls'))} (Robinson and Oshlack 2010)"
    if "size_unit" in first:
        normalised = (
            f"by the size factors in {params['size_factors']}{', summed over cells' * ('sample_key' in params)}"
        )
    elif params.get("size_factors"):
        normalised = "by TMM (Robinson and Oshlack 2010)"
    if first.get("count_model"):
        model = "Counts were fitted by a Poisson-lognormal model, whose variance follows a trend in abundance"
        if params.get("size_factors"):
            yield f"Libraries were normalised {normalised}. {model}."
        else:
            yield f"{model}, at library sizes chosen so that {_unchanged(records)}."
        if first.get("likelihood_ratio"):
            yield (
                "Effects were estimated with half a count added to each group (Firth 1993). P-values and intervals "
                "came from an approximate likelihood ratio."
            )
        return
    weights = ", with voom precision weights (Law et al. 2014)" if METHODS[first["method"]].weights == "values" else ""
    yield f"Libraries were normalised {normalised}, and counts were transformed to log2 counts per million{weights}."
    steps = {
        "centred": f"library sizes were then rescaled so that {_unchanged(records)}",
        # Only results of version 0.1 have this without the count model.
        "unlike_depth": "the groups differed in depth, so the expected bias of the logs of low counts was subtracted",
    }
    for name, text in steps.items():
        if some := [record for record in records if record.params.get(name)]:
            yield _in_some(some, records, text)


def _question(entry: Mapping[str, Any], records: Sequence[StudyRecord]) -> str:
    params, sums = entry["params"], _sums(entry)
    row = "pseudobulk sample" if params.get("compared_key") else "sample"
    samples, name = counted((len(record.samples) for record in records), row), params["groupby"]
    where = f"In {samples}{' per cell type' * bool(params.get('cell_type_key'))}"
    comparisons = [comparison for record in records for comparison in record.hypothesis.comparisons]
    other, measure = params["interaction"], "abundance" if is_abundance(params) else "expression"
    if name is None:
        tested = f"contrasts of the model's coefficients were tested{' jointly' * bool(params['joint'])}"
        return f"{where}, {tested}: {'; '.join(_in_words(records[0].design, row) for row in comparisons[0].contrast)}."
    levels = list(dict.fromkeys(level for record in records for level in record.hypothesis.levels))
    some_only = any(level not in levels for record in records for level in _levels_of(record, name))
    if sums:
        these, were = ("these contrasts", "were") if params["joint"] or len(sums) > 1 else ("this contrast", "was")
        asked = f"{these} of the levels of {name} {were} tested{' jointly, by an F-test' * bool(params['joint'])}"
        if other:
            asked += f", within each level of {other} and for the differences between those effects"
        asked += f": {'; '.join(sums)}"
    elif params["joint"]:
        subject = f"a difference among the levels {joined(levels)} of {name}" if some_only else f"any effect of {name}"
        if params.get("spline"):
            subject = f"any change along {name} ({_spline(params, records)})"
        asked = f"{feature_name(params)}s were screened for {subject}"
        if other:
            asked += f" within each level of {other}, and for the interaction of {name} and {other}"
        asked += ", by F-tests" if other else ", by an F-test"
    else:
        if not levels:
            asked = f"{measure} was tested for an association with {name}"
        elif params.get("against_rest"):
            chosen = dict.fromkeys(comparison.group for comparison in comparisons)
            tested = "each level" if len(chosen) == len(levels) else joined(chosen)
            asked = f"{measure} was compared by {name}: {tested} against the mean of the other levels' means"
        elif params["pairwise"] and len(levels) > 2:
            asked = f"all pairs of {f'the levels {joined(levels)}' if some_only else 'levels'} of {name} were compared"
        else:
            groups = joined(dict.fromkeys(comparison.group for comparison in comparisons))
            asked = f"{measure} was compared by {name}: {groups} against {comparisons[0].reference}"
        if other:
            asked += f", within each level of {other}; the differences between those effects were tested too"
    if held_at := dict.fromkeys(value for record in records for value in record.hypothesis.held_at):
        asked += f"; the effect is that at {joined(held_at)} only, not an overall one"
    return f"{where}, {asked}."


def _in_words(design: Design, row: Array) -> str:
    """Write a contrast of coefficients. That of a level is its difference from the first, unless that has one too."""
    coded = {part for coefficient in design.coefficients for part in coefficient.parts}

    def words(name: str, level: str) -> str:
        if not level:
            return name
        first = design.sources[name].levels[0]
        return f"{name} {level}" + f" (against {first})" * ((name, first) not in coded)

    terms = {" by ".join(words(*part) for part in design.parts(i)): row[i] for i in np.flatnonzero(row).tolist()}
    return written(terms, times=" × ")


def _sums(entry: Mapping[str, Any]) -> list[str]:
    """Write out each sum once, after the name that the user gave it. A joint test's has the names already."""
    is_named = not entry["params"]["joint"]
    pairs = ((labels["group"], labels.get("contrast")) for labels, _ in comparisons_of(entry["table"]))
    return list(dict.fromkeys(f"{n} = {text}" if is_named and n != text else text for n, text in pairs if text))


def _spline(params: Mapping[str, Any], records: Sequence[StudyRecord]) -> str:
    knots = {joined(f"{knot:g}" for knot in record.params["knots"]) for record in records}
    places = knots.pop() if len(knots) == 1 else "each cell type's quantiles"
    return f"a natural cubic spline of {params['spline']} degrees of freedom, with knots at {places}"


def _effects(entry: Mapping[str, Any]) -> Iterator[str]:
    genes = f"{feature_name(entry['params'])}s"
    if claim := threshold_claim(entry["params"]):
        yield f"The test asked whether {genes} differ {claim}, in either direction (McCarthy and Smyth 2009)."
    if "logfoldchanges_shrunk" in entry["table"] and not entry["params"]["joint"]:
        yield f"Shrunken effects are posterior means under a mixture of normals fitted to all {genes} (Stephens 2017)."


def _levels_of(record: StudyRecord, name: str) -> Sequence[str]:
    return record.design.sources[name].levels if record.hypothesis.levels else ()


def _group_sizes(params: Mapping[str, Any], records: Sequence[StudyRecord]) -> Iterator[str]:
    comparisons = [comparison for record in records for comparison in record.hypothesis.comparisons]
    if any(comparison.within for comparison in comparisons):
        if sides := [min(c.n_group, c.n_reference) for c in comparisons if c.n_reference and not params["joint"]]:
            yield f"The smallest side of a comparison had {counted(min(sides), 'sample')}."
        return
    sizes: dict[str, list[int]] = {}
    for record in records:
        for level in record.hypothesis.levels:
            column = record.design.sources[params["groupby"]]
            sizes.setdefault(level, []).append(int((column.values == column.find(level)).sum()))
    if len(sizes) > _MOST_LEVELS:
        yield f"The groups had {counted((size for group in sizes.values() for size in group), 'sample')} each."
    elif sizes:
        groups = (f"{level} ({counted(group, 'sample')})" for level, group in sizes.items())
        yield f"The groups were {joined(groups)}."


def _in_some(some: Sequence[StudyRecord], records: Sequence[StudyRecord], text: str) -> str:
    """Make a sentence, which names its cell types unless it holds for all."""
    if len(some) == len(records):
        return f"{capital(text)}."
    return f"In {joined(record.cell_type for record in some)}, {text}."


def _fallbacks(records: Sequence[StudyRecord], feature: str) -> Iterator[str]:
    """Say where the data made the analysis depart from its usual course."""
    if some := [record for record in records if record.params.get("mean_only")]:
        text = "only the means were adjusted by ComBat (mean-only), as a batch had too few samples to give a variance"
        yield _in_some(some, records, text)
    if some := [record for record in records if record.params.get("n_absent")]:
        genes = counted((int(record.params["n_absent"]) for record in some), "gene")
        text = f"for {genes} with no counts in a whole batch and many elsewhere, those zeros were taken as missing"
        yield _in_some(some, records, text)
    if some := [record for record in records if record.params["n_untested"]]:
        genes = counted((int(record.params["n_untested"]) for record in some), feature)
        yield _in_some(some, records, f"{genes} had no p-value in one or more comparisons")


def _tests(records: Sequence[StudyRecord]) -> Iterator[str]:
    """Describe the test, or each test if the cell types had different ones."""
    used: dict[str, list[str]] = {}
    for record in records:
        method, moderate = METHODS[record.params["method"]], record.params["moderate"]
        text = method.sentence if moderate or not method.unmoderated else method.unmoderated
        if moderate and not method.unmoderated:
            text += " Variances were moderated across genes (Smyth 2004)."
        used.setdefault(text, []).append(record.cell_type)
    for text, labels in used.items():
        yield text if len(used) == 1 else f"In {joined(labels)}, {text[0].lower()}{text[1:]}"


def _model(params: Mapping[str, Any], records: Sequence[StudyRecord]) -> Iterator[str]:
    terms = list(dict.fromkeys(term for record in records for term in _terms(record)))
    yield f"The model had {'terms' if len(terms) > 1 else 'a term'} for {joined(terms)}."
    for names in dict.fromkeys(tuple(record.params.get("subjects_used", ())) for record in records):
        if names:
            some = [record for record in records if tuple(record.params.get("subjects_used", ())) == names]
            yield _in_some(some, records, f"samples of the same {' or '.join(names)} were taken as correlated")
    for name in dict.fromkeys(record.params.get("unit_of_evidence") for record in records):
        if name:
            some = [record for record in records if record.params.get("unit_of_evidence") == name]
            yield _in_some(some, records, f"each {name} counted as one unit of evidence, however many samples it gave")
    factors = (record.params[name] for record in records for name in FACTORS if name in record.params)
    if varying := dict.fromkeys(str(entry["column"]).replace(" × ", " and ") for entry in factors):
        yield f"Variances were allowed to differ by {joined(varying)}."
    if params["weights"]:
        yield f"Values were given the precision weights in {params['weights']}."


def _terms(record: StudyRecord) -> list[str]:
    design, n_hidden = record.design, int(record.params.get("n_hidden", 0))

    def term(position: int) -> str:
        names = design.coefficients[position].factors
        return names[0] if len(names) == 1 else f"the interaction of {joined(names)}"

    batch = [design.batch.name] if design.batch and not METHODS[record.params["method"]].ignores_batch else []
    kept, removed = range(design.n_nuisance, len(design.coefficients)), range(n_hidden, design.n_nuisance)
    return [*map(term, kept), *batch, *map(term, removed)]


def _hidden(params: Mapping[str, Any], records: Sequence[StudyRecord]) -> Iterator[str]:
    if "n_hidden" not in records[0].params:
        return
    if params["hidden"] == 0:
        yield "Hidden factors were not looked for."
        return
    if unable := [study for study in records if not study.params["n_hidden"] and not study.params["hidden_searched"]]:
        yield _in_some(unable, records, "hidden factors could not be looked for, as the samples or genes were too few")
    if len(unable) == len(records):
        return
    numbers = [int(record.params.get("n_hidden", 0)) for record in records]
    if not max(numbers):
        yield "Hidden factors were looked for, and none was included."
        return
    assumed = "the control genes" if records[0].params["hidden_controls"] else "most genes"
    yield (
        f"The model also had {counted(numbers, 'hidden factor')} of unwanted variation, estimated from the data by a "
        f"combatcor method that is not peer-reviewed, on the assumption that {assumed} do not change."
    )
    if compared := [record.params for record in records if "n_calls" in record.params]:
        after, before = (sum(int(study[name]) for study in compared) for name in ("n_calls", "n_calls_without_hidden"))
        yield f"At an FDR of 5%, the test made {counted(after, 'call')} with the factors, and {before:,} without them."
