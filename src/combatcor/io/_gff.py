"""The genes of a GTF or GFF3 file, which is read line by line."""

from __future__ import annotations

import re
from collections.abc import Mapping
from itertools import islice
from pathlib import Path
from urllib.parse import unquote

import pandas as pd

from ._text import stream_lines

#: A feature: sequence, source, type, start, end, score, strand, phase and attributes.
_FEATURE = re.compile(r"([^\t#][^\t]*)\t[^\t]*\t([^\t]*)\t\d+\t\d+\t[^\t]*\t[-+.?]\t[^\t]*\t(.*)")
_GTF_ATTRIBUTE = re.compile(r'(\w+) +(?:"([^"]*)"|([^";\s]+))')
_GTF_ID = re.compile(r'(?:^|[; ])gene_id +"?([^";]*)')
_ENTREZ = re.compile(r"GeneID:(\d+)")
_GLANCED_LINES = 5_000
#: The attributes that hold each column, as Ensembl, GENCODE, NCBI, FlyBase and StringTie call them.
_COLUMNS = {
    "symbol": ("gene_name", "gene_symbol", "gene", "Name", "ref_gene_name"),
    "biotype": ("gene_biotype", "gene_type", "biotype"),
}
#: The other names by which a table of counts may know a gene.
IDS = ["id", "feature_id", "entrez_id"]


def is_gff(path: Path, encoding: str | None) -> bool:
    return any(map(_FEATURE.match, islice(stream_lines(path, encoding), _GLANCED_LINES)))


def read_gff(path: Path, encoding: str | None) -> pd.DataFrame:
    """Give a row per gene. A GTF file need have no lines for whole genes, so there the first with a symbol serves."""
    genes: dict[str, list[str]] = {}
    settled = {""}
    for number, line in enumerate(stream_lines(path, encoding), 1):
        if line.startswith(("##FASTA", ">")):
            break
        if line.startswith(("#", "track ", "browser ")) or not line.strip():
            continue
        if (feature := _FEATURE.match(line)) is None:
            raise ValueError(
                f"Line {number:,} of {path} is no feature, with nine columns and tabs between them: {line[:60]!r}. "
                "Download the file again, or remove the line."
            )
        chromosome, kind, text = feature.groups()
        if gtf_id := _GTF_ID.search(text):
            if gtf_id[1] in settled:
                continue
            attributes = {name: quoted or bare for name, quoted, bare in _GTF_ATTRIBUTE.findall(text)}
            ids = [gtf_id[1], ""]
        elif kind.endswith("gene"):  # or a pseudogene, or an ncRNA_gene
            pairs = (part.strip().partition("=") for part in text.split(";"))
            attributes = {name: unquote(value) for name, _, value in pairs}
            feature_id = attributes.get("ID", "")
            ids = [attributes.get("gene_id") or re.sub("^gene[-:]", "", feature_id), feature_id]
        else:
            continue
        entrez, (symbol, biotype) = _ENTREZ.search(text), _values(attributes)
        genes[ids[0]] = [*ids, entrez[1] if entrez else "", symbol, biotype, chromosome]
        if symbol or kind == "gene":
            settled.add(ids[0])
    if not genes:
        raise ValueError(f"{path} has no genes: no attribute 'gene_id', and no feature 'gene'. Check the file.")
    return pd.DataFrame(list(genes.values()), columns=[*IDS, *_COLUMNS, "chromosome"], dtype=object)


def _values(attributes: Mapping[str, str]) -> list[str]:
    return [next(filter(None, map(attributes.get, names)), "") for names in _COLUMNS.values()]
