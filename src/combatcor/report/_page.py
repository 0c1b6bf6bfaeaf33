"""The report. Its words are HTML, and its script draws the figures and tables from numbers kept in the page."""

import platform
from collections.abc import Mapping, Sequence
from importlib.metadata import version
from typing import Any

from anndata import AnnData

from .._engine.methods import METHODS
from .._store.adjusted_counts import KIND as ADJUSTED_COUNTS
from .._store.slots import keys_of, read_entry
from .._store.studies import read_studies
from ..pl._units import effect_name, threshold_claim, threshold_of, value_name
from ..pl._view import View
from ._abundance import Abundance, describe_abundance, open_abundance
from ._comparisons import FDR, by_cell_type, describe_comparisons, rankings_of
from ._file import fill
from ._gene_sets import best_sets, describe_sets, set_tests
from ._genes import list_genes
from ._methods import paragraph
from ._packing import as_json, packed
from ._references import cited
from ._room import bytes_for_values, share_of_uncalled, what_is_left_out
from ._studies import describe_study
from ._trust import Assessment, Level, assess, in_groups, level_of
from ._values import HEATMAP_GENES, choose_genes, describe_values
from ._words import capital, counted, joined

_PACKAGES = ("anndata", "numpy", "scipy", "pandas", "formulaic")


def render(adata: AnnData, key: str) -> str:
    abundance = open_abundance(adata, key)
    if abundance is not None and abundance.view.stored.key == key:
        return _abundance_alone(abundance)
    views = [View(stored) for stored in read_studies(adata, key)]
    entry, records = read_entry(adata, key, "test"), [view.stored.record for view in views]
    assessment, collections = assess(adata, key, entry, records), set_tests(adata, key)
    data, omissions = _numbers(entry, views, assessment, collections)
    methods, notes = paragraph(adata, key, entry, records), assessment.notes
    about_sigma = any("zeta" in study["diagnosis"] for study in data["studies"] if isinstance(study["diagnosis"], dict))
    of_abundance = None
    if abundance is not None:
        of_abundance, data["abundance"] = describe_abundance(abundance)
    is_single = len(data["comparisons"]) == 1
    return fill(
        "report.html.jinja",
        "report.js",
        data,
        abundance=of_abundance,
        entry=entry,
        key=key,
        masked=[str(name) for name in entry["masked_samples"]],
        facts=_facts(entry["params"], views),
        omissions=omissions,
        comparisons=data["comparisons"],
        matrix=by_cell_type(data["comparisons"]),
        studies=data["studies"],
        collections=collections,
        best_sets={side: best_sets(collections[-1], side) for side in ("up", "down") if collections and is_single},
        effect=data["effect"],
        fdr=f"{FDR:.0%}",
        claim=threshold_claim(entry["params"]),
        assessment=assessment,
        warnings=in_groups([note for note in notes if note.level != Level.GOOD]),
        notes=in_groups([note for note in notes if note.level == Level.GOOD]),
        levels={record.cell_type: level_of(notes, record.cell_type) for record in records},
        left_out=entry["left_out"].to_dict("records") if "left_out" in entry else [],
        adjusted_counts={name: adata.uns[name]["params"] for name in keys_of(adata, ADJUSTED_COUNTS)},
        about_sigma=about_sigma,
        methods=methods,
        references=cited(methods + " Hoffman and Schadt 2016" + " Li et al. 2023" * about_sigma),
        versions={"Python": platform.python_version()} | {name: version(name) for name in _PACKAGES},
    )


def _numbers(
    entry: Mapping[str, Any], views: Sequence[View], assessment: Assessment, collections: Sequence[Mapping[str, Any]]
) -> tuple[dict[str, Any], list[str]]:
    """Give what the script shows, and sentences on what there was no room for."""
    table, params = entry["table"], entry["params"]
    genes, rankings = list_genes(table, [view.stored for view in views]), list(rankings_of(table, views))
    share = share_of_uncalled([table, *(collection["table"] for collection in collections)], FDR)
    studies = [
        describe_study(view, assessment.diagnoses[view.stored.record.cell_type], len(views))
        | {"genes": packed(filtered, "int32")}
        for view, filtered in zip(views, genes.of_study, strict=True)
    ]
    data = {
        **genes.as_entry(),
        **describe_comparisons(rankings, views, genes, share),
        "collections": [describe_sets(collection, rankings, genes, share) for collection in collections],
        "studies": studies,
        "effect": effect_name(params),
        "value": value_name(params),
        "threshold": threshold_of(params),
        "heatmap_genes": HEATMAP_GENES,
    }
    chosen = choose_genes(rankings, views, bytes_for_values(len(as_json(data))))
    for i, (study, view, positions) in enumerate(zip(studies, views, chosen, strict=True)):
        study["values"] = describe_values(view, positions, genes, i)
    omissions = what_is_left_out(
        with_values=sum(map(len, chosen)),
        n_genes=sum(len(view.genes) for view in views),
        n_studies=len(views),
        listed=sum(comparison["listed"] for comparison in data["comparisons"]),
        tested=sum(ranking.n_tested for ranking in rankings),
    )
    gone = {name for view in views for name in view.stored.record.genes[view.stored.columns < 0]}
    lost = f"The AnnData has no adjusted values of {counted(len(gone), 'tested gene')}, so none are drawn per sample."
    return data, [*omissions, *[lost] * bool(gone)]


def _abundance_alone(abundance: Abundance) -> str:
    (words, data), params = describe_abundance(abundance), abundance.entry["params"]
    return fill(
        "abundance.html.jinja",
        "abundance-page.js",
        {"abundance": data},
        abundance=words,
        title="Differential abundance" + f" by {params['groupby']}" * bool(params["groupby"]),
        facts=[counted(len(abundance.view.stored.record.genes), "cell type"), *_facts(params, [abundance.view])],
        fdr=f"{FDR:.0%}",
        references=cited(abundance.methods),
    )


def _facts(params: Mapping[str, Any], views: Sequence[View]) -> list[str]:
    """Describe the study in a few words."""
    facts = [counted((len(view.stored.rows) for view in views), "sample")]
    if params.get("cell_type_key"):
        facts = [counted(len(views), "cell type"), f"{facts[0]} each"]
    if subjects := [len(view.subject.levels) for view in views if view.subject]:
        facts.append(counted(max(subjects), "subject"))
    if batches := [len(view.batch.levels) for view in views if view.batch]:
        facts.append(counted(max(batches), "batch", "batches"))
    if max(hidden := [int(view.stored.record.params.get("n_hidden", 0)) for view in views]):
        facts.append(counted(hidden, "hidden factor"))
    titles = dict.fromkeys(METHODS[view.stored.record.params["method"]].title for view in views)
    return [*facts, capital(f"tested by {joined(titles)}")]
