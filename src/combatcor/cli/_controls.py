"""The genes that ``--controls`` names."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pandas as pd

from .._design.gene_ids import read_symbols
from .._messages import listing, unknown, warn

TRUTH = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}


def control_mask(var: pd.DataFrame, given: str, gene_symbols: str | None) -> np.ndarray:
    """Read a column of TRUE and FALSE, or a text file with a gene's name or symbol on each line."""
    if given in var.columns:
        flags = var[given].astype(str).str.lower().str.removesuffix(".0").map(TRUTH)
        if flags.isna().any():
            raise ValueError(f"--controls needs TRUE or FALSE for every gene in {given!r}. Or give a file of names.")
        return flags.to_numpy(dtype=bool)
    if not Path(given).is_file():
        raise ValueError(f"--controls names no file. {unknown('column of the genes:', given, var.columns)}")
    content = Path(given).read_bytes()
    text = content.decode("utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig", errors="replace")
    names = pd.Index([line.strip().strip("\"'") for line in text.splitlines() if line.strip()]).unique()
    symbols = read_symbols(var, gene_symbols)
    known = [var.index] if symbols is None else [var.index, pd.Index(symbols)]
    absent = names[~names.isin(np.concatenate(known))]
    if len(absent) == len(names):
        raise ValueError(f"{given} names none of the genes. Give one on each line, such as {listing(var.index[:2])}.")
    if len(absent):
        warn(f"{len(absent):,} of the {len(names):,} controls in {given} are not among the genes: {listing(absent)}.")
    return np.any([labels.isin(names) for labels in known], axis=0)
