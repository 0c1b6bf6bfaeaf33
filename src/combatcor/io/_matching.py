"""Finding the sample sheet's samples in a table."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain

import pandas as pd

from .._messages import listing, option, unknown, warn
from ._lanes import HOW_TO_SUM, LANE
from ._numbers import is_number
from ._sheet import Notation
from ._spelling import Lookup, as_number, forms, has_words, plain_words
from ._vocabulary import heads_samples, is_row_numbers
from ._whole_words import doubt, samples_in

#: Names with a prefix or a suffix are a set of samples if they cover this much of the sheet, or of the table.
_COVERAGE = 0.75


@dataclass(frozen=True)
class Match:
    """The sheet's column of sample names, and its row for each name of one axis; -1 where it has none."""

    axis: str
    column: str
    rows: tuple[int, ...]
    #: What the table's names have before and after the sheet's.
    affixes: tuple[str, str] = ("", "")
    #: Whether a few numbers are all that match, as ages do with Entrez identifiers.
    by_chance: bool = False
    #: The names that matched, if each holds its sample's among words of its own; and why that is ambiguous, if it is.
    holders: tuple[str, ...] = ()
    doubt: str = ""

    @cached_property
    def count(self) -> int:
        return len(set(self.rows) - {-1})

    @property
    def is_evidence(self) -> bool:
        return self.count > 0 and not self.by_chance

    @property
    def rank(self) -> tuple[bool, int, bool, bool, int]:
        return self.is_evidence, self.count, not self.doubt, not any(self.affixes), -len(self.rows)

    @property
    def quantity(self) -> str:
        """Name a set of columns by its affixes."""
        return _trimmed("*".join(self.affixes))

    def contradicts(self, other: Match) -> bool:
        """Whether the two give one name of the table different rows of the sheet."""
        pairs = zip(self.rows, other.rows, strict=False)
        return self.axis == other.axis and any(ours != theirs and min(ours, theirs) >= 0 for ours, theirs in pairs)


