"""From the arguments that say what is tested, to contrast matrices and their labels."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import Enum
from itertools import combinations
from typing import Any

import numpy as np

from .._core.arrays import Array
from .._core.linear.equations import MomentFit
from .._messages import either, listing, logger, option, unknown, warn
from .coding import Part, own_columns
from .columns import Column
from .design import Design
from .named import NamedContrast
from .weights import read_contrast, side_sizes, written_contrast

#: The reference of a slope or a contrast.
NO_LEVEL = "0"

#: The samples that have all these levels.
Combination = tuple[Part, ...]
#: One side of a difference: combinations, each with a positive weight.
Side = Mapping[Combination, float]


class Against(Enum):
    """A reference that is no level."""

    REST = "rest"


@dataclass(frozen=True)
class Comparison:
    """One test: a (q, p) contrast matrix, where q is 1 unless the test is joint, and its labels in the table."""

    group: str
    reference: str
    contrast: Array
    within: str = ""
    #: The samples on each side: in a contrast of levels, those with a positive and with a negative weight. A joint test
    #: of levels counts all but the first as the group. Any other test has no reference, and counts all its samples as
    #: the group. Both are 0 in a result that was stored without them.
    n_group: int = 0
    n_reference: int = 0
    #: Where the effect is one mean less another, the two sides. This and the next are in the table, and not the record.
    sides: tuple[Side, Side] = field(default_factory=lambda: ({}, {}))
    #: A contrast, written out.
    text: str = ""

    @property
    def title(self) -> str:
        against = "" if self.reference == NO_LEVEL else f" against {self.reference!r}"
        return f"{self.group!r}{against}" + (f" in {self.within!r}" if self.within else "")


@dataclass(frozen=True)
class _Difference:
    """One side less the other. Their weights have the same total."""

    label: str
    reference: str
    one: Side
    other: Side
    text: str = ""

    def row(self, design: Design, at: Combination) -> Array:
        terms = [*self.one.items(), *((parts, -weight) for parts, weight in self.other.items())]
        row = np.sum([weight * design.row_at({*parts, *at}) for parts, weight in terms], axis=0)
        return np.where(np.abs(row) > 1e-12 * sum(self.one.values()), row, 0)  # what the sides share cancels exactly


@dataclass(frozen=True)
class _Block:
    """Where the differences are taken: at one combination of the other factors' levels, or else between those."""

    rows: Array
    samples: Array
    combination: Combination | None = None


@dataclass(frozen=True)
class Hypothesis:
    comparisons: Sequence[Comparison]
    joint: bool = False
    #: The levels that are compared, any first reference first. A slope or a contrast of coefficients has none.
    levels: tuple[str, ...] = ()
    #: Where a formula lets the effect differ with other variables, their values at which it is taken: "sex = F".
    held_at: tuple[str, ...] = ()

    @property
    def contrasts(self) -> list[Array]:
        return [comparison.contrast for comparison in self.comparisons]

    @property
    def reference(self) -> str:
        return self.comparisons[0].reference

    def with_contrasts(self, contrasts: Sequence[Array]) -> Hypothesis:
        pairs = zip(self.comparisons, contrasts, strict=True)
        return replace(self, comparisons=[replace(comparison, contrast=rows) for comparison, rows in pairs])

    def check_estimable(self, fit: MomentFit) -> None:
        """Refuse a test that the present samples cannot answer, given a fit of their design."""
        for comparison in self.comparisons:
            if not fit.estimable(comparison.contrast).all():
                raise ValueError(
                    f"The effect of {comparison.group!r} cannot be estimated from these samples: it is confounded with "
                    "the batch or with a covariate, or it interacts with a factor whose baseline level is absent. "
                    "Add samples that separate them, or fit again without that covariate."
                )
        if fit.df[0] < 1:
            raise ValueError("These samples leave no residual degrees of freedom. Keep more of them.")


