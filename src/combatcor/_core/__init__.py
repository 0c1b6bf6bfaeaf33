"""The statistics: arrays in, arrays out, NumPy and SciPy only.

Shapes are written with n samples, G genes, q rows of a contrast, B levels of the factor that a linear model absorbs
(often the batch), and p other columns. The gene axis comes last. A lower-case g is G where each gene has weights or
missing values of its own, and 1 where all genes share them.
"""
