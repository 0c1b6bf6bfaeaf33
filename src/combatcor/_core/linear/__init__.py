"""The linear model, and least squares of many genes at once: from their values, or from sums of them."""
