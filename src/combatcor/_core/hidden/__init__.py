"""Hidden factors: batches that nobody recorded."""
