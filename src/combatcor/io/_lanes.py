"""The lanes of a sequencing run, which are parts of one sample."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from .._messages import listing, option, warn
from ._study import Study

#: Illumina's ``_S3_L001``, where S3 is the sample's place in the run. A bare L1 may be a larva or a lesion.
LANE = re.compile(r"([\W_](S\d+_)?|^(?=lane\d+/))(L00\d|lane[ ._-]?\d+)(?![^\W_])", re.IGNORECASE)
HOW_TO_SUM = "Parts to be summed need names that differ only in _L001, _L002 and so on."


def are_lanes(names: Sequence[str]) -> bool:
    """Whether several names differ in their lanes, and in nothing else."""
    is_one_sample = len({LANE.sub("", name) for name in names}) == 1
    return len(set(names)) == len(names) > 1 and is_one_sample and all(map(LANE.search, names))


def sum_lanes(study: Study) -> Study:
    """Sum the rows that were matched with one sample."""
    samples = study.from_sheet.index
    if samples.is_unique:
        _warn_if_apart(samples)
        return study
    if not study.are_counts and any(((row < 0) | (row % 1 > 0)).any() for row in study.values):
        raise ValueError(
            f"The samples {listing(samples[samples.duplicated()].unique(), 3)} have several lanes, but the values are "
            "not whole counts, so their sum may mean nothing. Pass counts, or merge each sample's lanes first."
        )
    codes, first = pd.factorize(samples)[0], ~samples.duplicated()
    values = np.zeros((first.sum(), study.values.shape[1]))
    for code, row in zip(codes, study.values, strict=True):
        values[code] += row
    shared = study.from_file.loc[:, (study.from_file.groupby(codes).nunique() < 2).all()]
    return replace(study, values=values, from_sheet=study.from_sheet[first], from_file=shared[first])


def _warn_if_apart(samples: pd.Index) -> None:
    lanes = pd.Index([name for name in samples if LANE.search(name)])
    if len(apart := lanes[pd.Index([LANE.sub("", name) for name in lanes]).duplicated(keep=False)]):
        warn(
            f"{listing(apart, 4)} look like lanes, but each was read as a sample. To sum them, name the samples "
            f"without their lanes in the sample sheet, and if need be name that column in {option('sample_column')}."
        )
