"""The samples that the sheet selects, and an account of what is left over on either side."""

from collections import Counter
from collections.abc import Collection, Sequence

import pandas as pd

from .._messages import listing, warn
from ._matching import Match
from ._options import NAMED
from ._spelling import near_pairs, stem
from ._vocabulary import unit_of
from ._whole_words import pattern


def select(match: Match, sheet: pd.DataFrame, left_over: Sequence[str], strict: Collection[str] | None) -> pd.DataFrame:
    """Give the sheet's row for each matched sample, in the table's order and under the sheet's name for it.

    A sample with several lanes has its row several times. ``left_over`` are the table's names that could
    be samples, but that the sheet lacks.
    """
    names = sheet[match.column]
    chosen = names.iloc[[row for row in match.rows if row >= 0]]
    if not match.holders:
        refuse_repeats(chosen, "the table")
    is_used = names.isin(chosen)
    unused = list(dict.fromkeys(name or "(no name)" for name in names[~is_used]))
    _refuse_slips(match, left_over, unused)
    rows = _one_row_each(sheet[is_used].set_index(match.column), strict)
    if any(match.affixes):
        form = "*".join(match.affixes)
        warn(f"Took as samples the table's names of the form {form!r}, where * is the sheet's {match.column!r}.")
    if pairs := [(name, sample) for name, sample in zip(match.holders, chosen, strict=False) if name != sample]:
        _check_units(pairs, are_summed=not chosen.is_unique)
        warn(f"Matched the sheet's {match.column!r} as whole words: {_examples(pairs)}")
    if not chosen.is_unique:
        warn(f"Summed the lanes of {listing(chosen[chosen.duplicated()].unique(), NAMED)}.")
    if left_over:
        kind = "columns" if match.axis == "rows" else "samples"
        warn(f"Left out the table's {kind} {listing(left_over, NAMED)}, which the sample sheet does not list.")
    if unused:
        warn(f"Left out the sample sheet's rows {listing(unused, NAMED)}, which are not in the table.")
    return rows.loc[chosen.tolist()].rename_axis(None)


def _check_units(pairs: Sequence[tuple[str, str]], *, are_summed: bool) -> None:
    """Refuse names whose other words say that the values cannot be compared, or cannot be summed."""
    names, units = [repr(name) for name, _ in pairs], [unit_of(name, sample) or "counts" for name, sample in pairs]
    refuse_mixed(names, units)
    if are_summed and units[0] != "counts":
        raise ValueError(
            f"{names[0]} and the like are lanes of {units[0]}, whose sum means nothing. Pass counts, or merge each "
            "sample's lanes first."
        )


def refuse_mixed(names: Sequence[object], kinds: Sequence[str]) -> None:
    """Stop if files or columns have different kinds of value. An empty kind could be any."""
    if len(known := [kind for kind in dict.fromkeys(kinds) if kind]) > 1:
        one, other = (f"{names[kinds.index(kind)]} has {kind}" for kind in known[:2])
        raise ValueError(f"{one}, and {other}. Those cannot be compared. Export the same quantity for every sample.")


def _examples(pairs: Sequence[tuple[str, str]]) -> str:
    """Show a few names with their samples. The unusual ones come first, since they are those to check."""
    patterns = {}
    for name, sample in pairs:
        prefix, _, suffix = name.casefold().partition(sample.casefold())
        patterns[name] = pattern(prefix, suffix)
    n_alike = Counter(patterns.values())
    shown = sorted(pairs, key=lambda pair: n_alike[patterns[pair[0]]])[:3]
    text = ", ".join(f"{name!r} is {sample!r}" for name, sample in shown) + ", and so on" * (len(pairs) > 3)
    odd, sample = shown[0]
    if n_alike[patterns[odd]] < len(pairs) / 2 < max(n_alike.values()):
        return f"{text}. {odd!r} is named unlike the others: check that it is {sample!r}, and not another sample."
    return f"{text}."


def refuse_repeats(names: Sequence[str], where: str) -> None:
    index = pd.Index(names)
    if not index.is_unique:
        raise ValueError(
            f"The sample names {listing(index[index.duplicated()].unique())} are repeated in {where}. "
            "Give each sample one name of its own."
        )


def _refuse_slips(match: Match, left_over: Sequence[str], unused: Sequence[str]) -> None:
    prefix, suffix = match.affixes
    bare = {
        name[len(prefix) : len(name) - len(suffix)] if prefix or suffix else stem(name): name
        for name in left_over
        if name.startswith(prefix) and name.endswith(suffix)
    }
    if match.column in bare:
        raise ValueError(
            f"The sample {match.column!r} is on the sample sheet's first line, which must be its header. "
            "Add a line that names the columns."
        )
    if pairs := near_pairs(list(bare), unused):
        ours, theirs = pairs[0]
        raise ValueError(
            f"The table's {bare[ours]!r} is missing from the sample sheet, and the sheet's {theirs!r} from the table. "
            "If they are one sample, spell them alike. If not, remove that row from the sheet."
        )


def _one_row_each(rows: pd.DataFrame, strict: Collection[str] | None) -> pd.DataFrame:
    """Merge the rows of one sample, such as its lanes, and drop the columns in which they differ."""
    if rows.index.is_unique:
        return rows
    by_sample = rows.mask(rows == "").groupby(level=0, sort=False)
    differs = by_sample.nunique() > 1
    dropped = list(rows.columns[differs.any()])
    for name in dropped:
        if name in (strict or ()):
            sample = differs[name].idxmax()
            raise ValueError(
                f"The sample {sample!r} is repeated in the sample sheet, and its rows differ in {name!r}: "
                f"{listing(rows.loc[sample, name].unique())}. Give each sample one value, or one name of its own."
            )
    lost = f" Left out the columns {listing(dropped, NAMED)}, in which they differ." if dropped else ""
    repeated = rows.index[rows.index.duplicated()].unique()
    warn(f"The sample sheet has several rows for each of {listing(repeated, NAMED)}, read as one sample.{lost}")
    merged = by_sample.first().drop(columns=dropped).astype(object)
    return merged.where(merged.notna(), "")
