"""The names of genes: their versions, and the columns that hold their symbols."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from .._core.arrays import Array
from .._messages import option, unknown
from .columns import label

SYMBOLS = re.compile(r"(external_)?(gene|feature)[ _.]?names?|((gene|hgnc|mgi)[ _.]?)?symbols?", re.IGNORECASE)
#: After other names, as in AC004556.1 or Y74C9A.2, the number tells two genes apart.
_VERSIONED = re.compile(r"(ENS[A-Z]*\d+)\.\d+(_\d+|_PAR_Y)?")


def without_versions(labels: Array | pd.Series) -> Array:
    plain = np.array(labels, dtype=object)
    for position in [position for position, name in enumerate(plain) if "." in name]:
        if versioned := _VERSIONED.fullmatch(plain[position]):
            plain[position] = versioned[1]
    return plain


def read_symbols(var: pd.DataFrame, name: str | None = None) -> Array | None:
    """Give the genes' symbols, from the named column or one with a usual name. A gene without one keeps its id."""
    if name is None:
        usual = [column for column in var.columns if SYMBOLS.fullmatch(str(column))]
        if not usual:
            return None
        name = usual[0]
    elif name not in var.columns:
        raise KeyError(unknown(f"var column in {option('gene_symbols')}:", name, var.columns))
    codes, labels = pd.factorize(var.loc[:, var.columns == name].iloc[:, 0])
    symbols = np.array([*map(label, labels.tolist()), ""], dtype=object)[codes]
    return np.where(np.isin(symbols, ["", "NA", "nan"]), var.index.to_numpy(dtype=object), symbols)