class Matcher:
    """A sample sheet, indexed once, so that matching takes time in proportion to the names."""

    def __init__(self, sheet: pd.DataFrame, notation: Notation, column: str | None) -> None:
        if column is not None and column not in sheet.columns:
            raise KeyError(unknown(option("sample_column"), column, sheet.columns))
        self.sheet, self.notation, self.column = sheet, notation, column
        self.lookups = {name: Lookup(sheet[name].tolist()) for name in (sheet.columns if column is None else [column])}
        self._known = {form for lookup in self.lookups.values() for form in (*lookup.exact, *lookup.rewritten)}
        self._counters = [name for name in sheet if column is None and is_row_numbers(name, sheet[name].tolist())]

    def key_among(self, columns: Collection[str]) -> str | None:
        """Give the sheet's column of sample names, if the data has a column of that name too."""
        named = [name for name in self.lookups if name not in self._counters]
        keys = [*filter(heads_samples, named), *filter(self._tells_rows_apart, named), *named[:1]]
        return next((name for name in keys if name in columns), None)

    def _tells_rows_apart(self, column: str) -> bool:
        return len(self.lookups[column].exact) == len(self.sheet)

    def lists(self, name: str) -> bool:
        """Whether any column of the sheet has this name, in any of its forms."""
        return not self._known.isdisjoint(forms(name))

    def lists_apart(self, names: Sequence[str]) -> bool:
        """Whether these could be samples of the sheet, and not its groups: it has some, and they are all different."""
        return len(set(names)) == len(names) and any(map(self.lists, names))

    def holds(self, name: str) -> bool:
        """Whether a sample's name is among the words of this one."""
        return self.lists(name) or any(lookup.held_by(name) for lookup in self._naming_columns.values())

    def spells(self, names: Sequence[str]) -> bool:
        """Whether some of these are the sheet's names, but for a prefix and a suffix that they share."""
        matches = chain(self._direct("columns", names), self._affixed("columns", names, ()))
        return any(match.is_evidence for match in matches)

    def best(
        self, axes: Mapping[str, Sequence[str]], quantity: str | None = None, text: Collection[str] = ()
    ) -> Match | None:
        """Find the axis of the table, and the column of the sheet, that share the most names.

        ``text`` names the table's columns that cannot be a set of samples.
        """
        matches: list[Match] = []
        by_words: list[Match] = []
        for axis, names in sorted(axes.items(), key=lambda item: len(item[1])):
            if any(match.count > len(self.sheet) / 2 and len(match.rows) < len(names) for match in matches + by_words):
                break  # the longer axis is the genes
            direct = list(self._direct(axis, names))
            most = max(match.count for match in direct)
            matches += direct
            if quantity is not None or most <= min(len(self.sheet), len(names)) / 2:
                matches += self._affixed(axis, names, text)
            if quantity is not None or most < min(len(self.sheet), len(names)):
                by_words += self._by_words(axis, names, text, quantity)
        sets = [match for match in matches if any(match.affixes)]
        if quantity is not None:
            named = [match for match in sets if match.quantity.casefold() == _trimmed(quantity).casefold()]
            if not (matches := named or by_words):
                raise ValueError(unknown(option("quantity"), quantity, dict.fromkeys(match.quantity for match in sets)))
        else:
            matches = self._better_by_words(matches, by_words) or matches
        best = max(matches, key=lambda match: match.rank)
        if best.doubt:
            raise ValueError(best.doubt)
        covers_little = self.column is None and best.count <= len(self.sheet) / 2
        if not best.count or (best.by_chance and (covers_little or len(best.rows) > min(map(len, axes.values())))):
            return None
        if self._counters:
            best, matches = self._past_row_numbers(best, matches)
        if any(best.affixes):
            _refuse_rival_sets(best, matches)
        self._refuse_rivals(best, matches)
        if self.column is None:
            self._refuse_shifted_numbers(best, axes[best.axis])
        return best

    def _better_by_words(self, matches: list[Match], by_words: list[Match]) -> list[Match]:
        """Give the matches by words that account for more names than the best spelling does.

        Unless that spelling is a single lane's, an ambiguous one counts only if the spelling misses half the samples.
        """
        best = max(matches, key=lambda match: match.rank)
        if not best.is_evidence:
            return by_words
        is_lane, n_names = LANE.search("*".join(best.affixes)), sum(row >= 0 for row in best.rows)
        better = [match for match in by_words if match.count >= best.count and len(match.holders) > n_names]
        if is_lane:
            return better
        better = [match for match in better if not self._adds_other_samples(match, best)]
        return [match for match in better if not match.doubt or match.count >= 2 * best.count]

    def _adds_other_samples(self, match: Match, spelled: Match) -> bool:
        """Whether the few names that a spelling misses have words of their own, as KO_2_LPS has beside KO_1."""
        if match.axis != spelled.axis or spelled.count < _COVERAGE * match.count:
            return False
        places = [(row, known) for row, known in zip(match.rows, spelled.rows, strict=True) if row >= 0]
        samples = self.sheet[match.column]
        return any(
            plain_words(name) - plain_words(" ".join([samples.iloc[row], *spelled.affixes]))
            for name, (row, known) in zip(match.holders, places, strict=True)
            if known < 0
        )

    def _past_row_numbers(self, best: Match, matches: list[Match]) -> tuple[Match, list[Match]]:
        """Let row numbers name the samples only if no other column could."""
        named = [match for match in matches if match.column not in self._counters]
        other = max(named, key=lambda match: match.rank, default=None)
        if other is not None and other.is_evidence and (heads_samples(other.column) or other.rows == best.rows):
            if any(other.contradicts(match) for match in matches if match.column in self._counters):
                warn(f"Matched the samples with the sheet's column {other.column!r}, and not with its row numbers.")
            return other, named
        if best.column in self._counters:
            for column, lookup in self.lookups.items():
                if heads_samples(column) or (self._tells_rows_apart(column) and not any(map(is_number, lookup.exact))):
                    raise ValueError(
                        f"The table's samples match the sheet's {best.column!r}, which looks like row numbers, and not "
                        f"its {column!r}, which has {listing(lookup.exact, 3)}. Make the names agree. If those numbers "
                        f"do name the samples, pass {option('sample_column', best.column)}."
                    )
        return best, matches

    def _refuse_rivals(self, best: Match, matches: Sequence[Match]) -> None:
        """Stop if another reading does as well, or if a column as fit to name the samples names most otherwise."""
        for other in matches:
            tied = other.rank == best.rank and (other.axis, other.rows) != (best.axis, best.rows)
            if tied and other.axis != best.axis:
                raise ValueError(
                    "Both the rows and the columns of the table could name the samples. Say where the genes are, with "
                    f"{option('genes_in')}."
                )
            n_names, n_best = (len(self.lookups[match.column].exact) for match in (other, best))
            is_fit = other.column != best.column and (n_names >= n_best or heads_samples(other.column))
            if tied or (is_fit and other.count > best.count / 2 and best.contradicts(other)):
                raise ValueError(
                    f"Both the sheet's columns {best.column!r} and {other.column!r} could name the samples, and they "
                    f"would label them differently. Say which, with {option('sample_column', best.column)} or "
                    f"{option('sample_column', other.column)}."
                )

    def _refuse_shifted_numbers(self, best: Match, names: Sequence[str]) -> None:
        """Samples that are merely counted match any small numbers, so a partial match of those proves nothing."""
        start = 0 if "0" in names else 1
        if -1 not in best.rows or set(names) != set(map(str, range(start, start + len(names)))):
            return
        if best.count < len(self.lookups[best.column].exact) or (start == 0 and best.rows[names.index("0")] < 0):
            raise ValueError(
                f"The samples are numbered from {start} to {start + len(names) - 1}, and the sheet's column "
                f"{best.column!r} has only some of these numbers, so it may count them in another way. Make the names "
                f"agree. If equal numbers are the same sample, pass {option('sample_column', best.column)}."
            )

    def no_match(self, axes: Mapping[str, Sequence[str]]) -> ValueError:
        examples = " or ".join(listing(names, 3) for names in axes.values())
        column = self.key_among(self.sheet.columns) or next(iter(self.lookups))
        return ValueError(
            f"No sample of the table is in the sample sheet. The table has {examples}, and the sheet's column "
            f"{column!r} has {listing(self.sheet[column], 3)}. Make the names agree. If they are numbers, say where "
            f"they are with {option('sample_column')} and {option('genes_in')}."
        )

    def _direct(self, axis: str, names: Sequence[str]) -> Iterator[Match]:
        known = {i: spellings for i, spellings in enumerate(map(forms, names)) if not self._known.isdisjoint(spellings)}
        for column, lookup in self.lookups.items():
            row_of = {i: row for i, spellings in known.items() if (row := lookup.find(spellings)) >= 0}
            by_chance = len(row_of) < len(names) / 2 and all(as_number(names[i]).isdigit() for i in row_of)
            yield Match(axis, column, _in_order(row_of, len(names)) if row_of else (), by_chance=by_chance)

    @cached_property
    def _naming_columns(self) -> dict[str, Lookup]:
        """Give the columns whose cells may be sought inside names. Groups, replicates and row numbers are there too."""
        most = max(len(lookup.exact) for lookup in self.lookups.values())
        columns = {
            column: lookup
            for i, (column, lookup) in enumerate(self.lookups.items())
            if len(lookup.exact) == most or (i == 0 and len(lookup.exact) > 2)
        }
        words = {column: lookup for column, lookup in columns.items() if not all(map(str.isdigit, lookup.exact))}
        return words or columns

    def _affixed(self, axis: str, names: Sequence[str], text: Collection[str]) -> Iterator[Match]:
        """Yield each set of names that are the sheet's with one prefix and suffix, such as ``LFQ intensity S1``."""
        for column, lookup in self._naming_columns.items():
            sets: dict[tuple[str, str], dict[int, int]] = defaultdict(dict)
            for i, name in enumerate(names):
                for row, prefix, suffix in () if name in text else lookup.held_by(name):
                    sets[prefix, suffix][i] = row
            for affixes, row_of in sets.items():
                if _covers(len(row_of), lookup, len(names) - len(text)):
                    by_chance = len(names) > 1000 and all(name.isdigit() for name in lookup.exact)
                    yield Match(axis, column, _in_order(row_of, len(names)), affixes, by_chance)

    def _by_words(
        self, axis: str, names: Sequence[str], text: Collection[str], quantity: str | None
    ) -> Iterator[Match]:
        """Yield the samples that names hold among any words, such as ``GSM7_S1_L002``. Numbers may be anything."""
        wanted = {i: name for i, name in enumerate(names) if name not in text and has_words(name, quantity or "")}
        for column, lookup in self._naming_columns.items():
            if self.column is None and all(map(str.isdigit, lookup.exact)):
                continue
            held = samples_in(wanted, lookup)
            if _covers(len(set().union(*held.values())), lookup, len(names) - len(text)):
                first = _in_order({i: rows[0] for i, rows in held.items()}, len(names))
                why = doubt([(names[i], rows) for i, rows in held.items()], self.sheet[column].tolist())
                yield Match(axis, column, first, holders=tuple(names[i] for i in held), doubt=why)


def _covers(n_matched: int, lookup: Lookup, n_names: int) -> bool:
    return n_matched > 1 and n_matched >= _COVERAGE * min(len(lookup.exact), n_names)


def _in_order(row_of: Mapping[int, int], length: int) -> tuple[int, ...]:
    return tuple(row_of.get(i, -1) for i in range(length))


def _trimmed(affix: str) -> str:
    return re.sub(r"^[\s*._:/\\-]+|[\s*._:/\\-]+$", "", affix)


def _refuse_rival_sets(best: Match, matches: Sequence[Match]) -> None:
    taken = {i for i, row in enumerate(best.rows) if row >= 0}
    rivals = [
        match
        for match in matches
        if (match.axis, match.column) == (best.axis, best.column)
        and any(match.affixes)
        and any(row >= 0 and i not in taken for i, row in enumerate(match.rows))
    ]
    if rivals:
        sets = list(dict.fromkeys(match.quantity for match in (best, *rivals)))
        example = next((name for name in sets if "LFQ" in name), sets[0])
        raise ValueError(
            f"The table has several columns for each sample: {listing(sets, 20)}. Say which to analyse, as in "
            f"{option('quantity', example)}, or give the sample sheet the columns' whole names. {HOW_TO_SUM}"
        )
