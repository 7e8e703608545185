"""Likelihood-informed subspaces of the inputs and the outputs."""
