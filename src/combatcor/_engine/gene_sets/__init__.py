"""From named sets and a stored result to a test of each set."""
