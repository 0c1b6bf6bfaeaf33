"""From cells to sums per sample and cell type, to the analysis of each cell type, and to their numbers."""
