"""Checks of a study's own residuals and counts, for what a simulation from the model cannot show."""
