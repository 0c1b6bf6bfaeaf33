"""Plots. Each takes the axes to draw on, or makes a figure, and returns the axes."""

from ._abundance import abundance
from ._compare import compare
from ._design import design
from ._distances import distances
from ._dotplot import dotplot
from ._error_rates import calibration, zeta
from ._forest import forest
from ._gene import gene
from ._gene_sets import gene_set, gene_sets
from ._heatmap import heatmap
from ._hidden_factors import hidden_factors
from ._ma import ma
from ._overview import overview
from ._pca import pca
from ._priors import priors
from ._pvalues import pvalues
from ._samples import samples
from ._sigma import sigma
from ._variance_partition import variance_partition
from ._volcano import volcano

__all__ = [
    "abundance",
    "calibration",
    "compare",
    "design",
    "distances",
    "dotplot",
    "forest",
    "gene",
    "gene_set",
    "gene_sets",
    "heatmap",
    "hidden_factors",
    "ma",
    "overview",
    "pca",
    "priors",
    "pvalues",
    "samples",
    "sigma",
    "variance_partition",
    "volcano",
    "zeta",
]
