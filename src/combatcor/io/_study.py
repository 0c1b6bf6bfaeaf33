"""What a table gives, before its text is typed."""

from dataclasses import dataclass

import pandas as pd

from .._core.arrays import Array


@dataclass(frozen=True)
class Study:
    """Samples × genes, with text about the samples from the sheet and from the table's own file."""

    values: Array
    var: pd.DataFrame
    from_sheet: pd.DataFrame
    from_file: pd.DataFrame
    #: Whether the file says that its values are counts, though they may be estimates with fractions.
    are_counts: bool = False
