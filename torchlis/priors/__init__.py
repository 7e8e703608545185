"""Priors, as maps from a standard normal."""
