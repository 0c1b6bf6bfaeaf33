"""The only code that knows how AnnData holds things: columns, matrices, records and results."""