def build_hypothesis(
    design: Design,
    groupby: str | None,
    *,
    reference: object = None,
    groups: Any = None,
    contrast: Any = None,
    named: Sequence[NamedContrast] = (),
    joint: bool = False,
    pairwise: bool = False,
    interaction: str | None = None,
    leading_intercept: bool = True,
) -> Hypothesis:
    """``leading_intercept`` allows a list of weights to start with a zero for it. That needs a design of known size."""
    if (groupby is None) == (contrast is None):
        sums = " Only a contrast of `tl.de` that is written as text, such as 'B - A', goes with both."
        raise ValueError(
            f"Pass either {option('groupby')} or {option('contrast')}, to say what is tested.{sums * bool(groupby)}"
        )
    if pairwise and joint:
        raise ValueError(f"{option('pairwise')} gives a test per pair, and {option('joint')} one for all. Choose one.")
    if groupby is None:
        _refuse_levels(f"a {option('contrast')}", reference, groups, pairwise)
        rows = read_contrast(design, contrast, joint, leading_intercept)
        whole = Comparison("contrast", NO_LEVEL, rows, "", *side_sizes(design, rows))
        return Hypothesis([replace(whole, text=written_contrast(design, rows))], joint)
    has_levels = any(design.coefficients[i].level for i in design.main_effect(groupby))
    if named:
        differences = [_of_weights(groupby, one) for one in named]
    elif has_levels:
        differences = _between_levels(design.sources[groupby], reference, groups, pairwise)
    else:
        _refuse_levels(f"the continuous variable {groupby!r}", reference, groups, pairwise)
        differences = _slopes(design, groupby, joint)
    if named and joint:
        differences = _independent(design, differences)
    tested = {column for difference in differences for parts in difference.one for column, _ in parts}
    settings = _settings(design, groupby, tested, interaction)
    held = tuple((name, at) for name, at in settings.items() if _is_level(design, name, at))
    blocks = _blocks(design, differences, held, interaction, joint)

    def comparison(label: str, parts: Sequence[int], name: str) -> Comparison:
        first, block = differences[parts[0]], blocks[name]
        within = ", ".join(filter(None, [name, *settings.values()]))
        text = "; ".join(one.title for one in named) if joint else first.text
        labelled = Comparison(label, first.reference, block.rows if joint else block.rows[parts], within, text=text)
        if not has_levels:
            return replace(labelled, n_group=int(block.samples.sum()))

        def count(side: Iterable[Combination]) -> int:
            return sum(int(members(design, combination)[block.samples].sum()) for combination in set(side))

        if joint and named:
            return replace(labelled, n_group=count(c for d in differences for c in (*d.one, *d.other)))
        n_group = count(combination for i in parts for combination in differences[i].one)
        labelled = replace(labelled, n_group=n_group, n_reference=count(first.other))
        if joint or block.combination is None or not math.isclose(sum(first.one.values()), 1):
            return labelled
        one, other = ({c + block.combination: w for c, w in side.items()} for side in (first.one, first.other))
        return replace(labelled, sides=(one, other))

    if joint:
        label = groupby if has_levels or len(differences) > 1 else differences[0].label
        comparisons = [comparison(label, range(len(differences)), name) for name in blocks]
    else:
        comparisons = [
            comparison(difference.label, [i], name) for i, difference in enumerate(differences) for name in blocks
        ]
    compared = (level for d in differences for combination in (*d.other, *d.one) for _, level in combination if level)
    levels = tuple(dict.fromkeys(compared))
    if named or reference is Against.REST:
        levels = tuple(sorted(levels, key=design.sources[groupby].levels.index))
    held_at = tuple(f"{name} = {at}" if (name, at) in held else at for name, at in settings.items())
    return Hypothesis(comparisons, joint, levels, held_at)


def members(design: Design, combination: Combination) -> Array:
    """Flag the samples that have a combination of levels."""
    inside = np.ones(len(design.matrix), dtype=bool)
    for name, level in combination:
        inside &= design.sources[name].values == design.sources[name].levels.index(level)
    return inside


def _slopes(design: Design, groupby: str, joint: bool) -> list[_Difference]:
    coefficients = [design.coefficients[i] for i in design.main_effect(groupby)]
    if len(coefficients) > 1 and not joint:
        raise ValueError(
            f"{groupby!r} has several coefficients, {listing(coefficient.name for coefficient in coefficients)}. "
            f"Test them together with {option('joint', True)}, or name one in {option('contrast')}."
        )
    return [_Difference(coefficient.name, NO_LEVEL, {coefficient.parts: 1}, {(): 1}) for coefficient in coefficients]


def _of_weights(groupby: str, named: NamedContrast) -> _Difference:
    weights: Side = {((groupby, level),): weight for level, weight in named.weights.items()}
    one, other = ({parts: sign * w for parts, w in weights.items() if sign * w > 0} for sign in (1, -1))
    balance = sum(one.values()) / sum(other.values())  # 1, but for rounding
    return _Difference(named.name, NO_LEVEL, one, {parts: w * balance for parts, w in other.items()}, named.text)


