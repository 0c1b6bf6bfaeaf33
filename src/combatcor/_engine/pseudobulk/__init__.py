"""From cells to sums per sample and cell type, and the analysis of each cell type."""
