"""Names that tell what a row or a column is."""

import re
from collections.abc import Sequence

_ANNOTATION = re.compile(
    r"chr|chrom|chromosome|start|end|strand|(gene_?|effective_?)?length|width|description|"
    r"(gene|entrez|ensembl|hgnc|transcript|probe)[ _.]?(gene)?[ _.]?(id|name|symbol|type|biotype)?|symbol",
    re.IGNORECASE,
)
_SAMPLE_TRAIT = re.compile(
    r"(age|sex|gender|bmi|weight|height|batch|plate|well|run|lane|slide|chip|site|cent(er|re)|cohort|group|condition|"
    r"class|label|status|treatment|dose|time|timepoint|day|week|year|visit|rep|replicate|rin|pmi|subject|patient|donor|"
    r"sample|index|order|injection)([ _.(]+(id|no|number|order|point|years?|yrs?|days?|kg|cm|at[ _.]\w+)\)?)?|"
    r"(plate|batch|subject|patient|donor|sample)id|qc[ _.].+",
    re.IGNORECASE,
)
_IDENTIFIER = re.compile(r"(^|[\W_])(id|name|feature|mass|m.?z)s?($|[\W_])", re.IGNORECASE)
_SAMPLE = re.compile(r"samples?[ _.]?(id|name|no|number)?", re.IGNORECASE)
#: No header; what pandas, R and this reader put in its place; and what people call a count of the rows.
_COUNTER = re.compile(r"|column \d+|unnamed: \d+|x|v1|\.\.\.\d+|index|idx|row|n[or]?\.?|#", re.IGNORECASE)
_FLAG = re.compile(r"reverse|decoy|(potential[ .])?contaminant", re.IGNORECASE)
_SUMMARY = re.compile(
    r"_{0,2}(no_feature|ambiguous|too_low_aQual|not_aligned|alignment_not_unique)|"
    r"_(ambiguous_readpair_position|empty|lowaqual|notaligned)|"
    r"N_(unmapped|multimapping|noFeature|ambiguous)|MissingGeneID|Assigned|Unassigned_\w+|(?i:(grand )?totals?|sum)"
)
_UNIT = re.compile(
    r"(?<![a-z])((tpm|[fr]pkm|[cr]pm)(?![a-z])|(?P<scaled>normali[sz]ed|per[\W_]*(million|kb|kilo)|"
    r"(norm|scaled|log\d*)[\W_]*(count|estimate)))",
    re.IGNORECASE,
)
_ERROR = re.compile(r"#(REF!|DIV/0!|VALUE!|NUM!|NAME\?|NULL!|SPILL!|CALC!|#+)|=\(a formula.*")
_MONTH = "(jan|feb|mar|mrz|mär|apr|may|mai|jun|jul|aug|sept?|oct|okt|nov|dec|dez)"
_DATE = re.compile(
    rf"\d\d?[-./ ] ?{_MONTH}\.?([-./ ]\d+)?|{_MONTH}[-/ ]\d\d|\d{{4}}-\d\d-\d\d( .*)?|\d\d?[./]\d\d?[./]\d{{2,4}}",
    re.IGNORECASE,
)


def is_annotation(name: str) -> bool:
    return _ANNOTATION.fullmatch(name) is not None or is_flag(name)


def is_flag(name: str) -> bool:
    """Whether a column marks the rows that a search engine holds to be no proteins of the samples."""
    return _FLAG.fullmatch(name) is not None


def is_identifier(name: str) -> bool:
    """Whether a header says that its numbers are names or annotation, and no sample's values."""
    return is_annotation(name) or _IDENTIFIER.search(name) is not None


def heads_samples(name: str) -> bool:
    return _SAMPLE.fullmatch(name) is not None


def is_row_numbers(header: str, cells: Sequence[str]) -> bool:
    """Whether a column counts the rows, as they are or as they were before some were sorted or removed."""
    if not _COUNTER.fullmatch(header) or not all(re.fullmatch(r"0|[1-9]\d*", cell) for cell in cells):
        return False
    return min(map(int, cells), default=1) <= len(cells)


def is_sample_trait(name: str) -> bool:
    """Whether a name is that of something known about a sample, such as its age."""
    return _SAMPLE_TRAIT.fullmatch(name) is not None


def is_summary(name: str) -> bool:
    """Whether a row sums up reads, and is no gene."""
    return _SUMMARY.fullmatch(name) is not None


def is_spreadsheet_error(cell: str) -> bool:
    return _ERROR.fullmatch(cell) is not None


def unit_of(name: str, sample: str = "") -> str:
    """Give the unit that a column or a file is named after, if that is one of expression and not counts.

    A word of the sample's own name is none: CPM is also a drug.
    """
    unit = next((found for found in _UNIT.finditer(name) if found[0].lower() not in sample.lower()), None)
    return "" if unit is None else "normalised values" if unit["scaled"] else unit[0].upper()


def is_date(name: str) -> bool:
    return _DATE.fullmatch(name) is not None
