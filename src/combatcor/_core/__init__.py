"""The numerics: arrays in, arrays out, NumPy and SciPy only.

Shapes are written with n samples, B batches, p design columns and G genes. The gene axis comes last.
A lower-case g is G where genes have designs of their own (missing values, per-gene weights) and
1 where they share one.
"""
