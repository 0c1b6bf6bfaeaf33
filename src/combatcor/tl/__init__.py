"""Tools: tests for differential expression, and the diagnosis of a design."""

from ._diagnose import diagnose
from ._gls_de import gls_de

__all__ = ["diagnose", "gls_de"]
