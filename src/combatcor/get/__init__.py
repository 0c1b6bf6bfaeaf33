"""Read stored results."""

from ._de_table import de_table
from ._diagnosis import diagnosis

__all__ = ["de_table", "diagnosis"]
