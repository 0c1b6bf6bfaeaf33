"""What ``--contrast`` says: named sums, typed or in a file; or weights of coefficients."""

from __future__ import annotations

import re
from argparse import Namespace
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from .._design.formula import as_names
from .._messages import listing
from ..io._cells import split
from ..io._text import Source, read_text
from ..io._workbook import TabChoice, is_workbook, read_tab

#: The space tells the name from a level such as 10:30.
_NAMED = re.compile(r"\s*(.+?)(?::|\s=)\s+(.*)", re.DOTALL)
_FILE = re.compile(r".*\.(csv|tsv|txt|xlsx?|ya?ml)(\.gz)?", re.IGNORECASE)
_SUMS, _PAIRS = {"name", "contrast"}, {"variable", "reference", "target"}
_FORMS = (
    "Give it the columns 'name' and 'contrast'; or nf-core's 'id', 'variable', 'reference' and 'target'; or a line "
    "'NAME: SUM' for each contrast."
)

#: A row of a file by its columns, which are in lower case.
Row = Mapping[str, str]


def read_contrasts(args: Namespace, adjusted_for: Sequence[str]) -> tuple[list[str], Any]:
    """Give ``groupby``, which a file may name, and ``contrast``. The model has the columns of ``adjusted_for``."""
    groupby, words = as_names(args.groupby), [word for words in args.contrast or () for word in words]
    if not words:
        return groupby, None
    if not groupby and all(_is_weight(word) for word in words):
        rows = [{name: float(weight) for name, _, weight in (w.rpartition("=") for w in row)} for row in args.contrast]
        return groupby, rows[0] if len(rows) == 1 else rows
    named: list[tuple[str, str]] = []
    for word in words:
        if not (_FILE.fullmatch(word) or _is_file(word)):
            if not groupby:
                raise ValueError(
                    f"--contrast {word!r} is no weight of a coefficient: that is NAME=WEIGHT, such as "
                    "'dose[T.high]=1'. For a sum of levels, such as 'top: high - low', name their column in --groupby."
                )
            named.append(_name_and_sum(word))
            continue
        table = _read_rows(path := Path(word))
        if "contrast" in table[0]:
            named += [(row["name"] or row["contrast"], row["contrast"]) for row in table]
            continue
        groupby = _variable_of(table, path, groupby)
        _check_model(table, path, adjusted_for)
        named += [(row.get("id") or _pair(row, ""), _pair(row, "`")) for row in table]
    names = [name for name, _ in named]
    if repeated := [name for i, name in enumerate(names) if name in names[:i]]:
        raise ValueError(f"Several contrasts are called {listing(dict.fromkeys(repeated))}. Give each its own name.")
    return groupby, dict(named)


def _is_weight(word: str) -> bool:
    try:
        float(word.rpartition("=")[2])
    except ValueError:
        return False
    return "=" in word


def _is_file(word: str) -> bool:
    try:
        return Path(word).is_file()
    except OSError:  # a sum that is too long for a file's name
        return False


def _name_and_sum(text: str) -> tuple[str, str]:
    parts = _NAMED.fullmatch(text)
    return (parts[1], parts[2]) if parts else (text.strip(), text)


def _pair(row: Row, quote: str) -> str:
    """Write the target less the reference, with quotes around a level that could be read as a sum."""
    levels = row["target"], row["reference"]
    return " - ".join(level if re.fullmatch(r"[\w.]+", level) else f"{quote}{level}{quote}" for level in levels)


def _read_rows(path: Path) -> list[Row]:
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {str(path)!r}, which --contrast names. Check the path.")
    source = read_tab(path, TabChoice("contrast", None), None) if is_workbook(path) else read_text(path, None)
    lines = [(number, line) for number, line in enumerate(source.lines, 1) if line.strip(' \t,;|"`')]
    for start, (_, line) in enumerate(lines):
        for delimiter in "\t,;|":
            header = [cell.casefold().lstrip("# ") for cell in split(line, delimiter)]
            if set(header) >= _SUMS or set(header) >= _PAIRS:
                return _rows_under(header, lines[start + 1 :], delimiter, source)
    texts = [line for _, line in lines if not line.lstrip().startswith("#")]
    if not texts or not all(_NAMED.fullmatch(text) for text in texts) or path.suffix.lower() in (".yml", ".yaml"):
        raise ValueError(f"{path} is no file of contrasts. {_FORMS}")
    return [dict(zip(("name", "contrast"), _name_and_sum(text), strict=True)) for text in texts]


def _rows_under(header: list[str], lines: Iterable[tuple[int, str]], delimiter: str, source: Source) -> list[Row]:
    rows: list[Row] = []
    needed = ["contrast"] if set(header) >= _SUMS else sorted(_PAIRS)
    for number, line in lines:
        cells = split(line, delimiter)
        if cells[0].startswith("#") or re.fullmatch(r"[-:| ]+", line):  # a comment, or the rule of a Markdown table
            continue
        row = dict(zip(header, [*cells, *[""] * len(header)], strict=False))
        if any(cells[len(header) :]):
            raise ValueError(
                f"Line {number} of {source.where} has more cells than the header: {line[:60]!r}. A value with the "
                "delimiter in it needs quotes."
            )
        if lacking := [name for name in needed if not row[name]]:
            raise ValueError(f"Line {number} of {source.where} has no {lacking[0]!r}. Complete or remove the line.")
        rows.append({name: cell for name, cell in row.items() if name != "contrast" or name in needed})
    if not rows:
        raise ValueError(f"{source.where} has a header, but no contrasts. Check that it is the right file.")
    return rows


def _variable_of(rows: Sequence[Row], path: Path, groupby: list[str]) -> list[str]:
    variables = list(dict.fromkeys(row["variable"] for row in rows))
    if len(variables) > 1:
        raise ValueError(
            f"{path} has contrasts of {listing(variables)}, and one run tests one variable. Make a file for each."
        )
    if groupby and groupby != variables:
        raise ValueError(f"{path} has contrasts of {variables[0]!r}, and not of {listing(groupby)}. Drop --groupby.")
    return variables


def _check_model(rows: Sequence[Row], path: Path, adjusted_for: Sequence[str]) -> None:
    """nf-core fits a model for each row. Here they share one, which the options describe."""

    def filled(column: str) -> list[str]:
        return [row[column] for row in rows if row.get(column, "") not in ("", "NA")]

    blocking = dict.fromkeys(name.strip() for cell in filled("blocking") for name in re.split("[;:,]", cell))
    if lacking := [name for name in blocking if name and name not in adjusted_for]:
        raise ValueError(
            f"{path} blocks on {listing(lacking)}, which the model lacks. Name each in --batch, --subject or "
            "--covariates. That holds for all the contrasts."
        )
    for column, remedy in (("exclude_samples_col", "--mask-obs"), ("formula", "--covariates")):
        if filled(column):
            raise ValueError(
                f"All contrasts come from one fit, so {path} cannot have {column!r}. Use {remedy} instead."
            )
