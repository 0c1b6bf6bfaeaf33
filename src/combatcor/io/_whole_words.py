"""The samples that longer names hold as whole words, as ``GSM7_S1_L002.txt`` holds ``S1``."""

import re
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence

from .._messages import listing, option
from ._lanes import HOW_TO_SUM, LANE, are_lanes
from ._spelling import Lookup, forms

#: A row of the sheet, and what a name has before and after that sample's.
Place = tuple[int, str, str]
_NUMBERED_WORD = re.compile(r"[^\W_]*\d[^\W_]*")


def samples_in(names: Mapping[int, str], lookup: Lookup) -> dict[int, list[int]]:
    """Give the rows that each name holds. Where most names have theirs in one place, that is where it counts.

    So among ``S1_S1_L001`` and ``S2_S2_L001``, the name ``S5_S4_L001`` is not S4's, even if the sheet has no S5.
    """
    held = {i: places for i, name in names.items() if (places := _places(name, lookup))}
    patterns = Counter(pattern(*places[0][1:]) for places in held.values()).most_common(2)
    if len(patterns) == 2 and patterns[0][1] > patterns[1][1]:
        usual = patterns[0][0]
        for i, places in held.items():
            if pattern(*places[0][1:]) != usual and (slot := re.fullmatch(usual, LANE.sub("", names[i]))):
                held[i] = [place for place in _places(slot[1], lookup) if not _cuts_a_number(slot[1], *place[1:])]
    return {i: list(dict.fromkeys(row for row, _, _ in places)) for i, places in held.items() if places}


def pattern(prefix: str, suffix: str) -> str:
    """Give an expression for the names that have a sample's in this place, whatever their other numbers."""
    return "(.+)".join(r"[^\W_]+".join(map(re.escape, _NUMBERED_WORD.split(part))) for part in (prefix, suffix))


def _places(name: str, lookup: Lookup) -> list[Place]:
    """A sample's name that is part of a longer one's, or of the lane's, is not meant."""
    for spelled in dict.fromkeys((name, LANE.sub("", name))):
        if (row := lookup.find(forms(spelled))) >= 0:
            return [(row, "", "")]
    places = lookup.held_by(LANE.sub("", name)) or lookup.held_by(name)
    return [
        (row, prefix, suffix)
        for row, prefix, suffix in places
        if sum(len(before) <= len(prefix) and len(after) <= len(suffix) for _, before, after in places) == 1
    ]


def _cuts_a_number(name: str, prefix: str, suffix: str) -> bool:
    """Whether 5uM was taken from 0.5uM, or KO_2 from KO_2.5."""
    marks = {found.start() for found in re.finditer(r"(?<=\d)[.,](?=\d)", name)}
    return not marks.isdisjoint((len(prefix) - 1, len(name) - len(suffix)))


def doubt(held: Sequence[tuple[str, list[int]]], samples: Sequence[str]) -> str:
    """Show the candidates, if a name holds several samples, or a sample is in several names that are not its lanes."""
    advice = "give the sample sheet a column with the whole names"
    holders = defaultdict(list)
    for name, rows in held:
        if len(rows) > 1:
            return f"{name!r} could be any of the samples {listing(samples[i] for i in rows)}. Rename it, or {advice}."
        holders[rows[0]].append(name)
    for row, names in holders.items():
        in_lanes = are_lanes(names) or are_lanes([name.rpartition("/")[2] for name in names])
        if len(names) > 1 and not in_lanes:
            return (
                f"The sample {samples[row]!r} could be any of {listing(names, 8)}. Say with {option('quantity')} which "
                f"word marks the right ones, or {advice}. {HOW_TO_SUM}"
            )
    return ""
