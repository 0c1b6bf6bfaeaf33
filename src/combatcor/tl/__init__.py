"""Tools: tests for differential expression and abundance, and the diagnosis of a design."""

from ._abundance import abundance
from ._de import de
from ._diagnose import diagnose
from ._gene_sets import gene_sets
from ._gls_de import gls_de
from ._pb_test import pb_test
from ._pseudobulk_de import pseudobulk_de
from ._variance_partition import variance_partition

__all__ = ["abundance", "de", "diagnose", "gene_sets", "gls_de", "pb_test", "pseudobulk_de", "variance_partition"]
