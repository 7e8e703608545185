"""Linear algebra with no knowledge of inverse problems."""
