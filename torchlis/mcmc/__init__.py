"""Samplers over a plain log-density, (n, d) -> (n,), that advance many chains in one batch."""
