"""A design's coefficients as they are stored: each with what it is made of."""

import json
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

from .._design.coding import Coefficient, Part
from .._design.columns import Column


def makeup_entry(coefficients: Sequence[Coefficient]) -> list[str]:
    """Give a line of JSON for each, since h5ad and zarr keep no ragged lists."""
    return [json.dumps({"parts": c.parts, "factors": c.factors, "inputs": c.inputs}) for c in coefficients]


def with_makeup(
    coefficients: Iterable[Coefficient], stored: Sequence[str] | None, sources: Mapping[str, Column]
) -> tuple[Coefficient, ...]:
    if stored is None:
        return _from_names(coefficients, sources)
    return tuple(
        replace(
            c,
            parts=tuple(map(tuple, makeup["parts"])),
            factors=tuple(makeup["factors"]),
            inputs=tuple(makeup["inputs"]),
        )
        for c, makeup in zip(coefficients, map(json.loads, stored), strict=True)
    )


def _from_names(coefficients: Iterable[Coefficient], sources: Mapping[str, Column]) -> tuple[Coefficient, ...]:
    """Migrate the records of earlier releases, which have nothing but the names."""
    known = {name: (name, "") for name in sources}
    for name, column in sources.items():
        known |= {f"{name}[{mark}{level}]": (name, level) for mark in ("", "T.") for level in column.levels}

    def split(pieces: list[str]) -> tuple[Part, ...]:
        if not pieces:
            return ()
        size = next((i for i in range(len(pieces), 1, -1) if ":".join(pieces[:i]) in known), 1)
        text = ":".join(pieces[:size])
        return known.get(text, (text, "")), *split(pieces[size:])

    def mentioned(text: str) -> list[str]:
        if text in sources:
            return [text]
        return [name for name in sources if re.search(rf"(?<![\w.]){re.escape(name)}(?![\w(])", text)]

    migrated = []
    for coefficient in coefficients:
        parts = split(coefficient.name.split(":"))
        factors = tuple(text if text in sources else re.sub(r"\[\d+\]$", "", text) for text, _ in parts)
        inputs = dict.fromkeys(name for text, level in parts if not level for name in mentioned(text))
        migrated.append(replace(coefficient, parts=parts, factors=factors, inputs=tuple(inputs)))
    return tuple(migrated)
