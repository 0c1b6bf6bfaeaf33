"""The report's one file. Its words are HTML, and its script draws the figures from numbers kept in the page."""

import base64
import hashlib
import json
import platform
from collections.abc import Mapping, Sequence
from importlib.metadata import version
from importlib.resources import files
from typing import Any

from anndata import AnnData

from .._engine.methods import METHODS
from .._store.adjusted_counts import KIND as ADJUSTED_COUNTS
from .._store.slots import keys_of, read_entry
from .._store.studies import read_studies
from ..pl._style import COLORS, SECOND_COLORS
from ..pl._units import effect_name, threshold_claim, threshold_of, value_name
from ..pl._view import View
from ._abundance import Abundance, describe_abundance, open_abundance
from ._comparisons import FDR, by_cell_type, describe_comparisons
from ._gene_sets import describe_sets, set_tests
from ._methods import paragraph
from ._references import cited
from ._studies import describe_study
from ._trust import Level, assess, can_be_examined, in_groups, level_of
from ._words import capital, counted, joined

_PACKAGES = ("anndata", "numpy", "scipy", "pandas", "formulaic")
_SCRIPTS = ("draw.js", "figures.js", "table.js", "download.js", "print.js", "main.js")


def render(adata: AnnData, key: str) -> str:
    abundance = open_abundance(adata, key)
    if abundance is not None and abundance.view.stored.key == key:
        return _abundance_alone(abundance)
    views = {stored.record.cell_type: View(stored) for stored in read_studies(adata, key)}
    entry, records = read_entry(adata, key, "test"), [view.stored.record for view in views.values()]
    assessment = assess(adata, key, entry, records)
    diagnoses, notes = assessment.diagnoses, assessment.notes
    data: dict[str, Any] = describe_comparisons(entry, views) | {
        "studies": [describe_study(view, diagnoses[label], len(views)) for label, view in views.items()],
        "effect": effect_name(entry["params"]),
        "value": value_name(entry["params"]),
        "threshold": threshold_of(entry["params"]),
        "colors": [COLORS, SECOND_COLORS],
    }
    methods = paragraph(adata, key, entry, records)
    about_sigma = any("zeta" in study["diagnosis"] for study in data["studies"] if isinstance(study["diagnosis"], dict))
    of_abundance = None
    if abundance is not None:
        of_abundance, data["abundance"] = describe_abundance(abundance)
    return fill(
        "report.html.jinja",
        [*_SCRIPTS, *["abundance.js"] * (abundance is not None)],
        data,
        abundance=of_abundance,
        entry=entry,
        key=key,
        masked=[str(name) for name in entry["masked_samples"]],
        facts=list(_facts(entry["params"], list(views.values()))),
        comparisons=data["comparisons"],
        matrix=by_cell_type(data["comparisons"]),
        studies=data["studies"],
        gene_sets=[describe_sets(set_test, entry["table"]) for set_test in set_tests(adata, key)],
        effect=data["effect"],
        fdr=f"{FDR:.0%}",
        claim=threshold_claim(entry["params"]),
        verdict=assessment.verdict,
        warnings=in_groups([note for note in notes if note.level != Level.GOOD]),
        notes=in_groups([note for note in notes if note.level == Level.GOOD]),
        examined=all(map(can_be_examined, records)),
        levels={label: level_of(notes, label) for label in views},
        read=assessment.read,
        skipped=assessment.skipped,
        left_out=entry["left_out"].to_dict("records") if "left_out" in entry else [],
        adjusted_counts={name: adata.uns[name]["params"] for name in keys_of(adata, ADJUSTED_COUNTS)},
        about_sigma=about_sigma,
        methods=methods,
        references=cited(methods + " Hoffman and Schadt 2016" + " Li et al. 2023" * about_sigma),
        versions={"Python": platform.python_version()} | {name: version(name) for name in _PACKAGES},
    )


def _abundance_alone(abundance: Abundance) -> str:
    (words, data), params = describe_abundance(abundance), abundance.entry["params"]
    return fill(
        "abundance.html.jinja",
        ("draw.js", "abundance.js"),
        {"abundance": data, "colors": [COLORS, SECOND_COLORS]},
        abundance=words,
        title="Differential abundance" + f" by {params['groupby']}" * bool(params["groupby"]),
        facts=[counted(len(abundance.view.stored.record.genes), "cell type"), *_facts(params, [abundance.view])],
        fdr=f"{FDR:.0%}",
        references=cited(abundance.methods),
    )


def fill(template: str, scripts: Sequence[str], data: Mapping[str, Any], **words: Any) -> str:
    """Make one file of a template, the style, the scripts and their ``data``. It may load nothing else."""
    from jinja2 import Environment, FunctionLoader, StrictUndefined

    style, script = _asset("style.css"), '"use strict";\n' + "\n".join(map(_asset, scripts))
    environment = Environment(
        loader=FunctionLoader(_asset), autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters["thousands"] = "{:,}".format
    return environment.get_template(template).render(
        style=style,
        script=script,
        policy=f"default-src 'none'; style-src {_hash(style)}; script-src {_hash(script)}; img-src blob:; "
        "base-uri 'none'; form-action 'none'",
        # Without a "<", no label can end the element that holds these.
        data=json.dumps(data, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c"),
        **words,
    )


def _asset(name: str) -> str:
    return (files(__package__) / "page" / name).read_text(encoding="utf-8")


def _hash(text: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()}'"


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
