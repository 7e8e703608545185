"""Calling the model, and keeping its runs."""