def _independent(design: Design, differences: Sequence[_Difference]) -> list[_Difference]:
    """Leave out those that follow from earlier ones, which changes nothing about their F-test."""
    rows = np.array([difference.row(design, ()) for difference in differences])
    kept = own_columns(rows[::-1].T, np.empty((rows.shape[1], 0)))[::-1]
    return [difference for difference, is_kept in zip(differences, kept, strict=True) if is_kept]


def _blocks(
    design: Design, differences: Sequence[_Difference], held: Combination, interaction: str | None, joint: bool
) -> dict[str, _Block]:
    """``held`` are baseline levels, which add nothing to the rows."""

    def block(*at: Part) -> _Block:
        combination = (*at, *held)
        return _Block(
            np.array([difference.row(design, at) for difference in differences]),
            members(design, combination),
            combination,
        )

    if interaction is None:
        return {"": block()}
    within = {level: block((interaction, level)) for level in design.sources[interaction].levels}
    between = {
        f"{b} - {a}": _Block(within[b].rows - within[a].rows, within[b].samples | within[a].samples)
        for a, b in combinations(within, 2)
    }
    if joint and len(within) > 2:
        against_first = [pair.rows for pair in between.values()][: len(within) - 1]
        between["any difference"] = _Block(np.vstack(against_first), members(design, held))
    return within | between


def _settings(design: Design, groupby: str, tested: set[str], interaction: str | None) -> dict[str, str]:
    """Say at which values of the variables that it interacts with an effect is taken, and warn about it."""
    settings: dict[str, str] = {}
    for i in range(len(design.coefficients)):
        parts = dict(design.parts(i))
        if len(parts) < 2 or not tested & set(parts):
            continue
        for name in (name for name in parts if name not in tested and name != interaction):
            level = design.sources[name].levels[0] if parts[name] else None
            settings.setdefault(name, level or (f"mean {name}" if len(parts) == 2 else f"{name} = 0"))
    if factors := [name for name in settings if name in design.sources and design.sources[name].levels]:
        warn(
            f"{groupby!r} interacts with {listing(settings)}, so what is tested is its effect in "
            f"{', '.join(settings.values())!r} only, not overall. For the effect in each level and the differences "
            f"between them, pass {option('interaction', factors[0])}{either(' to `tl.de`', '')}."
        )
    return settings


def _is_level(design: Design, name: str, value: str) -> bool:
    return name in design.sources and value in design.sources[name].levels


def _refuse_levels(what: str, reference: object, groups: object, pairwise: bool) -> None:
    if reference is not None or groups is not None or pairwise:
        given = option("pairwise") if pairwise else f"{option('reference')} and {option('groups')}"
        raise ValueError(
            f"{given} name levels, and {what} has none. Leave them out, or make numbered groups categorical."
        )


def check_reference(column: Column, reference: object) -> None:
    if isinstance(reference, Mapping):
        raise TypeError(
            f"Here `reference` is one level of {column.name!r}, such as {column.levels[0]!r}, not a mapping."
        )


def _between_levels(column: Column, reference: object, groups: Any, pairwise: bool) -> list[_Difference]:
    """Give each level to test, with what it is compared against."""
    groupby = column.name
    present = [column.levels[code] for code in np.unique(column.values)]
    check_reference(column, reference)

    def find(level: object) -> str:
        if (name := column.levels[column.find(level)]) not in present:
            raise ValueError(unknown(f"level among these samples of obs[{groupby!r}]:", level, present))
        return name

    chosen = present if groups is None else [find(level) for level in ([groups] if np.isscalar(groups) else groups)]
    parts = {level: ((groupby, level),) for level in present}
    if reference is Against.REST:
        if not chosen:
            raise ValueError(f"{option('groups')} is empty. Name a level of obs[{groupby!r}], or leave it out.")
        rests = {level: [parts[other] for other in present if other != level] for level in chosen}
        return [
            _Difference(level, Against.REST.value, {parts[level]: 1}, dict.fromkeys(rest, 1 / len(rest)))
            for level, rest in rests.items()
        ]
    first = chosen[0] if pairwise and chosen else present[0]
    levels = list(dict.fromkeys([first if reference is None else find(reference), *chosen]))
    if len(levels) < 2:
        raise ValueError(
            f"There is no level of obs[{groupby!r}] to compare with {levels[0]!r}. "
            f"Include samples of another level, or change {option('groups')} or {option('reference')}."
        )
    logger.info("Testing %r against %r.", groupby, levels[0])
    pairs = ((base, level) for base, level in combinations(levels, 2) if pairwise or base == levels[0])
    return [_Difference(level, base, {parts[level]: 1}, {parts[base]: 1}) for base, level in pairs]
