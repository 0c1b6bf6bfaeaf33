"""The library's messages advise on Python. These add what to do on the command line."""

_HINTS = {
    "looks like raw counts": "add --counts",
    "This step needs counts": "leave out --counts if the values are logs, or name the counts with --layer",
    "look like single cells": "add --sample-key and --cell-type",
    "voom's trend needs": "if the rows are cells, add --sample-key",
    "has only one batch": "leave out --batch",
    "fitted as one slope": "use --subject, or --covariates '~ C(column)'",
    'Use `method="calibrated"`': "pass --method calibrated",
    "in the number column": "the expression table comes first, and the sample sheet after --samples",
}


def with_hint(message: object) -> str:
    text = str(message)
    return text + "".join(f" On the command line, {hint}." for words, hint in _HINTS.items() if words in text)
