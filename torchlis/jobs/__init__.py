"""Whole jobs: their settings, their driver and their checkpoints."""
