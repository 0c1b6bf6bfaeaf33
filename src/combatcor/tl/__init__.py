"""Tools: tests for differential expression, and the diagnosis of a design."""

from ._gls_de import gls_de

__all__ = ["gls_de"]
