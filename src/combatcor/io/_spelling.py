"""The ways in which tools and people rewrite a name, such as a sample's."""

import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence

_EXTENSION = re.compile(
    r"([._]?Aligned(\.\w+)?\.out|[._](sorted|markdup|dedup))*"
    r"\.(bam|sam|cram|cel|raw|d|mzml|mzxml|wiff2?|htrms)(\.dia)?(\.gz)?$",
    re.IGNORECASE,
)
_NUMBER = re.compile(r"X?0*(\d+)(\.0)?")
_ACCESSION = re.compile(r"GSM\d+(?=[_.])")
_WORD = re.compile(r"[^\W_]+")
#: As in CD4+ and A(1).
_LAST_SIGN = re.compile(r"[-+)\]%](?![^\W_])")
_MOST_WORDS = 30


class Lookup:
    """Finds a name, in any of its forms, in a column of the sample sheet. A repeated name has its first row."""

    def __init__(self, known: Sequence[str]) -> None:
        self.exact: dict[str, int] = {}
        self.rewritten: dict[str, int] = {}
        for row, name in enumerate(known):
            if name:
                self.exact.setdefault(name, row)
        for name, row in self.exact.items():
            for form in {_as_r_writes(name), name.casefold(), _EXTENSION.sub("", name), stem(name), as_number(name)}:
                self.rewritten[form] = -1 if form in self.rewritten else row  # never choose between two samples

    def find(self, spellings: Sequence[str]) -> int:
        """Give the row of the first of these forms that is known, or -1."""
        for form in spellings:
            if (row := self.exact.get(form, self.rewritten.get(form, -1))) >= 0:
                return row
        return -1

    def held_by(self, name: str) -> list[tuple[int, str, str]]:
        """Give the rows whose names this one holds as whole words, with what stands before and after each."""
        found = ((self.find(word_forms(middle)), prefix, suffix) for prefix, middle, suffix in cuts(name))
        return [place for place in found if place[0] >= 0]


def forms(name: str) -> list[str]:
    """Give a name, then what it is called if it is the path of a file, then as R and other people write it."""
    spellings = [name]
    if _EXTENSION.search(name):
        *folders, file = _parts(name)
        spellings += [file, file.rsplit(".", 1)[0], stem(name), *folders[-1:]]
    if accession := _ACCESSION.match(name):  # GEO puts it before the name of a submitted file
        spellings.append(accession[0])
    return [*spellings, _as_r_writes(name), name.casefold(), as_number(name)]


def word_forms(words: str) -> tuple[str, str, str]:
    return words, words.casefold(), as_number(words)


def has_words(name: str, words: str) -> bool:
    """Whether a name has all these words, in any case and with any punctuation."""
    return set(_WORD.findall(words.casefold())) <= set(_WORD.findall(name.casefold()))


def plain_words(name: str) -> set[str]:
    """Give the words with no digit. Those with one are mostly accessions, or the numbers of runs."""
    return {word for word in _WORD.findall(name.casefold()) if word.isalpha()}


def as_number(name: str) -> str:
    """Spell a number one way, whether a spreadsheet dropped its zeros or R put an X before it. Other names stay."""
    number = _NUMBER.fullmatch(name)
    return number[1] if number else name


def stem(name: str) -> str:
    """Drop the folders and the extension from the path of a run or an alignment."""
    return _EXTENSION.sub("", _parts(name)[-1]) if _EXTENSION.search(name) else name


def cuts(name: str) -> Iterator[tuple[str, str, str]]:
    """Yield each way to cut a name between words into a prefix, a middle and a suffix."""
    name = re.sub(r"^\[\d+\] ", "", name)  # Spectronaut numbers its columns
    words = [word.span() for word in _WORD.finditer(name)][-_MOST_WORDS:]
    ends = sorted({*(end for _, end in words), *(sign.end() for sign in _LAST_SIGN.finditer(name))})[-_MOST_WORDS * 2 :]
    for start, _ in words:
        for end in ends:
            if start < end and (start or end < len(name)):
                yield name[:start], name[start:end], name[end:]


def spelt_alike(labels: Iterable[str]) -> tuple[str, str] | None:
    """Give the first two labels that differ only in case, spacing or a full stop."""
    spellings: dict[str, str] = {}
    for label in labels:
        plain = " ".join(unicodedata.normalize("NFKC", label).casefold().rstrip(".").split())
        if (other := spellings.setdefault(plain, label)) != label:
            return other, label
    return None


def near_pairs(first: Sequence[str], second: Sequence[str]) -> list[tuple[str, str]]:
    """Pair names of two lists that look like one name, misspelt.

    Names that differ in their digits alone are as likely to be neighbours, so they count only if there are no others.
    """
    keys: dict[str, list[str]] = {}
    for name in second:
        for key in _slips(_letters(name)):
            keys.setdefault(key, []).append(name)
    pairs = {(name, other): None for name in first for key in _slips(_letters(name)) for other in keys.get(key, ())}
    if len(first) == len(second) == 1:
        return list(pairs)

    def numbers(name: str) -> list[int]:
        return [int(digits) for digits in re.findall(r"\d+", name)]

    def alike(name: str, other: str) -> bool:
        same_words = re.sub(r"\d", "", _letters(name)) == re.sub(r"\d", "", _letters(other))
        return numbers(name) == numbers(other) or _letters(name) == _letters(other) or not same_words

    return [pair for pair in pairs if alike(*pair)]


def _letters(name: str) -> str:
    """Drop case, punctuation and the zeros before a number."""
    return "".join(_WORD.findall(re.sub(r"(?<!\d)0+(?=\d)", "", name.casefold())))


def _slips(name: str) -> list[str]:
    """Two names share one of these if a letter was added, lost, changed or swapped with the next."""
    return [name, *(name[:i] + name[i + 1 :] for i in range(len(name)) if len(name) > 1)]


def _parts(path: str) -> list[str]:
    return re.split(r"[/\\]", path)


def _as_r_writes(name: str) -> str:
    name = name if re.match(r"[^\W\d_]|\.(?!\d)", name) else f"X{name}"
    return re.sub(r"[^\w.]", ".", name)
