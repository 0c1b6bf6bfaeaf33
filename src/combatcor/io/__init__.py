"""Reading expression tables and sample sheets."""

from ._read import read

__all__ = ["read"]
