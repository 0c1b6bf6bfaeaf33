"""Whether to trust a result: the verdict, and what the reader should know, each said once."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any

from anndata import AnnData

from .._engine.diagnosis.study import diagnoses_of
from .._engine.methods import METHODS
from .._engine.pseudobulk.cell_types import ALL_CELLS
from .._limits import LimitError
from .._messages import merged_by_cell_type
from .._store.lineage import derived_from
from .._store.studies import StudyRecord
from ..pl._units import threshold_of
from ._size import check_diagnosis_is_quick
from ._words import counted

Diagnosed = Mapping[str, Any] | str

_CHECKS = {
    "group_variance": "Unequal variances",
    "outlier": "Outliers",
    "repeated": "Samples that are not independent",
    "few_samples": "Few samples",
    "few_subjects": "Few subjects",
    "replicates": "Replicates within subjects",
    "missing": "Uneven missing values",
    "depth": "Uneven depth",
    "size_factors": "Normalisation",
    "bulk": "No clear bulk",
    "cells": "Uneven numbers of cells",
    "spike_ins": "Spike-ins",
    "hidden_factor": "A possible unrecorded batch",
}
_WARNING, _LACKING = "Warning", "Not tested"


class Level(IntEnum):
    #: Of a note, which needs no action; and of a result that has nothing graver.
    GOOD = 0
    CHECK = 1
    STOP = 2


LEVEL_NAMES = {Level.GOOD: "Note", Level.CHECK: "Check", Level.STOP: "Do not rely on this"}


@dataclass(frozen=True)
class Note:
    level: Level
    title: str
    text: str
    cell_types: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Verdict:
    level: Level
    headline: str
    text: str


@dataclass(frozen=True)
class Assessment:
    """What the report and the workbook both say of a result."""

    diagnoses: Mapping[str, Diagnosed]
    notes: list[Note]
    verdict: Verdict
    #: What ``io.read`` left out or reinterpreted.
    read: list[str]
    #: The cell types that could not be tested, each with the reason.
    skipped: list[tuple[str, str]]
    #: The cell types with too few genes or samples for the checks of the samples. Bulk data go by "".
    too_small: list[str]


def assess(adata: AnnData, key: str, entry: Mapping[str, Any], records: Sequence[StudyRecord]) -> Assessment:
    try:
        if not derived_from(adata, key, "diagnosis"):
            check_diagnosis_is_quick(entry)
        diagnoses = diagnoses_of(adata, key)
    except (KeyError, LimitError) as error:  # a layer has been deleted, or the study is too large
        diagnoses = {record.cell_type: f"There is no diagnosis. {error.args[0]}" for record in records}
    read = list(dict.fromkeys(map(str, adata.uns.get("combatcor_read", {}).get("notes", ()))))
    skipped = entry["skipped"].to_numpy().tolist() if "skipped" in entry else []
    told = [*read, *(f"{label!r}: {reason}" for label, reason in skipped), *merged_by_cell_type(skipped)]
    notes = gather_notes(entry, records, diagnoses, told)
    hidden = any(record.params.get("n_hidden") for record in records)
    too_small = [record.cell_type for record in records if not _can_be_examined(record)]
    threshold = bool(threshold_of(entry["params"]))
    verdict = give_verdict(notes, diagnoses, n_too_small=len(too_small), hidden=hidden, threshold=threshold)
    return Assessment(diagnoses, notes, verdict, read, skipped, too_small)


def gather_notes(
    entry: Mapping[str, Any], records: Sequence[StudyRecord], diagnoses: Mapping[str, Diagnosed], told: Sequence[str]
) -> list[Note]:
    """Give the gravest first. Warnings that repeat a finding, or something in ``told``, are left out."""
    notes: dict[str, Note] = {}
    for level, title, text, label in _raw_notes(entry, records, diagnoses):
        if not any(known in text for known in told):
            note = notes.setdefault(text, Note(level, title, text))
            if label and label not in note.cell_types:
                note.cell_types.append(label)
    return sorted(notes.values(), key=lambda note: -note.level)


def _raw_notes(
    entry: Mapping[str, Any], records: Sequence[StudyRecord], diagnoses: Mapping[str, Diagnosed]
) -> Iterator[tuple[Level, str, str, str]]:
    for record in records:
        for row in record.findings.itertuples():
            title = _CHECKS.get(row.check, "Finding")
            level = Level.GOOD if row.level == "note" else Level.STOP if row.urgent else Level.CHECK
            yield level, title, row.advice, record.cell_type
        diagnosis = diagnoses.get(record.cell_type)  # numbers of cells have none
        if isinstance(diagnosis, str):
            yield Level.CHECK, "Not checked", diagnosis, record.cell_type
        elif diagnosis is not None and not diagnosis["trusted"]:
            yield Level.STOP, "Choice of method", str(diagnosis["reason"]), record.cell_type

    def kind(message: str) -> tuple[Level, str]:
        return (Level.GOOD, _LACKING) if message in list(entry["notices"]) else (Level.CHECK, _WARNING)

    prefixes = {f"{record.cell_type!r}: ": record.cell_type for record in records if record.cell_type}
    prefixes = prefixes or {f"{ALL_CELLS!r}: ": ""}
    by_type = entry["cell_type_warnings"].to_numpy().tolist() if "cell_type_warnings" in entry else []
    for label, message in by_type:
        yield *kind(message), message, prefixes[f"{label!r}: "]
    on_console = merged_by_cell_type(by_type)
    for message in (str(message) for message in entry["warnings"] if message not in on_console):
        prefix = next(filter(message.startswith, prefixes), "")
        yield *kind(message), message.removeprefix(prefix), prefixes.get(prefix, "")


def in_groups(notes: Sequence[Note]) -> list[list[Note]]:
    """Put together the findings of one kind in several cell types."""
    groups: dict[object, list[Note]] = {}
    for note in notes:
        alike = note.cell_types and note.title != _WARNING
        groups.setdefault((note.level, note.title) if alike else note.text, []).append(note)
    return list(groups.values())


def _can_be_examined(record: StudyRecord) -> bool:
    """Whether there were enough genes and residuals for the checks of the samples."""
    linear = record.design.by_batch
    return len(record.genes) >= 100 and len(record.samples) - linear.n_levels - linear.columns.shape[1] >= 4


def level_of(notes: Sequence[Note], cell_type: str | None = None) -> Level:
    relevant = (note for note in notes if cell_type is None or not note.cell_types or cell_type in note.cell_types)
    return max((note.level for note in relevant), default=Level.GOOD)


def _no_problem(n_too_small: int, n_studies: int) -> str:
    if n_too_small == n_studies:
        return "Too small to check the samples"
    if n_too_small:
        return (
            f"No problem found in {n_studies - n_too_small} of {n_studies} cell types; the rest are too small to check"
        )
    return "The checks found no problem"


def give_verdict(
    notes: Sequence[Note], diagnoses: Mapping[str, Diagnosed], *, n_too_small: int, hidden: bool, threshold: bool
) -> Verdict:
    level = level_of(notes)
    affected = sum(level_of(notes, label) == level for label in diagnoses)
    where = f", in {affected} of {len(diagnoses)} cell types" if affected < len(diagnoses) else ""
    warnings = in_groups([note for note in notes if note.level != Level.GOOD])
    headline = {
        Level.GOOD: _no_problem(n_too_small, len(diagnoses)),
        Level.CHECK: f"{counted(len(warnings), 'thing')} to check before you use these results{where}",
        Level.STOP: f"Do not rely on these results yet{where}",
    }[level]
    parts = [diagnosis for diagnosis in diagnoses.values() if not isinstance(diagnosis, str)]
    if not parts or level == Level.STOP:
        return Verdict(level, headline, "")
    rates = [
        diagnosis["methods"].set_index("method")["false_positive_rate"][diagnosis["method"]] for diagnosis in parts
    ]
    span = " to ".join(dict.fromkeys([f"{min(rates):.1%}", f"{max(rates):.1%}"]))
    text = f"In a simulation of your design, the test gave p < 0.05 for {span} of unchanged genes. The aim is 5%."
    if not all(METHODS[diagnosis["method"]].peer_reviewed for diagnosis in parts):
        text += " The method is not peer-reviewed, and the simulation follows its model."
    if hidden:
        text += " The simulation takes the hidden factors as known."
    if threshold:
        text += " The simulation tests against zero; your test against a threshold is stricter."
    return Verdict(level, headline, text)
