"""A PEST case as an `InverseProblem`."""
