"""Bringing an entry of an earlier format up to today's, in memory. What is stored stays as it is."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from .long_table import of_file

Entry = dict[str, Any]

#: The methods of version 2 that took subjects, and those that followed ComBat.
_WITH_SUBJECTS_2, _WITH_COMBAT_2 = ("mixed", "pb_t", "pb_wilcoxon"), ("combat_cor", "naive")


def _diagnosis_1(entry: Entry) -> Entry:
    """Version 2 added the findings and the method that was judged."""
    params = entry["params"]
    return {
        **entry,
        "design": {**entry["design"], "names": [params["groupby"], params["batch_key"]]},
        "used_zeta": params["zeta"],
        "method": entry["recommendation"],
        "trusted": True,
        "findings": {name: [] for name in ("check", "about", "figure", "advice", "urgent")},
        "stamp": "",
    }


def _diagnosis_2(entry: Entry) -> Entry:
    """Version 3 links whatever is derived to its source in one way."""
    entry = {**entry, "source": {"key": entry["params"]["key"], "stamp": entry["stamp"]}}
    if "cell_types" in entry:
        return {**entry, "cell_types": {name: _with_levels(part) for name, part in entry["cell_types"].items()}}
    return _with_levels(entry)


def _with_levels(holder: Entry) -> Entry:
    """Version 3 tells notes from warnings. Only of unequal variances does the older record show which it was."""
    findings = holder["findings"]
    levels = [
        "note" if check == "group_variance" and not urgent else "warning"
        for check, urgent in zip(findings["check"], findings["urgent"], strict=True)
    ]
    return {**holder, "findings": {**findings, "level": levels}}


def _test_2(entry: Entry) -> Entry:
    """Version 3 records more of what was done. What the older record does not show is left empty."""
    if "copy_of" in entry:
        return {**entry, "source": {"key": entry["copy_of"], "stamp": entry["stamp"]}}
    if "studies" not in entry:
        return entry
    params = entry["params"]
    converted = params["log2_factor"] != 1
    base = {"log_base": 2 ** params["log2_factor"] if converted else None}
    return {
        **entry,
        "params": {**params, **base, "log_base_origin": "guessed" if converted else "unknown"},
        "studies": {name: _study_2(study, params) for name, study in entry["studies"].items()},
        "masked_samples": [],
        "notices": [],
    }


def _study_2(study: Entry, asked: Entry) -> Entry:
    comparisons, method = study["comparisons"], study["params"]["method"]
    column = next((column for column in study["columns"].values() if column["name"] == asked["groupby"]), None)
    sizes = {}
    if column is not None and len(column["levels"]):
        sizes = dict(zip(column["levels"], np.bincount(column["values"]).tolist(), strict=True))
    levels = _levels_2(study, asked["groupby"], list(sizes)) if sizes else []
    if any(comparisons["within"]):
        n_group = n_reference = [0] * len(comparisons["group"])
    else:
        others = sum(sizes[level] for level in levels[1:]) or len(study["design"])
        n_group = [others if study["joint"] else sizes.get(level, others) for level in comparisons["group"]]
        n_reference = [sizes.get(level, 0) for level in comparisons["reference"]]
    shared = [column["name"] for column in study["subjects"].values() if np.bincount(column["values"]).max() > 1]
    steps = {
        "subjects_used": shared if method in _WITH_SUBJECTS_2 else [],
        "mean_only": method in _WITH_COMBAT_2 and np.size(study["scale"]) == 1,
    }
    if "n_hidden" in study["params"]:
        steps["hidden_searched"] = asked["hidden"] == "auto"
    return {
        **_with_levels(study),
        "comparisons": {**comparisons, "n_group": n_group, "n_reference": n_reference},
        "levels": levels,
        "held_at": [comparisons["within"][0]] if comparisons["within"][0] and not asked["interaction"] else [],
        "params": {**study["params"], **steps},
    }


def _levels_2(study: Entry, groupby: str, everyone: list[str]) -> list[str]:
    comparisons, coefficients = study["comparisons"], study["coefficients"]
    if not study["joint"]:
        return list(dict.fromkeys([comparisons["reference"][0], *comparisons["group"]]))
    used = np.count_nonzero(study["contrasts"], axis=0) > 0
    fields = zip(coefficients["column"], coefficients["level"], used, strict=True)
    coded = {level: is_used for column, level, is_used in fields if column == groupby}
    # The baseline has no coefficient. It comes last, so it stays only if the test has a row for it.
    candidates = [level for level in coded if coded[level]] + [level for level in everyone if level not in coded]
    return list(dict.fromkeys([comparisons["reference"][0], *candidates]))[: 1 + int(study["contrast_rows"][0])]


def _test_3(entry: Entry) -> Entry:
    """Version 4 can tell whether a layer of weights has changed."""
    if "studies" not in entry:
        return entry
    return {**entry, "studies": {name: {**study, "weight_sums": []} for name, study in entry["studies"].items()}}


#: By kind and by the version that they start from. A kind without a step has not changed.
_STEPS: dict[tuple[str, int], Callable[[Entry], Entry]] = {
    ("diagnosis", 1): _diagnosis_1,
    ("diagnosis", 2): _diagnosis_2,
    ("test", 2): _test_2,
    ("test", 3): _test_3,
}


def migrated(entry: Entry, version: int) -> Entry:
    for old in range(int(entry["format_version"]), version):
        entry = _STEPS.get((entry["kind"], old), dict)(entry)
    if isinstance(table := entry.get("table"), Mapping):  # a long one, from a file
        entry = {**entry, "table": of_file(table, entry["table_columns"])}
    return {**entry, "format_version": version}
