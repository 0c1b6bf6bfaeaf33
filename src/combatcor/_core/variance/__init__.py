"""The variance of a comparison: factors that all genes share, moderation, and the sandwich."""
