"""Read stored results."""

from ._de_table import de_table

__all__ = ["de_table"]
