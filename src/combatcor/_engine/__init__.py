"""From samples to a result. ``analysis.py`` shows all the steps in order, and each has a file beside it."""
