"""What GCT, GEO, featureCounts and the like put around a table."""

import re
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from ._grid import split

_ANNOTATION = re.compile(
    r"chr|chrom|chromosome|start|end|strand|(gene_?|effective_?)?length|width|description|"
    r"(gene|entrez|ensembl|hgnc|transcript|probe)[ _.]?(gene)?[ _.]?(id|name|symbol|type|biotype)?|symbol",
    re.IGNORECASE,
)
_SUMMARY = re.compile(
    r"__(no_feature|ambiguous|too_low_aQual|not_aligned|alignment_not_unique)|"
    r"N_(unmapped|multimapping|noFeature|ambiguous)|(?i:(grand )?totals?|sum)"
)
_MONTH = "(jan|feb|mar|mrz|mär|apr|may|mai|jun|jul|aug|sept?|oct|okt|nov|dec|dez)"
_DATE = re.compile(
    rf"\d\d?[-./ ] ?{_MONTH}\.?([-./ ]\d+)?|{_MONTH}[-/ ]\d\d|\d{{4}}-\d\d-\d\d( .*)?|\d\d?[./]\d\d?[./]\d{{2,4}}",
    re.IGNORECASE,
)


def is_annotation(name: str) -> bool:
    return _ANNOTATION.fullmatch(name) is not None


def is_summary(name: str) -> bool:
    """Whether a row sums up reads, and is no gene."""
    return _SUMMARY.fullmatch(name) is not None


def is_date(name: str) -> bool:
    return _DATE.fullmatch(name) is not None


def unwrap(path: Path, lines: list[str]) -> tuple[list[str], int]:
    """Blank the lines that are not the table, and count the annotation columns that the format declares."""
    if lines[0].startswith("%%MatrixMarket"):
        raise ValueError(f"{path} is a Matrix Market file. Read it with `scanpy.read_10x_mtx`, and save it as h5ad.")
    if re.match(r"#1\.[23]\s*$", lines[0]) and len(lines) > 2:
        n_genes, _, n_columns, n_rows, *_ = [*map(int, re.findall(r"\d+", lines[1])), *([1, 0] * 2)][:4]
        body = lines[3 + n_rows :]
        if sum(1 for line in body if line.strip()) != n_genes:
            raise ValueError(
                f"{path} does not have the {n_genes:,} genes that its second line declares. Copy it again."
            )
        return ["", "", lines[2], *[""] * n_rows, *body], n_columns
    marks = [i for i, line in enumerate(lines) if line.startswith("!series_matrix_table_")]
    if len(marks) == 1:
        raise ValueError(f"{path} lacks the end of its series matrix, so it is cut short. Download it again.")
    return ([""] * (marks[0] + 1) + lines[marks[0] + 1 : marks[1]] if marks else lines), 0


def geo_samples(lines: Sequence[str]) -> pd.DataFrame | None:
    """Give the titles and the ``key: value`` characteristics of a series matrix, by accession."""
    rows = [split(line, "\t") for line in lines if line.startswith("!Sample_")]
    accessions = next((row[1:] for row in rows if row[0] == "!Sample_geo_accession"), None)
    if accessions is None:
        return None
    columns: dict[str, dict[str, str]] = {}
    for name, *cells in rows:
        for accession, cell in zip(accessions, cells, strict=False):
            if name == "!Sample_title":
                columns.setdefault("title", {})[accession] = cell
            elif name.startswith("!Sample_characteristics") and ":" in cell:
                key, value = cell.split(":", 1)
                columns.setdefault(key.strip(), {})[accession] = value.strip()
    return pd.DataFrame(columns, index=accessions).fillna("")
