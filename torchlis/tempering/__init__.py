"""Runs along the tempered posteriors, prior × likelihood^α."""
