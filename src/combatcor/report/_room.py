"""What a report leaves out, to stay small enough to send and to open. No gene or set that differs is ever left out."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

#: The values per sample get what the rest leaves of this size.
MOST_BYTES = 24_000_000
#: A row is a gene or a set in one comparison. So many fill most of that size.
MOST_ROWS = 700_000
#: Whatever the size, each comparison lists so many genes, and the values of the strongest get so many bytes.
_FEWEST_ROWS, _FEWEST_BYTES = 50, 2_000_000
#: The words, the script and the names of samples take less than this.
_OTHER_BYTES = 500_000


def share_of_uncalled(tables: Sequence[pd.DataFrame], fdr: float) -> float:
    """Give the share of the rows that do not pass the FDR for which there is room."""
    n_tested = sum(int(table["pvals"].count()) for table in tables)
    n_called = sum(int((table["pvals_adj"] < fdr).sum()) for table in tables)
    return float(np.clip((MOST_ROWS - n_called) / (n_tested - n_called), 0, 1)) if n_tested > n_called else 1.0


def rows_to_list(n_tested: int, n_called: int, share: float) -> int:
    return min(max(n_called + int(share * (n_tested - n_called)), _FEWEST_ROWS), n_tested)


def bytes_for_values(used: int) -> int:
    return max(MOST_BYTES - _OTHER_BYTES - used, _FEWEST_BYTES)


def what_is_left_out(*, with_values: int, n_genes: int, n_studies: int, listed: int, tested: int) -> Iterator[str]:
    """Say it, for the first screen."""
    if with_values < n_genes:
        each = ", counted in each cell type" * (n_studies > 1)
        yield (
            f"To keep this file near {MOST_BYTES / 1e6:.3g} MB, it has the values per sample of {with_values:,} of "
            f"{n_genes:,} genes{each}: the strongest of each comparison."
        )
    if listed < tested:
        yield (
            f"Its tables have {listed:,} of the {tested:,} results of genes. Every gene that differs is listed, "
            "and the plots show all. The weakest genes and sets are only in the full tables."
        )
    elif with_values < n_genes:
        yield "Every tested gene is in the tables and the plots, with its effect and p-value."
