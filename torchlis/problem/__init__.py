"""Priors and observations, and the coordinates in which both are N(0, I)."""
